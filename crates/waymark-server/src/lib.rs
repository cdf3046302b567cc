//! Waymark's HTTP routes and its libp2p node. The caller owns the listeners and their shutdown.
//!
//! There is no catch-all route: indexers retry a 404 at `/{cid}` and `/head`, and take a 200
//! there as a reason to change how they fetch the chain.
//!
//! ```no_run
//! # async fn example(service: waymark_service::Service) -> std::io::Result<()> {
//! let listener = tokio::net::TcpListener::bind("127.0.0.1:7470").await?;
//! waymark_server::serve(listener, service, async { _ = tokio::signal::ctrl_c().await }).await;
//! # Ok(())
//! # }
//! ```

mod about;
mod address;
mod admin;
mod api;
mod batches;
mod blobs;
mod chain;
mod check;
mod claims;
mod connections;
mod entities;
mod find;
mod gateway;
mod load;
mod locate;
mod manifests;
mod media;
mod metrics;
mod origin;
pub mod p2p;
mod page;
mod range;
mod reply;
mod request;
mod routes;
mod routing;
mod rpc;
mod sites;
mod sniff;
mod tls;
mod trace;

pub use admin::serve_with_admin;
use axum::{Router, middleware};
pub use connections::{serve, serve_tls};
pub use tls::{Tls, TlsError};
use tower_http::cors::{AllowHeaders, Any, CorsLayer};
pub use trace::ACCESS_LOG;
use waymark_service::Service;

/// Every route of `service`, at its own host and at those of sites.
fn hosts(service: &Service, load: &load::Load) -> sites::Hosts {
    let guard = middleware::from_fn_with_state(service.clone(), origin::guard);
    sites::Hosts::new(
        with_shared_layers(routes::all().router.layer(guard), service, load),
        with_shared_layers(Router::new().fallback(sites::serve), service, load),
        &service.config().content_hosts,
    )
}

fn with_shared_layers(routes: Router<Service>, service: &Service, load: &load::Load) -> Router {
    // No request carries ambient authority, so any page may read the answers.
    let cors = CorsLayer::new()
        .allow_origin(Any)
        .allow_methods(Any)
        .allow_headers(AllowHeaders::mirror_request())
        .expose_headers(Any);

    routes
        .layer(middleware::map_response(reply::as_problem))
        .layer(middleware::from_fn_with_state(load.clone(), load::measure))
        .layer(middleware::from_fn_with_state(service.clone(), trace::follow))
        .layer(middleware::from_fn(page::draw_errors))
        .layer(cors)
        .with_state(service.clone())
}
