//! Reads a request's whole body, within bounds on its size, its time and the memory of all of them.

use std::{error::Error, fmt::Display, iter::successors, time::Duration};

use axum::{
    body::{Body, Bytes},
    http::{HeaderMap, StatusCode},
};
use futures_util::TryStreamExt;
use waymark_service::RefusalName;
use waymark_ucan::MessageError;

use crate::{exchange::TooSlow, load::Charge, reply::Problem, request::content_length};

/// A message is held in memory while it arrives, and its sender is not yet known.
const MESSAGE_TIMEOUT: Duration = Duration::from_secs(60);

pub(crate) async fn read_body(
    headers: &HeaderMap,
    body: Body,
    charge: &Charge,
    max_bytes: u64,
    if_larger: impl Display,
) -> Result<Bytes, Problem> {
    let too_large =
        Problem::new(StatusCode::PAYLOAD_TOO_LARGE, RefusalName::LimitExceeded, if_larger);
    if content_length(headers).is_some_and(|length| length > max_bytes) {
        return Err(too_large);
    }
    let read = async {
        let mut chunks = body.into_data_stream();
        let mut message = Vec::new();
        while let Some(chunk) = chunks.try_next().await.map_err(cut_short)? {
            if (message.len() + chunk.len()) as u64 > max_bytes {
                return Err(too_large);
            }
            let arrived = message.len() + chunk.len();
            charge.cover(arrived, arrived as u64).await?;
            message.extend_from_slice(&chunk);
        }
        Ok(message)
    };
    let too_slow = |_| {
        Problem::new(
            StatusCode::REQUEST_TIMEOUT,
            RefusalName::RequestTimeout,
            "the message took over a minute to arrive",
        )
    };
    Ok(tokio::time::timeout(MESSAGE_TIMEOUT, read).await.map_err(too_slow)??.into())
}

fn cut_short(error: axum::Error) -> Problem {
    let first: &(dyn Error + 'static) = &error;
    if successors(Some(first), |&cause| cause.source()).any(|cause| cause.is::<TooSlow>()) {
        return Problem::new(StatusCode::REQUEST_TIMEOUT, RefusalName::RequestTimeout, error);
    }
    MessageError::malformed(error).into()
}
