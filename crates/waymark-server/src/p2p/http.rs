//! HTTP over libp2p: one request to a stream, for the chain alone.

use std::{sync::Arc, time::Duration};

use axum::{Json, Router, routing::get};
use hyper::server::conn::http1;
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use libp2p::Stream;
use serde_json::json;
use tokio::{sync::Semaphore, time::timeout};
use tokio_util::compat::FuturesAsyncReadCompatExt;
use waymark_service::Service;

const MAX_STREAMS: usize = 1024;
/// Indexers give a request ten seconds.
const STREAM_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) struct StreamServer {
    routes: Router,
    slots: Arc<Semaphore>,
}

impl StreamServer {
    pub(super) fn new(service: &Service) -> Self {
        // An indexer caches this answer and uses it over TCP too, so it needs any prefix that
        // the public URL has.
        let prefix = service.publisher().path_prefix();
        let protocols = Json(json!({"/ipni/v1/ad": {"path": format!("{prefix}/ipni/v1/ad/")}}));
        let routes = if prefix.is_empty() {
            crate::routes::chain().router
        } else {
            Router::new().nest(&prefix, crate::routes::chain().router)
        };
        let routes = routes
            .route("/.well-known/libp2p/protocols", get(protocols.clone()))
            .route("/.well-known/libp2p", get(protocols));
        Self {
            routes: routes.with_state(service.clone()),
            slots: Arc::new(Semaphore::new(MAX_STREAMS)),
        }
    }

    pub(super) fn serve(&self, stream: Stream) {
        let Ok(slot) = Arc::clone(&self.slots).try_acquire_owned() else { return };
        let routes = TowerToHyperService::new(self.routes.clone());
        // Clients close their half after writing, which must not cancel the request.
        let connection = http1::Builder::new()
            .half_close(true)
            .keep_alive(false)
            .serve_connection(TokioIo::new(stream.compat()), routes);
        tokio::spawn(async move {
            _ = timeout(STREAM_TIMEOUT, connection).await;
            drop(slot);
        });
    }
}
