//! The advertisement chain, as IPNI's HTTP publisher serves it.

use axum::{
    Json,
    extract::{Path, State},
    http::{HeaderMap, StatusCode, header},
    response::IntoResponse,
};
use serde_json::{Value, json};
use waymark_block::codec;
use waymark_service::Service;

use crate::{
    api::JSON,
    reply::{IMMUTABLE, NO_STORE, Problem, Reply},
    request::parse_cid,
};

/// The chain's name among libp2p's HTTP protocols, and its path under the public URL.
pub(crate) const PROTOCOL: &str = "/ipni/v1/ad";

/// With this answer an indexer keeps its connection from one advertisement to the next.
///
/// It caches the answer until it restarts, and puts the path before every request that does not
/// start with it. So the path is `/`, which stays true whatever becomes of the public URL.
pub(crate) async fn protocols() -> Json<Value> {
    Json(json!({PROTOCOL: {"path": "/"}}))
}

pub(crate) async fn protocols_over_tcp(State(service): State<Service>) -> Reply {
    // Once it has an answer, go-libp2p compares each URL's host with the address's. It leaves the
    // brackets out of an IPv6 address, so every request would fail.
    if service.publisher().address().to_string().starts_with("/ip6/") {
        return Err(Problem::not_found("at an IPv6 address, the chain is plain HTTP".to_owned()));
    }
    Ok(([NO_STORE], protocols().await).into_response())
}

pub(crate) async fn head(State(service): State<Service>) -> Reply {
    Ok(match service.signed_head().await? {
        Some(head) => ([(header::CONTENT_TYPE, JSON), NO_STORE], head).into_response(),
        None => (StatusCode::NO_CONTENT, [NO_STORE]).into_response(),
    })
}

pub(crate) async fn block(
    State(service): State<Service>,
    Path(cid): Path<String>,
    headers: HeaderMap,
) -> Reply {
    let cid = parse_cid(&cid)?;
    let block = service
        .chain_block(cid)
        .await?
        .ok_or_else(|| Problem::not_found(format!("{cid} is not on the chain")))?;
    // `waymark doctor` reads the chain too, and is no indexer.
    if !headers
        .get(header::USER_AGENT)
        .is_some_and(|agent| agent.as_bytes().starts_with(b"waymark/"))
    {
        service.note_served(&block);
    }
    let content_type = if cid.codec() == codec::DAG_JSON { JSON } else { "application/cbor" };
    Ok(([(header::CONTENT_TYPE, content_type), IMMUTABLE], block.bytes().clone()).into_response())
}
