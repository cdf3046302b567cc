//! `waymark manifest`, and what the conformance cases for manifests cannot see.

use std::fs;

use axum::{Router, routing::get};
use serde_json::{Value, json};

use crate::harness::{Server, assert_fails, http, serve};

const ABOUT: [&str; 6] =
    ["--description", "Tests", "--license", "MIT", "--project-url", "https://project.invalid"];

fn write(server: &Server, files: &[(&str, &[u8])]) {
    for (name, bytes) in files {
        fs::create_dir_all(server.path(name).parent().unwrap()).unwrap();
        fs::write(server.path(name), bytes).unwrap();
    }
}

fn counting(length: usize) -> Vec<u8> {
    (0..length).map(|at| (at % 251) as u8).collect()
}

fn base(published: &Value) -> String {
    format!("/manifests/{}", published["root"].as_str().unwrap())
}

async fn bytes(server: &Server, path: &str, range: &str) -> Vec<u8> {
    let response =
        http().get(format!("{}{path}", server.url)).header("range", range).send().await.unwrap();
    response.error_for_status().unwrap().bytes().await.unwrap().into()
}

#[tokio::test]
async fn a_created_site_is_served_and_removed_whole() {
    let (server, large) = (Server::start(&[]), counting(3 << 20));
    write(
        &server,
        &[
            ("site/index.html", b"home"),
            ("site/404.html", b"lost"),
            ("site/a b/index.html", b"inner"),
            ("site/film.mp4", &large),
            ("site/empty", b""),
        ],
    );
    let published = server.cli_json(&["manifest", "create", "paths", "site"]);
    assert_eq!(server.cli_json(&["manifest", "create", "paths", "site"]), published);
    assert_eq!(
        server.cli_json(&["manifest", "check", "--strict", "site.manifest.json"])["findings"],
        json!([])
    );

    for (path, range, expected) in [
        ("", "", &b"home"[..]),
        ("", "bytes=1-2", b"om"),
        ("a%20b/", "", b"inner"),
        ("absent", "", b"lost"),
        ("empty", "", b""),
        ("film.mp4", "", &large),
        ("film.mp4", "bytes=-5", &large[large.len() - 5..]),
    ] {
        assert!(
            bytes(&server, &format!("{}/{path}", base(&published)), range).await == expected,
            "{path}"
        );
    }
    let root = published["root"].as_str().unwrap();
    assert!(bytes(&server, &format!("/ipfs/{root}/files/film.mp4"), "").await == large);
    assert_eq!(
        server.get(&format!("/manifests/{root}/a%20b/")).await.headers()["content-type"],
        "text/html; charset=utf-8"
    );
    assert_fails(
        &server.cli(&["manifest", "create", "paths", "site", "-o", "site/404.html"]),
        "not a path manifest",
    );
    assert_eq!(server.cli_json(&["manifest", "ls"])["manifests"][0]["root"], root);

    server.cli_json(&["rm", root]);
    assert_eq!(server.get(&base(&published)).await.status(), 404);
    crate::harness::eventually(|| server.blob_files() == 0).await;
    assert_eq!(server.cli_json(&["manifest", "ls"])["manifests"], json!([]));
}

#[tokio::test]
async fn a_manifest_of_100_000_paths_is_read_once_and_served_from_the_gateway() {
    let gateway = serve(
        Router::new()
            .route("/{id}", get(async |axum::extract::Path(id): axum::extract::Path<String>| id)),
    )
    .await;
    let server = Server::start(&["--arweave-gateway", &gateway]);
    let id = |number: usize| format!("{number:042}A");
    let paths: serde_json::Map<String, Value> =
        (0..100_000).map(|number| (format!("p/{number}"), json!({"id": id(number)}))).collect();
    write(
        &server,
        &[(
            "big",
            json!({"manifest": "arweave/paths", "version": "0.2.0", "paths": paths})
                .to_string()
                .as_bytes(),
        )],
    );
    let base = base(&server.cli_json(&["manifest", "publish", "big"]));
    assert_eq!(server.json(&base).await["summary"]["paths"], 100_000);

    // With its bytes gone, only what was parsed can answer.
    fs::remove_dir_all(server.path("data/blobs")).unwrap();
    for number in [0, 54_321, 99_999] {
        assert_eq!(bytes(&server, &format!("{base}/p/{number}"), "").await, id(number).as_bytes());
    }
}

#[tokio::test]
async fn a_packed_dataset_verifies_publishes_and_resolves_in_both_layouts() {
    let (server, large) = (Server::start(&[]), counting(2_500_000));
    write(
        &server,
        &[("set/d/large.bin", &large), ("set/d/e/café.txt", b"text"), ("set/d.txt", b"")],
    );
    for (output, piece_size, version, parts) in
        [("whole", "4MiB", "0.1.0", 1), ("split", "256KiB", "1.0.0", 10)]
    {
        let create = [
            &["manifest", "create", "dataset", "set", "-o", output, "--piece-size", piece_size][..],
            &ABOUT,
            &["--dataset-version", "1", "--open-with", "cat"],
        ]
        .concat();
        server.cli_json(&create);
        assert_fails(&server.cli(&create), "not empty");
        let manifest = format!("{output}/manifest.json");
        let report = server.cli_json(&["manifest", "verify", "--strict", &manifest]);
        assert_eq!(
            (&report["findings"], &report["summary"]["@spec_version"]),
            (&json!([]), &json!(version))
        );

        let published = server.cli_json(&["manifest", "publish", &manifest]);
        let file = format!("{}/d/large.bin", base(&published));
        assert!(
            bytes(&server, &file, "").await == large
                && bytes(&server, &file, "bytes=199999-400000").await == large[199_999..=400_000]
        );
        assert_eq!(
            server.json(&format!("{file}?format=json")).await["parts"].as_array().unwrap().len(),
            parts
        );
        let part = &server
            .json(&format!("{}/d/e/caf%C3%A9.txt?format=json", base(&published)))
            .await["parts"][0];
        let (piece, offset) =
            (part["piece_cid"].as_str().unwrap(), part["location"]["offset"].as_u64().unwrap());
        assert_eq!(
            bytes(&server, &format!("/piece/{piece}"), &format!("bytes={offset}-{}", offset + 3))
                .await,
            b"text"
        );
        assert_eq!(
            server.json(&format!("/pieces/{piece}")).await["datasets"],
            json!([published["root"]])
        );
    }
}

#[tokio::test]
async fn a_manifest_that_misstates_its_pieces_is_not_published() {
    let server = Server::start(&[]);
    write(&server, &[("set/a", b"one"), ("set/b", &counting(7000))]);
    assert_fails(&server.cli(&["manifest", "create", "dataset", "set"]), "`license` is required");
    server.cli_json(
        &[
            &[
                "manifest",
                "create",
                "dataset",
                "set",
                "--piece-size",
                "4KiB",
                "--dataset-version",
                "1",
                "--open-with",
                "cat",
            ][..],
            &ABOUT,
        ]
        .concat(),
    );
    let sound: Value =
        serde_json::from_slice(&fs::read(server.path("set.dataset/manifest.json")).unwrap())
            .unwrap();
    for (pointer, value, reason) in [
        ("/license", json!("0BSD"), "`license` differs"),
        ("/pieces/0/payload_cid", json!("bafkqaaa"), "its root is not"),
        ("/contents/0/cid", json!("bafkqaaa"), "super-manifest says bafkqaaa"),
        ("/contents/0/byte_length", json!(4), "has 3 bytes"),
        ("/contents/0/hash", json!("0".repeat(64)), "a: has the SHA-256"),
        ("/contents/0/name", json!("c"), "a: is in the piece, and not in"),
        ("/contents/1/hash", json!("0".repeat(64)), "its parts join to"),
    ] {
        let mut false_one = sound.clone();
        *false_one.pointer_mut(pointer).unwrap() = value;
        write(&server, &[("false.json", false_one.to_string().as_bytes())]);
        assert_fails(
            &server.cli(&["manifest", "publish", "false.json", "--pieces", "set.dataset"]),
            reason,
        );
    }
    assert_fails(
        &server.cli(&["manifest", "verify", "set.dataset/manifest.json", "--pieces", "set"]),
        "0 CARs, and the dataset has 3",
    );
    assert_eq!(server.chain().await, []);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_index_reaches_urls_only_through_the_guarded_fetcher() {
    let archive = |id: &str| {
        format!("version: 1.0\nwebarchives: {{{id}: {{name: N, about: 'https://a.invalid/'}}}}")
    };
    let origin = serve(Router::new().route("/wam", get(archive("far")))).await;
    let server = Server::start(&[]);
    let index = |entry: &str| format!("version: 1.0\nwebarchive_index: [list, '{entry}']");
    write(
        &server,
        &[
            ("top/index", index(&format!("{origin}/wam")).as_bytes()),
            ("top/list/a.yaml", archive("near").as_bytes()),
            ("top/escape", index("../outside").as_bytes()),
            ("outside", archive("out").as_bytes()),
            ("top/world", b"version: 1.0\nwebarchive_index: [europe, us/a]"),
            ("top/europe", b"version: 1.0\nwebarchive_index: [list]"),
            ("top/us/a", archive("us").as_bytes()),
        ],
    );
    let ids = |more: &[&str]| {
        server.cli_json(&[&["manifest", "check"], more].concat())["summary"]["ids"].clone()
    };
    assert_eq!(
        [ids(&["top/index"]), ids(&["top/escape"])],
        [json!(["near"]), json!(["near", "out"])]
    );
    assert_eq!(
        ids(&["top/index", "--fetch", "--fetch-allow", "127.0.0.1"]),
        json!(["far", "near"])
    );
    assert_fails(&server.cli(&["manifest", "check", "top/index", "--fetch"]), "cannot be read");
    assert_fails(&server.cli(&["manifest", "publish", "top/escape"]), "only its own folder");

    let world = base(&server.cli_json(&["manifest", "publish", "top/world"]));
    assert_eq!(server.json(&world).await["summary"]["ids"], json!(["near", "us"]));

    let base = base(&server.cli_json(&["manifest", "publish", "top/index"]));
    assert_eq!(server.json(&base).await["valid"], false);
    let server = server.crash_and_restart(&["--fetch-allow", "127.0.0.1"]);
    assert_eq!(server.json(&base).await["summary"]["ids"], json!(["far", "near"]));
}
