//! Waymark's HTTP routes and its libp2p node. The caller owns the listeners and their shutdown.
//!
//! There is no catch-all route: indexers retry a 404 at `/{cid}` and `/head`, and take a 200
//! there, or at `/.well-known/libp2p`, as a reason to change how they fetch the chain.

mod about;
mod blobs;
mod chain;
mod claims;
mod connections;
mod entities;
mod find;
mod gateway;
mod load;
mod locate;
mod manifests;
mod origin;
pub mod p2p;
mod range;
mod reply;
mod routing;
mod rpc;

use axum::{
    Extension, Router, middleware,
    routing::{get, post},
};
pub use connections::serve;
use tower_http::cors::{AllowHeaders, Any, CorsLayer};
use waymark_service::Service;

/// Every route of `service`.
pub fn router(service: Service) -> Router {
    // No request carries ambient authority, so any page may read the answers.
    let cors = CorsLayer::new()
        .allow_origin(Any)
        .allow_methods(Any)
        .allow_headers(AllowHeaders::mirror_request())
        .expose_headers(Any);
    let load = load::Load::new(&service);
    Router::new()
        .route("/", get(about::summary).post(rpc::execute))
        .route("/bridge", post(rpc::bridge))
        .route("/backup", get(rpc::backup))
        .route("/healthz", get(about::health))
        .route("/readyz", get(about::readiness))
        .route("/metrics", get(load::metrics).layer(Extension(load.clone())))
        .route("/.well-known/did.json", get(about::did_document))
        .route("/receipt/{cid}", get(rpc::receipt))
        .route("/blob/{digest}", get(blobs::get).put(blobs::put))
        .merge(chain::routes())
        .merge(entities::routes())
        .merge(manifests::routes())
        .route("/cid/{cid}", get(find::by_cid))
        .route("/multihash/{multihash}", get(find::by_multihash))
        .route("/providers", get(find::providers))
        .route("/providers/{id}", get(find::provider))
        .route("/routing/v1/providers/{cid}", get(routing::providers))
        .route("/claims", get(claims::query))
        .route("/claim/{cid}", get(claims::claim))
        .route("/locate/{cid}", get(locate::locate))
        .route("/status", get(locate::overview))
        .route("/status/{cid}", get(locate::status))
        .route("/ipfs/{*path}", get(gateway::get))
        .layer(middleware::from_fn_with_state(service.clone(), origin::guard))
        .layer(middleware::map_response(reply::as_problem))
        .layer(middleware::from_fn_with_state(load, load::measure))
        .layer(cors)
        .with_state(service)
}
