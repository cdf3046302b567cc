//! What the log says of a request: its span, its refusal, and its line in the access log.
//!
//! The query and the headers can hold secrets, and are never logged. Nor is a refusal's message,
//! which may quote them.

use std::{
    net::IpAddr,
    pin::Pin,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    task::{Context, Poll, ready},
    time::Instant,
};

use axum::{
    body::Body,
    extract::{Request, State},
    http::{Method, Uri, header},
    middleware::Next,
    response::Response,
};
use bytes::Bytes;
use hyper::body::{Body as HttpBody, Frame, SizeHint};
use tracing::{Instrument, Level, Span, field::display};
use waymark_service::Service;

use crate::{address::ClientAddress, reply::Refused, site_host::SiteHost};

/// The `tracing` target that has one event, at the info level, for each request.
pub const ACCESS_LOG: &str = "access";

pub(crate) async fn follow(
    State(service): State<Service>,
    request: Request,
    next: Next,
) -> Response {
    let visit = Visit::of(&request);
    let span = visit.span();
    span.in_scope(|| tracing::debug!("received"));
    // It is written also if the client hangs up before the answer.
    let mut access = tracing::enabled!(target: ACCESS_LOG, Level::INFO).then(|| AccessLine {
        visit: visit.clone(),
        status: None,
        bytes: 0,
    });

    let response = next.run(request).instrument(span.clone()).await;

    let status = response.status().as_u16();
    if let Some(refused) = response.extensions().get::<Refused>() {
        service.count_refusal(refused.name);
        span.in_scope(|| visit.log_refusal(*refused, status));
    }
    if let Some(access) = &mut access {
        access.status = Some(status);
    }
    span.in_scope(|| tracing::debug!(status, micros = visit.micros(), "answered"));
    if span.is_disabled() && access.is_none() {
        return response;
    }
    response.map(|body| Body::new(Followed { body, span, access }))
}

/// Who asked for what.
#[derive(Clone)]
struct Visit {
    id: u64,
    address: Option<IpAddr>,
    method: Method,
    /// The first label of the host, if that is a site's.
    site: Option<String>,
    uri: Uri,
    /// Whether it writes, or claims an authority. Only those are worth a span at the info level.
    is_audited: bool,
    started: Instant,
}

impl Visit {
    fn of(request: &Request) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        Self {
            id: NEXT_ID.fetch_add(1, Relaxed),
            address: request.extensions().get::<ClientAddress>().map(|client| client.ip()),
            method: request.method().clone(),
            site: request
                .extensions()
                .get::<SiteHost>()
                .map(|host| format!("{:.100}", host.label())),
            uri: request.uri().clone(),
            is_audited: !request.method().is_safe()
                || request.headers().contains_key(header::AUTHORIZATION),
            started: Instant::now(),
        }
    }

    fn span(&self) -> Span {
        let id = self.id;
        let address = self.address.map(display);
        if tracing::enabled!(Level::DEBUG) {
            tracing::debug_span!("request", id, address, method = self.method(), path = self.path())
        } else if self.is_audited {
            tracing::info_span!("request", id, address)
        } else {
            Span::none()
        }
    }

    fn log_refusal(&self, refused: Refused, status: u16) {
        let name = refused.name.as_str();
        if self.is_audited && !refused.is_logged {
            tracing::info!(name, status, method = self.method(), path = self.path(), "refused");
        } else {
            tracing::debug!(name, "turned down");
        }
    }

    // The method and the path are the caller's text, so they are cut short.
    fn method(&self) -> String {
        format!("{:.20}", self.method.as_str())
    }

    fn path(&self) -> String {
        format!("{:.200}", self.uri.path())
    }

    fn micros(&self) -> u64 {
        self.started.elapsed().as_micros() as u64
    }
}

/// Logged when it is dropped, which is when the answer has ended in any way.
struct AccessLine {
    visit: Visit,
    status: Option<u16>,
    bytes: u64,
}

impl Drop for AccessLine {
    fn drop(&mut self) {
        tracing::info!(
            target: ACCESS_LOG,
            parent: None,
            id = self.visit.id,
            address = self.visit.address.map(display),
            method = self.visit.method(),
            site = self.visit.site.as_deref(),
            path = self.visit.path(),
            status = self.status,
            bytes = self.bytes,
            micros = self.visit.micros(),
            "access"
        );
    }
}

/// An answer's body, which may read blocks while it is sent, and so keeps the request's span.
struct Followed {
    body: Body,
    span: Span,
    access: Option<AccessLine>,
}

impl HttpBody for Followed {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let Self { body, span, access } = self.get_mut();
        let _entered = span.enter();
        let frame = ready!(Pin::new(body).poll_frame(context));
        match (&frame, access) {
            (Some(Err(error)), _) => {
                tracing::debug!(error = error.to_string(), "the answer was cut short");
            }
            (Some(Ok(frame)), Some(access)) => {
                access.bytes += frame.data_ref().map_or(0, |data| data.len() as u64);
            }
            _ => {}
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
