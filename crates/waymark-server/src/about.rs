//! Who the service is.

use axum::{Json, extract::State, response::IntoResponse};
use serde_json::{Value, json};
use waymark_service::Service;

use crate::reply::{NO_STORE, Reply};

pub(crate) async fn summary(State(service): State<Service>) -> Reply {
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
        "advertisements": head.map_or(0, |head| head.length),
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
    let method = format!("{did}#{key}");
    Json(json!({
        "@context": ["https://www.w3.org/ns/did/v1", "https://w3id.org/security/multikey/v1"],
        "id": did,
        "verificationMethod": [{"id": method, "type": "Multikey", "controller": did, "publicKeyMultibase": key}],
        "authentication": [method],
        "assertionMethod": [method],
        "service": [{"id": format!("{did}#waymark"), "type": "Waymark", "serviceEndpoint": service.url("")}],
    }))
}
