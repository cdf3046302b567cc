//! What an operator can learn from the log, and what nobody can.

use std::{fs, sync::Arc};

use ipld_core::ipld;
use serde_json::Value;
use tempfile::TempDir;
use waymark_block::{Digest, codec};
use waymark_client::Terms;

use crate::harness::{SERVE, Server, add, agent, http, refusal, waymark};

fn start(flags: &[&str]) -> Server {
    let home = Arc::new(TempDir::new().unwrap());
    let mut command = waymark(home.path());
    command.args(SERVE).args(flags).stderr(fs::File::create(home.path().join("log")).unwrap());
    Server::spawn(command, home)
}

/// Stops the service first, so that the log is whole.
fn read_log(server: Server) -> String {
    let home = Arc::clone(&server.home);
    assert!(server.terminate().success());
    fs::read_to_string(home.path().join("log")).unwrap()
}

/// The events of the first request that logged `message`.
fn request_with<'a>(events: &'a [Value], message: &str) -> Vec<&'a Value> {
    let id = &events.iter().find(|event| event["message"] == message).unwrap()["spans"][0]["id"];
    assert!(id.is_u64(), "{message:?} is in no request");
    events.iter().filter(|event| event["spans"][0]["id"] == *id).collect()
}

/// The messages of `events` include `steps`, in that order.
#[track_caller]
fn assert_steps(events: &[&Value], steps: &[&str]) {
    let messages = events.iter().map(|event| event["message"].as_str().unwrap());
    assert_eq!(messages.filter(|message| steps.contains(message)).collect::<Vec<_>>(), steps);
}

#[tokio::test]
async fn one_request_can_be_followed_across_tasks_and_threads() {
    let server = start(&["--log", "debug", "--log-json"]);
    let client = server.client().await;
    let agent = agent();
    add(&client, &agent, "hello").await.unwrap();
    let root = Digest::sha256(b"hello").to_cid(codec::RAW).unwrap();
    let block = server.get(&format!("/ipfs/{root}?format=raw")).await;
    assert_eq!(block.content_length(), Some(5));
    assert_eq!(block.text().await.unwrap(), "hello");
    let log = read_log(server);
    let events: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();

    let add = request_with(&events, "index added");
    let road = [
        "received",
        "decoded",
        "authorised",
        "admitted",
        "proving",
        "blobs looked up",
        "proven",
        "index added",
        "succeeded",
        "answered",
    ];
    assert_steps(&add, &road);
    // This one comes from the thread on which the index is proven.
    let proof = add.iter().find(|event| event["message"] == "blobs looked up").unwrap();
    assert_eq!(proof["spans"][0]["method"], "POST");
    assert_eq!(proof["spans"][1]["ability"], "space/index/add");
    assert_eq!(proof["spans"][1]["space"], agent.space().as_str());
    assert_eq!(add.last().unwrap()["status"], 200);

    let put = request_with(&events, "blob stored");
    assert_steps(&put, &["received", "receiving a blob", "blob stored", "answered"]);
    assert_eq!(put[0]["spans"][0]["path"], format!("/blob/{}", Digest::sha256(b"hello")));
    let path = format!("/ipfs/{root}");
    let get: Vec<_> = events.iter().filter(|event| event["spans"][0]["path"] == path).collect();
    assert_steps(&get, &["received", "reading a blob", "answered"]);
}

#[tokio::test]
async fn a_forwarded_address_counts_only_from_a_trusted_proxy() {
    for (proxy, client) in [("10.0.0.0/8", "127.0.0.1"), ("127.0.0.1", "192.0.2.7")] {
        let server = start(&["--log", "debug", "--trust-proxy", proxy]);
        let request = http().get(format!("{}/healthz", server.url));
        request.header("x-forwarded-for", "192.0.2.7").send().await.unwrap();
        let log = read_log(server);
        assert!(log.contains(&format!("client={client}")), "{log}");
    }
}

#[tokio::test]
async fn the_log_has_no_secret_and_no_line_that_a_user_wrote() {
    let server = start(&["--log", "debug"]);
    let client = server.client().await;
    let agent = agent();
    add(&client, &agent, "hello").await.unwrap();

    let terms = Terms { abilities: vec!["upload/list".into()], expires: None, space_name: None };
    let token = agent.bridge_token(&terms).unwrap();
    let bridged = http()
        .post(format!("{}/bridge?key=hunter2", server.url))
        .header("x-auth-secret", &token.secret)
        .header("authorization", &token.authorization)
        .body(format!(r#"{{"tasks": [["upload/list", "{}", {{}}]]}}"#, agent.space()));
    assert_eq!(bridged.send().await.unwrap().status(), 200);

    let forgery = "\nforged \u{1b}[2J";
    let unknown = client.invoke(&agent, agent.capability(&format!("upload/{forgery}"))).await;
    assert!(refusal(unknown).starts_with("HandlerNotFound"));

    // The fetcher turns this address down without dialling, but only after it has been logged.
    let index = Digest::sha256(b"elsewhere");
    let url = format!("{}/a{forgery}?key=hunter2", server.url.replace("://", "://user:hunter2@"));
    let claim = agent.capability("assert/location").with("content", index.as_bytes());
    client.invoke(&agent, claim.with("location", ipld!([url]))).await.unwrap();
    assert!(refusal(client.add_index(&agent, &index).await).starts_with("IndexNotFound"));

    let log = read_log(server);
    for secret in ["hunter2", "allocation=", &token.secret, &token.authorization] {
        assert!(!log.contains(secret), "the log has {secret}");
    }
    for line in log.lines() {
        assert!(line.split(' ').next().unwrap().parse::<jiff::Timestamp>().is_ok(), "{line}");
        assert!(!line.contains(char::is_control), "{line:?}");
    }
    let has_line =
        |parts: &[&str]| log.lines().any(|line| parts.iter().all(|part| line.contains(part)));
    assert!(has_line(&[
        "request{id=",
        r#"path="/bridge""#,
        r#"ability="upload/list""#,
        "succeeded"
    ]));
    assert!(has_line(&["forged", "turned down", "HandlerNotFound"]));
    assert!(has_line(&["forged", "fetching whole"]));
}

#[tokio::test]
async fn at_the_default_level_an_add_is_one_line_with_no_span() {
    let server = start(&["--log", "info"]);
    let agent = agent();
    add(&server.client().await, &agent, "hello").await.unwrap();
    let root = Digest::sha256(b"hello").to_cid(codec::RAW).unwrap();

    let log = read_log(server);
    let lines: Vec<_> = log.lines().map(|line| line.split_once(' ').unwrap().1.trim()).collect();
    assert_eq!(lines, [format!("INFO index added space={} root={root} slices=1", agent.space())]);
}

#[test]
fn a_store_that_is_refused_is_not_repeated_with_its_password() {
    let home = tempfile::TempDir::new().unwrap();
    let refused = "jdbc:postgresql://127.0.0.1:1/d?password=sekrit";
    std::fs::write(home.path().join("w.toml"), format!("store = '{refused}'")).unwrap();
    for (flag, value, cure) in [
        ("--store", refused, "postgres://USER@HOST"),
        ("--config", "w.toml", "postgres://USER@HOST"),
        ("--store", "postgres://u:a@sekrit@127.0.0.1:1/d", "%40"),
    ] {
        let output =
            crate::harness::waymark(home.path()).args(["serve", flag, value]).output().unwrap();
        crate::harness::assert_fails(&output, cure);
        assert!(!String::from_utf8_lossy(&output.stderr).contains("sekrit"));
    }
}
