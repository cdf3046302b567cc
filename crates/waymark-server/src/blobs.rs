//! Blobs in and out.

use axum::{
    Extension,
    body::Body,
    extract::{Path, Query, State},
    http::{HeaderMap, StatusCode, header},
    response::IntoResponse,
};
use serde::Deserialize;
use waymark_service::Service;

use crate::{
    load::Charge,
    range::Selected,
    reply::{IMMUTABLE, NO_SNIFF, Problem, Reply},
    request::{content_length, parse_cid, parse_digest},
};

#[derive(Deserialize)]
pub(crate) struct PutQuery {
    allocation: Option<String>,
}

pub(crate) async fn put(
    State(service): State<Service>,
    Path(blob): Path<String>,
    Query(query): Query<PutQuery>,
    Extension(charge): Extension<Charge>,
    headers: HeaderMap,
    body: Body,
) -> Reply {
    let allocation = query.allocation.as_deref().map(parse_cid).transpose()?;
    // Its slot stands for its buffer too.
    charge.begin_upload(0).await?;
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
    let selected = match Selected::from_request(&headers, &etag, size) {
        Ok(selected) => selected,
        Err(unsatisfiable) => return Ok(unsatisfiable.into_response()),
    };
    let body = Body::from_stream(service.read_blob(&blob, selected.range.clone()).await?);
    let headers = [(header::CONTENT_TYPE, "application/octet-stream"), IMMUTABLE, NO_SNIFF];
    Ok((headers, [(header::ETAG, etag)], selected.respond(body)).into_response())
}
