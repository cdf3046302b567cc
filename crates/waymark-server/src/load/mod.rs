//! Charges each request for what it holds, and has it counted.

mod budget;
mod open_files;
mod reads;
mod writes;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use axum::{
    Extension,
    extract::{Request, State},
    http::{HeaderValue, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use waymark_service::{Limits, Service};

pub(crate) use self::writes::Charge;
use self::{
    budget::{Budget, Share},
    open_files::connection_limit,
};
use crate::{chain, exchange::Exchange, metrics::Traffic, site_host::SiteHost};

/// One part in so many of a limit is kept for the chain and health checks.
const KEPT_PARTS: u64 = 8;
/// Lists that are being made. Each may take some 20 MiB before it can be charged.
const MAX_LISTS: u64 = 16;

#[derive(Clone)]
pub(crate) struct Load(Arc<Budgets>);

struct Budgets {
    limits: Limits,
    /// Requests in flight. There are fewer than connections, so the rest are always within reach.
    requests: Budget,
    /// Messages that have arrived.
    write_slots: Budget,
    /// Bodies that are stored as they arrive. They are apart, since a client sets their pace.
    upload_slots: Budget,
    message_memory: Budget,
    list_slots: Budget,
    answer_memory: Budget,
    /// For the answers that are vital, so that no download keeps them waiting.
    kept_memory: Budget,
    traffic: Traffic,
}

impl Load {
    pub(crate) fn new(service: &Service) -> Self {
        let limits = service.config().limits;
        let connections = connection_limit(limits.connections);
        let slots = || Budget::new("max-concurrent-writes", limits.concurrent_writes as u64);
        let kept_memory = limits.answer_memory / KEPT_PARTS;
        Self(Arc::new(Budgets {
            limits,
            requests: Budget::new(
                "max-connections",
                connections - connections.div_ceil(KEPT_PARTS),
            ),
            write_slots: slots(),
            upload_slots: slots(),
            message_memory: Budget::new("max-message-memory", limits.message_memory),
            list_slots: Budget::new("on lists made at once", MAX_LISTS),
            answer_memory: Budget::new("max-answer-memory", limits.answer_memory - kept_memory),
            kept_memory: Budget::new("max-answer-memory", kept_memory),
            traffic: Traffic::new(connections),
        }))
    }

    pub(crate) fn traffic(&self) -> &Traffic {
        &self.0.traffic
    }

    async fn serve(&self, exchange: Arc<Exchange>, mut request: Request, next: Next) -> Response {
        let is_vital = is_vital(&request);
        if !is_vital {
            let seat = share_of(&self.0.requests, &exchange);
            // To wait, or to stay open, would be to take a connection that is kept for others.
            if let Err(problem) = seat.raise_to(1, Duration::ZERO).await {
                let close = [(header::CONNECTION, HeaderValue::from_static("close"))];
                return (close, problem).into_response();
            }
            exchange.keep(seat);
        }
        if !request.method().is_safe() {
            return self.write(exchange, request, next).await;
        }
        if request.uri().path() == "/metrics" {
            request.extensions_mut().insert(self.traffic().clone());
        }
        let memory = if is_vital { &self.0.kept_memory } else { &self.0.answer_memory };
        self.read(memory, &exchange, request, next).await
    }
}

pub(crate) async fn measure(
    State(load): State<Load>,
    Extension(exchange): Extension<Arc<Exchange>>,
    request: Request,
    next: Next,
) -> Response {
    let started = Instant::now();
    let kind = if request.method().is_safe() { "read" } else { "write" };
    let response = load.serve(exchange, request, next).await;
    load.traffic().count(kind, response.status(), started.elapsed());
    response
}

/// An indexer must always be able to follow the chain, and an operator to see how things stand.
fn is_vital(request: &Request) -> bool {
    let path = request.uri().path();
    request.method().is_safe()
        && request.extensions().get::<SiteHost>().is_none()
        && (path.starts_with(chain::PROTOCOL)
            || ["/healthz", "/readyz", "/metrics", "/.well-known/libp2p/protocols"].contains(&path))
}

fn share_of(budget: &Budget, exchange: &Exchange) -> Share {
    budget.share(exchange.client.network(), &exchange.activity)
}
