//! Accepts connections, drops those that stall before their request, and drains the rest.

mod http2;
mod places;

use std::{io, net::IpAddr, pin::pin, time::Duration};

use axum::{Router, http::Request};
use hyper::{
    server::conn::http1,
    service::{Service as _, service_fn},
};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpStream},
    sync::watch,
    time::timeout,
};
use waymark_service::Service;

use self::places::Places;
use crate::{
    address::Proxies,
    router,
    tls::{Accepted, Tls},
};

/// It also ends idle connections, so it is longer than the time for which clients keep them.
const HEADER_TIMEOUT: Duration = Duration::from_secs(120);
/// A handshake is two round trips, whatever follows it.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// A token in a header carries its whole chain of proofs.
const MAX_HEADER_BYTES: u32 = 408 << 10;
const MAX_HEADERS: usize = 100;

/// Serves on `listener` until `stop` ends and the requests in flight have finished.
pub async fn serve(listener: TcpListener, service: Service, stop: impl Future<Output = ()>) {
    accept(listener, service, None, stop).await;
}

/// As [`serve`], over HTTPS with HTTP/2 and HTTP/1.1. It keeps the certificate current meanwhile.
pub async fn serve_tls(
    listener: TcpListener,
    service: Service,
    tls: Tls,
    stop: impl Future<Output = ()>,
) {
    tokio::select! {
        () = accept(listener, service, Some(tls.clone()), stop) => {}
        never = tls.keep_current() => match never {},
    }
}

async fn accept(
    listener: TcpListener,
    service: Service,
    tls: Option<Tls>,
    stop: impl Future<Output = ()>,
) {
    let proxies = Proxies::new(&service.config().trusted_proxies);
    let routes = router(service);
    let stopping = watch::Sender::new(());
    let places = Places::new();
    let mut stop = pin!(stop);
    loop {
        let place = tokio::select! {
            place = places.take(|| stopping.send_replace(())) => place,
            () = &mut stop => break,
        };
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            () = &mut stop => break,
        };
        match accepted {
            Ok((socket, peer)) => {
                let connection = Connection {
                    routes: routes.clone(),
                    peer: peer.ip(),
                    proxies: proxies.clone(),
                    header_timeout: HEADER_TIMEOUT,
                    stopping: stopping.subscribe(),
                };
                let served = connection.serve(socket, tls.clone());
                tokio::spawn(async move {
                    served.await;
                    drop(place);
                });
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
    drop(listener);
    stopping.send_replace(());
    stopping.closed().await;
}

struct Connection {
    routes: Router,
    peer: IpAddr,
    proxies: Proxies,
    header_timeout: Duration,
    /// Changes when the listener is full, and when the service stops, which waits until this is dropped.
    stopping: watch::Receiver<()>,
}

impl Connection {
    async fn serve(mut self, socket: TcpStream, tls: Option<Tls>) {
        // A streamed body follows its headers in a second write, which Nagle's algorithm would delay.
        _ = socket.set_nodelay(true);
        let Some(tls) = tls else { return self.serve_http1(socket).await };
        let handshake = tokio::select! {
            handshake = timeout(HANDSHAKE_TIMEOUT, tls.accept(socket)) => handshake,
            _ = self.stopping.changed() => return,
        };
        match handshake.unwrap_or_else(|elapsed| Err(io::Error::from(elapsed))) {
            Ok(Accepted::Http2(stream)) => self.serve_http2(stream).await,
            Ok(Accepted::Http1(stream)) => self.serve_http1(stream).await,
            Ok(Accepted::Challenge) => tracing::debug!("answered an ACME challenge"),
            Ok(Accepted::Plain(socket)) => {
                self.routes = crate::tls::plain_refusal();
                self.serve_http1(socket).await;
            }
            Err(error) => tracing::debug!(%error, "a TLS handshake failed"),
        }
    }

    async fn serve_http1(mut self, stream: impl AsyncRead + AsyncWrite + Unpin) {
        let routes = TowerToHyperService::new(self.routes);
        let service =
            service_fn(|request| routes.call(addressed(request, self.peer, &self.proxies)));
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(self.header_timeout)
            .max_buf_size(MAX_HEADER_BYTES as usize)
            .max_headers(MAX_HEADERS)
            .serve_connection(TokioIo::new(stream), service);
        let mut connection = pin!(connection);
        tokio::select! {
            _ = &mut connection => return,
            _ = self.stopping.changed() => connection.as_mut().graceful_shutdown(),
        }
        _ = connection.await;
    }
}

fn addressed<B>(mut request: Request<B>, peer: IpAddr, proxies: &Proxies) -> Request<B> {
    let client = proxies.client_of(peer, request.headers());
    request.extensions_mut().insert(client);
    request
}
