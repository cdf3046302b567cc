//! Reads what routes share from a request: CIDs, credentials and a bounded body.

use std::{error::Error, fmt::Display, iter::successors, time::Duration};

use axum::{
    body::{Body, Bytes},
    http::{HeaderMap, StatusCode, header},
};
use futures_util::TryStreamExt;
use waymark_block::{Cid, Digest, Link};
use waymark_service::RefusalName;
use waymark_ucan::{Limits, MessageError, v09::bridge::Credentials};

use crate::{connections::TooSlow, load::Charge, reply::Problem};

/// A message is held in memory while it arrives, and its sender is not yet known.
const MESSAGE_TIMEOUT: Duration = Duration::from_secs(60);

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
    Problem::bad_request(RefusalName::InvalidCID, format!("\"{text:.100}\" is not a CID"))
}

/// Whether the request's `If-None-Match` has `etag`.
pub(crate) fn is_cached(headers: &HeaderMap, etag: &str) -> bool {
    let cached = headers
        .get(header::IF_NONE_MATCH)
        .and_then(|value| value.to_str().ok())
        .unwrap_or_default();
    let etag = etag.trim_start_matches("W/");
    cached.split(',').any(|known| [etag, "*"].contains(&known.trim().trim_start_matches("W/")))
}

pub(crate) fn content_length(headers: &HeaderMap) -> Option<u64> {
    headers.get(header::CONTENT_LENGTH)?.to_str().ok()?.parse().ok()
}

/// The bridge's two headers, or one bearer token that joins them with a dot.
pub(crate) fn credentials(headers: &HeaderMap, limits: &Limits) -> Result<Credentials, Problem> {
    let text = |name: &str| headers.get(name)?.to_str().ok();
    let bearer = || {
        let (scheme, token) = text("authorization")?.split_once(' ')?;
        if scheme.eq_ignore_ascii_case("bearer") { token.split_once('.') } else { None }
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
            RefusalName::InvalidCredentials,
            format!("{reason}; `waymark space token` prints them"),
        )
    })
}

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
