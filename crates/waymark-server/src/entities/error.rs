//! Errors as Arke's clients expect them: `{"error", "message", "details"}`.

use std::fmt::Display;

use axum::{
    Extension, Json,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use serde_json::{Value, json};
use waymark_dag::read::ReadError;
use waymark_manifest::entity::Invalid;
use waymark_service::{Failure, Fault, Refusal, RefusalName};

use crate::reply::{Problem, Refused, error_response};

pub(super) type Reply = Result<Response, Error>;

pub(crate) struct Error {
    status: StatusCode,
    code: &'static str,
    message: String,
    details: Option<Value>,
    refused: Refused,
}

impl Error {
    pub(super) fn bad_request(code: &'static str, message: impl Display) -> Self {
        Self { code, ..Problem::bad_request(RefusalName::InvalidRequest, message).into() }
    }

    pub(super) fn not_found(resource: &str, identifier: &str) -> Self {
        let identifier = format!("{identifier:.200}");
        Self {
            details: Some(json!({"resource": resource, "identifier": identifier})),
            ..Problem::not_found(format!("{resource} not found: {identifier}")).into()
        }
    }

    pub(super) fn with_cure(self, cure: &str) -> Self {
        Self { message: format!("{}; {cure}", self.message), ..self }
    }
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let mut body = json!({"error": self.code, "message": self.message});
        if let Some(details) = self.details {
            body["details"] = details;
        }
        error_response(self.status, (Extension(self.refused), Json(body)))
    }
}

impl From<Invalid> for Error {
    fn from(invalid: Invalid) -> Self {
        Refusal::from(invalid).into()
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        let detail = |name: &str| json!(refusal.detail(name));
        let entity = || Some(json!({"resource": "Entity", "identifier": detail("pi")}));
        let mut message = refusal.message().to_owned();
        let (status, code, details) = match refusal.kind() {
            RefusalName::InvalidManifest => (
                StatusCode::BAD_REQUEST,
                "VALIDATION_ERROR",
                Some(json!({"errors": detail("errors")})),
            ),
            RefusalName::Unauthorized => {
                message.push_str("; `waymark space token` prints a token that will do");
                (StatusCode::UNAUTHORIZED, "UNAUTHORIZED", None)
            }
            RefusalName::NotEntityOwner
            | RefusalName::SpaceNotAdmitted
            | RefusalName::QuotaExceeded => (StatusCode::FORBIDDEN, "FORBIDDEN", None),
            RefusalName::EntityNotFound => (StatusCode::NOT_FOUND, "NOT_FOUND", entity()),
            RefusalName::TakenDown => (StatusCode::GONE, "GONE", None),
            RefusalName::EntityExists => (StatusCode::CONFLICT, "CONFLICT", entity()),
            RefusalName::StaleTip => (
                StatusCode::CONFLICT,
                "CAS_FAILURE",
                Some(json!({"actual": detail("actual"), "expect": detail("expect")})),
            ),
            RefusalName::InsufficientStorage => {
                (StatusCode::INSUFFICIENT_STORAGE, "INSUFFICIENT_STORAGE", None)
            }
            RefusalName::RateLimited => (StatusCode::TOO_MANY_REQUESTS, "RATE_LIMITED", None),
            RefusalName::BlobTooLarge
            | RefusalName::BlobSizeOutsideOfSupportedRange
            | RefusalName::LimitExceeded => (StatusCode::PAYLOAD_TOO_LARGE, "TOO_LARGE", None),
            // The service made these invocations, so any other refusal comes of a race with a removal.
            _ => (StatusCode::SERVICE_UNAVAILABLE, "IPFS_ERROR", None),
        };
        let refused = Refused { name: refusal.kind(), is_logged: refusal.is_logged() };
        Self { status, code, message, details, refused }
    }
}

impl From<Problem> for Error {
    fn from(Problem { status, name, message, is_logged }: Problem) -> Self {
        let code = match status {
            StatusCode::UNAUTHORIZED => "UNAUTHORIZED",
            StatusCode::NOT_FOUND => "NOT_FOUND",
            StatusCode::GONE => "GONE",
            StatusCode::NOT_ACCEPTABLE => "NOT_ACCEPTABLE",
            StatusCode::PAYLOAD_TOO_LARGE => "TOO_LARGE",
            StatusCode::NOT_IMPLEMENTED => "NOT_IMPLEMENTED",
            StatusCode::SERVICE_UNAVAILABLE => "IPFS_ERROR",
            _ => "VALIDATION_ERROR",
        };
        Self { status, code, message, details: None, refused: Refused { name, is_logged } }
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        Problem::from(fault).into()
    }
}

impl From<ReadError<Fault>> for Error {
    fn from(error: ReadError<Fault>) -> Self {
        Problem::from(error).into()
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Refused(refusal) => refusal.into(),
            Failure::Fault(fault) => fault.into(),
        }
    }
}
