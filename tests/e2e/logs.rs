//! What an operator can learn from the log, and what nobody can.

use std::{fs, sync::Arc};

use ipld_core::ipld;
use serde_json::{Value, json};
use tempfile::TempDir;
use waymark_block::{Digest, codec};
use waymark_client::{Agent, Terms};
use waymark_ucan::{Dialect, Signer};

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

fn read_events(server: Server) -> Vec<Value> {
    read_log(server).lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn named<'a>(events: &'a [Value], message: &str) -> Vec<&'a Value> {
    events.iter().filter(|event| event["message"] == message).collect()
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
    let events = read_events(server);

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
        assert!(log.contains(&format!("address={client}")), "{log}");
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
    assert!(has_line(&["forged", "refused", "HandlerNotFound"]));
    assert!(has_line(&["forged", "fetching whole"]));
}

#[tokio::test]
async fn each_write_has_one_line_that_says_who_made_it() {
    for dialect in [Dialect::V09, Dialect::V1] {
        let server = start(&["--log", "info", "--log-json"]);
        let client = server.client().await;
        let owner = Agent::owner(Signer::generate().unwrap()).speaking(dialect);
        let signer = Signer::generate().unwrap();
        let grant = |ability: &str| {
            let terms = Terms { abilities: vec![ability.into()], expires: None, space_name: None };
            owner.grant(signer.did(), &terms).unwrap()
        };
        let used = grant("space/*");
        let proof = used.delegations()[0].0.to_string();
        let proofs = vec![grant("upload/list"), used];
        let agent = Agent::new(signer.clone(), owner.space().clone(), proofs).speaking(dialect);
        add(&client, &agent, "hello").await.unwrap();
        client.uploads(&agent).await.unwrap();

        let events = read_events(server);
        let written = named(&events, "written");
        let abilities: Vec<_> = written.iter().map(|event| &event["ability"]).collect();
        let upload = ["space/blob/add", "http/put"];
        assert_eq!(abilities, [&upload[..], &upload, &["space/index/add"]].concat());
        for event in &written {
            assert_eq!(event["space"], agent.space().as_str());
            assert_eq!(event["span"]["address"], "127.0.0.1");
            if event["ability"] != "http/put" {
                assert_eq!(event["issuer"], agent.did().as_str());
                assert_eq!(event["proof"], proof);
            }
        }
        assert_eq!(written[0]["on"], Digest::sha256(b"hello").to_string());
        assert_eq!(written[1]["cause"], written[0]["task"]);
        assert!(named(&events, "refused").is_empty() && named(&events, "access").is_empty());
    }
}

#[tokio::test]
async fn each_refusal_has_one_line_and_is_counted_once() {
    let server = start(&["--log", "info", "--log-json", "--public-url", "https://waymark.example"]);
    let agent = agent();
    let client = server.client().await;
    assert!(refusal(add(&client, &agent, "hello").await).starts_with("SpaceNotAdmitted"));
    let post = |path: &str| http().post(format!("{}{path}", server.url));
    assert_eq!(
        post("/").header("x-forwarded-for", "192.0.2.1").send().await.unwrap().status(),
        415
    );
    let terms = Terms { abilities: vec!["upload/list".into()], expires: None, space_name: None };
    let token = agent.bridge_token(&terms).unwrap().bearer();
    let backup = http().get(format!("{}/backup", server.url)).bearer_auth(&token);
    assert_eq!(backup.send().await.unwrap().status(), 403);
    assert_eq!(post("/entities").json(&json!({})).send().await.unwrap().status(), 401);

    let metrics = server.get("/metrics").await.text().await.unwrap();
    for (name, count) in [("SpaceNotAdmitted", 1), ("Unauthorized", 1), ("QuotaExceeded", 0)] {
        let line = format!("waymark_refusals_total{{name=\"{name}\"}} {count}\n");
        assert!(metrics.contains(&line), "{line} is not in {metrics}");
    }
    let events = read_events(server);
    let refused = named(&events, "refused");
    let names: Vec<_> = refused.iter().map(|event| &event["name"]).collect();
    assert_eq!(
        names,
        ["SpaceNotAdmitted", "UnsupportedMediaType", "Unauthorized", "InvalidCredentials"]
    );
    assert!(refused.iter().all(|event| event["span"]["address"] == "127.0.0.1"));
    assert_eq!(refused[0]["ability"], "space/blob/add");
    assert_eq!(refused[0]["space"], agent.space().as_str());
    assert_eq!(refused[0]["issuer"], agent.did().as_str());
    assert_eq!(refused[2]["ability"], "waymark/store/backup");
    assert_eq!(refused[3]["path"], "/entities");
}

#[tokio::test]
async fn the_access_log_has_each_request_with_the_address_that_a_trusted_proxy_gives() {
    let server = start(&["--log-json", "--access-log", "--trust-proxy", "127.0.0.1"]);
    let request = http().get(format!("{}/healthz?key=hunter2", server.url));
    let answer = request.header("x-forwarded-for", "192.0.2.1").send().await.unwrap();
    let length = answer.bytes().await.unwrap().len();
    assert_eq!(server.get("/absent").await.status(), 404);

    let mut events = read_events(server);
    events.sort_by_key(|event| event["id"].as_u64());
    let seen: Vec<_> = events
        .iter()
        .map(|event| json!([event["address"], event["path"], event["status"]]))
        .collect();
    assert_eq!(seen, [json!(["192.0.2.1", "/healthz", 200]), json!(["127.0.0.1", "/absent", 404])]);
    assert_eq!(events[0]["bytes"], length);
}

#[tokio::test]
async fn a_json_log_has_no_control_character() {
    let server = start(&["--log", "info", "--log-json"]);
    let agent = agent();
    let ability = "upload/\u{9b}2j\u{2028}\u{202e}";
    assert!(server.client().await.invoke(&agent, agent.capability(ability)).await.is_err());
    let log = read_log(server);
    assert!(log.is_ascii(), "{log}");
    assert_eq!(serde_json::from_str::<Value>(&log).unwrap()["ability"], ability);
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
