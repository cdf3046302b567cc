//! HTTP over libp2p: one request to a stream, for the chain alone.

use std::{sync::Arc, time::Duration};

use axum::{Router, routing::get};
use hyper::{
    Request, Uri,
    body::Incoming,
    server::conn::http1,
    service::{Service as _, service_fn},
};
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use libp2p::Stream;
use tokio::{sync::Semaphore, time::timeout};
use tokio_util::compat::FuturesAsyncReadCompatExt;
use waymark_service::Service;

use crate::{chain, routes};

/// Each is a task with its buffers, and any peer can open them. Further ones are dropped.
const MAX_STREAMS: usize = 1024;
/// Indexers give a request ten seconds.
const STREAM_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) struct StreamServer {
    routes: Router,
    slots: Arc<Semaphore>,
}

impl StreamServer {
    pub(super) fn new(service: &Service) -> Self {
        let routes = routes::chain()
            .router
            .route("/.well-known/libp2p/protocols", get(chain::protocols))
            .route("/.well-known/libp2p", get(chain::protocols));
        Self {
            routes: routes.with_state(service.clone()),
            slots: Arc::new(Semaphore::new(MAX_STREAMS)),
        }
    }

    pub(super) fn serve(&self, stream: Stream) {
        let Ok(slot) = Arc::clone(&self.slots).try_acquire_owned() else { return };
        let routes = TowerToHyperService::new(self.routes.clone());
        let routes = service_fn(move |mut request: Request<Incoming>| {
            if let Some(uri) = without_prefix(request.uri()) {
                *request.uri_mut() = uri;
            }
            routes.call(request)
        });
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

/// An indexer puts the public URL's path before the chain's, even on a stream. It may be a path
/// that the service no longer has, or follow one from an answer that the indexer has cached. The
/// stream has already reached this peer, so whatever comes first means nothing.
fn without_prefix(uri: &Uri) -> Option<Uri> {
    let start = uri.path().rfind(chain::PROTOCOL)?;
    uri.path()[start..].parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_prefix_leads_to_the_chain() {
        for prefix in ["", "/a/b", "/old/ipni/v1/ad/new"] {
            let uri = format!("{prefix}/ipni/v1/ad/head").parse().unwrap();
            assert_eq!(without_prefix(&uri).unwrap(), "/ipni/v1/ad/head");
        }
        assert_eq!(without_prefix(&Uri::from_static("/.well-known/libp2p")), None);
    }
}
