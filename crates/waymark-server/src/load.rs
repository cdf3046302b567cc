//! Turns writes away under overload, and has every request counted.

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
use waymark_service::{Fault, Limits, Service};

use crate::{metrics::Traffic, reply::Problem};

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
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, "Overloaded", message)
}

impl Load {
    pub(crate) fn new(service: &Service) -> Self {
        Self {
            write_slots: Arc::new(Semaphore::new(
                service.config().limits.concurrent_writes.clamp(1, Semaphore::MAX_PERMITS),
            )),
            memory: Arc::new(Memory { limits: service.config().limits, taken: 0.into() }),
            traffic: Traffic::new(),
        }
    }
}

/// Reads are never turned away: an indexer must always be able to follow the chain.
pub(crate) async fn measure(
    State(load): State<Load>,
    mut request: Request,
    next: Next,
) -> Response {
    let (started, is_write) = (Instant::now(), !request.method().is_safe());
    let response = match is_write
        .then(|| Arc::clone(&load.write_slots).try_acquire_owned())
        .transpose()
    {
        Ok(None) => {
            if request.uri().path() == "/metrics" {
                request.extensions_mut().insert(load.traffic.clone());
            }
            next.run(request).await
        }
        Ok(Some(slot)) => {
            let charge = Charge(Arc::new(Share { memory: load.memory, taken: 0.into() }));
            request.extensions_mut().insert(charge.clone());
            // A caller who hangs up neither stops a write half way nor frees what it still takes.
            let write = tokio::spawn(async move {
                let _taken = (slot, charge);
                next.run(request).await
            });
            write.await.unwrap_or_else(|error| Problem::from(Fault::from(error)).into_response())
        }
        Err(_) => overloaded("max-concurrent-writes").into_response(),
    };
    let kind = if is_write { "write" } else { "read" };
    load.traffic.count(kind, response.status(), started.elapsed());
    response
}
