//! The advertisement chain, as IPNI's HTTP publisher serves it.

use axum::{
    extract::{Path, State},
    http::{HeaderMap, StatusCode, header},
    response::IntoResponse,
};
use waymark_block::codec;
use waymark_service::Service;

use crate::{
    api::JSON,
    reply::{IMMUTABLE, NO_STORE, Problem, Reply},
    request::parse_cid,
};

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
