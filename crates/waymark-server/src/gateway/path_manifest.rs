//! Serves a path manifest as an Arweave gateway would.

use axum::{
    body::Body,
    http::{HeaderMap, StatusCode, Uri, header},
    response::{IntoResponse, IntoResponseParts, Response},
};
use futures_util::{StreamExt, TryStreamExt, stream};
use waymark_block::{Digest, Link};
use waymark_manifest::paths::{self, Paths, Target};
use waymark_service::{ArweaveAnswer, ArweaveFile, RefusalName, Service};

use super::{Mount, check_trust_allowed};
use crate::{
    api::BYTES,
    range::Selected,
    reply::{IMMUTABLE, NO_SNIFF, NO_STORE, Problem, Reply},
    request::{decode_path, is_cached},
    sniff::media_type,
};

/// What the gateway gave is not proven, so a wrong answer must not last.
const FOR_TWO_HOURS: (header::HeaderName, &str) = (header::CACHE_CONTROL, "public, max-age=7200");
/// The types that a file gets when its uploader names none.
const VAGUE_TYPES: [&str; 2] = [BYTES, "text/plain"];

/// One request for a path of the manifest `root`.
pub(crate) struct Visit<'a> {
    pub(crate) service: &'a Service,
    pub(crate) root: &'a Link,
    pub(crate) mount: Mount,
    pub(crate) uri: &'a Uri,
    pub(crate) headers: &'a HeaderMap,
}

impl Visit<'_> {
    /// At the manifest's own host, the whole of the request's path is a key.
    pub(super) async fn serve_at_host(&self, site: &Paths) -> Reply {
        let path = decode_path(self.uri.path().strip_prefix('/').unwrap_or_default())?;
        self.serve(site, &path).await
    }

    pub(crate) async fn serve(&self, site: &Paths, path: &str) -> Reply {
        check_trust_allowed(self.service)?;
        let target = site.resolve(path).ok_or_else(|| {
            Problem::not_found(format!(
                "the manifest has no path {:?}, and no fallback",
                format!("{path:.500}")
            ))
        })?;
        // A denylist may name the page, and not the folder or the absent path that leads to it.
        self.service.check_path(self.root, target.name.unwrap_or_default())?;
        if target.is_folder && !self.uri.path().ends_with('/') {
            return Ok(self.mount.add_slash(self.service, self.uri));
        }
        if let Some(digest) = paths::digest_of(target.id)
            && let Some(size) = self.service.content_size(&digest).await?
        {
            return self.serve_held(target, &digest, size).await;
        }
        let id = target.id;
        match self.service.arweave_file(id).await? {
            ArweaveAnswer::File(file) => Ok(self.serve_fetched(target, &file)),
            ArweaveAnswer::Elsewhere(url) => {
                Ok((StatusCode::FOUND, [NO_STORE], [(header::LOCATION, url)]).into_response())
            }
            ArweaveAnswer::Failed(cause) => Err(Problem::new(
                StatusCode::SERVICE_UNAVAILABLE,
                RefusalName::Unavailable,
                format!("the Arweave gateway did not give the id {id}: {cause}"),
            )),
            _ => Err(Problem::not_found(format!(
                "the path leads to the id {id:.100}, whose content is not held here"
            ))),
        }
    }

    async fn serve_held(&self, target: Target<'_>, digest: &Digest, size: u64) -> Reply {
        let common = ([IMMUTABLE], self.headers_of(target));
        if is_cached(self.headers, &etag(target)) {
            return Ok((StatusCode::NOT_MODIFIED, common, ()).into_response());
        }
        let selected = match Selected::from_request(self.headers, &etag(target), size) {
            Ok(selected) => selected,
            Err(unsatisfiable) => return Ok(unsatisfiable.into_response()),
        };
        let mut bytes = self.service.read_content(digest, selected.range.clone()).await?;
        let first = bytes.try_next().await?.unwrap_or_default();
        let media_type = media_type(target.name, (selected.range.start == 0).then_some(&first[..]));
        let body = Body::from_stream(stream::iter([Ok(first)]).chain(bytes));
        Ok((common, [(header::CONTENT_TYPE, media_type)], selected.respond(body)).into_response())
    }

    fn serve_fetched(&self, target: Target<'_>, file: &ArweaveFile) -> Response {
        let common = ([FOR_TWO_HOURS], self.headers_of(target));
        if is_cached(self.headers, &etag(target)) {
            return (StatusCode::NOT_MODIFIED, common, ()).into_response();
        }
        let size = file.bytes.len() as u64;
        let selected = match Selected::from_request(self.headers, &etag(target), size) {
            Ok(selected) => selected,
            Err(unsatisfiable) => return unsatisfiable.into_response(),
        };
        let media_type = match &file.media_type {
            Some(given) if !VAGUE_TYPES.iter().any(|vague| given.starts_with(vague)) => {
                given.clone()
            }
            _ => media_type(target.name, file.encoding.is_none().then_some(&file.bytes[..])),
        };
        let encoding = file.encoding.clone().map(|name| [(header::CONTENT_ENCODING, name)]);
        // A copy, or a slow reader of one byte would keep the whole file in memory at no charge.
        let part = file.bytes[selected.range.start as usize..selected.range.end as usize].to_vec();
        (common, encoding, [(header::CONTENT_TYPE, media_type)], selected.respond(part.into()))
            .into_response()
    }

    fn headers_of(&self, target: Target<'_>) -> impl IntoResponseParts + use<> {
        let names = [("etag", etag(target)), ("x-ar-io-data-id", target.id.to_owned())];
        ([NO_SNIFF], self.mount.sandbox(), names)
    }
}

fn etag(target: Target<'_>) -> String {
    format!("\"{}\"", target.id)
}
