//! `/check`: the whole store, checked while it is served.

use std::{convert::Infallible, time::Duration};

use axum::{
    body::Body,
    extract::State,
    http::{HeaderMap, header},
    response::IntoResponse,
};
use futures_util::stream;
use serde_json::json;
use tokio::time::timeout;
use waymark_service::Service;

use crate::{
    api::JSON,
    reply::{NO_STORE, Reply},
    request::credentials,
};

/// A check may take hours. Blank lines before its JSON keep proxies and clients from giving up.
const KEEP_ALIVE: Duration = Duration::from_secs(5);

pub(crate) async fn run(State(service): State<Service>, headers: HeaderMap) -> Reply {
    let credentials = credentials(&headers, &service.config().limits.message)?;
    let check = Box::pin(service.check(&credentials).await?);
    let lines = stream::unfold(Some(check), async |check| {
        let mut check = check?;
        let (line, rest) = match timeout(KEEP_ALIVE, &mut check).await {
            Err(_) => (String::new(), Some(check)),
            Ok(Ok(audit)) => (json!(audit).to_string(), None),
            // The status has gone out, and only the operator reads this.
            Ok(Err(fault)) => (json!({"error": fault.chain()}).to_string(), None),
        };
        Some((Ok::<_, Infallible>(line + "\n"), rest))
    });
    Ok(([(header::CONTENT_TYPE, JSON), NO_STORE], Body::from_stream(lines)).into_response())
}
