//! Published blocks: where they lie, and their bytes.

use axum::{
    Json,
    body::Body,
    extract::{Path, Query, State},
    http::{HeaderMap, StatusCode, header},
    response::IntoResponse,
};
use serde::Deserialize;
use serde_json::{Value, json};
use waymark_block::{Link, codec};
use waymark_service::Service;
use waymark_store::Placement;

use crate::{
    find::placements,
    reply::{IMMUTABLE, NO_SNIFF, NO_STORE, Problem, Reply, media_types, parse_digest, parse_link},
};

const RAW: &str = "application/vnd.ipld.raw";

pub(crate) async fn locate(State(service): State<Service>, Path(cid): Path<String>) -> Reply {
    let digest = parse_digest(&cid)?;
    let mut locations: Vec<Value> = Vec::new();
    for Placement { index, location } in placements(&service, &digest).await? {
        let (url, offset) = service.address_of(&location).await?;
        locations.push(json!({
            "blob": location.blob.to_string(),
            "offset": offset,
            "length": location.length,
            "url": url,
            "index": Link { codec: codec::CAR, digest: index.digest }.to_string(),
            "content": index.content.to_string(),
            "advertisement": index.advertisement.to_string(),
        }));
    }
    Ok(([NO_STORE], Json(json!({"multihash": digest.to_string(), "locations": locations})))
        .into_response())
}

#[derive(Deserialize)]
pub(crate) struct BlockQuery {
    format: Option<String>,
}

pub(crate) async fn block(
    State(service): State<Service>,
    Path(cid): Path<String>,
    Query(query): Query<BlockQuery>,
    headers: HeaderMap,
) -> Reply {
    let link = parse_link(&cid)?;
    let wants_raw = match query.format {
        Some(format) => format == "raw",
        None => media_types(&headers, header::ACCEPT).iter().any(|accepted| accepted == RAW),
    };
    if !wants_raw {
        let message =
            format!("this gateway serves single blocks; ask with ?format=raw or Accept: {RAW}");
        return Err(Problem::new(StatusCode::NOT_ACCEPTABLE, "NotAcceptable", message));
    }
    let block = service
        .read_block(&link.digest)
        .await?
        .ok_or_else(|| Problem::unpublished(&link.digest))?;
    Ok((
        [(header::CONTENT_TYPE, RAW), (header::VARY, "Accept"), IMMUTABLE, NO_SNIFF],
        [
            (header::CONTENT_LENGTH, block.length.to_string()),
            (header::ETAG, format!("\"{link}.raw\"")),
            (header::CONTENT_DISPOSITION, format!("attachment; filename=\"{link}.bin\"")),
        ],
        Body::from_stream(block.stream),
    )
        .into_response())
}
