//! What is swept, and what is logged.

use std::{
    fs::{self, File},
    sync::Arc,
    time::{Duration, SystemTime},
};

use tempfile::TempDir;
use waymark_client::Terms;
use waymark_ucan::Dialect;

use crate::harness::{SERVE, Server, add, agent, assert_sound, eventually, http, waymark};

#[tokio::test]
async fn a_sweep_takes_old_orphans_and_receipts_and_lets_nothing_be_replayed() {
    let server = Server::start(&[]);
    let (client, agent) = (server.client().await, agent());
    add(&client, &agent, "held").await.unwrap();
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64;
    let root = waymark_block::Block::new(0x55, "held");
    let tokens =
        [(Dialect::V09, Some(now + 3)), (Dialect::V09, None), (Dialect::V1, Some(now + 3))];
    let [lapsing, lasting, renewable] = tokens.map(|(dialect, expires)| {
        let agent = agent.clone().speaking(dialect);
        let upload = agent.capability("upload/add").with("root", root.cid());
        let (task, proofs) =
            agent.sign(client.service(), upload, Default::default(), expires).unwrap();
        (
            task.task,
            (dialect, dialect.encode_request(std::slice::from_ref(&task), &proofs).unwrap()),
        )
    });
    let send = async |server: &Server, (dialect, message): &(Dialect, Vec<u8>)| {
        let request = http().post(&server.url).header("content-type", dialect.content_type());
        let answer = request.body(message.clone()).send().await.unwrap().bytes().await.unwrap();
        dialect.decode_response(&answer, &Default::default()).unwrap().0[0].result().is_ok()
    };
    for (_, message) in [&lapsing, &lasting, &renewable] {
        assert!(send(&server, message).await);
    }
    client.remove(&agent, *root.cid()).await.unwrap();
    add(&client, &agent, "held").await.unwrap();
    for (text, age) in [("held", 25), ("old orphan", 25), ("new orphan", 23)] {
        fs::write(server.blob_file(text), text).unwrap();
        let written = SystemTime::now() - Duration::from_secs(age * 3600);
        File::open(server.blob_file(text)).unwrap().set_modified(written).unwrap();
    }
    eventually(|| SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64 > now + 3).await;

    let server = server.crash_and_restart(&["--keep-receipts", "0"]);

    eventually(|| !server.blob_file("old orphan").exists()).await;
    assert!(server.blob_file("held").exists() && server.blob_file("new orphan").exists());
    for ((task, message), is_kept) in [(lapsing, false), (lasting, true), (renewable, true)] {
        assert_eq!(server.get(&format!("/receipt/{task}")).await.status() == 200, is_kept);
        assert!(!send(&server, &message).await);
    }
    assert!(server.client().await.uploads(&agent).await.unwrap().is_empty());
    let home = server.home.clone();
    drop(server);
    assert_sound(home.path());
}

#[tokio::test]
async fn logs_are_json_and_hold_no_key_token_or_password() {
    let home = Arc::new(TempDir::new().unwrap());
    let refusing =
        crate::harness::serve(axum::Router::new()).await.replace("//", "//user:hunter2@");
    let mut command = waymark(home.path());
    command.args(SERVE).args([
        "--log",
        "debug",
        "--log-json",
        "--announce",
        &format!("{refusing}/?key=hunter2"),
    ]);
    command.stderr(File::create(home.path().join("log")).unwrap());
    let server = Server::spawn(command, home);
    let (client, agent) = (server.client().await, agent());
    add(&client, &agent, "text").await.unwrap();
    let terms = Terms { abilities: vec!["upload/list".into()], expires: None, space_name: None };
    let token = agent.bridge_token(&terms).unwrap();
    let tasks = serde_json::json!({"tasks": [["upload/list", agent.space(), {}], ["space/info", agent.did(), {}]]});
    for path in ["/bridge", "/entities"] {
        for suffix in ["", "!"] {
            let bearer = token.bearer() + suffix;
            http()
                .post(format!("{}{path}", server.url))
                .bearer_auth(bearer)
                .json(&tasks)
                .send()
                .await
                .unwrap();
        }
    }
    server.cli_json(&["backup", "copy", "--data-dir", "data"]);
    let log = || fs::read_to_string(server.path("log")).unwrap();
    eventually(|| log().contains("WARN")).await;

    let key = fs::read_to_string(server.path("data/service.key")).unwrap();
    let log = log();
    assert!(log.contains("index added") && log.contains("refused"), "{log}");
    assert!(log.lines().all(|line| serde_json::from_str::<serde_json::Value>(line).is_ok()));
    for secret in [&key[4..40], &token.secret[1..], &token.authorization[100..160], "hunter2"] {
        assert!(!log.contains(secret), "{log}");
    }

    let stopped = Server::start(&[]).url.replace("http://", "postgres://user:hunter2@");
    let store = ["--store", &stopped];
    let failed = server.cli(&[&SERVE[..], &store].concat());
    crate::harness::assert_fails(&failed, "cannot open the database");
    assert!(!String::from_utf8_lossy(&failed.stderr).contains("hunter2"));
}
