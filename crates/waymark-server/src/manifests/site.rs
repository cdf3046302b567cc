//! Serves a path manifest as an Arweave gateway would.

use axum::{
    body::Body,
    http::{HeaderMap, StatusCode, Uri, header},
    response::IntoResponse,
};
use futures_util::{StreamExt, TryStreamExt, stream};
use waymark_block::Link;
use waymark_manifest::paths::{self, Paths};
use waymark_service::Service;

use crate::{
    gateway::{Mount, check_trust_allowed},
    range::Selected,
    reply::{IMMUTABLE, NO_SNIFF, NO_STORE, Problem, Reply},
    request::is_cached,
    sniff::media_type,
};

/// Serves the manifest `root` at its own host, where the whole of the request's path is a key.
pub(crate) async fn serve_at_host(
    service: &Service,
    root: &Link,
    site: &Paths,
    uri: &Uri,
    headers: &HeaderMap,
) -> Reply {
    let path = super::decode(uri.path().strip_prefix('/').unwrap_or_default())?;
    service.check_path(root, &path)?;
    serve(service, site, &path, Mount::Site, headers).await
}

pub(super) async fn serve(
    service: &Service,
    site: &Paths,
    path: &str,
    mount: Mount,
    headers: &HeaderMap,
) -> Reply {
    check_trust_allowed(service)?;
    let target = site.resolve(path).ok_or_else(|| {
        Problem::not_found(format!(
            "the manifest has no path {:?}, and no fallback",
            format!("{path:.500}")
        ))
    })?;
    let (id, digest) = (target.id, paths::digest_of(target.id));
    let size = match &digest {
        Some(digest) => service.content_size(digest).await?,
        None => None,
    };
    let Some((digest, size)) = digest.zip(size) else {
        return match service.config().arweave_gateway.as_ref().filter(|_| paths::is_id(id)) {
            Some(gateway) => Ok((
                StatusCode::FOUND,
                [NO_STORE],
                [(header::LOCATION, format!("{}/{id}", gateway.as_str().trim_end_matches('/')))],
            )
                .into_response()),
            None => Err(Problem::not_found(format!(
                "the path leads to the id {id:.100}, whose content is not held here"
            ))),
        };
    };
    let etag = format!("\"{id}\"");
    let common = (
        [IMMUTABLE, NO_SNIFF],
        mount.sandbox(),
        [(header::ETAG, etag.clone())],
        [("x-ar-io-data-id", id.to_owned())],
    );
    if is_cached(headers, &etag) {
        return Ok((StatusCode::NOT_MODIFIED, common, ()).into_response());
    }
    let selected = match Selected::from_request(headers, &etag, size) {
        Ok(selected) => selected,
        Err(unsatisfiable) => return Ok(unsatisfiable.into_response()),
    };
    let mut bytes = service.read_content(&digest, selected.range.clone()).await?;
    let first = bytes.try_next().await?.unwrap_or_default();
    let media_type = media_type(target.name, (selected.range.start == 0).then_some(&first[..]));
    Ok((
        common,
        [(header::CONTENT_TYPE, media_type)],
        selected.respond(Body::from_stream(stream::iter([Ok(first)]).chain(bytes))),
    )
        .into_response())
}
