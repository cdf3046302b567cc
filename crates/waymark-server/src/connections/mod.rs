//! Accepts connections, drops those that stall, and drains the rest.

mod answer;
mod http2;
mod places;

use std::{io, net::IpAddr, pin::pin, sync::Arc, time::Duration};

use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::watch,
    time::timeout,
};
use waymark_service::Service;

use self::places::Places;
use crate::{
    activity::{Activity, Metered, Spare},
    address::Proxies,
    load::Load,
    routers::hosts,
    sites::Hosts,
    tls::{Accepted, Tls},
};

/// It also ends idle connections, so it is longer than the time for which clients keep them.
const HEADER_TIMEOUT: Duration = Duration::from_secs(120);
/// A handshake is two round trips, whatever follows it.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// A stalled body fails first, so that its sender can be told why.
const LAST_WORD: Duration = Duration::from_secs(2);
/// For how long the rest of a refused request is read, and how long it may pause.
const MAX_DRAIN: Duration = Duration::from_secs(30);
const MAX_DRAIN_PAUSE: Duration = Duration::from_secs(2);
/// A token in a header carries its whole chain of proofs.
const MAX_HEADER_BYTES: u32 = 408 << 10;
const MAX_HEADERS: usize = 100;

/// Serves on `listener` until `stop` ends and the requests in flight have finished.
pub async fn serve(listener: TcpListener, service: Service, stop: impl Future<Output = ()>) {
    serve_routes(listener, Routes::new(service), None, stop).await;
}

/// As [`serve`], over HTTPS with HTTP/2 and HTTP/1.1. It keeps the certificate current meanwhile.
pub async fn serve_tls(
    listener: TcpListener,
    service: Service,
    tls: Tls,
    stop: impl Future<Output = ()>,
) {
    serve_routes(listener, Routes::new(service), Some(tls), stop).await;
}

/// What a listener serves, and on which terms. Its clones share their budgets and metrics.
#[derive(Clone)]
pub(crate) struct Routes {
    pub(crate) hosts: Hosts,
    load: Load,
    proxies: Proxies,
    stall_timeout: Duration,
}

impl Routes {
    pub(crate) fn new(service: Service) -> Self {
        let load = Load::new(&service);
        Self {
            proxies: Proxies::new(&service.config().trusted_proxies),
            stall_timeout: service.config().limits.stall_timeout,
            hosts: hosts(&service, &load),
            load,
        }
    }
}

pub(crate) async fn serve_routes(
    listener: TcpListener,
    routes: Routes,
    tls: Option<Tls>,
    stop: impl Future<Output = ()>,
) {
    let accepting = accept(listener, routes, tls.clone(), stop);
    let Some(tls) = tls else { return accepting.await };
    tokio::select! {
        () = accepting => {}
        never = tls.keep_current() => match never {},
    }
}

async fn accept(
    listener: TcpListener,
    routes: Routes,
    tls: Option<Tls>,
    stop: impl Future<Output = ()>,
) {
    let Routes { hosts: routes, load, proxies, stall_timeout } = routes;
    let places = Places::new(load.traffic().connection_limit, load.traffic().connections.clone());
    let stopping = watch::Sender::new(());
    let mut stop = pin!(stop);
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            () = &mut stop => break,
        };
        match accepted {
            Ok((socket, peer)) => {
                let place = tokio::select! {
                    place = places.take() => place,
                    () = &mut stop => break,
                };
                let connection = Connection {
                    routes: routes.clone(),
                    peer: peer.ip(),
                    proxies: proxies.clone(),
                    header_timeout: HEADER_TIMEOUT,
                    stall_timeout,
                    activity: Arc::clone(&place.activity),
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
    routes: Hosts,
    peer: IpAddr,
    proxies: Proxies,
    header_timeout: Duration,
    stall_timeout: Duration,
    activity: Arc<Activity>,
    /// Changes when the service stops, which waits until this is dropped.
    stopping: watch::Receiver<()>,
}

/// How the serving of a connection ended.
enum End {
    Finished,
    /// It had no request, and another needed its place.
    Idle,
    /// The client was behind, and what it has not read is of no use to it.
    Stalled,
}

impl Connection {
    async fn serve(mut self, mut socket: TcpStream, tls: Option<Tls>) {
        // A streamed body follows its headers in a second write, which Nagle's algorithm would delay.
        _ = socket.set_nodelay(true);
        let Some(tls) = tls else {
            let end = self.supervise(self.serve_http1(&mut socket)).await;
            return self.close(socket, end).await;
        };
        let handshake = tokio::select! {
            handshake = timeout(HANDSHAKE_TIMEOUT, tls.accept(socket)) => handshake,
            () = self.told_to_stop() => return,
            _ = self.activity.dismissed() => return,
        };
        match handshake.unwrap_or_else(|elapsed| Err(io::Error::from(elapsed))) {
            Ok(Accepted::Http2(mut stream)) => {
                let end = self.supervise(self.serve_http2(&mut stream)).await;
                self.close(stream.into_inner().0, end).await;
            }
            Ok(Accepted::Http1(mut stream)) => {
                let end = self.supervise(self.serve_http1(&mut stream)).await;
                self.close(stream.into_inner().0, end).await;
            }
            Ok(Accepted::Challenge) => tracing::debug!("answered an ACME challenge"),
            Ok(Accepted::Plain(mut socket)) => {
                self.routes = Hosts::alike(crate::tls::plain_refusal());
                let end = self.supervise(self.serve_http1(&mut socket)).await;
                self.close(socket, end).await;
            }
            Err(error) => tracing::debug!(%error, "a TLS handshake failed"),
        }
    }

    async fn serve_http1(&self, stream: impl AsyncRead + AsyncWrite + Unpin) {
        let service = service_fn(|request| self.answer(&self.routes, request));
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(self.header_timeout)
            .max_buf_size(MAX_HEADER_BYTES as usize)
            .max_headers(MAX_HEADERS)
            .serve_connection(TokioIo::new(Metered::new(stream, &self.activity)), service);
        let mut connection = pin!(connection);
        tokio::select! {
            _ = &mut connection => return,
            () = self.told_to_stop() => connection.as_mut().graceful_shutdown(),
        }
        _ = connection.await;
    }

    async fn supervise(&self, serving: impl Future<Output = ()>) -> End {
        tokio::select! {
            () = serving => End::Finished,
            () = self.activity.behind_by(self.stall_timeout.saturating_add(LAST_WORD)) => End::Stalled,
            spare = self.activity.dismissed() => match spare {
                Spare::Behind(_) => End::Stalled,
                Spare::Idle(_) | Spare::Closing => End::Idle,
            },
        }
    }

    async fn close(self, mut socket: TcpStream, end: End) {
        self.activity.begin_closing();
        match end {
            End::Finished => {
                // A stop need not wait for this.
                drop(self.stopping);
                tokio::select! {
                    _ = timeout(MAX_DRAIN, drain(&mut socket)) => {}
                    _ = self.activity.dismissed() => {}
                }
            }
            End::Idle => {}
            End::Stalled => {
                tracing::debug!(peer = %self.peer, "dropped a client that stalled");
                // Otherwise the kernel would keep megabytes, and go on offering them.
                _ = socket.set_zero_linger();
            }
        }
    }

    async fn told_to_stop(&self) {
        _ = self.stopping.clone().changed().await;
    }
}

/// Closes in stages (RFC 9112, section 9.6). Closing on unread bytes resets the connection, and a
/// client that is still sending would get that in place of its answer.
async fn drain(socket: &mut TcpStream) -> io::Result<()> {
    socket.shutdown().await?;
    let mut discarded = vec![0; 16 << 10];
    while timeout(MAX_DRAIN_PAUSE, socket.read(&mut discarded)).await?? > 0 {}
    Ok(())
}
