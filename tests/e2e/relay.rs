//! A relay before the S3 server at `TEST_S3`, which gives it the faults of a real network and of
//! lesser providers. It never has `DeleteObjects`.

use std::{
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use axum::{
    Router,
    body::{Body, Bytes},
    extract::{Request, State},
    http::{Method, StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
};
use futures_util::{StreamExt, stream};
use tokio::time::{Instant, sleep, sleep_until};

use crate::harness::{http, serve};

#[derive(Clone)]
pub(crate) struct Relay {
    state: Arc<Mutex<Conditions>>,
    client: reqwest::Client,
}

/// What the relay does, and what it has seen.
#[derive(Default)]
pub(crate) struct Conditions {
    /// Bytes a second, for all requests and answers together.
    pub(crate) rate: Option<f64>,
    /// While it is set, the requests for blobs are neither read nor answered.
    pub(crate) is_hung: bool,
    /// Answers stop after their first bytes.
    pub(crate) stalls_answers: bool,
    /// Deletes are answered 504, and kept for [`Relay::land_deletes`].
    pub(crate) delays_deletes: bool,
    /// Deletes of objects with this in their names are forbidden.
    pub(crate) undeletable: Option<String>,
    /// Lists date every blob to the year 2001.
    pub(crate) backdates: bool,
    /// The method and the path of each request for a blob, with its query.
    pub(crate) requests: Vec<(Method, String)>,
    pub(crate) most_bytes_in_flight: usize,
    pub(crate) delayed: Vec<(Parts, Bytes)>,
    bytes_in_flight: usize,
    link_free_at: Option<Instant>,
}

/// The real server's URL.
pub(crate) fn upstream() -> String {
    std::env::var("TEST_S3").unwrap()
}

impl Relay {
    /// Returns its URL too.
    pub(crate) async fn start() -> (Self, String) {
        let relay = Self { state: Arc::default(), client: http() };
        let url = serve(Router::new().fallback(answer).with_state(relay.clone())).await;
        (relay, url)
    }

    pub(crate) fn conditions(&self) -> MutexGuard<'_, Conditions> {
        self.state.lock().unwrap()
    }

    /// Lets the deletes that were answered 504 take effect.
    pub(crate) async fn land_deletes(&self) {
        let delayed = std::mem::take(&mut self.conditions().delayed);
        for (head, body) in delayed {
            assert!(self.forward(&head, body).await.status().is_success());
        }
    }

    /// The `Host` header goes as it came, since it is signed.
    async fn forward(&self, head: &Parts, body: Bytes) -> reqwest::Response {
        let request =
            self.client.request(head.method.clone(), format!("{}{}", upstream(), head.uri));
        request.headers(head.headers.clone()).body(body).send().await.unwrap()
    }

    async fn cross_link(&self, bytes: usize) {
        let arrival = {
            let mut conditions = self.conditions();
            let Some(rate) = conditions.rate else { return };
            // A timer that wakes a little late must not make the link slower.
            let earliest = Instant::now() - Duration::from_millis(20);
            let start = conditions.link_free_at.map_or(earliest, |free| free.max(earliest));
            *conditions.link_free_at.insert(start + Duration::from_secs_f64(bytes as f64 / rate))
        };
        sleep_until(arrival).await;
    }

    async fn receive(&self, head: &Parts, body: Body) -> Option<Bytes> {
        let length = head.headers.get(header::CONTENT_LENGTH);
        let length: usize = length.map_or(0, |length| length.to_str().unwrap().parse().unwrap());
        {
            let mut conditions = self.conditions();
            conditions.requests.push((head.method.clone(), head.uri.to_string()));
            conditions.bytes_in_flight += length;
            conditions.most_bytes_in_flight =
                conditions.most_bytes_in_flight.max(conditions.bytes_in_flight);
        }
        while self.conditions().is_hung {
            sleep(Duration::from_millis(50)).await;
        }
        let mut bytes = Vec::new();
        let mut chunks = body.into_data_stream();
        while let Some(Ok(chunk)) = chunks.next().await {
            self.cross_link(chunk.len()).await;
            bytes.extend_from_slice(&chunk);
        }
        self.conditions().bytes_in_flight -= length;
        (bytes.len() == length).then(|| bytes.into())
    }
}

async fn answer(State(relay): State<Relay>, request: Request) -> Response {
    let (head, body) = request.into_parts();
    let target = head.uri.to_string();
    if head.method == Method::POST && target.contains("?delete") {
        return StatusCode::NOT_IMPLEMENTED.into_response();
    }
    // The service's own records, such as FORMAT, pass untouched.
    let is_for_blob = target.contains("/1220") || target.contains("%2F1220");
    let body = if is_for_blob {
        relay.receive(&head, body).await
    } else {
        axum::body::to_bytes(body, usize::MAX).await.ok()
    };
    let Some(body) = body else { return StatusCode::BAD_REQUEST.into_response() };
    if is_for_blob && head.method == Method::DELETE {
        let mut conditions = relay.conditions();
        if conditions.undeletable.as_ref().is_some_and(|name| target.contains(name)) {
            return StatusCode::FORBIDDEN.into_response();
        }
        if conditions.delays_deletes {
            conditions.delayed.push((head, body));
            return StatusCode::GATEWAY_TIMEOUT.into_response();
        }
    }

    let answer = relay.forward(&head, body).await;
    let status = answer.status();
    let mut headers = answer.headers().clone();
    headers.remove(header::TRANSFER_ENCODING);
    let mut bytes = answer.bytes().await.unwrap();
    if relay.conditions().backdates
        && target.contains("list-type")
        && !target.contains("quarantine")
    {
        bytes = backdated(&bytes);
    }
    let stalls = is_for_blob && relay.conditions().stalls_answers;
    let starts = stream::iter((0..bytes.len()).step_by(16 << 10));
    let pieces = starts.then(move |start| {
        let piece = bytes.slice(start..bytes.len().min(start + (16 << 10)));
        let relay = relay.clone();
        async move {
            if stalls && start > 0 {
                std::future::pending::<()>().await;
            }
            relay.cross_link(piece.len()).await;
            Ok::<_, std::io::Error>(piece)
        }
    });
    (status, headers, Body::from_stream(pieces)).into_response()
}

fn backdated(list: &[u8]) -> Bytes {
    let mut list = String::from_utf8(list.to_vec()).unwrap();
    let tag = "<LastModified>";
    let years: Vec<usize> = list.match_indices(tag).map(|(at, _)| at + tag.len()).collect();
    for year in years {
        list.replace_range(year..year + 10, "2001-01-01");
    }
    list.into()
}
