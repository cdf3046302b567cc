//! A manifest's own file, as an Arweave gateway gives it at `/raw/{id}`.

use axum::{
    http::{HeaderMap, header},
    response::IntoResponse,
};
use waymark_block::Link;
use waymark_dag::read::{self, Node};
use waymark_manifest::paths;
use waymark_service::{Fault, PublishedManifest, Service};

use crate::{
    gateway::{SANDBOX, check_trust_allowed, file_bytes},
    media::MediaTypes,
    reply::{NO_SNIFF, NO_STORE, Problem, Reply},
};

pub(super) fn is_asked_for(format: Option<&String>, headers: &HeaderMap) -> bool {
    match format {
        Some(format) => format == "raw",
        None => MediaTypes::of(headers, header::ACCEPT).has_any(&[paths::MEDIA_TYPE]),
    }
}

/// Serves the path manifest that `root` is or holds.
pub(super) async fn serve(
    service: &Service,
    root: &Link,
    published: &PublishedManifest,
    headers: &HeaderMap,
) -> Reply {
    service.check_path(root, published.name.as_deref().unwrap_or_default())?;
    check_trust_allowed(service)?;
    let link = &published.cid;
    let Node::File(file) = Node::decode::<Fault>(link, &read::fetch(service, link).await?)? else {
        return Err(Problem::not_found(format!("{link} is not a file")));
    };
    Ok(match file_bytes(service, link, &file, headers) {
        Ok(bytes) => {
            let media_type = (header::CONTENT_TYPE, paths::MEDIA_TYPE);
            ([media_type, NO_STORE, NO_SNIFF, SANDBOX], bytes).into_response()
        }
        Err(unsatisfiable) => unsatisfiable.into_response(),
    })
}
