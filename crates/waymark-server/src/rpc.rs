//! Invocations and their receipts.

use axum::{
    Extension,
    body::{Body, Bytes},
    extract::{Path, State},
    http::{HeaderMap, StatusCode, header},
    response::IntoResponse,
};
use waymark_service::{Fault, MessageFailure, RefusalName, Service};
use waymark_ucan::{
    Dialect, Limits, MessageError, Weight, dag_json, v1::is_compressed, v09::bridge,
};

use crate::{
    body::read_body,
    load::Charge,
    media::MediaTypes,
    reply::{IMMUTABLE, NO_STORE, Problem, Reply},
    request::{credentials, parse_cid},
};

const CBOR_TYPES: [&str; 2] = ["application/cbor", "application/vnd.ipld.dag-cbor"];
/// The most that DEFLATE can achieve.
const MAX_GZIP_RATIO: u64 = 1032;
/// A message up to this size is weighed sooner than another thread could start on it.
const QUICK_BYTES: u64 = 16 << 10;

pub(crate) async fn execute(
    State(service): State<Service>,
    Extension(charge): Extension<Charge>,
    headers: HeaderMap,
    body: Body,
) -> Reply {
    let dialect = MediaTypes::of(&headers, header::CONTENT_TYPE)
        .first()
        .and_then(|media_type| Dialect::of_content_type(&media_type));
    let dialect = dialect.ok_or_else(|| {
        let message = format!(
            "send {} for UCAN 0.9.1, or {} for UCAN 1.0",
            Dialect::V09.content_type(),
            Dialect::V1.content_type()
        );
        Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, RefusalName::UnsupportedMediaType, message)
    })?;
    let limits = service.config().limits.message;
    let message = read_message(&headers, body, &charge, &limits).await?;
    let weight = weigh(dialect, &message, &charge, limits).await?;
    charge.begin_work(message.len(), weight).await?;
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
    let names_cbor = |name| MediaTypes::of(&headers, name).has_any(&CBOR_TYPES);
    let message = read_message(&headers, body, &charge, limits).await?;
    let tasks = if names_cbor(header::CONTENT_TYPE) {
        charge.begin_work(message.len(), Weight::of_cbor(&message, limits)).await?;
        bridge::decode_cbor(&message, limits)
    } else {
        charge.begin_work(message.len(), Weight::of_json(&message, limits)).await?;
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

async fn read_message(
    headers: &HeaderMap,
    body: Body,
    charge: &Charge,
    limits: &Limits,
) -> Result<Bytes, Problem> {
    read_body(headers, body, charge, limits.bytes, MessageError::too_large(limits)).await
}

async fn weigh(
    dialect: Dialect,
    message: &Bytes,
    charge: &Charge,
    limits: Limits,
) -> Result<Weight, Problem> {
    let mut largest = message.len() as u64;
    if dialect == Dialect::V1 && is_compressed(message) {
        largest = limits.bytes.min(largest * MAX_GZIP_RATIO);
    }
    if largest <= QUICK_BYTES {
        return Ok(Weight::of_message(dialect, message, &limits)?);
    }
    charge.cover(message.len(), message.len() as u64 + largest).await?;
    let message = message.clone();
    let weigh = move || Weight::of_message(dialect, &message, &limits);
    Ok(tokio::task::spawn_blocking(weigh).await.map_err(Fault::from)??)
}

impl From<MessageError> for Problem {
    fn from(error: MessageError) -> Self {
        match error {
            MessageError::OverLimit { .. } => {
                Self::new(StatusCode::PAYLOAD_TOO_LARGE, RefusalName::LimitExceeded, error)
            }
            _ => Self::bad_request(RefusalName::InvalidMessage, error),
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
