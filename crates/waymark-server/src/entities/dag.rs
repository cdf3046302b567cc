//! `/dag/{cid}`: one block of DAG-CBOR or DAG-JSON, as JSON.

use axum::{
    extract::{Path, State},
    http::{StatusCode, header},
    response::IntoResponse,
};
use bytes::Bytes;
use ipld_core::ipld::Ipld;
use waymark_block::{Link, cbor, codec};
use waymark_dag::{
    MAX_BLOCK_BYTES,
    read::{self, ReadError},
};
use waymark_service::{Fault, RefusalName, Service};

use super::error::{Error, Reply};
use crate::{
    api::JSON,
    gateway::check_trust_allowed,
    reply::{NO_SNIFF, Problem},
    request::parse_link,
};

/// Each takes about a hundred bytes while the answer is made. The largest manifest has fewer.
const MAX_VALUES: usize = 200_000;
const MAX_DEPTH: usize = 100;

pub(crate) async fn node(State(service): State<Service>, Path(cid): Path<String>) -> Reply {
    let link = parse_link(&cid)?;
    service.check_path(&link, "")?;
    check_trust_allowed(&service)?;
    let size = service.content_size(&link.digest).await?;
    if let Some(size) = size
        && size > MAX_BLOCK_BYTES
    {
        return Err(too_large(&link, &format!("has {size} bytes, which is over 2 MiB")));
    }
    let bytes = read::fetch(&service, &link).await.map_err(|error| match error {
        ReadError::Missing(_) => Error::not_found("Content", &cid),
        other => other.into(),
    })?;
    let json = tokio::task::spawn_blocking(move || as_json(&link, bytes).map_err(Box::new));
    let json = json.await.map_err(Fault::from)?.map_err(|error| *error)?;
    let fixed = [
        (header::CONTENT_TYPE, JSON),
        (header::CACHE_CONTROL, "public, max-age=31536000, immutable"),
        NO_SNIFF,
    ];
    Ok((fixed, json).into_response())
}

fn as_json(link: &Link, bytes: Bytes) -> Result<Bytes, Error> {
    let unfit = |cause: &dyn std::fmt::Display| {
        let message = format!("{link} cannot be shown as JSON: {cause}; /ipfs/{link} serves it");
        Error::bad_request("VALIDATION_ERROR", message)
    };
    match link.codec {
        codec::DAG_JSON => {
            serde_json::from_slice::<serde::de::IgnoredAny>(&bytes).map_err(|it| unfit(&it))?;
            Ok(bytes)
        }
        codec::DAG_CBOR => {
            let mut values = 0;
            cbor::scan(&bytes, MAX_DEPTH, |_| values += 1).map_err(|it| unfit(&it))?;
            if values > MAX_VALUES {
                return Err(too_large(link, &format!("has over {MAX_VALUES} values")));
            }
            let value: Ipld = serde_ipld_dagcbor::from_slice(&bytes).map_err(|it| unfit(&it))?;
            Ok(serde_ipld_dagjson::to_vec(&value).map_err(|it| unfit(&it))?.into())
        }
        _ => Err(unfit(&"it is neither DAG-CBOR nor DAG-JSON")),
    }
}

fn too_large(link: &Link, fault: &str) -> Error {
    let message = format!("{link} {fault}; /ipfs/{link}?format=raw gives its block");
    Problem::new(StatusCode::PAYLOAD_TOO_LARGE, RefusalName::LimitExceeded, message).into()
}
