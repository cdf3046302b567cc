//! Invocations and their receipts.

use axum::{
    body::{Body, Bytes},
    extract::{Path, State},
    http::{HeaderMap, StatusCode, header},
    response::IntoResponse,
};
use futures_util::TryStreamExt;
use waymark_service::{MessageFailure, Service};
use waymark_ucan::v09::{self, MessageError};

use crate::reply::{IMMUTABLE, Problem, Reply, content_length, media_types, parse_cid};

pub(crate) async fn execute(
    State(service): State<Service>,
    headers: HeaderMap,
    body: Body,
) -> Reply {
    if media_types(&headers, header::CONTENT_TYPE) != [v09::CONTENT_TYPE] {
        let message = format!("send an agent message with Content-Type: {}", v09::CONTENT_TYPE);
        return Err(Problem::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            "UnsupportedMediaType",
            message,
        ));
    }
    let message = read_message(&headers, body, service.config().limits.message_bytes).await?;
    let receipts = service.execute(message).await.map_err(|failure| match failure {
        MessageFailure::Invalid(error @ MessageError::OverLimit { .. }) => over_limit(error),
        MessageFailure::Invalid(error) => Problem::bad_request("InvalidMessage", error),
        MessageFailure::Fault(fault) => fault.into(),
    })?;
    Ok(([(header::CONTENT_TYPE, v09::CONTENT_TYPE)], receipts).into_response())
}

pub(crate) async fn receipt(State(service): State<Service>, Path(task): Path<String>) -> Reply {
    let task = parse_cid(&task)?;
    let missing = || {
        Problem::not_found(format!("{task} has no receipt; only those of finished writes are kept"))
    };
    let receipt = service.receipt(task).await?.ok_or_else(missing)?;
    Ok(([(header::CONTENT_TYPE, v09::CONTENT_TYPE), IMMUTABLE], receipt).into_response())
}

async fn read_message(headers: &HeaderMap, body: Body, maximum: u64) -> Result<Bytes, Problem> {
    let too_large =
        || over_limit(format!("the message passes the limit max-message-size of {maximum}"));
    if content_length(headers).is_some_and(|length| length > maximum) {
        return Err(too_large());
    }
    let (mut chunks, mut message) = (body.into_data_stream(), Vec::new());
    while let Some(chunk) =
        chunks.try_next().await.map_err(|error| Problem::bad_request("InvalidMessage", error))?
    {
        if (message.len() + chunk.len()) as u64 > maximum {
            return Err(too_large());
        }
        message.extend_from_slice(&chunk);
    }
    Ok(message.into())
}

fn over_limit(message: impl std::fmt::Display) -> Problem {
    Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "LimitExceeded", message)
}
