//! IPNI's find API, answered from our own catalog in the shapes that an indexer uses.

use axum::{
    Json,
    extract::{Path, State},
    http::{HeaderMap, StatusCode, header},
    response::IntoResponse,
};
use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::{Value, json};
use waymark_block::Digest;
use waymark_ipni::{GATEWAY_METADATA, PeerId};
use waymark_service::{RefusalName, Service, timestamp};
use waymark_store::Placement;

use crate::{
    media::MediaTypes,
    reply::{NDJSON, NO_STORE, Problem, Reply},
    request::parse_digest,
};

pub(crate) async fn by_cid(
    State(service): State<Service>,
    Path(cid): Path<String>,
    headers: HeaderMap,
) -> Reply {
    find(&service, &parse_digest(&cid)?, &headers).await
}

pub(crate) async fn by_multihash(
    State(service): State<Service>,
    Path(text): Path<String>,
    headers: HeaderMap,
) -> Reply {
    let invalid = || {
        Problem::bad_request(
            RefusalName::InvalidMultihash,
            format!("\"{text:.100}\" is not a base58 or hex multihash"),
        )
    };
    find(&service, &parse_multihash(&text).ok_or_else(invalid)?, &headers).await
}

pub(crate) async fn providers(State(service): State<Service>) -> Reply {
    Ok(([NO_STORE], Json(Vec::from_iter(provider_info(&service).await?))).into_response())
}

pub(crate) async fn provider(State(service): State<Service>, Path(id): Path<String>) -> Reply {
    let id = Some(id).filter(|id| id.len() < 128).and_then(|id| id.parse::<PeerId>().ok());
    let id = id.ok_or_else(|| {
        Problem::bad_request(RefusalName::InvalidPeerID, "the path must end in a base58 peer ID")
    })?;
    match provider_info(&service).await? {
        Some(info) if id == service.publisher().peer_id() => {
            Ok(([NO_STORE], Json(info)).into_response())
        }
        _ => Err(Problem::not_found(format!("{id} has advertised nothing here"))),
    }
}

async fn find(service: &Service, digest: &Digest, headers: &HeaderMap) -> Reply {
    let accepted = MediaTypes::of(headers, header::ACCEPT);
    let served = [NDJSON, "application/json", "application/*", "*/*"];
    if !accepted.is_empty() && !accepted.has_any(&served) {
        return Err(Problem::new(
            StatusCode::NOT_ACCEPTABLE,
            RefusalName::NotAcceptable,
            format!("accept application/json or {NDJSON}"),
        ));
    }
    let mut places = placements(service, digest).await?;
    places.retain(|place| !place.index.is_withdrawn());
    if places.is_empty() {
        return Err(Problem::not_found("this block is withdrawn until its source returns"));
    }
    let provider = address_info(service);
    let metadata = STANDARD.encode(GATEWAY_METADATA);
    // Written as text, since this is the busiest route. Base64 needs no escaping.
    let record = |context: Vec<u8>| {
        let context = STANDARD.encode(context);
        format!(r#"{{"ContextID":"{context}","Metadata":"{metadata}","Provider":{provider}}}"#)
    };
    // An indexer has one record for a pack, however many of its indexes list the block.
    let mut contexts: Vec<Vec<u8>> = Vec::new();
    for context in places.iter().map(|place| place.index.context()) {
        if !contexts.contains(&context) {
            contexts.push(context);
        }
    }
    let records: Vec<String> = contexts.into_iter().map(record).collect();
    Ok(if accepted.has_any(&[NDJSON]) {
        let lines: String = records.iter().map(|record| format!("{record}\n")).collect();
        ([(header::CONTENT_TYPE, NDJSON), NO_STORE], lines).into_response()
    } else {
        let multihash = STANDARD.encode(digest.as_bytes());
        let records = records.join(",");
        let body = format!(
            r#"{{"MultihashResults":[{{"Multihash":"{multihash}","ProviderResults":[{records}]}}]}}"#
        );
        ([(header::CONTENT_TYPE, "application/json; charset=utf-8"), NO_STORE], body)
            .into_response()
    })
}

/// In bare base58, or in hex.
pub(crate) fn parse_multihash(text: &str) -> Option<Digest> {
    format!("z{text}").parse().ok().or_else(|| Digest::new(hex::decode(text).ok()?).ok())
}

/// Where `digest` lies, or a 404.
pub(crate) async fn placements(
    service: &Service,
    digest: &Digest,
) -> Result<Vec<Placement>, Problem> {
    let places = service.locate(digest).await?;
    // The message does not repeat the digest, since writing base58 is a large part of a miss.
    if places.is_empty() {
        Err(Problem::not_found("no index here lists this block"))
    } else {
        Ok(places)
    }
}

/// Like an indexer, we know no provider until it has advertised.
async fn provider_info(service: &Service) -> Result<Option<Value>, Problem> {
    Ok(service.head().await?.map(|head| {
        json!({
            "AddrInfo": address_info(service),
            "Publisher": address_info(service),
            "LastAdvertisement": {"/": head.cid.to_string()},
            "LastAdvertisementTime": timestamp(head.time),
            "FrozenAt": null,
        })
    }))
}

fn address_info(service: &Service) -> Value {
    let publisher = service.publisher();
    json!({"ID": publisher.name(), "Addrs": publisher.addresses()})
}
