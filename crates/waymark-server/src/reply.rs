//! What routes share: headers, and errors as responses.

use std::fmt::Display;

use axum::{
    Extension, Json,
    http::{HeaderName, StatusCode, header},
    response::{IntoResponse, Response},
};
use serde_json::json;
use waymark_block::Digest;
use waymark_service::{Failure, Fault, RefusalName};

pub(crate) const IMMUTABLE: (HeaderName, &str) =
    (header::CACHE_CONTROL, "public, max-age=29030400, immutable");
pub(crate) const NO_STORE: (HeaderName, &str) = (header::CACHE_CONTROL, "no-store");
/// Users' bytes must never be taken for a page of ours.
pub(crate) const NO_SNIFF: (HeaderName, &str) = (header::X_CONTENT_TYPE_OPTIONS, "nosniff");

pub(crate) const NDJSON: &str = "application/x-ndjson";

pub(crate) type Reply = Result<Response, Problem>;

/// An error answer: `{"name", "message"}`, never cached.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{message}")]
pub(crate) struct Problem {
    pub(crate) status: StatusCode,
    pub(crate) name: RefusalName,
    pub(crate) message: String,
    /// Whether the service has logged it.
    pub(crate) is_logged: bool,
}

/// What goes along with an error answer of any shape, to be counted and logged.
#[derive(Clone, Copy)]
pub(crate) struct Refused {
    pub(crate) name: RefusalName,
    pub(crate) is_logged: bool,
}

impl Problem {
    pub(crate) fn new(status: StatusCode, name: RefusalName, message: impl Display) -> Self {
        Self { status, name, message: message.to_string(), is_logged: false }
    }

    pub(crate) fn bad_request(name: RefusalName, message: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, name, message)
    }

    pub(crate) fn not_found(message: impl Display) -> Self {
        Self::new(StatusCode::NOT_FOUND, RefusalName::NotFound, message)
    }

    pub(crate) fn unpublished(block: &Digest) -> Self {
        Self::not_found(format!("no index here lists {block}"))
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let refused = Refused { name: self.name, is_logged: self.is_logged };
        let body = Json(json!({"name": self.name.as_str(), "message": self.message}));
        // It goes along, so that it can be drawn as a page for a browser.
        error_response(self.status, (Extension(refused), Extension(self), body))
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
        StatusCode::BAD_REQUEST => RefusalName::InvalidRequest,
        StatusCode::NOT_FOUND => RefusalName::NotFound,
        StatusCode::METHOD_NOT_ALLOWED => RefusalName::MethodNotAllowed,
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
    /// Never 404 or 500: an indexer skips an advertisement for good after a 404, and some after a 500.
    fn from(fault: Fault) -> Self {
        if fault.is_past_limit() {
            return Self::new(StatusCode::PAYLOAD_TOO_LARGE, RefusalName::LimitExceeded, fault);
        }
        if fault.is_taken_down() {
            return Self::new(StatusCode::GONE, RefusalName::TakenDown, fault);
        }
        tracing::error!(fault = fault.chain(), "request failed");
        Self::new(
            StatusCode::SERVICE_UNAVAILABLE,
            RefusalName::Unavailable,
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
        let status = match refusal.kind() {
            RefusalName::AllocationNotFound
            | RefusalName::SpaceNotAdmitted
            | RefusalName::QuotaExceeded
            | RefusalName::Unauthorized => StatusCode::FORBIDDEN,
            RefusalName::InsufficientStorage => StatusCode::INSUFFICIENT_STORAGE,
            RefusalName::TakenDown => StatusCode::GONE,
            RefusalName::BlobTooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            _ => StatusCode::BAD_REQUEST,
        };
        Self {
            is_logged: refusal.is_logged(),
            ..Self::new(status, refusal.kind(), refusal.message())
        }
    }
}
