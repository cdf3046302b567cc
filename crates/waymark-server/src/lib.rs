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
mod activity;
mod address;
mod admin;
mod api;
mod batches;
mod blobs;
mod body;
mod chain;
mod check;
mod claims;
mod connections;
mod entities;
mod exchange;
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
mod routers;
mod routes;
mod routing;
mod rpc;
mod site_host;
mod sites;
mod sniff;
mod tls;
mod trace;

pub use admin::serve_with_admin;
pub use connections::{serve, serve_tls};
pub use tls::{Tls, TlsError};
pub use trace::ACCESS_LOG;
