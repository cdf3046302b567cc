//! Counts requests, turns writes away under overload, and reports both.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Instant,
};

use axum::{
    Extension,
    extract::{Request, State},
    http::{StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use prometheus_client::{
    encoding::{EncodeLabelSet, text::encode},
    metrics::{
        counter::Counter,
        family::Family,
        gauge::{ConstGauge, Gauge},
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};
use tokio::sync::Semaphore;
use waymark_service::{Fault, Limits, Service};

use crate::reply::{NO_STORE, Problem, Reply};

/// One byte of CBOR can be a value, which takes 100 once it is decoded, and is copied to check a signature.
const BYTES_PER_VALUE: u64 = 400;

type Labels = Vec<(&'static str, String)>;

#[derive(Clone)]
pub(crate) struct Load {
    write_slots: Arc<Semaphore>,
    memory: Arc<Memory>,
    responses: Family<Answered, Counter>,
    seconds: Family<[Kind; 1], Histogram, fn() -> Histogram>,
}

type Kind = (&'static str, &'static str);

#[derive(Debug, Clone, PartialEq, Eq, Hash, EncodeLabelSet)]
struct Answered {
    kind: &'static str,
    status: u16,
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
            responses: Family::default(),
            seconds: Family::new_with_constructor(|| {
                Histogram::new(exponential_buckets(0.001, 4.0, 9))
            }),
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
                request.extensions_mut().insert(load.clone());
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
    load.seconds.get_or_create(&[("kind", kind)]).observe(started.elapsed().as_secs_f64());
    load.responses.get_or_create(&Answered { kind, status: response.status().as_u16() }).inc();
    response
}

pub(crate) async fn metrics(
    State(service): State<Service>,
    Extension(load): Extension<Load>,
) -> Reply {
    let mut registry = Registry::with_prefix("waymark");
    registry.register("http_responses", "Answers given", load.responses);
    registry.register("http_response_seconds", "Time until an answer starts", load.seconds);
    registry.register(
        "advertisements",
        "The length of the chain",
        ConstGauge::new(service.head().await?.map_or(0, |head| head.length) as i64),
    );
    registry.register(
        "entities",
        "Entities held",
        ConstGauge::new(service.entity_count().await? as i64),
    );
    let [lag, missing, troubled]: [Family<Labels, Gauge>; 3] = Default::default();
    for indexer in service.overview().await? {
        // A URL has no quote or backslash, which the encoder would not escape.
        let labels = vec![("indexer", indexer.announce.unwrap_or(indexer.url))];
        lag.get_or_create(&labels).set(indexer.lag as i64);
        missing.get_or_create(&labels).set(indexer.missing as i64);
        troubled.get_or_create(&labels).set(indexer.error.is_some().into());
    }
    registry.register("indexer_lag", "Advertisements that the indexer has not reached", lag);
    registry.register("indexer_missing", "Indexes that it was asked for and lacks", missing);
    registry.register("indexer_troubled", "1 if /status has an error for it", troubled);
    let mut text = String::new();
    // Writing to a string cannot fail.
    _ = encode(&mut text, &registry);
    Ok((
        [
            NO_STORE,
            (header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8"),
        ],
        text,
    )
        .into_response())
}
