//! Who the service is.

use axum::{
    Json,
    extract::State,
    http::{HeaderMap, Uri, header},
    response::{AppendHeaders, IntoResponse, Response},
};
use serde_json::{Value, json};
use waymark_service::Service;

use crate::{
    media::MediaTypes,
    page,
    reply::{NO_STORE, Reply},
};

pub(crate) async fn root(State(service): State<Service>, uri: Uri, headers: HeaderMap) -> Response {
    let answer = if MediaTypes::of(&headers, header::ACCEPT).has_any(&["text/html"]) {
        page::serve(&service, &uri).await
    } else {
        summary(&service).await.into_response()
    };
    (AppendHeaders([(header::VARY, "Accept")]), answer).into_response()
}

async fn summary(service: &Service) -> Reply {
    let head = service.head().await?;
    let summary = json!({
        "name": "waymark",
        // Arke's clients look for these two.
        "service": "waymark",
        "status": "ok",
        "version": env!("CARGO_PKG_VERSION"),
        "did": service.did(),
        "peerId": service.publisher().peer_id().to_string(),
        "url": service.url(""),
        "address": service.publisher().address().to_string(),
        "head": head.as_ref().map(|head| head.cid.to_string()),
        "advertisements": head.map_or(0, |head| head.length.saturating_sub(head.start)),
        "waiting": service.waiting_count().await?,
        "compacting": service.is_compacting().await?,
        "sites": service.config().sites_origin().map(|url| url.origin().ascii_serialization()),
        "trustlessOnly": service.config().trustless_only,
    });
    Ok(([NO_STORE], Json(summary)).into_response())
}

pub(crate) async fn health() -> &'static str {
    "ok\n"
}

pub(crate) async fn readiness(State(service): State<Service>) -> Reply {
    service.check_ready().await?;
    Ok(([NO_STORE], "ok\n").into_response())
}

pub(crate) async fn did_document(State(service): State<Service>) -> Json<Value> {
    let did = service.did();
    let key = service.key_did().as_str().trim_start_matches("did:key:");
    let mut ids = vec![format!("{did}#{key}")];
    // iso-ucan looks for the key only under the DID's own name, as a did:key has it.
    if let Some(name) = did.as_str().strip_prefix("did:web:") {
        ids.push(format!("{did}#{name}"));
    }
    let methods: Vec<Value> = ids
        .iter()
        .map(|id| json!({"id": id, "type": "Multikey", "controller": did, "publicKeyMultibase": key}))
        .collect();
    Json(json!({
        "@context": ["https://www.w3.org/ns/did/v1", "https://w3id.org/security/multikey/v1"],
        "id": did,
        "verificationMethod": methods,
        "authentication": ids,
        "assertionMethod": ids,
        "service": [{"id": format!("{did}#waymark"), "type": "Waymark", "serviceEndpoint": service.url("")}],
    }))
}
