//! `/ipfs/{cid}[/path]`: verifiable blocks and CARs, and plain files. It serves only what is
//! published here, and fetches nothing from the IPFS network.

mod archive;
mod file;
mod form;
mod headers;
mod inline;
mod pages;
mod plain;
mod source;
mod trustless;
mod values;

use std::fmt::Display;

use axum::{
    extract::{Path, Query, State},
    http::{HeaderMap, StatusCode, Uri, header},
    response::IntoResponse,
};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC};
use serde::Deserialize;
use waymark_block::Link;
use waymark_dag::read::{self, ReadError, Resolved, Route};
use waymark_service::{RefusalName, Service};

pub(crate) use self::{
    file::{file_bytes, file_stream},
    trustless::check_trust_allowed,
};
use self::{form::Form, source::Source};
use crate::{
    api::ANY,
    media::MediaTypes,
    reply::{Problem, Reply},
    request::parse_link,
};

/// Without `allow-same-origin` a user's page has an origin of its own, so it cannot act as ours.
pub(crate) const SANDBOX: (header::HeaderName, &str) = (
    header::CONTENT_SECURITY_POLICY,
    "sandbox allow-scripts allow-forms allow-popups allow-downloads allow-modals",
);
pub(crate) const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_');
const MAX_SEGMENTS: usize = 256;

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
    route: Route,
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
    let (root, segments) = parse_path(&path, &headers)?;
    service.check_path(&root, &segments.join("/"))?;
    let asked = Form::asked(parameters.format.as_deref(), &headers)?;
    // A block alone does not show that a path leads to it.
    let is_verifiable =
        asked == Some(Form::Car) || (asked == Some(Form::Raw) && segments.is_empty());
    if !is_verifiable {
        check_trust_allowed(&service)?;
    }
    let source = Source::for_request(service, &headers);
    let (resolved, route) = read::resolve_route(&source, root.clone(), &segments).await?;
    let mut visit = Visit { source, root, segments, resolved, route, parameters, headers, uri };

    let outcome = match asked {
        Some(Form::Raw) => return trustless::block(&visit).await,
        Some(Form::Car) => return trustless::car(&mut visit).await,
        Some(Form::Tar) => archive::serve(&visit).await,
        Some(form) => values::serve(&visit, form).await,
        None => plain::serve(&visit).await,
    };
    let mut response = match outcome {
        Err(problem) if problem.status == StatusCode::NOT_ACCEPTABLE && visit.takes_any_form() => {
            plain::serve(&visit).await?
        }
        outcome => outcome?,
    };
    if visit.root.digest.inline_content().is_some() {
        inline::defuse(&mut response);
    }
    Ok(([SANDBOX], response).into_response())
}

fn parse_path(path: &str, headers: &HeaderMap) -> Result<(Link, Vec<String>), Problem> {
    let invalid = |message: String| Problem::bad_request(RefusalName::InvalidPath, message);
    let mut segments = path.split('/').filter(|segment| !segment.is_empty());
    let root = parse_link(segments.next().unwrap_or_default())?;
    let segments: Vec<String> = segments.map(str::to_owned).collect();
    if segments.len() > MAX_SEGMENTS {
        return Err(invalid(format!("a path has at most {MAX_SEGMENTS} segments")));
    }
    if !path.contains('/') && headers.get("service-worker").is_some_and(|kind| kind == "script") {
        return Err(invalid(format!("a service worker at {root} would control all of /ipfs/")));
    }
    Ok((root, segments))
}

impl Visit {
    fn target(&self) -> &Link {
        &self.resolved.target
    }

    fn accepted(&self) -> MediaTypes<'_> {
        MediaTypes::of(&self.headers, header::ACCEPT)
    }

    /// Many HTTP libraries ask for JSON or else anything, whatever they fetch.
    fn takes_any_form(&self) -> bool {
        self.parameters.format.is_none() && self.accepted().has_any(&[ANY])
    }

    /// Whether the target is too large to be held in memory, and so can only be streamed as it is.
    async fn is_past_node_limit(&self) -> Result<bool, Problem> {
        let service = &self.source.service;
        let size = service.content_size(&self.target().digest).await?;
        Ok(size.is_some_and(|size| size > service.config().limits.index.node_bytes))
    }

    /// The 406 for a target that does not come in `form`.
    fn not_acceptable(&self, form: Form) -> Problem {
        let message = format!(
            "{} does not come as {}, and nothing is converted; format=raw gives its block",
            self.target(),
            form.name()
        );
        Problem::new(StatusCode::NOT_ACCEPTABLE, RefusalName::NotAcceptable, message)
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
