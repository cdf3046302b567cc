//! What routes share: errors as responses, and reading CIDs and media types from requests.

use std::fmt::Display;

use axum::{
    Json,
    http::{HeaderMap, HeaderName, StatusCode, header},
    response::{IntoResponse, Response},
};
use serde_json::json;
use waymark_block::{Cid, Digest, Link};
use waymark_service::{Failure, Fault};

pub(crate) const IMMUTABLE: (HeaderName, &str) =
    (header::CACHE_CONTROL, "public, max-age=29030400, immutable");
pub(crate) const NO_STORE: (HeaderName, &str) = (header::CACHE_CONTROL, "no-store");
/// Users' bytes must never be taken for a page of ours.
pub(crate) const NO_SNIFF: (HeaderName, &str) = (header::X_CONTENT_TYPE_OPTIONS, "nosniff");

pub(crate) const NDJSON: &str = "application/x-ndjson";

pub(crate) type Reply = Result<Response, Problem>;

/// An error answer: `{"name", "message"}`, never cached.
pub(crate) struct Problem {
    pub(crate) status: StatusCode,
    name: &'static str,
    pub(crate) message: String,
}

impl Problem {
    pub(crate) fn new(status: StatusCode, name: &'static str, message: impl Display) -> Self {
        Self { status, name, message: message.to_string() }
    }

    pub(crate) fn bad_request(name: &'static str, message: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, name, message)
    }

    pub(crate) fn not_found(message: impl Display) -> Self {
        Self::new(StatusCode::NOT_FOUND, "NotFound", message)
    }

    pub(crate) fn unpublished(block: &Digest) -> Self {
        Self::not_found(format!("no index here lists {block}"))
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        error_response(self.status, Json(json!({"name": self.name, "message": self.message})))
    }
}

pub(crate) fn error_response(status: StatusCode, body: impl IntoResponse) -> Response {
    let advice = match status {
        StatusCode::SERVICE_UNAVAILABLE | StatusCode::TOO_MANY_REQUESTS => {
            Some([(header::RETRY_AFTER, "1")])
        }
        StatusCode::UNAUTHORIZED => Some([(header::WWW_AUTHENTICATE, "Bearer")]),
        _ => None,
    };
    (status, [NO_STORE, NO_SNIFF], advice, body).into_response()
}

/// Gives the errors that axum makes itself, such as for an unknown route, the shape of ours.
pub(crate) async fn as_problem(response: Response) -> Response {
    let name = match response.status() {
        _ if response.headers().contains_key(header::CACHE_CONTROL) => return response,
        StatusCode::BAD_REQUEST => "InvalidRequest",
        StatusCode::NOT_FOUND => "NotFound",
        StatusCode::METHOD_NOT_ALLOWED => "MethodNotAllowed",
        _ => return response,
    };
    let (parts, body) = response.into_parts();
    let text = axum::body::to_bytes(body, 4096).await.unwrap_or_default();
    let message = if text.is_empty() {
        "there is no such route".into()
    } else {
        String::from_utf8_lossy(&text)
    };
    Problem::new(parts.status, name, message).into_response()
}

impl From<Fault> for Problem {
    /// Always 503: an indexer skips an advertisement for good after a 404, and some after a 500.
    fn from(fault: Fault) -> Self {
        tracing::error!(%fault, "request failed");
        Self::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "Unavailable",
            "the service cannot answer now; try again",
        )
    }
}

impl From<Failure> for Problem {
    fn from(failure: Failure) -> Self {
        let refusal = match failure {
            Failure::Fault(fault) => return fault.into(),
            Failure::Refused(refusal) => refusal,
        };
        let status = match refusal.name() {
            "AllocationNotFound" | "SpaceNotAdmitted" | "QuotaExceeded" | "Unauthorized" => {
                StatusCode::FORBIDDEN
            }
            "BlobTooLarge" => StatusCode::PAYLOAD_TOO_LARGE,
            _ => StatusCode::BAD_REQUEST,
        };
        Self::new(status, refusal.name(), refusal.message())
    }
}

/// The multihash in a CID of any version and base, or in a `z…` multihash.
pub(crate) fn parse_digest(text: &str) -> Result<Digest, Problem> {
    parse_link(text).map(|link| link.digest).or_else(|problem| text.parse().map_err(|_| problem))
}

pub(crate) fn parse_link(text: &str) -> Result<Link, Problem> {
    text.parse().map_err(|_| not_a_cid(text))
}

pub(crate) fn parse_cid(text: &str) -> Result<Cid, Problem> {
    // `Link` first, because it bounds the length.
    parse_link(text).and_then(|_| text.parse().map_err(|_| not_a_cid(text)))
}

fn not_a_cid(text: &str) -> Problem {
    Problem::bad_request("InvalidCID", format!("\"{text:.100}\" is not a CID"))
}

/// The media types in the header `name`, in lower case and without parameters.
pub(crate) fn media_types(headers: &HeaderMap, name: HeaderName) -> Vec<String> {
    let listed = headers
        .get_all(name)
        .into_iter()
        .flat_map(|value| value.to_str().unwrap_or_default().split(','));
    let bare = listed
        .filter_map(|item| item.split(';').next())
        .map(|item| item.trim().to_ascii_lowercase());
    bare.filter(|item| !item.is_empty()).collect()
}

/// Whether the request's `If-None-Match` has `etag`.
pub(crate) fn is_cached(headers: &HeaderMap, etag: &str) -> bool {
    let cached = headers
        .get(header::IF_NONE_MATCH)
        .and_then(|value| value.to_str().ok())
        .unwrap_or_default();
    cached.split(',').any(|known| [etag, "*"].contains(&known.trim().trim_start_matches("W/")))
}

pub(crate) fn content_length(headers: &HeaderMap) -> Option<u64> {
    headers.get(header::CONTENT_LENGTH)?.to_str().ok()?.parse().ok()
}
