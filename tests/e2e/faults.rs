//! Kills, damage, and clients that stall. After each, `waymark check` judges the store.

use std::{
    fs,
    sync::{Arc, Mutex},
    time::Duration,
};

use tempfile::TempDir;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    task::JoinSet,
};
use waymark_block::{Cid, Digest, Link, codec};
use waymark_client::{Agent, Client, Error};
use waymark_manifest::entity::{Edit, Pi};

use crate::harness::{
    Server, add, agent, assert_fails, assert_sound, check, eventually, store_wide_index,
    unpack_format, waymark,
};

/// What a client was told has happened.
enum Acknowledged {
    Added(Digest, Cid),
    Removed(Digest),
    Entity(Pi, Cid),
}

/// One write of a kind that `number` picks, of content that no other write has.
async fn write(
    client: &Client,
    agent: &Agent,
    name: String,
    number: usize,
) -> Result<Acknowledged, Error> {
    let digest = Digest::sha256(name.as_bytes());
    Ok(match number % 16 {
        0..3 => {
            let version = client
                .create_entity(
                    agent,
                    None,
                    Edit::to_create(br#"{"components": {"a": "bafkqaaa"}}"#)?.1,
                )
                .await?;
            Acknowledged::Entity(version.manifest().pi.clone(), version.cid())
        }
        3 | 4 => {
            add(client, agent, &name).await?;
            client.remove(agent, digest.to_cid(codec::RAW).unwrap()).await?;
            Acknowledged::Removed(digest)
        }
        // Enough slices to be staged ahead of the commit.
        5 if number < 16 => {
            let (index, first) = store_wide_index(client, agent, &name, 1100).await?;
            Acknowledged::Added(first, client.add_index(agent, &index).await?)
        }
        _ => Acknowledged::Added(digest, add(client, agent, &name).await?),
    })
}

/// `TEST_KILLS` sets how many. The moments come from a fixed seed.
#[tokio::test(flavor = "multi_thread")]
async fn kills_under_load_lose_nothing_that_was_acknowledged() {
    let kills: usize = std::env::var("TEST_KILLS").map_or(8, |kills| kills.parse().unwrap());
    let (mut server, agent, acknowledged) =
        (Server::start(&[]), agent(), Arc::new(Mutex::new(Vec::new())));
    for round in 0..kills {
        let (client, mut load) = (server.client().await, JoinSet::new());
        for worker in 0..8 {
            let (client, agent, acknowledged) =
                (client.clone(), agent.clone(), acknowledged.clone());
            load.spawn(async move {
                for number in worker * 2 + round % 2..1000 {
                    let Ok(done) =
                        write(&client, &agent, format!("{round} {worker} {number}"), number).await
                    else {
                        break;
                    };
                    acknowledged.lock().unwrap().push(done);
                }
            });
        }
        let before = acknowledged.lock().unwrap().len();
        eventually(|| acknowledged.lock().unwrap().len() > before).await;
        tokio::time::sleep(Duration::from_millis(
            Digest::sha256(&round.to_be_bytes()).hash()[0].into(),
        ))
        .await;
        let (home, listen) = (server.home.clone(), server.url.replace("http://", ""));
        drop(server);
        load.shutdown().await;
        if round % kills.div_ceil(4) == 0 {
            assert_sound(home.path());
        }
        server = Server::start_in(home, &listen, &[]);
    }

    let (client, chain) = (server.client().await, server.chain().await);
    let acknowledged = std::mem::take(&mut *acknowledged.lock().unwrap());
    for done in &acknowledged {
        match done {
            Acknowledged::Added(digest, advertisement) => {
                assert!(
                    chain
                        .iter()
                        .any(|(cid, entries)| cid == advertisement && entries.contains(digest))
                );
                assert_eq!(
                    server
                        .get(&format!("/ipfs/{}?format=raw", Link::new(codec::RAW, digest.clone())))
                        .await
                        .status(),
                    200
                );
            }
            Acknowledged::Removed(digest) => assert!(
                client.locate(&Link::new(codec::RAW, digest.clone())).await.unwrap().is_empty()
            ),
            Acknowledged::Entity(pi, tip) => {
                assert_eq!(client.entity(pi, None).await.unwrap().cid(), *tip)
            }
        }
    }
    let home = server.home.clone();
    drop(server);
    println!(
        "{kills} kills, {} acknowledged writes: {}",
        acknowledged.len(),
        assert_sound(home.path())
    );
}

#[tokio::test]
async fn check_names_a_changed_blob_and_a_foreign_key() {
    let server = Server::start(&[]);
    add(&server.client().await, &agent(), "sound").await.unwrap();
    let (home, blob, key) =
        (server.home.clone(), server.blob_file("sound"), server.path("data/service.key"));
    assert_eq!(server.cli_json(&["check", "--data-dir", "data"])["slices"], 1);
    drop(server);
    assert_eq!(assert_sound(home.path())["slices"], 1);

    fs::write(&blob, "s0und").unwrap();
    let file = blob.strip_prefix(home.path()).unwrap().to_str().unwrap();
    for reason in ["no longer contains", "its bytes have changed", file] {
        assert_fails(&check(home.path()), reason);
    }
    fs::remove_file(&blob).unwrap();
    assert_fails(&check(home.path()), "it is missing");
    fs::write(key, waymark_ucan::Signer::generate().unwrap().to_secret_text()).unwrap();
    assert_fails(&check(home.path()), "not signed by this service's key");

    let empty = TempDir::new().unwrap();
    assert_fails(&check(empty.path()), "there is no store");
    assert_eq!(empty.path().read_dir().unwrap().count(), 0);
}

/// Sends all but the last byte of a blob.
async fn stalled_put(server: &Server, text: &str) -> TcpStream {
    let url = server
        .client()
        .await
        .allocate(&agent(), &Digest::sha256(text.as_bytes()), text.len() as u64)
        .await
        .unwrap()
        .unwrap();
    let (drafts, mut socket) =
        (server.blob_files(), TcpStream::connect(server.url.replace("http://", "")).await.unwrap());
    let request = format!(
        "PUT {} HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\ncontent-length: {}\r\n\r\n{text}",
        &url[server.url.len()..],
        text.len()
    );
    socket.write_all(&request.as_bytes()[..request.len() - 1]).await.unwrap();
    eventually(|| server.blob_files() > drafts).await;
    socket
}

#[tokio::test]
async fn stalled_writers_fill_only_their_own_slots_and_a_half_closed_one_stores_nothing() {
    let server = Server::start(&["--max-concurrent-writes", "1"]);
    let mut stalled = stalled_put(&server, "text").await;

    let lister = agent();
    server.client().await.invoke(&lister, lister.capability("upload/list")).await.unwrap();
    assert_eq!(
        (
            server.get("/ipni/v1/ad/head").await.status().as_u16(),
            server.get("/readyz").await.status().as_u16()
        ),
        (204, 200)
    );
    let metrics = server.get("/metrics").await.text().await.unwrap();
    assert!(
        metrics.contains("waymark_http_responses_total{kind=\"write\",status=\"200\"} 2\n"),
        "{metrics}"
    );

    stalled.shutdown().await.unwrap();
    eventually(|| server.blob_files() == 0).await;
    add(&server.client().await, &agent(), "other").await.unwrap();
    fs::remove_dir_all(server.path("data/blobs")).unwrap();
    assert_eq!(server.get("/readyz").await.status(), 503);
}

#[tokio::test(flavor = "multi_thread")]
async fn sigterm_lets_a_write_in_flight_finish() {
    let server = Server::start(&[]);
    let (mut writer, home, address) = (
        stalled_put(&server, "text").await,
        server.home.clone(),
        server.url.replace("http://", ""),
    );
    let stopping = tokio::task::spawn_blocking(move || server.terminate());
    eventually(|| std::net::TcpStream::connect(&address).is_err()).await;

    let mut answer = String::new();
    writer.write_all(b"t").await.unwrap();
    writer.read_to_string(&mut answer).await.unwrap();

    assert!(answer.starts_with("HTTP/1.1 200") && stopping.await.unwrap().success(), "{answer}");
    assert_eq!(assert_sound(home.path())["blobs"], 1);
}

/// Each archive in `tests/formats` is a home folder that a release wrote. None is ever changed.
#[tokio::test]
async fn a_store_of_format_1_opens_whole() {
    let home = unpack_format("1");
    let audit = assert_sound(home.path());
    assert_eq!([&audit["advertisements"], &audit["indexes"], &audit["entities"]], [6, 4, 1]);

    let server = Server::start_in(home, "127.0.0.1:0", &[]);
    let cli =
        |arguments: &[&str]| server.cli_json(&[arguments, &["--profile", "profile"]].concat());
    let site = cli(&["manifest", "ls"])["manifests"][0]["root"].as_str().unwrap().to_owned();
    assert_eq!(server.get(&format!("/manifests/{site}/")).await.text().await.unwrap(), "home\n");
    assert_eq!(cli(&["ls"])["uploads"].as_array().unwrap().len(), 2);
    assert_eq!(cli(&["entity", "update", &"0".repeat(26), "-m", "next"])["ver"], 3);
    // The six, the new address, and that version.
    assert_eq!(server.chain().await.len(), 8);
}

#[cfg(feature = "sled")]
#[tokio::test]
async fn a_catalog_on_sled_survives_a_crash() {
    let flags = ["--store", "sled:catalog"];
    let server = Server::start(&flags);
    let advertisement = add(&server.client().await, &agent(), "text").await.unwrap();
    let (home, server) = (server.home.clone(), server.crash_and_restart(&flags));
    assert_eq!(server.chain().await[0].0, advertisement);
    let check =
        || waymark(home.path()).args(["check", "--data-dir", "data"]).args(flags).output().unwrap();
    server.cli_json(&[&["check", "--data-dir", "data"][..], &flags].concat());
    drop(server);
    assert!(check().status.success());
}
