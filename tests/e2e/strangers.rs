//! Clients that stall, or come in crowds, keep nobody else out.

use std::{fs, io::ErrorKind, time::Duration};

use serde_json::{Value, json};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::{sleep, timeout},
};
use waymark_ucan::Dialect;

use crate::harness::{Server, add, agent, http, store_wide_index};

/// Only a test that has failed waits so long.
const PATIENCE: Duration = Duration::from_secs(50);

/// Publishes a file that is larger than the kernel's buffers, and returns its path.
fn publish_large(server: &Server) -> String {
    let bytes: Vec<u8> = (0..24_u8).flat_map(|mebibyte| vec![mebibyte; 1 << 20]).collect();
    fs::write(server.path("large"), bytes).unwrap();
    format!("/ipfs/{}", server.cli_json(&["publish", "large"])["root"].as_str().unwrap())
}

async fn send(server: &Server, bytes: impl AsRef<[u8]>) -> TcpStream {
    let mut socket = TcpStream::connect(server.url.replace("http://", "")).await.unwrap();
    socket.write_all(bytes.as_ref()).await.unwrap();
    socket
}

fn get(path: &str) -> String {
    format!("GET {path} HTTP/1.1\r\nhost: localhost\r\n\r\n")
}

fn post(length: usize) -> String {
    let kind = Dialect::V09.content_type();
    format!(
        "POST / HTTP/1.1\r\nhost: localhost\r\ncontent-type: {kind}\r\ncontent-length: {length}\r\n\r\n"
    )
}

async fn read_answer(socket: &mut (impl AsyncReadExt + Unpin)) -> String {
    let mut answer = String::new();
    timeout(PATIENCE, socket.read_to_string(&mut answer)).await.unwrap().unwrap();
    answer
}

/// Waits for the service to reset `socket`, without reading from it.
async fn assert_dropped(socket: &TcpStream) {
    let reset = async {
        loop {
            match socket.take_error().unwrap() {
                Some(error) => return error.kind(),
                None => sleep(Duration::from_millis(50)).await,
            }
        }
    };
    assert_eq!(timeout(PATIENCE, reset).await.unwrap(), ErrorKind::ConnectionReset);
}

#[tokio::test]
async fn a_reader_that_stalls_is_dropped() {
    let server = Server::start(&["--stall-timeout", "1"]);
    let path = publish_large(&server);
    assert_dropped(&send(&server, get(&path)).await).await;
}

#[tokio::test]
async fn a_body_that_trickles_gets_408() {
    let server = Server::start(&["--stall-timeout", "1"]);
    let (mut reader, mut writer) = send(&server, post(100_000)).await.into_split();
    let trickle = tokio::spawn(async move {
        while writer.write_all(b"a").await.is_ok() {
            sleep(Duration::from_millis(100)).await;
        }
    });
    let answer = read_answer(&mut reader).await;
    trickle.abort();
    assert!(answer.starts_with("HTTP/1.1 408") && answer.contains("stall-timeout"), "{answer}");
}

/// As Python's client does, it reads nothing until it has sent everything.
#[tokio::test]
async fn a_refusal_reaches_a_client_that_is_still_sending() {
    let server = Server::start(&[]);
    let body = vec![0; 32 << 20];
    let blob = format!("PUT /blob/{}", waymark_block::Digest::sha256(&body));
    for (start, status) in [
        ("POST /", 413),
        (&blob, 403),
        ("POST /upload", 401),
        ("POST /bridge", 401),
        ("PUT /x", 404),
    ] {
        let mut socket = send(&server, post(body.len()).replace("POST /", start)).await;
        socket.write_all(&body).await.unwrap();
        let answer = read_answer(&mut socket).await;
        assert!(answer.starts_with(&format!("HTTP/1.1 {status}")), "{start}: {answer}");
        assert!(answer.contains("connection: close"), "{start}: {answer}");
    }
}

#[tokio::test]
async fn idle_connections_give_way_and_are_counted() {
    let server = Server::start(&["--max-connections", "8"]);
    let mut idle = Vec::new();
    for _ in 0..8 {
        idle.push(send(&server, "GET /healthz HTTP/1.1\r\n").await);
    }

    let metrics = server.get("/metrics").await.text().await.unwrap();

    assert!(metrics.contains("\nwaymark_connections 8\n"), "{metrics}");
    assert!(metrics.contains("\nwaymark_connections_limit 8\n"), "{metrics}");
    assert_eq!(read_answer(&mut idle[0]).await, "");
}

#[tokio::test]
async fn posts_without_a_body_take_no_slot() {
    let server = Server::start(&["--max-concurrent-writes", "2", "--max-wait", "0"]);
    let mut silent = Vec::new();
    for _ in 0..100 {
        silent.push(send(&server, post(1000)).await);
    }
    add(&server.client().await, &agent(), "text").await.unwrap();
    assert!(silent.iter().all(|socket| socket.take_error().unwrap().is_none()));
}

/// Sends a request whose body comes just fast enough, and never ends.
async fn keep_busy(server: &Server, client: &str) -> tokio::task::JoinHandle<()> {
    let head = post(8 << 20).replace("host:", &format!("x-forwarded-for: {client}\r\nhost:"));
    let mut socket = send(server, head).await;
    tokio::spawn(async move {
        while socket.write_all(&[0; 4096]).await.is_ok() {
            sleep(Duration::from_millis(100)).await;
        }
    })
}

#[tokio::test(flavor = "multi_thread")]
async fn busy_clients_leave_room_for_other_addresses_and_always_for_the_chain_and_health() {
    let server =
        Server::start(&["--max-connections", "16", "--trust-proxy", "127.0.0.1", "--open"]);
    let status = async |client: &str, path: &str| {
        let request = http().get(format!("{}{path}", server.url)).header("x-forwarded-for", client);
        request.send().await.unwrap().status().as_u16()
    };
    let mut busy = Vec::new();
    while status("192.0.2.1", "/status").await == 200 {
        assert!(busy.len() < 100, "one address got everything");
        busy.push(keep_busy(&server, "192.0.2.1").await);
    }
    assert_eq!(status("192.0.2.2", "/status").await, 200);

    while status("192.0.2.2", "/status").await == 200 {
        assert!(busy.len() < 200, "the limit did not hold");
        busy.push(keep_busy(&server, &format!("198.51.100.{}", busy.len())).await);
    }
    for (path, expected) in [("/healthz", 200), ("/readyz", 200), ("/ipni/v1/ad/head", 204)] {
        assert_eq!(status("192.0.2.1", path).await, expected, "{path}");
    }
    let refusal = server.json("/status").await;
    assert!(refusal["message"].as_str().unwrap().contains("max-connections"), "{refusal}");
    // At a site's host this path is like any other, and gets none of what is kept.
    assert_eq!(crate::sites::visit(&server, "bafkqaaa", "/healthz").await.status(), 503);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upload_that_stalls_loses_its_slot_to_one_that_waits() {
    let server = Server::start(&["--max-concurrent-writes", "1"]);
    let (client, agent) = (server.client().await, agent());
    let url = client.allocate(&agent, &waymark_block::Digest::sha256(b"ab"), 2).await;
    let start = format!("PUT {}", &url.unwrap().unwrap()[server.url.len()..]);
    let drafts = server.blob_files();
    let stalled = send(&server, post(2).replace("POST /", &start) + "a").await;
    crate::harness::eventually(|| server.blob_files() > drafts).await;

    add(&client, &agent, "text").await.unwrap();

    assert_dropped(&stalled).await;
}

#[cfg(target_os = "linux")]
#[tokio::test(flavor = "multi_thread")]
async fn paused_downloads_hold_little_and_give_way_to_a_reader() {
    let server = Server::start(&["--max-answer-memory", "64MiB", "--max-wait", "40"]);
    let path = publish_large(&server);
    let mut paused = Vec::new();
    for number in 0..200 {
        let form = ["", "?format=car"][number % 2];
        paused.push(send(&server, get(&format!("{path}{form}"))).await);
    }

    assert_eq!(server.get("/healthz").await.status(), 200);
    let block = waymark_block::Digest::sha256(&vec![7; 1 << 20]).to_cid(0x55).unwrap();
    let block = server.get(&format!("/ipfs/{block}?format=raw")).await;
    assert_eq!(block.bytes().await.unwrap().len(), 1 << 20);
    assert_eq!(server.get(&path).await.bytes().await.unwrap().len(), 24 << 20);

    assert_dropped(&paused[0]).await;
    println!("peak resident memory: {} MiB", server.peak_mib());
    assert!(server.peak_mib() < 400);
}

#[cfg(target_os = "linux")]
#[tokio::test(flavor = "multi_thread")]
async fn claims_stream_their_index() {
    let server = Server::start(&[]);
    let (client, agent) = (server.client().await, agent());
    let (index, block) = store_wide_index(&client, &agent, "wide", 250_000).await.unwrap();
    client.add_index(&agent, &index).await.unwrap();
    let server = server.crash_and_restart(&[]);
    let path = format!("/claims?multihash={block}");

    let answer = server.get(&path).await.bytes().await.unwrap();
    let mut car = waymark_block::car::CarReader::new(&answer[..], 16 << 20).unwrap();
    let last = std::iter::from_fn(|| car.next_block().unwrap()).last().unwrap();
    assert_eq!(waymark_block::Digest::of(last.cid()), index);
    assert!(last.bytes().len() > 10_000_000);

    let before = server.peak_mib();
    let mut paused = Vec::new();
    for _ in 0..60 {
        let mut socket = send(&server, get(&path)).await;
        socket.read_u8().await.unwrap();
        paused.push(socket);
    }
    println!("peak resident memory: {before} MiB, then {} MiB", server.peak_mib());
    assert!(server.peak_mib() < before + 350);
}

#[tokio::test(flavor = "multi_thread")]
async fn pages_of_long_notes_end_early_and_leave_no_gap() {
    let server = Server::start(&["--anonymous-entities"]);
    let write = async |path: &str, tip: &Value| {
        let mut body = json!({"components": {"a": "bafkqaaa"}, "note": "n".repeat(60_000)});
        if !tip.is_null() {
            body["expect_tip"] = tip.clone();
        }
        let answer = http().post(format!("{}{path}", server.url)).json(&body).send().await.unwrap();
        assert_eq!(answer.status(), 201);
        answer.json::<Value>().await.unwrap()
    };
    let mut newest = write("/entities", &Value::Null).await;
    let history = format!("/entities/{}/versions", newest["pi"].as_str().unwrap());
    for _ in 1..70 {
        write("/entities", &Value::Null).await;
        newest = write(&history, &newest["tip"]).await;
    }
    let all = |page: &Value, list: &str, field: &str| {
        Vec::from_iter(page[list].as_array().unwrap().iter().map(|item| item[field].clone()))
    };

    let plain = all(&server.json("/entities?limit=1000").await, "entities", "pi");
    assert_eq!(plain.len(), 70);
    let first = server.json("/entities?limit=1000&include_metadata=true").await;
    assert_eq!((&first["limit"], &first["has_more"]), (&json!(35), &json!(true)));
    let rest = server.json("/entities?limit=1000&include_metadata=true&offset=35").await;
    assert_eq!([all(&first, "entities", "pi"), all(&rest, "entities", "pi")].concat(), plain);
    assert_eq!(rest["has_more"], false);

    let first = server.json(&format!("{history}?limit=1000")).await;
    let cursor = first["next_cursor"].as_str().unwrap();
    let rest = server.json(&format!("{history}?limit=1000&cursor={cursor}")).await;
    let numbers = [all(&first, "items", "ver"), all(&rest, "items", "ver")].concat();
    assert_eq!(numbers, Vec::from_iter((1..=70).rev().map(Value::from)));
}
