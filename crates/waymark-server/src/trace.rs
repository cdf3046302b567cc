//! Gives each request a span, by which the log's debug events can be tied to it.
//!
//! The query and the headers can hold secrets, and are never logged.

use std::{
    pin::Pin,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    task::{Context, Poll, ready},
    time::Duration,
};

use axum::{body::Body, extract::Request, response::Response};
use bytes::Bytes;
use hyper::body::{Body as HttpBody, Frame, SizeHint};
use tracing::Span;

use crate::address::ClientAddress;

/// The span of `request`. Below the debug level it is disabled, and none of its fields is computed.
pub(crate) fn start(request: &Request) -> Span {
    static NEXT_ID: AtomicU64 = AtomicU64::new(1);
    let span = tracing::debug_span!(
        "request",
        id = NEXT_ID.fetch_add(1, Relaxed),
        // Both are the caller's text, and every line of the request repeats them.
        method = format!("{:.20}", request.method().as_str()),
        path = format!("{:.200}", request.uri().path()),
        client = request.extensions().get::<ClientAddress>().map(tracing::field::display),
    );
    span.in_scope(|| tracing::debug!("received"));
    span
}

/// Logs `response`, and keeps `span` for its body, which may read blocks while it is sent.
pub(crate) fn finish(span: Span, response: Response, took: Duration) -> Response {
    if span.is_disabled() {
        return response;
    }
    let status = response.status().as_u16();
    span.in_scope(|| tracing::debug!(status, micros = took.as_micros() as u64, "answered"));
    response.map(|body| Body::new(InSpan { body, span }))
}

struct InSpan {
    body: Body,
    span: Span,
}

impl HttpBody for InSpan {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let Self { body, span } = self.get_mut();
        let _entered = span.enter();
        let frame = ready!(Pin::new(body).poll_frame(context));
        if let Some(Err(error)) = &frame {
            tracing::debug!(error = error.to_string(), "the answer was cut short");
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
