//! An inline CID holds its own bytes, so anyone can make one, with no space and no admission.

use axum::{
    http::{HeaderValue, header},
    response::Response,
};

use crate::{
    api::{BYTES, CBOR, DAG_CBOR, DAG_JSON, JSON, RAW, TAR},
    media::MediaTypes,
};

/// A browser neither draws nor runs these.
const INERT: [&str; 7] = ["text/plain", JSON, DAG_JSON, CBOR, DAG_CBOR, RAW, TAR];

/// Makes a download of an answer that could be a page, a picture or a script under our name.
pub(super) fn defuse(response: &mut Response) {
    let headers = response.headers_mut();
    let media_type = MediaTypes::of(headers, header::CONTENT_TYPE);
    if media_type.is_empty() || media_type.has_any(&INERT) {
        return;
    }
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(BYTES));
    let attachment = HeaderValue::from_static("attachment; filename=\"inline.bin\"");
    headers.insert(header::CONTENT_DISPOSITION, attachment);
}
