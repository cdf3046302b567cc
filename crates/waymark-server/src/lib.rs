//! Waymark's HTTP routes. The caller owns the listener and its shutdown.
//!
//! There is no catch-all route: indexers retry a 404 at `/{cid}` and `/head`, and take a 200
//! there, or at `/.well-known/libp2p`, as a reason to change how they fetch the chain.

mod about;
mod blobs;
mod chain;
mod find;
mod gateway;
mod origin;
mod range;
mod reply;
mod rpc;

use std::io;

use axum::{Router, middleware, routing::get, serve::ListenerExt};
use tokio::net::TcpListener;
use tower_http::cors::{AllowHeaders, Any, CorsLayer};
use waymark_service::Service;

/// Serves on `listener` until `stop` ends and the requests in flight have finished.
pub async fn serve(
    listener: TcpListener,
    service: Service,
    stop: impl Future<Output = ()> + Send + 'static,
) -> io::Result<()> {
    // A streamed body follows its headers in a second write, which Nagle's algorithm would delay.
    let listener = listener.tap_io(|connection| _ = connection.set_nodelay(true));
    axum::serve(listener, router(service)).with_graceful_shutdown(stop).await
}

/// Every route of `service`.
pub fn router(service: Service) -> Router {
    // No request carries ambient authority, so any page may read the answers.
    let cors = CorsLayer::new()
        .allow_origin(Any)
        .allow_methods(Any)
        .allow_headers(AllowHeaders::mirror_request())
        .expose_headers(Any);
    Router::new()
        .route("/", get(about::summary).post(rpc::execute))
        .route("/healthz", get(about::health))
        .route("/.well-known/did.json", get(about::did_document))
        .route("/receipt/{cid}", get(rpc::receipt))
        .route("/blob/{digest}", get(blobs::get).put(blobs::put))
        .route("/ipni/v1/ad/head", get(chain::head))
        .route("/ipni/v1/ad/{cid}", get(chain::block))
        .route("/cid/{cid}", get(find::by_cid))
        .route("/multihash/{multihash}", get(find::by_multihash))
        .route("/providers", get(find::providers))
        .route("/providers/{id}", get(find::provider))
        .route("/locate/{cid}", get(gateway::locate))
        .route("/ipfs/{cid}", get(gateway::block))
        .layer(middleware::from_fn_with_state(service.clone(), origin::guard))
        .layer(cors)
        .with_state(service)
}
