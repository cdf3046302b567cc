//! Invocations and their receipts.

use std::{fmt::Display, time::Duration};

use axum::{
    Extension,
    body::{Body, Bytes},
    extract::{Path, State},
    http::{HeaderMap, StatusCode, header},
    response::IntoResponse,
};
use futures_util::TryStreamExt;
use waymark_service::{MessageFailure, Service};
use waymark_ucan::{
    Dialect, Limits, MessageError, dag_json,
    v1::is_compressed,
    v09::bridge::{self, Credentials},
};

use crate::{
    load::Charge,
    reply::{IMMUTABLE, NO_STORE, Problem, Reply, content_length, media_types, parse_cid},
};

/// A message is held in memory while it arrives, and its sender is not yet known.
const MESSAGE_TIMEOUT: Duration = Duration::from_secs(60);
const CBOR_TYPES: [&str; 2] = ["application/cbor", "application/vnd.ipld.dag-cbor"];

pub(crate) async fn execute(
    State(service): State<Service>,
    Extension(charge): Extension<Charge>,
    headers: HeaderMap,
    body: Body,
) -> Reply {
    let dialect = media_types(&headers, header::CONTENT_TYPE)
        .first()
        .and_then(|media_type| Dialect::of_content_type(media_type));
    let dialect = dialect.ok_or_else(|| {
        let message = format!(
            "send {} for UCAN 0.9.1, or {} for UCAN 1.0",
            Dialect::V09.content_type(),
            Dialect::V1.content_type()
        );
        Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "UnsupportedMediaType", message)
    })?;
    let message = read_message(&headers, body, &charge, &service.config().limits.message).await?;
    if dialect == Dialect::V1 && is_compressed(&message) {
        charge.cover_decoding(service.config().limits.message.bytes)?;
    }
    Ok(([(header::CONTENT_TYPE, dialect.content_type())], service.execute(dialect, message).await?)
        .into_response())
}

pub(crate) async fn bridge(
    State(service): State<Service>,
    Extension(charge): Extension<Charge>,
    headers: HeaderMap,
    body: Body,
) -> Reply {
    let limits = &service.config().limits.message;
    let credentials = credentials(&headers, limits)?;
    let names_cbor = |name| {
        media_types(&headers, name).iter().any(|listed| CBOR_TYPES.contains(&listed.as_str()))
    };
    let message = read_message(&headers, body, &charge, limits).await?;
    let tasks = if names_cbor(header::CONTENT_TYPE) {
        bridge::decode_cbor(&message, limits)
    } else {
        dag_json::decode(&message, limits)
    };

    let receipts =
        service.execute_bridged(&credentials, bridge::capabilities(tasks?, limits)?).await?;
    Ok(if names_cbor(header::ACCEPT) {
        let body = serde_ipld_dagcbor::to_vec(&receipts).map_err(MessageError::malformed)?;
        ([(header::CONTENT_TYPE, CBOR_TYPES[0]), NO_STORE], body).into_response()
    } else {
        ([(header::CONTENT_TYPE, "application/json"), NO_STORE], dag_json::encode(&receipts))
            .into_response()
    })
}

pub(crate) async fn receipt(State(service): State<Service>, Path(task): Path<String>) -> Reply {
    let task = parse_cid(&task)?;
    let missing = || {
        Problem::not_found(format!("{task} has no receipt; only those of finished writes are kept"))
    };
    let (dialect, receipt) = service.receipt(task).await?.ok_or_else(missing)?;
    Ok(([(header::CONTENT_TYPE, dialect.content_type()), IMMUTABLE], receipt).into_response())
}

pub(crate) async fn backup(State(service): State<Service>, headers: HeaderMap) -> Reply {
    let credentials = credentials(&headers, &service.config().limits.message)?;
    let body = Body::from_stream(service.back_up(&credentials).await?);
    Ok(([(header::CONTENT_TYPE, "application/octet-stream"), NO_STORE], body).into_response())
}

/// The bridge's two headers, or one bearer token that joins them with a dot.
pub(crate) fn credentials(headers: &HeaderMap, limits: &Limits) -> Result<Credentials, Problem> {
    let text = |name: &str| headers.get(name)?.to_str().ok();
    let bearer = || {
        let (scheme, token) = text("authorization")?.split_once(' ')?;
        token.split_once('.').filter(|_| scheme.eq_ignore_ascii_case("bearer"))
    };
    let pair = bearer().or_else(|| text("x-auth-secret").zip(text("authorization")));
    let credentials = pair
        .ok_or_else(|| "send X-Auth-Secret and Authorization, or Authorization: Bearer".to_owned())
        .and_then(|(secret, authorization)| {
            Credentials::from_headers(secret, authorization, limits)
        });
    credentials.map_err(|reason| {
        Problem::new(
            StatusCode::UNAUTHORIZED,
            "InvalidCredentials",
            format!("{reason}; `waymark space token` prints them"),
        )
    })
}

async fn read_message(
    headers: &HeaderMap,
    body: Body,
    charge: &Charge,
    limits: &Limits,
) -> Result<Bytes, Problem> {
    read_body(headers, body, charge, limits.bytes, MessageError::too_large(limits)).await
}

pub(crate) async fn read_body(
    headers: &HeaderMap,
    body: Body,
    charge: &Charge,
    max_bytes: u64,
    if_larger: impl Display,
) -> Result<Bytes, Problem> {
    let too_large = Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "LimitExceeded", if_larger);
    if content_length(headers).is_some_and(|length| length > max_bytes) {
        return Err(too_large);
    }
    let read = async {
        let (mut chunks, mut message) = (body.into_data_stream(), Vec::new());
        while let Some(chunk) = chunks.try_next().await.map_err(MessageError::malformed)? {
            if (message.len() + chunk.len()) as u64 > max_bytes {
                return Err(too_large);
            }
            charge.raise_to((message.len() + chunk.len()) as u64)?;
            message.extend_from_slice(&chunk);
        }
        charge.cover_decoding(message.len() as u64).map(|()| message)
    };
    let too_slow = |_| {
        Problem::new(
            StatusCode::REQUEST_TIMEOUT,
            "RequestTimeout",
            "the message took over a minute to arrive",
        )
    };
    Ok(tokio::time::timeout(MESSAGE_TIMEOUT, read).await.map_err(too_slow)??.into())
}

impl From<MessageError> for Problem {
    fn from(error: MessageError) -> Self {
        match error {
            MessageError::OverLimit { .. } => {
                Self::new(StatusCode::PAYLOAD_TOO_LARGE, "LimitExceeded", error)
            }
            MessageError::Malformed(_) => Self::bad_request("InvalidMessage", error),
        }
    }
}

impl From<MessageFailure> for Problem {
    fn from(failure: MessageFailure) -> Self {
        match failure {
            MessageFailure::Invalid(error) => error.into(),
            MessageFailure::Fault(fault) => fault.into(),
        }
    }
}
