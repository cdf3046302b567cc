//! `CID.ipfs.NAME`. The specifications' own cases are in `conformance/src/site-exchanges.js`.

use std::{fs, sync::Arc};

use reqwest::{Method, RequestBuilder, Response, redirect::Policy};
use serde_json::Value;
use tempfile::TempDir;
use waymark_block::{Digest, Link, codec};

use crate::{
    denylist::{set_list, with_empty_list},
    harness::{SERVE, Server, agent, assert_fails, waymark},
    takedown::{raw, text},
};

const HOME: (&str, &str) = ("index.html", "home");

pub(crate) fn write_folder(server: &Server, folder: &str, files: &[(&str, &str)]) {
    for (name, content) in files {
        let path = server.path(folder).join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }
}

/// A request to `url` that follows no redirect.
fn request(method: Method, url: &str) -> RequestBuilder {
    let client = waymark_fetch::client_for(&url.parse().unwrap()).redirect(Policy::none());
    client.build().unwrap().request(method, url)
}

pub(crate) fn at_host(server: &Server, host: &str, path: &str) -> RequestBuilder {
    request(Method::GET, &format!("{}{path}", server.url)).header("host", host)
}

pub(crate) async fn visit(server: &Server, root: &str, path: &str) -> Response {
    at_host(server, &format!("{root}.ipfs.localhost"), path).send().await.unwrap()
}

/// The status, and then the `Location` or else the body.
pub(crate) async fn outcome(answer: Response) -> String {
    let status = answer.status().as_u16();
    match answer.headers().get("location") {
        Some(location) => format!("{status} {}", location.to_str().unwrap()),
        None => format!("{status} {}", answer.text().await.unwrap()),
    }
}

fn publish(server: &Server, files: &[(&str, &str)]) -> Value {
    _ = fs::remove_dir_all(server.path("site"));
    write_folder(server, "site", files);
    server.cli_json(&["publish", "site"])
}

#[tokio::test]
async fn publish_prints_only_urls_that_work() {
    let server = Server::start(&[]);
    let published = publish(&server, &[HOME]);
    let root = text(&published["root"]);
    let site = server.url.replace("127.0.0.1", &format!("{root}.ipfs.localhost")) + "/";
    assert_eq!(published["site"], site);
    assert_eq!(published["url"], format!("{}/ipfs/{root}", server.url));
    assert!(String::from_utf8(server.cli(&["publish", "site"]).stdout).unwrap().contains(&site));
    assert_eq!(server.cli_json(&["publish", "site/index.html"]).get("site"), None);
    assert_eq!(publish(&server, &[("docs/index.html", "inner")]).get("site"), None);

    let server = server.crash_and_restart(&["--open", "--public-url", "https://waymark.invalid"]);
    assert_eq!(publish(&server, &[HOME]).get("site"), None);

    let server = server.crash_and_restart(&["--trustless-only"]);
    for published in
        [publish(&server, &[HOME]), server.cli_json(&["manifest", "create", "paths", "site"])]
    {
        assert_eq!(published.get("site"), None);
        let answer = request(Method::GET, &text(&published["url"])).send().await.unwrap();
        assert_eq!(answer.status(), 200, "{published}");
    }
}

#[tokio::test]
async fn a_content_host_comes_from_a_flag_a_variable_or_the_file() {
    for way in ["flag", "variable", "file"] {
        let home = Arc::new(TempDir::new().unwrap());
        fs::write(home.path().join("w.toml"), "content-host = 'Sites.Invalid'").unwrap();
        let mut command = waymark(home.path());
        command.args(SERVE).args(["--open", "--public-url", "https://waymark.invalid"]);
        match way {
            "flag" => command.args(["--content-host", "sites.invalid"]),
            "variable" => command.env("WAYMARK_CONTENT_HOST", "sites.invalid,other.invalid"),
            _ => command.args(["--config", "w.toml"]),
        };
        let server = Server::spawn(command, home);
        let published = publish(&server, &[HOME]);
        let root = text(&published["root"]);
        assert_eq!(published["site"], format!("https://{root}.ipfs.sites.invalid/"));
        for (parent, is_site) in
            [("SITES.invalid:8443", true), ("localhost", true), ("a.invalid", false)]
        {
            let answer = at_host(&server, &format!("{root}.ipfs.{parent}"), "/").send().await;
            assert_eq!(outcome(answer.unwrap()).await == "200 home", is_site, "{way}: {parent}");
        }
    }

    let home = TempDir::new().unwrap();
    let serve = |flags: &[&str]| waymark(home.path()).args(SERVE).args(flags).output().unwrap();
    assert_fails(&serve(&["--content-host", "https://sites.invalid"]), "a DNS name alone");
    let shadowed = ["--content-host", "a.invalid", "--public-url", "https://node.ipfs.a.invalid"];
    assert_fails(&serve(&shadowed), "would be a site's");
}

#[tokio::test]
async fn only_a_trusted_proxy_names_a_site_in_a_header() {
    for (flags, is_trusted) in [(&[][..], false), (&["--trust-proxy", "127.0.0.1"], true)] {
        let server = Server::start(flags);
        let first = text(&publish(&server, &[HOME])["root"]) + ".ipfs.localhost";
        let second =
            text(&publish(&server, &[("index.html", "other")])["root"]) + ".ipfs.localhost";
        let forward = async |host: &str, forwarded: &str| {
            at_host(&server, host, "/").header("x-forwarded-host", forwarded).send().await.unwrap()
        };
        let answer = forward("upstream", &format!("{second}, {first}")).await;
        let varies = answer.headers().get_all("vary").iter().any(|name| name == "x-forwarded-host");
        assert_eq!((outcome(answer).await == "200 home", varies), (is_trusted, is_trusted));
        for forwarded in [&second, "localhost"] {
            assert_eq!(outcome(forward(&first, forwarded).await).await, "200 home");
        }
    }
}

#[tokio::test]
async fn nothing_of_the_api_answers_at_a_sites_host() {
    let server = Server::start(&["--admin-listen", "127.0.0.1:0"]);
    let root = text(&publish(&server, &[("_redirects", "/* /index.html 200"), HOME])["root"]);
    let host = format!("{root}.ipfs.localhost");
    let document = server.json("/openapi.json").await;
    for (route, methods) in document["paths"].as_object().unwrap() {
        let path = route.replace("{cid}", &root).replace("{path}", &root).replace(['{', '}'], "");
        for method in methods.as_object().unwrap().keys() {
            let method: Method = method.to_uppercase().parse().unwrap();
            let expected = if method == Method::GET { "200 home" } else { "405" };
            let asked = request(method, &format!("{}{path}", server.url)).header("host", &host);
            let answer = outcome(asked.send().await.unwrap()).await;
            assert!(answer.starts_with(expected), "{route}: {answer}");
        }
    }
    for host in ["words.ipfs.localhost", &format!("www.{host}"), &format!("{root}.ipns.localhost")]
    {
        assert_eq!(
            at_host(&server, host, "/healthz").send().await.unwrap().status(),
            400,
            "{host}"
        );
    }
    let metrics = format!("{}/metrics", text(&server.ready["admin"]));
    for (name, value, status) in [
        ("host", host.as_str(), 404),
        ("origin", &format!("http://{host}"), 403),
        ("origin", "null", 403),
        ("origin", "http://localhost:3000", 200),
    ] {
        let answer = request(Method::GET, &metrics).header(name, value).send().await.unwrap();
        assert_eq!(answer.status(), status, "{name}: {value}");
    }
}

#[tokio::test]
async fn no_site_writes_to_a_local_service() {
    let server = Server::start(&["--anonymous-entities"]);
    let address = server.client().await.allocate(&agent(), &Digest::sha256(b"text"), 4).await;
    let put = (Method::PUT, address.unwrap().unwrap());
    let posts = ["/", "/entities", "/upload"].map(|path| (Method::POST, server.url.clone() + path));
    let cid = raw("any");
    for origin in [
        format!("http://{cid}.ipfs.localhost:7470"),
        format!("https://{cid}.IPFS.localhost."),
        format!("http://{cid}.ipfs.sites.localhost"),
        "http://name.ipns.localhost:8080".to_owned(),
        "null".to_owned(),
    ] {
        for (method, url) in posts.iter().chain([&put]) {
            let write = request(method.clone(), url).header("origin", &origin).body("text");
            let answer = outcome(write.send().await.unwrap()).await;
            assert!(answer.starts_with("403") && answer.contains("OriginNotAllowed"), "{answer}");
        }
    }
    let write = request(put.0, &put.1).header("origin", "http://app.localhost:5173").body("text");
    assert_eq!(write.send().await.unwrap().status(), 200);
}

#[tokio::test]
async fn what_is_barred_or_needs_trust_is_refused_at_a_sites_host_too() {
    let server = with_empty_list();
    let rules = "/alias /bad 200\n/folder /docs 200\n/* /bad 404";
    let files = [("_redirects", rules), HOME, ("bad", "bad"), ("docs/index.html", "docs")];
    let root = text(&publish(&server, &files)["root"]);
    let statuses = async |server: &Server| {
        let mut statuses = Vec::new();
        for path in ["/", "/bad", "/alias", "/absent", "/folder", "/?format=car"] {
            statuses.push(visit(server, &root, path).await.status().as_u16());
        }
        statuses
    };
    assert_eq!(statuses(&server).await, [200, 200, 200, 404, 200, 200]);
    for (name, expected) in [
        ("bad", [200, 410, 410, 410, 200, 200]),
        ("docs/index.html", [200, 200, 200, 404, 410, 200]),
        ("_redirects", [200, 200, 410, 410, 410, 200]),
    ] {
        let path = format!("/ipfs/{root}/{name}");
        set_list(&server, &path, &path, 410).await;
        assert_eq!(statuses(&server).await, expected, "{name}");
    }

    let server = server.crash_and_restart(&["--trustless-only"]);
    assert_eq!(statuses(&server).await, [406, 406, 406, 406, 406, 200]);

    let server = server.crash_and_restart(&[]);
    server.admin(&["remove", &root]);
    assert_eq!(statuses(&server).await, [410; 6]);
}

#[tokio::test]
async fn an_inline_cid_is_no_site() {
    let server = Server::start(&[]);
    let inline = |codec: u64, bytes: &[u8]| {
        Link::new(codec, Digest::new([&[0, bytes.len() as u8], bytes].concat()).unwrap())
    };
    let page = visit(&server, &inline(codec::RAW, b"<!DOCTYPE html>Log in").to_string(), "/").await;
    assert_eq!(page.headers()["content-type"], "application/octet-stream");

    // A folder whose one entry is `_redirects`. Its CID just fits a label in base36.
    let rules = inline(codec::RAW, b"/* //a.b").to_bytes();
    let entry = [&[0x0a, 12], &rules[..], b"\x12\x0a_redirects"].concat();
    let folder = inline(codec::DAG_PB, &[&[0x12, 26], &entry[..], &[0x0a, 2, 8, 1]].concat());
    let label = waymark_dag::read::dns_label(&folder).unwrap();
    assert_eq!(outcome(visit(&server, &label, "/_redirects").await).await, "200 /* //a.b");
    assert_eq!(visit(&server, &label, "/absent").await.status(), 404);
}

#[tokio::test]
async fn a_path_manifest_has_an_origin_of_its_own() {
    let server = Server::start(&[]);
    let files = [HOME, ("404.html", "lost"), ("manifest.json", "{}"), ("js/app.js", "run()")];
    write_folder(&server, "site", &files);
    let created = server.cli_json(&["manifest", "create", "paths", "site"]);
    let in_folder = text(&created["root"]);
    assert!(text(&created["site"]).starts_with(&format!("http://{in_folder}.ipfs.localhost:")));
    let alone = text(&server.cli_json(&["publish", "site.manifest.json"])["root"]);
    let wrapped = text(&server.cli_json(&["publish", "site.manifest.json", "--wrap"])["root"]);
    for root in [&in_folder, &alone, &wrapped] {
        for (path, expected) in [
            ("/", "home"),
            ("/js/app.js?v=1", "run()"),
            ("/manifest.json", "{}"),
            ("/files", "lost"),
        ] {
            let answer = visit(&server, root, path).await;
            assert_eq!(answer.headers().get("content-security-policy"), None);
            assert_eq!(outcome(answer).await, format!("200 {expected}"), "{path}");
        }
        let block = visit(&server, root, "/?format=raw").await.bytes().await.unwrap();
        assert_eq!(Digest::sha256(&block), root.parse::<Link>().unwrap().digest);
    }
    let sandboxed = server.get(&format!("/manifests/{alone}/")).await;
    assert!(sandboxed.headers().contains_key("content-security-policy"));

    let manifest = fs::read_to_string(server.path("site.manifest.json")).unwrap();
    let own_page = publish(&server, &[("index.html", "own"), ("manifest.json", &manifest)]);
    assert_eq!(outcome(visit(&server, &text(&own_page["root"]), "/").await).await, "200 own");
}
