//! `/ipfs/{cid}[/path]`: verifiable blocks and CARs, and plain files. It serves only what is
//! published here, and fetches nothing from the IPFS network.

mod plain;
mod source;
mod trustless;

use std::fmt::Display;

use axum::{
    extract::{Path, Query, State},
    http::{HeaderMap, HeaderValue, StatusCode, Uri, header},
    response::{IntoResponse, Response},
};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
pub(crate) use plain::{SANDBOX, file_bytes, file_stream, media_type};
use serde::Deserialize;
use waymark_block::Link;
use waymark_dag::read::{self, ReadError, Resolved};
use waymark_service::{RefusalName, Service};

use self::source::Source;
use crate::{
    api::{CAR, RAW},
    media::MediaTypes,
    reply::{IMMUTABLE, NO_SNIFF, Problem, Reply},
    request::{is_cached, parse_link},
};

const MAX_SEGMENTS: usize = 256;
pub(crate) const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_');

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Parameters {
    format: Option<String>,
    filename: Option<String>,
    download: Option<String>,
    dag_scope: Option<String>,
    entity_bytes: Option<String>,
    car_version: Option<String>,
    car_dups: Option<String>,
}

/// One request, with its path resolved.
struct Visit {
    source: Source,
    root: Link,
    segments: Vec<String>,
    resolved: Resolved,
    parameters: Parameters,
    headers: HeaderMap,
    uri: Uri,
}

pub(crate) async fn get(
    State(service): State<Service>,
    Path(path): Path<String>,
    Query(parameters): Query<Parameters>,
    uri: Uri,
    headers: HeaderMap,
) -> Reply {
    let mut segments = path.split('/').filter(|segment| !segment.is_empty());
    let root = parse_link(segments.next().unwrap_or_default())?;
    let segments: Vec<String> = segments.map(str::to_owned).collect();
    if segments.len() > MAX_SEGMENTS {
        return Err(Problem::bad_request(
            RefusalName::InvalidPath,
            format!("a path has at most {MAX_SEGMENTS} segments"),
        ));
    }
    let source = Source { service };
    let resolved = read::resolve(&source, root.clone(), &segments).await?;
    let visit = Visit { source, root, segments, resolved, parameters, headers, uri };
    let accepted = visit.accepted();
    match (visit.parameters.format.as_deref(), accepted) {
        (Some("raw"), _) | (None, Some(RAW)) => trustless::block(visit).await,
        (Some("car"), _) | (None, Some(CAR)) => trustless::car(visit).await,
        (None, _) => plain::serve(visit).await,
        (Some(_), _) => {
            Err(Problem::bad_request(RefusalName::InvalidQuery, "`format` is raw or car"))
        }
    }
}

impl Visit {
    /// The first verifiable media type in `Accept`.
    fn accepted(&self) -> Option<&'static str> {
        MediaTypes::of(&self.headers, header::ACCEPT).first_of(&[RAW, CAR])
    }

    /// A parameter of that media type.
    fn accepted_with(&self, parameter: &str) -> Option<&str> {
        MediaTypes::of(&self.headers, header::ACCEPT).parameter(self.accepted()?, parameter)
    }

    /// Adds what every answer has, or turns it into a 304. `tag` tells apart the forms of one path.
    fn finish(&self, tag: &str, answer: impl IntoResponse) -> Response {
        let etag = format!("\"{}{tag}\"", self.resolved.target);

        let path: String = self
            .segments
            .iter()
            .map(|segment| format!("/{}", utf8_percent_encode(segment, ESCAPED)))
            .collect();
        let answer = if is_cached(&self.headers, &etag) {
            StatusCode::NOT_MODIFIED.into_response()
        } else {
            answer.into_response()
        };
        let mut response =
            ([IMMUTABLE, NO_SNIFF, (header::VARY, "Accept")], [(header::ETAG, etag)], answer)
                .into_response();
        response.headers_mut().extend(
            HeaderValue::try_from(format!("/ipfs/{}{path}", self.root))
                .ok()
                .map(|path| (header::HeaderName::from_static("x-ipfs-path"), path)),
        );
        response
    }

    /// A `Content-Disposition` with the name that the request gives, or else `default`.
    fn disposition(&self, kind: &str, default: &str) -> (header::HeaderName, String) {
        let name =
            utf8_percent_encode(self.parameters.filename.as_deref().unwrap_or(default), ESCAPED)
                .to_string();
        let exact =
            if name.contains('%') { format!("; filename*=UTF-8''{name}") } else { String::new() };
        (header::CONTENT_DISPOSITION, format!("{kind}; filename=\"{name}\"{exact}"))
    }
}

impl<E: Into<Self> + Display> From<ReadError<E>> for Problem {
    fn from(error: ReadError<E>) -> Self {
        match error {
            ReadError::Source(fault) => fault.into(),
            ReadError::Missing(_) | ReadError::NoSuchPath { .. } => Self::not_found(error),
            _ => Self::new(StatusCode::UNPROCESSABLE_ENTITY, RefusalName::InvalidBlock, error),
        }
    }
}
