//! Path manifests as sites: folders, the Arweave gateway, and what the commands print.

use std::{
    fs,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
};

use axum::{
    Router,
    extract::Path,
    http::StatusCode,
    response::{IntoResponse, Redirect},
    routing::get,
};
use serde_json::{Value, json};

use crate::{
    denylist::{set_list, with_empty_list},
    harness::{Server, assert_fails, http, serve},
    sites::{at_host, outcome, visit, write_folder},
    takedown::{raw, status, text},
};

const MEDIA_TYPE: &str = "application/x.arweave-manifest+json";

/// An id that starts with `word`.
fn id(word: &str) -> String {
    format!("{word:A<43}")
}

/// Writes `site.json`, with the `more` fields. Each path has the id of a word.
fn write_manifest(server: &Server, paths: &[(&str, &str)], mut more: Value) {
    more["manifest"] = json!("arweave/paths");
    more["version"] = json!("0.2.0");
    more["paths"] = paths.iter().map(|(path, word)| (*path, json!({"id": id(word)}))).collect();
    fs::write(server.path("site.json"), more.to_string()).unwrap();
}

fn publish(server: &Server) -> Value {
    server.cli_json(&["manifest", "publish", "site.json"])
}

/// As Arweave's do, it first redirects to another URL. It counts the files that it gives.
async fn start_gateway() -> (String, Arc<AtomicUsize>) {
    let count = Arc::new(AtomicUsize::new(0));
    let counted = Arc::clone(&count);
    let file = async move |Path(id): Path<String>| {
        counted.fetch_add(1, SeqCst);
        let typed = |media_type, body: &'static str| ([("content-type", media_type)], body);
        match id.trim_end_matches('A') {
            "page" => typed("text/html", "<link href=style>").into_response(),
            "style" => typed("text/css", "p {}").into_response(),
            "script" => typed("application/octet-stream", "run()").into_response(),
            "packed" => ([("content-encoding", "br")], typed("text/css", "...")).into_response(),
            "film" => vec![0; (16 << 20) + 1].into_response(),
            "unpaid" => StatusCode::PAYMENT_REQUIRED.into_response(),
            _ => StatusCode::NOT_FOUND.into_response(),
        }
    };
    let moved = async |Path(id): Path<String>| Redirect::temporary(&format!("/own/{id}"));
    (serve(Router::new().route("/{id}", get(moved)).route("/own/{id}", get(file))).await, count)
}

#[tokio::test]
async fn a_folders_page_is_served_only_with_its_slash() {
    let server = with_empty_list();
    write_folder(&server, "site", &[("a b/docs/index.html", "docs"), ("plain", "plain")]);
    let root = text(&server.cli_json(&["manifest", "create", "paths", "site"])["root"]);
    let base = format!("/manifests/{root}");
    for (host, base) in [("localhost", base.as_str()), (&format!("{root}.ipfs.localhost"), "")] {
        for (path, expected) in [
            ("a%20b/docs?q=1", format!("301 {base}/a%20b/docs/?q=1")),
            ("a%20b/docs/", "200 docs".to_owned()),
            ("a%20b/docs/index.html", "200 docs".to_owned()),
            ("plain", "200 plain".to_owned()),
        ] {
            let answer = at_host(&server, host, &format!("{base}/{path}")).send().await.unwrap();
            assert_eq!(outcome(answer).await, expected);
        }
    }

    let page = format!("{base}/a%20b/docs/index.html");
    set_list(&server, &format!("/ipfs/{root}/a%20b/docs/index.html"), &page, 410).await;
    assert_eq!(status(&server, &format!("{base}/a%20b/docs/")).await, 410);
    assert_eq!(visit(&server, &root, "/a%20b/docs/").await.status(), 410);

    write_manifest(&server, &[("folder/", "page"), ("file", "page"), ("file/", "page")], json!({}));
    let root = text(&publish(&server)["root"]);
    assert_eq!(outcome(visit(&server, &root, "/folder").await).await, "301 /folder/");
    assert_eq!(visit(&server, &root, "/file").await.headers().get("location"), None);
}

#[tokio::test]
async fn files_on_arweave_are_served_in_place_unless_they_are_barred() {
    let (gateway, fetches) = start_gateway().await;
    let flags = ["--arweave-gateway", &gateway, "--denylist", "list.deny"];
    let server = with_empty_list().crash_and_restart(&flags);
    let mut paths =
        Vec::from(["style", "packed", "film", "unpaid", "lost"].map(|word| (word, word)));
    paths.extend([("index.html", "page"), ("app.js", "script")]);
    write_manifest(&server, &paths, json!({"index": {"path": "index.html"}}));
    let root = text(&publish(&server)["root"]);
    let base = format!("/manifests/{root}");

    for (host, base) in [("localhost", base.as_str()), (&format!("{root}.ipfs.localhost"), "")] {
        for (path, media_type, body) in [
            ("", "text/html", "<link href=style>"),
            ("style", "text/css", "p {}"),
            ("app.js", "text/javascript; charset=utf-8", "run()"),
        ] {
            let answer = at_host(&server, host, &format!("{base}/{path}")).send().await.unwrap();
            assert_eq!(answer.headers()["content-type"], media_type);
            assert_eq!(
                answer.headers().contains_key("content-security-policy"),
                host == "localhost"
            );
            assert_eq!(outcome(answer).await, format!("200 {body}"));
        }
    }
    let style = format!("{base}/style");
    for (name, value, expected) in [
        ("range", "bytes=2-", "206 {}"),
        ("if-none-match", &format!("\"{}\"", id("style")), "304 "),
    ] {
        let answer = at_host(&server, "localhost", &style).header(name, value).send().await;
        assert_eq!(outcome(answer.unwrap()).await, expected);
    }
    assert_eq!(fetches.load(SeqCst), 3);

    assert_eq!(visit(&server, &root, "/packed").await.headers()["content-encoding"], "br");
    for (word, start) in
        [("film", format!("302 {gateway}/")), ("lost", "404".into()), ("unpaid", "503".into())]
    {
        let answer = outcome(visit(&server, &root, &format!("/{word}")).await).await;
        assert!(answer.starts_with(&start) && answer.contains(&id(word)), "{answer}");
    }

    set_list(&server, &format!("/ipfs/{}", raw("p {}")), &style, 410).await;
    assert_eq!(visit(&server, &root, "/style").await.status(), 410);
    server.admin(&["remove", &raw("run()")]);
    assert_eq!(visit(&server, &root, "/app.js").await.status(), 410);
    let server = server.crash_and_restart(&["--arweave-gateway", &gateway, "--trustless-only"]);
    assert_eq!(status(&server, &format!("{base}/")).await, 406);
}

#[tokio::test]
async fn the_manifest_itself_has_arweaves_media_type() {
    let server = Server::start(&[]);
    write_manifest(&server, &[("a", "page")], json!({}));
    let manifest = fs::read_to_string(server.path("site.json")).unwrap();
    write_folder(
        &server,
        "folder",
        &[("site.json", &manifest), ("other.json", r#"{"paths": {}}"#)],
    );
    let file = text(&publish(&server)["root"]);
    let folder = text(&server.cli_json(&["publish", "folder"])["root"]);
    for (path, accept) in [
        (format!("/ipfs/{file}"), "*/*"),
        (format!("/ipfs/{folder}/site.json"), "*/*"),
        (format!("/manifests/{file}"), MEDIA_TYPE),
        (format!("/manifests/{folder}?format=raw"), "*/*"),
    ] {
        let answer =
            at_host(&server, "localhost", &path).header("accept", accept).send().await.unwrap();
        assert_eq!(answer.headers()["content-type"], MEDIA_TYPE, "{path}");
        assert_eq!(answer.text().await.unwrap(), manifest, "{path}");
    }
    for path in [format!("/manifests/{file}"), format!("/ipfs/{folder}/other.json")] {
        assert_eq!(server.get(&path).await.headers()["content-type"], "application/json", "{path}");
    }
}

#[tokio::test]
async fn manifest_publish_prints_the_sites_urls() {
    let server = Server::start(&["--arweave-gateway", &start_gateway().await.0]);
    write_manifest(&server, &[("style", "style")], json!({"index": {"id": id("page")}}));
    let published = publish(&server);
    let page = http().get(text(&published["url"])).send().await.unwrap();
    assert_eq!(outcome(page).await, "200 <link href=style>");
    let host = text(&published["root"]) + ".ipfs.localhost";
    assert_eq!(published["site"], server.url.replace("127.0.0.1", &host) + "/");

    write_manifest(&server, &[("style", "style")], json!({}));
    let report = http().get(text(&publish(&server)["url"])).send().await.unwrap();
    assert_eq!(report.json::<Value>().await.unwrap()["kind"], "paths");
}

#[test]
fn resolve_says_when_it_falls_back_and_why() {
    let server = Server::start(&[]);
    let paths = [("about", "about"), ("/odd", "odd")];
    let resolve = |key: &str| server.cli(&["manifest", "resolve", "site.json", key]);
    write_manifest(&server, &paths, json!({"fallback": {"id": id("lost")}}));
    for (key, word, said) in [
        ("about", "about", ""),
        ("/odd", "odd", ""),
        (
            "/about",
            "lost",
            "fell back to its fallback; its key has no leading slash: try \"about\"\n",
        ),
        ("odd", "lost", "its key has a leading slash: try \"/odd\"\n"),
        ("/absent", "lost", "a key usually has no leading slash\n"),
        ("absent", "lost", "no path \"absent\", so it fell back to its fallback\n"),
        ("/", "lost", "no index, so it fell back to its fallback\n"),
    ] {
        let output = resolve(key);
        let notes = String::from_utf8(output.stderr).unwrap();
        assert_eq!(String::from_utf8(output.stdout).unwrap().trim(), id(word));
        assert!(notes.ends_with(said) && notes.is_empty() == said.is_empty(), "{key}: {notes}");
    }
    write_manifest(&server, &paths, json!({}));
    assert_fails(&resolve("/about"), "and no fallback; its key has no leading slash");
}
