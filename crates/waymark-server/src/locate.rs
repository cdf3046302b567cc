//! Where a published block lies, and how far indexers have got with it.

use axum::{
    Json,
    extract::{Path, State},
    response::IntoResponse,
};
use serde_json::{Value, json};
use waymark_block::{Link, codec};
use waymark_fetch::Reach;
use waymark_service::{Fault, Service};
use waymark_store::Placement;

use crate::{
    find::placements,
    reply::{NO_STORE, Problem, Reply},
    request::parse_digest,
};

pub(crate) async fn locate(State(service): State<Service>, Path(cid): Path<String>) -> Reply {
    let digest = parse_digest(&cid)?;
    let mut locations: Vec<Value> = Vec::new();
    for place in placements(&service, &digest).await? {
        locations.push(describe(&service, place).await?);
    }
    Ok(([NO_STORE], Json(json!({"multihash": digest.to_string(), "locations": locations})))
        .into_response())
}

pub(crate) async fn status(State(service): State<Service>, Path(cid): Path<String>) -> Reply {
    let digest = parse_digest(&cid)?;
    Ok((
        [NO_STORE],
        Json(service.status(&digest).await?.ok_or_else(|| Problem::unpublished(&digest))?),
    )
        .into_response())
}

pub(crate) async fn overview(State(service): State<Service>) -> Reply {
    let mut status = json!({"indexers": service.overview().await?});
    status["retrieval"] = json!(Reach::of(&service.config().public_url));
    status["oversized"] = json!(service.oversized_indexes().await);
    status["sources"] = json!(service.sources().await?);
    status["deletions"] = json!(service.deletions().await?);
    status["sweep"] = json!(service.last_sweep());
    Ok(([NO_STORE], Json(status)).into_response())
}

pub(crate) async fn describe(service: &Service, place: Placement) -> Result<Value, Fault> {
    let (url, offset) = service.address_in_index(&place).await?;
    let Placement { index, location, .. } = place;
    let is_off_chain = index.is_waiting() || index.is_withdrawn();
    let advertisement = if is_off_chain { String::new() } else { index.advertisement.to_string() };
    Ok(json!({
        "blob": location.blob.to_string(),
        "offset": offset,
        "length": location.length,
        "url": url,
        "index": Link::new(codec::CAR, index.digest).to_string(),
        "content": index.content.to_string(),
        "advertisement": advertisement,
    }))
}
