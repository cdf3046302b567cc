//! Accepts connections, drops those that stall before their request, and drains the rest.

use std::{pin::pin, time::Duration};

use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    server::graceful::GracefulShutdown,
    service::TowerToHyperService,
};
use tokio::net::TcpListener;
use waymark_service::Service;

use crate::router;

/// It also ends idle connections, so it is longer than the time for which clients keep them.
const HEADER_TIMEOUT: Duration = Duration::from_secs(120);

/// Serves on `listener` until `stop` ends and the requests in flight have finished.
pub async fn serve(listener: TcpListener, service: Service, stop: impl Future<Output = ()>) {
    let (routes, connections, mut stop) = (router(service), GracefulShutdown::new(), pin!(stop));
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT);
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            () = &mut stop => break,
        };
        match accepted {
            Ok((socket, _)) => {
                // A streamed body follows its headers in a second write, which Nagle's algorithm would delay.
                _ = socket.set_nodelay(true);
                let connection = http.serve_connection(
                    TokioIo::new(socket),
                    TowerToHyperService::new(routes.clone()),
                );
                tokio::spawn(connections.watch(connection));
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
    drop(listener);
    connections.shutdown().await;
}
