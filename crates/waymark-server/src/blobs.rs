//! Blobs in and out.

use axum::{
    body::Body,
    extract::{Path, Query, State},
    http::{HeaderMap, StatusCode, header},
    response::IntoResponse,
};
use serde::Deserialize;
use waymark_service::Service;

use crate::{
    range::{self, Selection},
    reply::{
        IMMUTABLE, NO_SNIFF, NO_STORE, Problem, Reply, content_length, parse_cid, parse_digest,
    },
};

#[derive(Deserialize)]
pub(crate) struct PutQuery {
    allocation: Option<String>,
}

pub(crate) async fn put(
    State(service): State<Service>,
    Path(blob): Path<String>,
    Query(query): Query<PutQuery>,
    headers: HeaderMap,
    body: Body,
) -> Reply {
    let allocation = query.allocation.as_deref().map(parse_cid).transpose()?;
    service
        .put_blob(
            &parse_digest(&blob)?,
            allocation,
            content_length(&headers),
            body.into_data_stream(),
        )
        .await?;
    Ok(StatusCode::OK.into_response())
}

pub(crate) async fn get(
    State(service): State<Service>,
    Path(blob): Path<String>,
    headers: HeaderMap,
) -> Reply {
    let blob = parse_digest(&blob)?;
    let size = service
        .blob_size(&blob)
        .await?
        .ok_or_else(|| Problem::not_found(format!("no space holds {blob}")))?;
    let etag = format!("\"{blob}\"");
    let is_this_blob = headers.get(header::IF_RANGE).is_none_or(|expected| *expected == etag);
    let wanted =
        headers.get(header::RANGE).filter(|_| is_this_blob).and_then(|value| value.to_str().ok());

    let (status, range, content_range) = match range::select(wanted.unwrap_or_default(), size) {
        Selection::Whole => (StatusCode::OK, 0..size, None),
        Selection::Part(range) => {
            let described = format!("bytes {}-{}/{size}", range.start, range.end - 1);
            (StatusCode::PARTIAL_CONTENT, range, Some([(header::CONTENT_RANGE, described)]))
        }
        Selection::Unsatisfiable => {
            let content_range = [(header::CONTENT_RANGE, format!("bytes */{size}"))];
            return Ok(
                (StatusCode::RANGE_NOT_SATISFIABLE, content_range, [NO_STORE]).into_response()
            );
        }
    };
    Ok((
        status,
        content_range,
        [
            (header::CONTENT_TYPE, "application/octet-stream"),
            (header::ACCEPT_RANGES, "bytes"),
            IMMUTABLE,
            NO_SNIFF,
        ],
        [(header::ETAG, etag), (header::CONTENT_LENGTH, (range.end - range.start).to_string())],
        Body::from_stream(service.read_blob(&blob, range).await?),
    )
        .into_response())
}
