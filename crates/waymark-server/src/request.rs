//! Reads what routes share from a request: CIDs, paths, credentials and a few headers.

use axum::http::{HeaderMap, StatusCode, header};
use percent_encoding::percent_decode_str;
use waymark_block::{Cid, Digest, Link};
use waymark_service::RefusalName;
use waymark_ucan::{Limits, v09::bridge::Credentials};

use crate::reply::Problem;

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

pub(crate) fn decode_path(path: &str) -> Result<String, Problem> {
    let is_escape = |after: &str| {
        after
            .as_bytes()
            .first_chunk::<2>()
            .is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit))
    };
    match percent_decode_str(path).decode_utf8() {
        Ok(decoded) if path.split('%').skip(1).all(is_escape) => Ok(decoded.into_owned()),
        _ => Err(Problem::bad_request(
            RefusalName::InvalidPath,
            "the path has a bad escape, or is not UTF-8",
        )),
    }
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
