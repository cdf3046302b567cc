//! What a service may show to a browser under its own name.

use std::fs;

use waymark_block::{Digest, Link, codec};

use crate::harness::{Server, http};

const PAGE: &str = "<!DOCTYPE html><h1>Log in</h1>";

/// `bytes` are fewer than 128, so that one byte gives their length.
fn inline(codec: u64, bytes: &[u8]) -> Link {
    Link::new(codec, Digest::new([&[0, bytes.len() as u8], bytes].concat()).unwrap())
}

/// A UnixFS folder of one entry, in protobuf.
fn folder_of(name: &str, file: &Link) -> Link {
    let field = |tag: u8, bytes: &[u8]| [&[tag, bytes.len() as u8], bytes].concat();
    let entry = [field(0x0a, &file.to_bytes()), field(0x12, name.as_bytes())].concat();
    inline(codec::DAG_PB, &[field(0x12, &entry), field(0x0a, &[8, 1])].concat())
}

#[tokio::test]
async fn nothing_under_an_inline_cid_is_a_page() {
    let server = Server::start(&["--public-url", "https://waymark.invalid"]);
    let browse = async |path: &str| {
        let request = http().get(format!("{}/ipfs/{path}", server.url));
        request.header("accept", "text/html,*/*").send().await.unwrap()
    };
    let page = inline(codec::RAW, PAGE.as_bytes());
    let text = inline(codec::RAW, b"alert(1)");
    for path in [
        page.to_string(),
        format!("{page}?format=json"),
        format!("{text}?filename=a.html"),
        format!("{text}?filename=a.js"),
        inline(codec::RAW, b"<svg xmlns='http://www.w3.org/2000/svg'/>").to_string(),
        format!("{}/", folder_of("index.html", &page)),
        format!("{}/a.xhtml", folder_of("a.xhtml", &page)),
        format!("{}/", folder_of("Call this number", &text)),
    ] {
        let answer = browse(&path).await;
        assert_eq!(answer.status(), 200, "{path}");
        assert_eq!(answer.headers()["content-type"], "application/octet-stream", "{path}");
        assert_eq!(answer.headers()["content-disposition"], "attachment; filename=\"inline.bin\"");
    }

    assert_eq!(browse(&page.to_string()).await.text().await.unwrap(), PAGE);
    for (path, media_type) in [
        (text.to_string(), "text/plain; charset=utf-8"),
        (format!("{page}?format=raw"), "application/vnd.ipld.raw"),
    ] {
        assert_eq!(browse(&path).await.headers()["content-type"], media_type);
    }
}

#[tokio::test]
async fn a_trustless_service_gives_only_what_can_be_verified() {
    let server = Server::start(&[]);
    fs::create_dir(server.path("site")).unwrap();
    fs::write(server.path("site/index.html"), PAGE).unwrap();
    let root_of = |command: &[&str]| server.cli_json(command)["root"].as_str().unwrap().to_owned();
    let folder = root_of(&["publish", "site"]);
    let site = root_of(&["manifest", "create", "paths", "site"]);
    let about = ["--description=d", "--license=MIT", "--project-url=https://project.invalid"];
    server
        .cli_json(&[&["manifest", "create", "dataset", "site", "-o", "set"][..], &about].concat());
    let dataset = root_of(&["manifest", "publish", "set/manifest.json"]);
    let file = Link::new(codec::RAW, Digest::sha256(PAGE.as_bytes()));
    let on_trust = [
        format!("/ipfs/{file}"),
        format!("/ipfs/{file}?format=json"),
        format!("/ipfs/{folder}/"),
        format!("/ipfs/{folder}?format=tar"),
        format!("/ipfs/{folder}/index.html?format=raw"),
        format!("/cat/{file}"),
        // An empty map, inline.
        "/dag/bafyqaana".to_owned(),
        format!("/manifests/{site}/"),
        format!("/manifests/{dataset}/index.html"),
    ];
    for path in &on_trust {
        assert_eq!(server.get(path).await.status(), 200, "{path}");
    }

    let server = server.crash_and_restart(&["--trustless-only"]);
    for path in &on_trust {
        let answer = server.get(path).await;
        assert_eq!(answer.status(), 406, "{path}");
        assert!(answer.text().await.unwrap().contains("format=car"), "{path}");
    }
    let blob = server.json(&format!("/locate/{file}")).await["locations"][0]["blob"].clone();
    for path in [
        format!("/ipfs/{file}?format=raw"),
        format!("/ipfs/{folder}/index.html?format=car"),
        format!("/blob/{}", blob.as_str().unwrap()),
        format!("/manifests/{site}"),
    ] {
        assert_eq!(server.get(&path).await.status(), 200, "{path}");
    }
    server.cli_json(&["get", &format!("{folder}/index.html"), "--output", "copy"]);
    assert_eq!(fs::read_to_string(server.path("copy")).unwrap(), PAGE);
    assert_eq!(server.cli_json(&["doctor"])["healthy"], true);
}
