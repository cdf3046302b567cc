//! `waymark space`, between two profiles, in both dialects.

use std::{
    fs,
    sync::{Arc, Mutex},
};

use axum::{Router, body::Bytes, extract::Request};

use crate::harness::{Server, assert_fails, http};

#[tokio::test]
async fn a_delegation_is_passed_on_used_and_revoked_for_good() {
    for version in ["0.9.1", "1.0"] {
        let flags = ["--public-url", "https://waymark.invalid", "--did", "did:web:waymark.invalid"];
        let server = Server::start(&flags);
        let space =
            server.cli_json(&["space", "create", "shared"])["space"].as_str().unwrap().to_owned();
        server.cli_json(&["space", "allow", &space, "--data-dir", "data"]);
        let agent_of = |profile| {
            server.cli_json(&["space", "ls", "--profile", profile])["agent"]
                .as_str()
                .unwrap()
                .to_owned()
        };
        let first = server.cli_json(&[
            "space",
            "delegate",
            &agent_of("b"),
            "--ucan",
            version,
            "--output",
            "to-b",
        ]);
        assert_fails(&server.cli(&["space", "add", "to-b", "--profile", "c"]), "but your agent is");
        server.cli_json(&["space", "add", "to-b", "--profile", "b"]);
        let onward = server.cli_json(&[
            "space",
            "delegate",
            &agent_of("c"),
            "--profile",
            "b",
            "--expires",
            "30d",
        ]);
        // As PowerShell saves redirected text.
        let text = format!("\u{feff}{}\r\n", onward["delegation"].as_str().unwrap());
        fs::write(
            server.path("to-c"),
            text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>(),
        )
        .unwrap();
        server.cli_json(&["space", "add", "to-c", "--profile", "c"]);

        fs::write(server.path("file"), version).unwrap();
        assert_eq!(server.cli_json(&["publish", "file", "--profile", "c"])["space"], space);
        assert_fails(
            &server.cli(&["space", "revoke", "to-b", "--profile", "c"]),
            "UnauthorizedRevocation",
        );
        server.cli_json(&["space", "revoke", first["cid"].as_str().unwrap()]);

        let server = server.crash_and_restart(&flags);
        for profile in ["b", "c"] {
            assert_fails(&server.cli(&["publish", "file", "--profile", profile]), "is revoked");
        }
        server.cli_json(&["publish", "file", "--ucan", version]);
    }
}

#[test]
fn spaces_are_created_listed_and_chosen() {
    let server = Server::start(&[]);
    let [first, second] = ["one", "two"].map(|name| server.cli_json(&["space", "create", name]));
    assert_fails(&server.cli(&["space", "create", "one"]), "already");
    assert_fails(&server.cli(&["space", "create", "../escape"]), "name");
    assert_fails(&server.cli(&["space", "use", "three"]), "space ls");
    assert_fails(&server.cli(&["space", "token", "--can", "upload"]), "not an ability");
    assert_eq!(server.cli_json(&["space", "ls"])["spaces"], serde_json::json!([first, second]));

    fs::write(server.path("file"), "text").unwrap();
    assert_eq!(server.cli_json(&["publish", "file"])["space"], second["space"]);
    server.cli_json(&["space", "use", first["space"].as_str().unwrap()]);
    assert_eq!(server.cli_json(&["publish", "file"])["space"], first["space"]);
    assert_eq!(server.cli_json(&["publish", "file", "--space", "two"])["space"], second["space"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn publishing_in_1_0_sends_and_receives_no_0_9_1() {
    let server = Server::start(&[]);
    let (bodies, upstream) = (Arc::new(Mutex::new(Vec::<Bytes>::new())), server.url.clone());
    let recorded = bodies.clone();
    let relay = async move |request: Request| {
        let (parts, body) = request.into_parts();
        let sent = axum::body::to_bytes(body, usize::MAX).await.unwrap();
        let request =
            http().request(parts.method, format!("{upstream}{}", parts.uri)).headers(parts.headers);
        let received = request.body(sent.clone()).send().await.unwrap().bytes().await.unwrap();
        recorded.lock().unwrap().extend([sent, received.clone()]);
        received
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, Router::new().fallback(relay)).into_future());
    fs::write(server.path("file"), "text").unwrap();

    server.cli_json(&["publish", "file", "--ucan", "1.0", "--url", &url]);

    let count = |text: &str| {
        bodies
            .lock()
            .unwrap()
            .iter()
            .filter(|body| String::from_utf8_lossy(body).contains(text))
            .count()
    };
    assert_eq!((count("ctn-v1"), count("0.9.1")), (8, 0));
    assert_eq!(server.chain().await.len(), 1);
}

#[tokio::test]
async fn a_useless_grant_gets_a_warning_and_every_grant_is_listed() {
    let server = Server::start(&[]);
    let warnings = |arguments: &[&str]| {
        let output = server.cli(arguments);
        assert!(output.status.success());
        let notes = String::from_utf8(output.stderr).unwrap();
        Vec::from_iter(notes.lines().filter(|line| line.starts_with("warning")).map(str::to_owned))
    };
    assert_eq!(server.cli_json(&["space", "tokens"])["tokens"], serde_json::json!([]));

    let typo = warnings(&["space", "token", "--can", "uplod/list", "--can", "space/*"]);
    assert!(matches!(&typo[..], [only] if only.ends_with("nearest is upload/list")), "{typo:?}");
    assert_eq!(warnings(&["space", "token", "--can", "uplod/*"]).len(), 1);
    assert_eq!(warnings(&["space", "token"]), [""; 0]);
    let other = crate::harness::agent().space().to_string();
    let to_other =
        ["space", "delegate", &other, "--ucan", "1.0", "--expires", "2099-01-01T00:00:00Z"];
    assert_eq!(warnings(&to_other), [""; 0]);

    let listed = server.cli_json(&["space", "tokens"])["tokens"].as_array().unwrap().clone();
    assert_eq!(listed.len(), 4);
    let delegation = listed.iter().find(|row| row["audience"] == other).unwrap();
    assert_eq!(delegation["expires"], "2099-01-01T00:00:00Z");
    assert_eq!(
        delegation["can"],
        serde_json::json!(["assert/*", "filecoin/*", "space/*", "upload/*"])
    );
    for row in &listed {
        server.cli_json(&["space", "revoke", row["cid"].as_str().unwrap()]);
    }
}
