//! What the conformance cases for entities cannot see: the operator's flags, and the store.

use futures_util::future::join_all;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use waymark_block::{Block, codec};

use crate::harness::{Server, assert_fails, http, waymark};

pub(crate) async fn post(server: &Server, path: &str, body: Value) -> (u16, Value) {
    let response = http().post(format!("{}{path}", server.url)).json(&body).send().await.unwrap();
    (response.status().as_u16(), response.json().await.unwrap())
}

/// Sends the head and the whole form in one write, as curl does with a small file.
async fn upload_at_once(server: &Server, form: &str) -> (u16, Value) {
    let address = server.url.trim_start_matches("http://");
    let request = format!(
        "POST /upload HTTP/1.1\r\nHost: {address}\r\nConnection: close\r\n\
         Content-Type: multipart/form-data; boundary=x\r\nContent-Length: {}\r\n\r\n{form}",
        form.len()
    );
    let mut connection = TcpStream::connect(address).await.unwrap();
    connection.write_all(request.as_bytes()).await.unwrap();
    let mut answer = String::new();
    connection.read_to_string(&mut answer).await.unwrap();
    let (head, body) = answer.split_once("\r\n\r\n").unwrap();
    (head.split(' ').nth(1).unwrap().parse().unwrap(), serde_json::from_str(body).unwrap())
}

#[tokio::test]
async fn a_form_may_arrive_in_one_write() {
    let server = Server::start(&["--anonymous-entities"]);
    for text in [String::new(), "hello\n".to_owned(), "long".repeat(5000)] {
        let head = "Content-Disposition: form-data; name=file; filename=page.txt";
        let answer =
            upload_at_once(&server, &format!("--x\r\n{head}\r\n\r\n{text}\r\n--x--\r\n")).await;
        let cid = Block::new(codec::RAW, text.clone()).cid().to_string();
        assert_eq!(answer, (200, json!([{"name": "file", "cid": cid, "size": text.len()}])));
        assert_eq!(server.get(&format!("/ipfs/{cid}")).await.text().await.unwrap(), text);
    }
    for (form, reason) in [("--x--\r\n", "the form has no file"), ("", "the form cannot be read")] {
        let (status, refusal) = upload_at_once(&server, form).await;
        assert_eq!(status, 400);
        assert!(refusal["message"].as_str().unwrap().starts_with(reason), "{refusal}");
    }
}

#[tokio::test]
async fn anonymous_writes_need_the_flag_and_loopback() {
    let body = json!({"components": {"text": "bafkqaaa"}});
    assert_eq!(post(&Server::start(&[]), "/entities", body.clone()).await.0, 401);
    let server = Server::start(&["--anonymous-entities", "--did", "did:web:waymark.invalid"]);
    assert_eq!(post(&server, "/entities", body.clone()).await.0, 201);
    let from_a_page = http()
        .post(format!("{}/entities", server.url))
        .header("origin", "https://page.invalid")
        .json(&body);
    assert_eq!(from_a_page.send().await.unwrap().status(), 403);

    let flags = [
        "serve",
        "--anonymous-entities",
        "--listen",
        "127.0.0.1:0",
        "--public-url",
        "https://waymark.invalid",
    ];
    assert_fails(
        &waymark(TempDir::new().unwrap().path()).args(flags).output().unwrap(),
        "needs a loopback",
    );
}

#[tokio::test]
async fn writes_that_lose_or_break_off_leave_no_blobs() {
    let server = Server::start(&["--anonymous-entities"]);
    let created = post(&server, "/entities", json!({"components": {"text": "bafkqaaa"}})).await.1;
    let path = format!("/entities/{}/versions", created["pi"].as_str().unwrap());
    let racers = (0..20).map(|number| {
        post(
            &server,
            &path,
            json!({"expect_tip": created["tip"], "note": (number % 4).to_string()}),
        )
    });
    let mut statuses: Vec<u16> =
        join_all(racers).await.into_iter().map(|answer| answer.0).collect();
    statuses.sort();
    assert_eq!(statuses, [vec![201], vec![409; 19]].concat());

    let unfinished = [
        &b"--x\r\nContent-Disposition: form-data; name=f; filename=f\r\n\r\n"[..],
        &vec![7; 20 << 20],
    ]
    .concat();
    let endless_header = [&b"--x\r\nName: "[..], &vec![b'a'; 5 << 20]].concat();
    for (body, is_refused_early) in [(unfinished, false), (endless_header, true)] {
        let upload = http()
            .post(format!("{}/upload", server.url))
            .header("content-type", "multipart/form-data; boundary=x");
        let answer = upload.body(body).send().await.unwrap();
        assert_eq!(answer.status(), 400);
        assert_eq!(answer.text().await.unwrap().contains("outside any file"), is_refused_early);
    }

    // A manifest and an index for each version.
    crate::harness::eventually(|| server.blob_files() == 4).await;
    assert_eq!(server.chain().await.len(), 2);
}
