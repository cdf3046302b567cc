//! One request and its answer, in either version of HTTP. It tells the connection's activity
//! when the client is what both are waiting for.

use std::{
    convert::Infallible,
    pin::Pin,
    sync::{Arc, atomic::Ordering::Relaxed},
    task::{Context, Poll, ready},
    time::Duration,
};

use axum::{
    BoxError,
    body::Body,
    http::{HeaderValue, Request, Response, Version, header},
};
use bytes::Bytes;
use hyper::{
    body::{Body as HttpBody, Frame, Incoming, SizeHint},
    service::Service as _,
};
use hyper_util::service::TowerToHyperService;
use tokio::time::{Sleep, sleep};

use super::Connection;
use crate::{
    activity::Waiting,
    exchange::{Exchange, TooSlow},
    sites::Hosts,
};

impl Connection {
    pub(super) fn answer(
        &self,
        hosts: &Hosts,
        request: Request<Incoming>,
    ) -> impl Future<Output = Result<Response<Answer>, Infallible>> + use<> {
        let client = self.proxies.client_of(self.peer, request.headers());
        let exchange =
            Arc::new(Exchange::begin(&self.activity, client, request.body().is_end_stream()));
        let mut request = request.map(|body| Arriving {
            body,
            exchange: Arc::clone(&exchange),
            stall_timeout: self.stall_timeout,
            awaited: None,
        });
        request.extensions_mut().insert(client);
        request.extensions_mut().insert(Arc::clone(&exchange));
        let routes = hosts.pick(&mut request, self.proxies.trusts(self.peer.to_canonical()));
        let is_http1 = request.version() < Version::HTTP_2;
        let response = TowerToHyperService::new(routes).call(request);
        async move {
            let mut response = response.await?;
            // The rest will be thrown away, and a next request must not be sent after it.
            if is_http1 && !exchange.has_whole_body.load(Relaxed) {
                response
                    .headers_mut()
                    .insert(header::CONNECTION, HeaderValue::from_static("close"));
            }
            Ok(response.map(|body| Answer { body, exchange }))
        }
    }
}

/// A request's body.
struct Arriving {
    body: Incoming,
    exchange: Arc<Exchange>,
    stall_timeout: Duration,
    awaited: Option<(Waiting, Pin<Box<Sleep>>)>,
}

impl HttpBody for Arriving {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let Self { body, exchange, stall_timeout, awaited } = self.get_mut();
        if let Poll::Ready(frame) = Pin::new(&mut *body).poll_frame(context) {
            *awaited = None;
            if frame.is_none() || body.is_end_stream() {
                exchange.has_whole_body.store(true, Relaxed);
            }
            return Poll::Ready(frame.map(|frame| Ok(frame?)));
        }
        let (_, deadline) = awaited.get_or_insert_with(|| {
            let rest = stall_timeout.saturating_sub(exchange.activity.lag());
            (exchange.activity.wait_for_client(), Box::pin(sleep(rest)))
        });
        ready!(deadline.as_mut().poll(context));
        *awaited = None;
        Poll::Ready(Some(Err(TooSlow(*stall_timeout).into())))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

/// An answer's body.
pub(super) struct Answer {
    body: Body,
    exchange: Arc<Exchange>,
}

/// hyper drops a body once its last chunk is queued, which a slow client may take minutes to read.
/// And in HTTP/2 a chunk can wait for flow control while the socket has room.
struct Chunk {
    bytes: Bytes,
    _waiting: Waiting,
    _exchange: Arc<Exchange>,
}

impl AsRef<[u8]> for Chunk {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl HttpBody for Answer {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let Self { body, exchange } = self.get_mut();
        let follow = |bytes| {
            let _waiting = exchange.activity.wait_for_client();
            Bytes::from_owner(Chunk { bytes, _waiting, _exchange: Arc::clone(exchange) })
        };
        Pin::new(body).poll_frame(context).map_ok(|frame| frame.map_data(follow))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
