//! Uploads in flight count against their space's quota, and against the disk.

use std::{convert::Infallible, sync::Arc};

use axum::body::Bytes;
use futures_util::{StreamExt, future::join_all, stream};
use serde_json::Value;
use tempfile::TempDir;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use waymark_block::Digest;
use waymark_client::{Agent, Client, Terms};

use crate::{
    disk::SmallDisk,
    harness::{Server, agent, assert_sound, eventually, http, refusal},
    site::{Site, on_stores, remove_blob},
};

on_stores!(every:
    of_a_hundred_puts_at_once_only_those_that_fit_the_quota_are_read,
    files_posted_at_once_stay_within_the_quota
);

/// A PUT that has sent its headers, and asks whether to go on.
struct Put {
    connection: TcpStream,
    bytes: Vec<u8>,
}

impl Put {
    async fn allocate(client: &Client, agent: &Agent, bytes: &[u8]) -> String {
        let address = client.allocate(agent, &Digest::sha256(bytes), bytes.len() as u64).await;
        let address = address.unwrap().unwrap();
        address[address.find("/blob/").unwrap()..].to_owned()
    }

    /// Returns the answer, unless the service wants the body.
    async fn start(server: &Server, target: &str, bytes: Vec<u8>) -> Result<Self, String> {
        let mut connection = TcpStream::connect(server.url.replace("http://", "")).await.unwrap();
        let head = format!(
            "PUT {target} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nExpect: 100-continue\r\n\
             Content-Length: {}\r\n\r\n",
            bytes.len()
        );
        connection.write_all(head.as_bytes()).await.unwrap();
        let mut answer = vec![0; "HTTP/1.1 100 Continue\r\n\r\n".len()];
        connection.read_exact(&mut answer).await.unwrap();
        if answer.starts_with(b"HTTP/1.1 100") {
            return Ok(Self { connection, bytes });
        }
        connection.read_to_end(&mut answer).await.unwrap();
        Err(String::from_utf8(answer).unwrap())
    }

    async fn finish(mut self) {
        self.connection.write_all(&self.bytes).await.unwrap();
        let mut answer = String::new();
        self.connection.read_to_string(&mut answer).await.unwrap();
        assert!(answer.starts_with("HTTP/1.1 200"), "{answer}");
    }
}

/// Allocates `count` blobs of `size`, and then starts all their PUTs at once.
async fn start_puts(
    server: &Server,
    agent: &Agent,
    count: u8,
    size: usize,
) -> (Vec<Put>, Vec<String>) {
    let client = server.client().await;
    let mut allocated = Vec::new();
    for byte in 0..count {
        let bytes = vec![byte; size];
        allocated.push((Put::allocate(&client, agent, &bytes).await, bytes));
    }
    let puts =
        allocated.into_iter().map(async |(target, bytes)| Put::start(server, &target, bytes).await);
    let mut started = Vec::new();
    let mut refused = Vec::new();
    for outcome in join_all(puts).await {
        match outcome {
            Ok(put) => started.push(put),
            Err(answer) => refused.push(answer),
        }
    }
    (started, refused)
}

async fn of_a_hundred_puts_at_once_only_those_that_fit_the_quota_are_read(site: Site) {
    let server = site.start(&["--max-space-bytes", "1MiB"]);
    let spender = agent();
    let (mut started, refused) = start_puts(&server, &spender, 100, 1_000_000).await;
    assert_eq!((started.len(), refused.len()), (1, 99));
    assert!(
        refused.iter().all(|answer| answer.contains(" 403 ") && answer.contains("QuotaExceeded"))
    );

    let client = server.client().await;
    let other = Digest::sha256(b"other");
    let early = refusal(client.allocate(&spender, &other, 100_000).await);
    assert!(early.starts_with("QuotaExceeded") && early.contains("max-space-bytes"), "{early}");
    client.allocate(&agent(), &other, 100_000).await.unwrap();

    started.remove(0).finish().await;
    assert_eq!(site.stored().len(), 1);
}

async fn files_posted_at_once_stay_within_the_quota(site: Site) {
    let server = site.start(&["--max-space-bytes", "1MiB"]);
    let abilities = ["space/blob/add", "space/blob/remove", "space/index/add"].map(Into::into);
    let terms = Terms { abilities: abilities.into(), expires: None, space_name: None };
    let token = agent().bridge_token(&terms).unwrap().bearer();
    // Every file is read before any ends, so that they all ask for room together.
    let all_sent = Arc::new(tokio::sync::Barrier::new(20));
    let posts = (0..20).map(|byte| {
        let head = &b"--x\r\nContent-Disposition: form-data; name=f; filename=f\r\n\r\n"[..];
        let all_sent = Arc::clone(&all_sent);
        let end = stream::once(async move {
            all_sent.wait().await;
            Bytes::from("\r\n--x--\r\n")
        });
        let body = stream::iter([Bytes::from([head, &vec![byte; 600_000]].concat())]).chain(end);
        let post = http().post(format!("{}/upload", server.url)).bearer_auth(&token);
        let post = post.header("content-type", "multipart/form-data; boundary=x");
        post.body(reqwest::Body::wrap_stream(body.map(Ok::<_, Infallible>))).send()
    });
    let answers = join_all(posts).await;

    // The winner's shard and its index are all that is written.
    assert_eq!(site.stored().len(), 2);
    if site.has_bucket() {
        let requests = site.relay().conditions().requests.clone();
        assert_eq!(requests.iter().filter(|(method, _)| method == "PUT").count(), 2);
    }
    let mut statuses: Vec<u16> =
        answers.into_iter().map(|answer| answer.unwrap().status().into()).collect();
    statuses.sort();
    assert_eq!(statuses, [vec![200], vec![403; 19]].concat());
}

#[tokio::test]
async fn below_min_free_space_an_upload_is_refused_by_name_on_every_road() {
    let server = Server::start(&[]);
    let agent = agent();
    let held = server.store(&agent, "held").await;
    let target = Put::allocate(&server.client().await, &agent, b"late").await;

    let server = server.crash_and_restart(&["--min-free-space", "1000PB", "--anonymous-entities"]);

    let refused = refusal(server.client().await.add_bytes(&agent, "new".into()).await);
    assert!(refused.starts_with("InsufficientStorage") && refused.contains("min-free-space"));
    let answer = Put::start(&server, &target, "late".into()).await.err().unwrap();
    assert!(answer.contains(" 507 ") && answer.contains("InsufficientStorage"), "{answer}");
    let form = "--x\r\nContent-Disposition: form-data; name=f; filename=f\r\n\r\nnew\r\n--x--\r\n";
    let post = http().post(format!("{}/upload", server.url)).body(form);
    let answer =
        post.header("content-type", "multipart/form-data; boundary=x").send().await.unwrap();
    assert_eq!(answer.status(), 507);
    assert_eq!(answer.json::<Value>().await.unwrap()["error"], "INSUFFICIENT_STORAGE");
    assert_eq!(server.metric("upload_room_bytes").await, 0);

    // What is held needs no room, and nor does a removal.
    server.store(&agent, "held").await;
    server.remove_blob(&agent, &held).await;
    eventually(|| server.blob_files() == 0).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a mount namespace"]
async fn uploads_stop_short_of_a_full_disk_and_removals_go_on() {
    for flags in [&[][..], &["--min-free-space", "0"]] {
        let home = Arc::new(TempDir::new().unwrap());
        let _disk = SmallDisk::as_data_of(home.path(), "16m");
        let server = Server::start_in(home.clone(), "127.0.0.1:0", flags);
        let agent = agent();
        let (started, refused) = start_puts(&server, &agent, 10, 4 << 20).await;
        assert_eq!((started.len(), refused.len()), (3, 7));
        assert!(refused.iter().all(|answer| answer.contains("InsufficientStorage")));
        let mut held: Vec<Digest> = started.iter().map(|put| Digest::sha256(&put.bytes)).collect();
        join_all(started.into_iter().map(Put::finish)).await;

        let client = server.client().await;
        for size in [1 << 20, 64 << 10, 4 << 10, 8] {
            let refused = loop {
                let bytes = held.len().to_be_bytes().repeat(size / 8);
                match client.add_bytes(&agent, bytes).await {
                    Ok(blob) => held.push(blob),
                    failed => break refusal(failed),
                }
            };
            assert!(refused.starts_with("InsufficientStorage"), "{refused}");
        }

        server.remove_blob(&agent, &held.pop().unwrap()).await;
        let server = server.crash_and_restart(flags);
        assert_eq!(server.get("/readyz").await.status(), 200);
        let client = server.client().await;
        for blob in held.iter().rev() {
            remove_blob(&client, &agent, blob).await;
        }
        eventually(|| server.blob_files() == 0).await;
        server.client().await.add_bytes(&agent, vec![0; 4 << 20]).await.unwrap();
        drop(server);
        assert_sound(home.path());
    }
}
