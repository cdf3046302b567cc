//! A proxy gives up on a write, which the service may finish all the same.

use std::{
    fs,
    process::Output,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use axum::{
    Router,
    body::{Bytes, to_bytes},
    extract::Request,
    http::StatusCode,
    response::IntoResponse,
};
use serde_json::Value;

use crate::harness::{Server, http, serve};

/// Publishes through a proxy that answers 504 to every message with `ability` in it. The service
/// gets that message only when its receipt has been asked for `asks` times.
async fn publish_losing(server: &Server, ability: &'static str, asks: usize) -> Output {
    let upstream = server.url.clone();
    let state = Arc::new((Mutex::new(None), AtomicUsize::new(0)));
    let relay = move |request: Request| {
        let (upstream, state) = (upstream.clone(), Arc::clone(&state));
        async move {
            let (held, asked) = &*state;
            let (head, body) = request.into_parts();
            let body: Bytes = to_bytes(body, usize::MAX).await.unwrap();
            let onward = http().request(head.method, format!("{upstream}{}", head.uri));
            let onward = onward.headers(head.headers).body(body.clone());
            // Every message has the agent's delegation, which grants `*` and names no ability.
            if body.windows(ability.len()).any(|window| window == ability.as_bytes()) {
                *held.lock().unwrap() = Some(onward);
                return StatusCode::GATEWAY_TIMEOUT.into_response();
            }
            if head.uri.path().starts_with("/receipt/") && asked.fetch_add(1, Relaxed) == asks {
                let late = held.lock().unwrap().take().unwrap();
                late.send().await.unwrap();
            }
            let answer = onward.send().await.unwrap();
            (answer.status(), answer.bytes().await.unwrap()).into_response()
        }
    };
    let proxy = serve(Router::new().fallback(relay)).await;
    fs::write(server.path("file"), "text").unwrap();
    server.cli(&["publish", "file", "--json", "--read-timeout", "3", "--url", &proxy])
}

#[track_caller]
fn assert_unknown(output: &Output, standing: &str) {
    let failure: Value = serde_json::from_slice(&output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(5));
    assert_eq!(failure["error"]["name"], "OutcomeUnknown");
    let message = failure["error"]["message"].as_str().unwrap();
    assert!(message.contains(standing) && message.contains("/receipt/"), "{message}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_receipt_stands_in_for_a_lost_answer() {
    // Between two tries, and after the last.
    for asks in [0, 5] {
        let server = Server::start(&[]);
        let output = publish_losing(&server, "space/index/add", asks).await;
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        let published: Value = serde_json::from_slice(&output.stdout).unwrap();
        assert!(server.cli_json(&["ls"]).to_string().contains(published["root"].as_str().unwrap()));
        assert_eq!(server.chain().await.len(), 1);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn with_no_receipt_the_outcome_is_unknown() {
    let output = publish_losing(&Server::start(&[]), "space/index/add", usize::MAX).await;
    assert_unknown(&output, "it is unknown whether this was published");
}

#[tokio::test(flavor = "multi_thread")]
async fn content_that_is_public_but_not_listed_is_not_called_unpublished() {
    let output = publish_losing(&Server::start(&[]), "upload/add", usize::MAX).await;
    assert_unknown(&output, "is published, but");
}
