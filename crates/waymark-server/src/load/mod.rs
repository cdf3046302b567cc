//! Turns writes away under overload, and has every request counted and traced.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Instant,
};

use axum::{
    extract::{Request, State},
    http::StatusCode,
    middleware::Next,
    response::{IntoResponse, Response},
};
use tokio::sync::Semaphore;
use tracing::Instrument;
use waymark_service::{Fault, Limits, RefusalName, Service};

use crate::{connections::connection_limit, metrics::Traffic, reply::Problem, trace};

/// One byte of CBOR can be a value, which takes 100 once it is decoded, and is copied to check a signature.
const BYTES_PER_VALUE: u64 = 400;

#[derive(Clone)]
pub(crate) struct Load {
    write_slots: Arc<Semaphore>,
    memory: Arc<Memory>,
    traffic: Traffic,
}

struct Memory {
    limits: Limits,
    taken: AtomicU64,
}

/// One write's share of `max-message-memory`, until its answer is ready.
#[derive(Clone)]
pub(crate) struct Charge(Arc<Share>);

struct Share {
    memory: Arc<Memory>,
    taken: AtomicU64,
}

impl Charge {
    /// Covers a whole message of `bytes`, and the most that it could decode to.
    pub(crate) fn cover_decoding(&self, bytes: u64) -> Result<(), Problem> {
        self.raise_to(
            bytes + bytes.min(self.0.memory.limits.message.values as u64) * BYTES_PER_VALUE,
        )
    }

    /// A write that is alone always fits.
    pub(crate) fn raise_to(&self, needed: u64) -> Result<(), Problem> {
        let Memory { limits, taken } = &*self.0.memory;
        let more = needed.saturating_sub(self.0.taken.fetch_max(needed, Relaxed));
        if taken.fetch_add(more, Relaxed) + more > limits.message_memory.max(needed) {
            return Err(overloaded("max-message-memory"));
        }
        Ok(())
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.memory.taken.fetch_sub(*self.taken.get_mut(), Relaxed);
    }
}

fn overloaded(limit: &str) -> Problem {
    let message = format!("the service is at its limit {limit}; try again");
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, RefusalName::Overloaded, message)
}

impl Load {
    pub(crate) fn new(service: &Service) -> Self {
        Self {
            write_slots: Arc::new(Semaphore::new(
                service.config().limits.concurrent_writes.clamp(1, Semaphore::MAX_PERMITS),
            )),
            memory: Arc::new(Memory { limits: service.config().limits, taken: 0.into() }),
            traffic: Traffic::new(connection_limit(service.config().limits.connections)),
        }
    }

    pub(crate) fn traffic(&self) -> &Traffic {
        &self.traffic
    }

    /// Reads are never turned away: an indexer must always be able to follow the chain.
    async fn read(&self, mut request: Request, next: Next) -> Response {
        if request.uri().path() == "/metrics" {
            request.extensions_mut().insert(self.traffic.clone());
        }
        next.run(request).await
    }

    async fn write(&self, mut request: Request, next: Next) -> Response {
        let Ok(slot) = Arc::clone(&self.write_slots).try_acquire_owned() else {
            return overloaded("max-concurrent-writes").into_response();
        };
        let charge = Charge(Arc::new(Share { memory: Arc::clone(&self.memory), taken: 0.into() }));
        request.extensions_mut().insert(charge.clone());
        let write = async move {
            let _taken = (slot, charge);
            next.run(request).await
        };
        // A caller who hangs up neither stops a write half way nor frees what it still takes.
        match tokio::spawn(write.in_current_span()).await {
            Ok(response) => response,
            Err(error) => Problem::from(Fault::from(error)).into_response(),
        }
    }
}

pub(crate) async fn measure(State(load): State<Load>, request: Request, next: Next) -> Response {
    let started = Instant::now();
    let span = trace::start(&request);
    let (kind, response) = if request.method().is_safe() {
        ("read", load.read(request, next).instrument(span.clone()).await)
    } else {
        ("write", load.write(request, next).instrument(span.clone()).await)
    };
    let took = started.elapsed();
    load.traffic.count(kind, response.status(), took);
    trace::finish(span, response, took)
}
