//! `/manifests/{cid}[/…]`: what a published manifest is, and resolution through it.

mod dataset;
mod source;

use std::{collections::HashMap, sync::Arc};

use axum::{
    Json,
    extract::{Query, State},
    http::{HeaderMap, StatusCode, Uri},
    response::IntoResponse,
};
use serde_json::{Value, json};
use waymark_block::Link;
use waymark_manifest::{
    Manifest,
    archives::{Archives, Links, Timestamp},
};
use waymark_service::{Fault, PublishedManifest, RefusalName, Service};

pub(crate) use self::dataset::{describe_piece, piece_bytes};
use crate::{
    gateway::{Mount, path_manifest},
    reply::{NO_SNIFF, NO_STORE, Problem, Reply},
    request::{decode_path, parse_link},
};

type Parameters = HashMap<String, String>;

pub(crate) async fn resolve(
    State(service): State<Service>,
    uri: Uri,
    Query(query): Query<Parameters>,
    headers: HeaderMap,
) -> Reply {
    // From the raw URI, since every slash counts and a path is decoded exactly once.
    let rest = uri.path().strip_prefix("/manifests/").unwrap_or_default();
    let (cid, path) = rest.split_once('/').map_or((rest, None), |(cid, path)| (cid, Some(path)));
    let root = parse_link(cid)?;
    let path = path.map(decode_path).transpose()?;
    service.check_path(&root, path.as_deref().unwrap_or_default())?;
    let published = find(&service, &root).await?;
    match (path, &published.report.manifest) {
        (None, Some(Manifest::Paths(_))) if source::is_asked_for(query.get("format"), &headers) => {
            source::serve(&service, &root, &published, &headers).await
        }
        (None, _) => {
            let mut report = published.report.to_json();
            report["cid"] = json!(published.cid.to_string());
            report["name"] = json!(published.name);
            report["manifests"] = published
                .all
                .iter()
                .map(
                    |(name, cid, kind)| json!({"name": name, "cid": cid.to_string(), "kind": kind}),
                )
                .collect();
            answer(report)
        }
        (Some(path), Some(Manifest::Paths(site))) => {
            let visit = path_manifest::Visit {
                service: &service,
                root: &root,
                mount: Mount::Path,
                uri: &uri,
                headers: &headers,
            };
            visit.serve(site, &path).await
        }
        (Some(path), Some(Manifest::Dataset(dataset))) => {
            dataset::serve(
                &service,
                dataset,
                &path,
                query.get("format").is_some_and(|format| format == "json"),
                &headers,
            )
            .await
        }
        (Some(path), Some(Manifest::Archives(_))) => {
            ask(&published, move |archives| ask_archives(archives, &path, &query)).await
        }
        _ => Err(Problem::new(
            StatusCode::UNPROCESSABLE_ENTITY,
            RefusalName::InvalidManifest,
            format!("it cannot be parsed; /manifests/{root} says why"),
        )),
    }
}

pub(crate) async fn find(
    service: &Service,
    root: &Link,
) -> Result<Arc<PublishedManifest>, Problem> {
    service.manifest(root).await?.ok_or_else(|| {
        let message = format!(
            "{root} is published, and neither it nor a file in its root folder is a manifest \
             within max-manifest-size"
        );
        Problem::new(StatusCode::NOT_FOUND, RefusalName::NotAManifest, message)
    })
}

/// Off the async threads, since a manifest may have thousands of patterns.
pub(crate) async fn ask<T: Send + 'static>(
    published: &Arc<PublishedManifest>,
    question: impl FnOnce(&Archives) -> Result<T, Problem> + Send + 'static,
) -> Result<T, Problem> {
    let published = Arc::clone(published);
    let answer = move || match &published.report.manifest {
        Some(Manifest::Archives(archives)) => question(archives),
        _ => Err(Problem::not_found("it is not a web-archive manifest")),
    };
    let span = tracing::Span::current();
    tokio::task::spawn_blocking(move || span.in_scope(answer)).await.map_err(Fault::from)?
}

/// An empty `at` is now, and an empty `collection` is every one.
pub(crate) fn look_up(
    archives: &Archives,
    url: &str,
    at: &str,
    collection: &str,
) -> Result<Vec<Links>, Problem> {
    let time = if at.is_empty() { Ok(Timestamp::from(jiff::Timestamp::now())) } else { at.parse() };
    let collection = Some(collection).filter(|id| !id.is_empty());
    archives
        .lookup(url, &time.map_err(|cause| invalid("at", cause))?, collection)
        .map_err(|cause| invalid("url", cause))
}

fn invalid(name: &str, cause: &str) -> Problem {
    Problem::bad_request(RefusalName::InvalidQuery, format!("`{name}`: {cause}"))
}

fn ask_archives(archives: &Archives, operation: &str, query: &Parameters) -> Reply {
    let given = |name: &str| query.get(name).map_or("", String::as_str);
    let url = given("url");
    match operation {
        _ if url.is_empty() => Err(invalid("url", "give the page or link, to /lookup or /reverse")),
        "lookup" => answer(
            json!({"url": url, "archives": look_up(archives, url, given("at"), given("collection"))?}),
        ),
        "reverse" => answer(json!(
            archives
                .reverse(url)
                .ok_or_else(|| Problem::not_found("it is not a link of any of these archives"))?
        )),
        _ => Err(Problem::not_found("a web-archive manifest has /lookup and /reverse")),
    }
}

fn answer(body: Value) -> Reply {
    Ok(([NO_STORE, NO_SNIFF], Json(body)).into_response())
}
