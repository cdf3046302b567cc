//! When announcements are sent. What they say is checked by go-libipni, in `conformance/`.

use std::sync::{Arc, Mutex};

use axum::{Router, body::Bytes, http::StatusCode, routing::put};
use ipld_core::ipld::Ipld;
use waymark_block::Cid;

use crate::harness::{Server, add, agent, eventually, serve};

#[derive(Default)]
struct Inbox {
    is_up: bool,
    refused: usize,
    heads: Vec<Cid>,
}

async fn receiver() -> (String, Arc<Mutex<Inbox>>) {
    let inbox = Arc::new(Mutex::new(Inbox::default()));
    let shared = inbox.clone();
    let receive = async move |body: Bytes| {
        let mut inbox = shared.lock().unwrap();
        if !inbox.is_up {
            inbox.refused += 1;
            return (StatusCode::FORBIDDEN, "blocked by policy");
        }
        let (head, _, _): (Cid, Ipld, Ipld) = serde_ipld_dagcbor::from_slice(&body).unwrap();
        inbox.heads.push(head);
        (StatusCode::NO_CONTENT, "")
    };
    (serve(Router::new().route("/announce", put(receive))).await, inbox)
}

#[tokio::test]
async fn adds_during_an_outage_become_one_announcement_of_the_head() {
    let ((down_url, down), (up_url, up)) = (receiver().await, receiver().await);
    up.lock().unwrap().is_up = true;
    let server =
        Server::start(&["--announce", &down_url, "--announce", &format!("{up_url}/announce")]);
    let (client, agent) = (server.client().await, agent());
    for number in 0..10 {
        add(&client, &agent, &number.to_string()).await.unwrap();
    }
    let head = server.chain().await[9].0;

    // One indexer's outage does not hold up another.
    eventually(|| up.lock().unwrap().heads.last() == Some(&head)).await;
    let refused = down.lock().unwrap().refused;
    eventually(|| down.lock().unwrap().refused > refused).await;
    let error = &server.json("/status").await["indexers"][0]["error"];
    assert!(
        error["message"].as_str().unwrap().contains("403 Forbidden \"blocked by policy\""),
        "{error}"
    );
    down.lock().unwrap().is_up = true;
    eventually(|| !down.lock().unwrap().heads.is_empty()).await;
    assert_eq!(down.lock().unwrap().heads, [head]);
}

#[tokio::test]
async fn an_unannounced_head_is_announced_after_a_crash() {
    let (url, inbox) = receiver().await;
    let server = Server::start(&["--announce", &url]);
    let head = add(&server.client().await, &agent(), "text").await.unwrap();
    eventually(|| inbox.lock().unwrap().refused > 0).await;

    let _server = server.crash_and_restart(&["--announce", &url]);
    inbox.lock().unwrap().is_up = true;
    eventually(|| inbox.lock().unwrap().heads.contains(&head)).await;
}
