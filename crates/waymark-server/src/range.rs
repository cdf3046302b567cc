//! The `Range` header, as RFC 9110 reads it.

use std::ops::Range;

use axum::{
    body::Body,
    http::{HeaderMap, StatusCode, header},
    response::IntoResponse,
};

use crate::reply::NO_STORE;

/// The bytes that a request gets.
pub(crate) struct Selected {
    pub(crate) range: Range<u64>,
    content_range: Option<String>,
}

impl Selected {
    /// For something of `size` bytes with the tag `etag`. The error is the 416 to send.
    pub(crate) fn from_request(
        headers: &HeaderMap,
        etag: &str,
        size: u64,
    ) -> Result<Self, impl IntoResponse + use<>> {
        let is_unchanged = headers.get(header::IF_RANGE).is_none_or(|expected| *expected == etag);
        let wanted = match headers.get(header::RANGE) {
            Some(value) if is_unchanged => value.to_str().ok(),
            _ => None,
        };
        match select(wanted.unwrap_or_default(), size) {
            Selection::Whole => Ok(Self { range: 0..size, content_range: None }),
            Selection::Part(range) => Ok(Self {
                content_range: Some(format!("bytes {}-{}/{size}", range.start, range.end - 1)),
                range,
            }),
            Selection::Unsatisfiable => Err((
                StatusCode::RANGE_NOT_SATISFIABLE,
                [(header::CONTENT_RANGE, format!("bytes */{size}"))],
                [NO_STORE],
            )),
        }
    }

    pub(crate) fn respond(self, body: Body) -> impl IntoResponse {
        let status =
            if self.content_range.is_some() { StatusCode::PARTIAL_CONTENT } else { StatusCode::OK };
        let headers = [
            (header::ACCEPT_RANGES, "bytes".to_owned()),
            (header::CONTENT_LENGTH, (self.range.end - self.range.start).to_string()),
        ];
        (
            status,
            self.content_range.map(|described| [(header::CONTENT_RANGE, described)]),
            headers,
            body,
        )
    }
}

#[derive(Debug, PartialEq, Eq)]
enum Selection {
    /// No range, or one that a server may ignore: malformed, in another unit, or several at once.
    Whole,
    Part(Range<u64>),
    Unsatisfiable,
}

fn select(header: &str, size: u64) -> Selection {
    match requested(header, size) {
        None => Selection::Whole,
        Some(range) if range.is_empty() => Selection::Unsatisfiable,
        Some(range) => Selection::Part(range),
    }
}

fn requested(header: &str, size: u64) -> Option<Range<u64>> {
    let number = |text: &str| {
        let is_number = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
        is_number.then(|| text.parse().unwrap_or(u64::MAX))
    };
    match header.strip_prefix("bytes=")?.trim().split_once('-')? {
        ("", suffix) => Some(size.saturating_sub(number(suffix)?)..size),
        (first, "") => Some(number(first)?..size),
        (first, last) => {
            let first = number(first)?;
            let last = number(last)?;
            (first <= last).then(|| first..last.saturating_add(1).min(size))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Selection::*, *};

    #[test]
    fn selects_within_ten_bytes() {
        for (header, expected) in [
            ("bytes=0-0", Part(0..1)),
            ("bytes=2-", Part(2..10)),
            ("bytes=2-99999999999999999999999", Part(2..10)),
            ("bytes=-3", Part(7..10)),
            ("bytes=-30", Part(0..10)),
            ("bytes=10-", Unsatisfiable),
            ("bytes=11-12", Unsatisfiable),
            ("bytes=-0", Unsatisfiable),
            ("bytes=5-2", Whole),
            ("bytes=0-1,4-5", Whole),
            ("bytes=-", Whole),
            ("items=0-1", Whole),
        ] {
            assert_eq!(select(header, 10), expected, "{header}");
        }
    }
}
