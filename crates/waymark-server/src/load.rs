//! Counts requests, turns writes away under overload, and reports both.

use std::{sync::Arc, time::Instant};

use axum::{
    Extension,
    extract::{Request, State},
    http::{StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use prometheus_client::{
    encoding::text::encode,
    metrics::{
        counter::Counter,
        family::Family,
        gauge::{ConstGauge, Gauge},
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};
use tokio::sync::Semaphore;
use waymark_service::Service;

use crate::reply::{NO_STORE, Problem, Reply};

type Labels = Vec<(&'static str, String)>;

#[derive(Clone)]
pub(crate) struct Load {
    write_slots: Arc<Semaphore>,
    responses: Family<Labels, Counter>,
    seconds: Family<Labels, Histogram, fn() -> Histogram>,
}

impl Load {
    pub(crate) fn new(service: &Service) -> Self {
        Self {
            write_slots: Arc::new(Semaphore::new(
                service.config().limits.concurrent_writes.clamp(1, Semaphore::MAX_PERMITS),
            )),
            responses: Family::default(),
            seconds: Family::new_with_constructor(|| {
                Histogram::new(exponential_buckets(0.001, 4.0, 9))
            }),
        }
    }
}

/// Reads are never turned away: an indexer must always be able to follow the chain.
pub(crate) async fn measure(State(load): State<Load>, request: Request, next: Next) -> Response {
    let (started, is_write) = (Instant::now(), !request.method().is_safe());
    let response = match is_write.then(|| load.write_slots.try_acquire()).transpose() {
        Ok(_slot) => next.run(request).await,
        Err(_) => Problem::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "Overloaded",
            "the service is at its limit max-concurrent-writes; try again",
        )
        .into_response(),
    };
    let kind = ("kind", if is_write { "write" } else { "read" }.to_owned());
    load.seconds.get_or_create(&vec![kind.clone()]).observe(started.elapsed().as_secs_f64());
    load.responses
        .get_or_create(&vec![kind, ("status", response.status().as_str().to_owned())])
        .inc();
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
