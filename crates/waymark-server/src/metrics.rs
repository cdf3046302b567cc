//! `/metrics`, for Prometheus.

use std::time::Duration;

use axum::{
    Extension,
    extract::State,
    http::{StatusCode, header},
    response::IntoResponse,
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
use waymark_service::{Fault, Service};

use crate::reply::{NO_STORE, Reply};

type Labels = Vec<(&'static str, String)>;
type Kind = (&'static str, &'static str);

#[derive(Debug, Clone, PartialEq, Eq, Hash, EncodeLabelSet)]
struct Answered {
    kind: &'static str,
    status: u16,
}

/// The answers given so far, and the connections.
#[derive(Clone)]
pub(crate) struct Traffic {
    pub(crate) connections: Gauge,
    pub(crate) connection_limit: u64,
    responses: Family<Answered, Counter>,
    seconds: Family<[Kind; 1], Histogram, fn() -> Histogram>,
}

impl Traffic {
    pub(crate) fn new(connection_limit: u64) -> Self {
        let histogram = || Histogram::new(exponential_buckets(0.001, 4.0, 9));
        Self {
            connections: Gauge::default(),
            connection_limit,
            responses: Family::default(),
            seconds: Family::new_with_constructor(histogram),
        }
    }

    pub(crate) fn count(&self, kind: &'static str, status: StatusCode, taken: Duration) {
        self.seconds.get_or_create(&[("kind", kind)]).observe(taken.as_secs_f64());
        self.responses.get_or_create(&Answered { kind, status: status.as_u16() }).inc();
    }
}

pub(crate) async fn report(
    State(service): State<Service>,
    Extension(traffic): Extension<Traffic>,
) -> Reply {
    let mut registry = Registry::with_prefix("waymark");
    registry.register("http_responses", "Answers given", traffic.responses);
    registry.register("http_response_seconds", "Time until an answer starts", traffic.seconds);
    registry.register("connections", "Open connections", traffic.connections);
    let limit = ConstGauge::new(traffic.connection_limit as i64);
    registry.register("connections_limit", "How many may be open", limit);
    registry.register(
        "advertisements",
        "The length of the chain",
        ConstGauge::new(service.chain_length().await? as i64),
    );
    registry.register(
        "indexes_waiting",
        "Indexes that wait for a pack",
        ConstGauge::new(service.waiting_count().await? as i64),
    );
    registry.register(
        "entities",
        "Entities held",
        ConstGauge::new(service.entity_count().await? as i64),
    );
    let sources = service.sources().await?;
    for (name, help, count) in [
        ("blobs_damaged", "Held blobs that are lost or have changed", sources.damaged),
        ("shards_dead", "Shards that none of their origins gives", sources.dead),
        ("indexes_suspended", "Indexes withdrawn until their sources return", sources.suspended),
    ] {
        registry.register(name, help, ConstGauge::new(count as i64));
    }
    register_upkeep(&mut registry, &service).await?;
    let refusals: Family<[Kind; 1], Counter> = Family::default();
    for (name, count) in service.refusals() {
        refusals.get_or_create(&[("name", name)]).inc_by(count);
    }
    registry.register("refusals", "Refusals given, in receipts and as HTTP errors", refusals);
    let [lag, missing, troubled]: [Family<Labels, Gauge>; 3] = Default::default();
    for indexer in service.overview().await? {
        // A URL has no quote or backslash, which the encoder would not escape.
        let labels = vec![("indexer", indexer.announce.unwrap_or(indexer.url))];
        lag.get_or_create(&labels).set(indexer.lag as i64);
        missing.get_or_create(&labels).set(indexer.missing as i64);
        troubled.get_or_create(&labels).set(indexer.error.is_some().into());
    }
    registry.register("indexer_lag", "Advertisements that the indexer has not reached", lag);
    registry.register("indexer_missing", "Advertisements that it finished to no effect", missing);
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

async fn register_upkeep(registry: &mut Registry, service: &Service) -> Result<(), Fault> {
    let mut gauge = |name: &str, help: &str, value: u64| {
        registry.register(name, help, ConstGauge::new(value as i64));
    };
    gauge("held_bytes", "What all spaces hold", service.held_bytes().await?);
    gauge("proofs_waiting", "Adds that wait for a proof slot", service.proofs_waiting() as u64);
    gauge(
        "denylists_faulty",
        "Denylists that are not wholly in force",
        service.faulty_denylists() as u64,
    );
    let deletions = service.deletions().await?;
    gauge("deletion_backlog", "Removed blobs whose bytes are still stored", deletions.backlog);
    gauge("deletions_failing", "Those that this node has failed to delete", deletions.failing);
    let sweep = service.last_sweep();
    gauge("blobs_quarantined", "Blobs in quarantine at the last sweep", sweep.quarantined);
    gauge(
        "sweep_stopped",
        "1 if the last sweep found too many orphans",
        sweep.stopped.is_some().into(),
    );
    // A disk that fails must not take the other figures with it.
    if let Ok(Some(room)) = service.upload_room() {
        gauge("upload_room_bytes", "What uploads may still take of the disk", room);
    }
    if let Ok(Some(disk)) = service.disk_space() {
        gauge("disk_size_bytes", "The size of the disk that the blobs are on", disk.total);
        gauge("disk_free_bytes", "What is free of it", disk.free);
    }
    Ok(())
}
