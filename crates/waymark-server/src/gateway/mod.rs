//! `/ipfs/{cid}[/path]`: verifiable blocks and CARs, and plain files. It serves only what is
//! published here, and fetches nothing from the IPFS network.

mod archive;
mod file;
mod form;
mod headers;
mod inline;
mod mount;
mod pages;
pub(crate) mod path_manifest;
mod plain;
mod redirects;
pub(crate) mod site;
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
use waymark_block::{Link, codec};
use waymark_dag::read::{self, ReadError, Resolved, Route};
use waymark_service::{RefusalName, Service};

pub(crate) use self::{
    file::{file_bytes, file_stream},
    mount::{Mount, SANDBOX},
    trustless::check_trust_allowed,
};
use self::{form::Form, source::Source};
use crate::{
    api::ANY,
    media::MediaTypes,
    reply::{Problem, Reply},
    request::parse_link,
};

pub(crate) const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_');
const MAX_SEGMENTS: usize = 256;

#[derive(Default, Deserialize)]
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
    mount: Mount,
    /// Whether a site's rule put `segments` in place of the path of `uri`.
    is_rewritten: bool,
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
    check_form(&service, asked, &segments)?;
    let source = Source::for_request(service, &headers);
    let (resolved, route) = read::resolve_route(&source, root.clone(), &segments).await?;
    let visit = Visit {
        source,
        root,
        segments,
        resolved,
        route,
        parameters,
        headers,
        uri,
        mount: Mount::Path,
        is_rewritten: false,
    };
    visit.answer(asked).await
}

fn parse_path(path: &str, headers: &HeaderMap) -> Result<(Link, Vec<String>), Problem> {
    let whole = path.trim_start_matches('/');
    let (root, rest) = whole.split_once('/').unwrap_or((whole, ""));
    let root = parse_link(root)?;
    if !path.contains('/') && headers.get("service-worker").is_some_and(|kind| kind == "script") {
        let message = format!("a service worker at {root} would control all of /ipfs/");
        return Err(Problem::bad_request(RefusalName::InvalidPath, message));
    }
    Ok((root, segments_of(rest)?))
}

fn segments_of(path: &str) -> Result<Vec<String>, Problem> {
    let segments = path.split('/').filter(|segment| !segment.is_empty());
    let segments: Vec<String> = segments.map(str::to_owned).collect();
    if segments.len() > MAX_SEGMENTS {
        let message = format!("a path has at most {MAX_SEGMENTS} segments");
        return Err(Problem::bad_request(RefusalName::InvalidPath, message));
    }
    Ok(segments)
}

fn check_form(service: &Service, asked: Option<Form>, segments: &[String]) -> Result<(), Problem> {
    // A block alone does not show that a path leads to it.
    let is_verifiable =
        asked == Some(Form::Car) || (asked == Some(Form::Raw) && segments.is_empty());
    if is_verifiable { Ok(()) } else { check_trust_allowed(service) }
}

impl Visit {
    async fn answer(mut self, asked: Option<Form>) -> Reply {
        let is_unixfs = matches!(self.target().codec, codec::RAW | codec::DAG_PB);
        let outcome = match asked {
            Some(Form::Raw) => return trustless::block(&self).await,
            Some(Form::Car) => return trustless::car(&mut self).await,
            Some(Form::Tar) => archive::serve(&self).await,
            // A file may well hold JSON or CBOR, and its own type says whether it does.
            Some(Form::Json | Form::Cbor) if is_unixfs => plain::serve(&self).await,
            Some(form) => values::serve(&self, form).await,
            None => plain::serve(&self).await,
        };
        let mut response = match outcome {
            Err(problem)
                if problem.status == StatusCode::NOT_ACCEPTABLE && self.takes_any_form() =>
            {
                plain::serve(&self).await?
            }
            outcome => outcome?,
        };
        if self.root.digest.inline_content().is_some() {
            inline::defuse(&mut response);
        }
        Ok((self.mount.sandbox(), response).into_response())
    }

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
