//! A second listener, for the routes that only the operator has use for.

use axum::{
    Router,
    extract::Request,
    middleware::{Next, from_fn},
};
use futures_util::FutureExt;
use tokio::net::TcpListener;
use waymark_service::Service;

use crate::{
    Tls,
    connections::{Routes, serve_routes},
    reply::{Problem, Reply},
    routes::MOVED,
};

/// For probes, and for a client that must learn whom it talks to.
const SHARED: [&str; 3] = ["/healthz", "/readyz", "/.well-known/did.json"];

/// As [`serve`](crate::serve), or [`serve_tls`](crate::serve_tls) if there is `tls`. But `/metrics`,
/// `/backup` and `/check` are only on `admin`, which speaks plain HTTP and takes no write.
pub async fn serve_with_admin(
    public: TcpListener,
    admin: TcpListener,
    service: Service,
    tls: Option<Tls>,
    stop: impl Future<Output = ()>,
) {
    let mut public_routes = Routes::new(service);
    let mut admin_routes = public_routes.clone();
    public_routes.hosts.api = public_routes.hosts.api.layer(from_fn(only_public));
    admin_routes.hosts.api = admin_routes.hosts.api.layer(from_fn(only_admin));
    admin_routes.hosts.sites = Router::new()
        .fallback(async || Problem::not_found("--admin-listen has no sites; use --listen"));
    let stop = stop.shared();
    tokio::join!(
        serve_routes(public, public_routes, tls, stop.clone()),
        serve_routes(admin, admin_routes, None, stop),
    );
}

async fn only_public(request: Request, next: Next) -> Reply {
    let path = request.uri().path();
    if MOVED.contains(&path) {
        return Err(Problem::not_found(format!("{path} is served only at --admin-listen")));
    }
    Ok(next.run(request).await)
}

/// A local service admits every space, and this listener need not be on loopback.
async fn only_admin(request: Request, next: Next) -> Reply {
    let path = request.uri().path();
    if !MOVED.contains(&path) && !SHARED.contains(&path) {
        let message = format!("--admin-listen has only {}; use --listen", MOVED.join(", "));
        return Err(Problem::not_found(message));
    }
    Ok(next.run(request).await)
}
