//! A service on the fake clock, which watches an indexer that says what the test tells it to.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use axum::{
    Json, Router,
    extract::{Path, State},
    http::{HeaderMap, StatusCode, header},
    routing::get,
};
use base64::{Engine, engine::general_purpose::STANDARD};
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};
use tokio::net::TcpListener;
use waymark_block::Cid;
use waymark_store::{Change, Head, IndexRecord, tend_chain};

use crate::{
    Config, Indexer, Overview, Stage, Status,
    indexers::{Indexers, prods::Prod, tracker::Tracker},
    testing::{Rig, space},
};

pub(super) const PATIENCE: i64 = 100;
pub(super) const HOUR: i64 = 60 * 60;

type Shared = Arc<Mutex<Script>>;

#[derive(Default)]
pub(super) struct Script {
    pub(super) provider: Value,
    /// The `Age` of that answer.
    pub(super) provider_age: Option<u32>,
    /// Its answer for our publisher, if it has `/sync/status`.
    pub(super) runs: Option<Value>,
    pub(super) finished: HashSet<String>,
    /// Those under which it names us, for any multihash.
    pub(super) contexts: HashSet<Vec<u8>>,
    /// The multihashes for which a cache has kept a miss, each with its `Age`.
    pub(super) cached_misses: HashMap<String, u32>,
    pub(super) look_ups: Vec<String>,
    peer_id: String,
}

pub(super) struct Scene {
    pub(super) rig: Rig,
    /// The one index that is published at the start.
    pub(super) index: IndexRecord,
    pub(super) indexers: Arc<Indexers>,
    tracker: Tracker,
    script: Shared,
}

impl Scene {
    pub(super) async fn new() -> Self {
        Self::configured(|_| {}).await
    }

    /// The indexer has `/sync/status`.
    pub(super) async fn precise() -> Self {
        let scene = Self::new().await;
        scene.script().runs = Some(json!({}));
        scene
    }

    pub(super) async fn configured(configure: impl FnOnce(&mut Config)) -> Self {
        Self::start(|routes| routes, configure).await
    }

    /// `extend` adds to the indexer's routes.
    pub(super) async fn with(extend: impl FnOnce(Router) -> Router) -> Self {
        Self::start(extend, |_| {}).await
    }

    async fn start(
        extend: impl FnOnce(Router) -> Router,
        configure: impl FnOnce(&mut Config),
    ) -> Self {
        let script = Shared::default();
        let routes = Router::new()
            .route("/providers/{peer}", get(provider))
            .route("/multihash/{digest}", get(find))
            .route("/sync/status/{peer}", get(runs))
            .route("/sync/status/ad/{cid}", get(is_indexed))
            .with_state(Arc::clone(&script));
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap()).parse().unwrap();
        tokio::spawn(axum::serve(listener, extend(routes)).into_future());

        let rig = Rig::new(|config| {
            config.indexers = vec![Indexer::announced_at(&url)];
            config.patience = Duration::from_secs(PATIENCE as u64);
            configure(config);
        })
        .await;
        script.lock().unwrap().peer_id = rig.basis.identity.publisher().peer_id().to_string();
        let indexers = Arc::new(Indexers::open(&rig.basis).await.unwrap());
        let tracker = Tracker::new(&indexers, &indexers.tracked[0]).unwrap();
        let index = rig.publish(&space(1), "", "hello").await;
        Self { rig, index, indexers, tracker, script }
    }

    pub(super) fn script(&self) -> MutexGuard<'_, Script> {
        self.script.lock().unwrap()
    }

    /// Starts the service's part again, with only what the catalog has.
    pub(super) async fn restart(&mut self) {
        self.indexers = Arc::new(Indexers::open(&self.rig.basis).await.unwrap());
        self.tracker = Tracker::new(&self.indexers, &self.indexers.tracked[0]).unwrap();
    }

    pub(super) async fn head(&self) -> Head {
        self.rig.basis.catalog.head().await.unwrap().unwrap()
    }

    /// Publishes `count` more indexes, and returns them in the chain's order.
    pub(super) async fn publish(&self, count: usize) -> Vec<IndexRecord> {
        let batch = self.head().await.length;
        let space = space(1);
        let publish =
            async |number| self.rig.publish(&space, "", &format!("{batch} {number}")).await;
        let publishing = stream::iter(0..count).map(publish).buffer_unordered(64);
        let mut indexes: Vec<IndexRecord> = publishing.collect().await;
        indexes.sort_by_key(|index| index.sequence);
        indexes
    }

    /// Appends `count` advertisements of nothing, and returns the last.
    pub(super) async fn pad(&self, count: usize) -> Cid {
        let publisher = Arc::clone(self.rig.basis.identity.publisher());
        let changes = vec![Change::Nudge { publisher, now: self.rig.now() }; count];
        self.rig.basis.catalog.note(changes).await.unwrap();
        self.head().await.cid
    }

    /// Seals packs, replaces them and compacts, as far as the ration allows.
    pub(super) async fn tend(&self) {
        let basis = &self.rig.basis;
        let publisher = basis.identity.publisher();
        while tend_chain(&*basis.catalog, publisher, self.rig.now(), 600).await.unwrap() {}
    }

    pub(super) async fn current(&self, index: &IndexRecord) -> IndexRecord {
        self.indexers.index(&index.digest).await.unwrap().unwrap()
    }

    /// The indexer accepts an announcement of the head.
    pub(super) async fn announce(&self) {
        let length = self.head().await.length;
        self.indexers.tracked[0].knowledge().note_announced(length, self.rig.now());
    }

    pub(super) async fn serve(&self, block: Cid) {
        let block = self.rig.basis.catalog.chain_block(block).await.unwrap();
        self.indexers.note_served(&block.unwrap());
    }

    /// The indexer names `advertisement` as its last, without having finished it.
    pub(super) fn begin(&self, advertisement: Cid) {
        self.script().provider = json!({"LastAdvertisement": {"/": advertisement.to_string()}});
    }

    /// The indexer finishes the chain up to `advertisement`.
    pub(super) fn finish(&self, advertisement: Cid) {
        self.begin(advertisement);
        let mut script = self.script();
        script.finished.insert(advertisement.to_string());
        if let Some(runs) = &mut script.runs {
            *runs = json!({"ProcessingHistory": [{"CurrentAd": advertisement.to_string()}]});
        }
    }

    pub(super) async fn finish_all(&self) {
        self.finish(self.head().await.cid);
    }

    /// The indexer reads the first index's advertisement and its entries.
    pub(super) async fn fetch(&self) {
        self.serve(self.index.last_chunk).await;
        self.finish(self.index.advertisement);
    }

    /// The indexer starts to name us for `index`.
    pub(super) fn store(&self, index: &IndexRecord) {
        self.script().contexts.insert(index.context());
    }

    /// Takes a turn `seconds` later. Returns how many look-ups it made.
    pub(super) async fn turn_after(&mut self, seconds: i64) -> usize {
        self.rig.advance(seconds);
        let before = self.script().look_ups.len();
        self.tracker.take_turn().await;
        self.script().look_ups.len() - before
    }

    /// Takes the turn that sees the indexer move, and the one that looks up. Returns the look-ups.
    pub(super) async fn settle(&mut self) -> usize {
        self.turn_after(0).await + self.turn_after(2).await
    }

    /// Takes a turn every `step` for `seconds`, and announces as the announcer would. Returns each
    /// prod with its time from the start.
    pub(super) async fn prods_during(&mut self, seconds: i64, step: i64) -> Vec<(i64, Prod)> {
        let mut prods = Vec::new();
        for turn in 1..=seconds / step {
            let due = self.indexers.announcements_due();
            let length = self.head().await.length;
            self.turn_after(step).await;
            if due.has_changed().unwrap() {
                let has_grown = self.head().await.length > length;
                prods.push((turn * step, if has_grown { Prod::Nudge } else { Prod::Remind }));
                self.announce().await;
            }
        }
        prods
    }

    pub(super) async fn report(&self, index: &IndexRecord) -> Status {
        self.indexers.status(&index.digest).await.unwrap().unwrap()
    }

    pub(super) async fn status_of(&self, index: &IndexRecord) -> (Stage, Option<&'static str>) {
        let mut status = self.report(index).await;
        (status.state, status.indexers.remove(0).error.map(|trouble| trouble.name))
    }

    pub(super) async fn status(&self) -> (Stage, Option<&'static str>) {
        self.status_of(&self.index).await
    }

    pub(super) async fn overview(&self) -> Overview {
        self.indexers.overview().await.unwrap().remove(0)
    }

    pub(super) async fn trouble(&self) -> Option<&'static str> {
        self.overview().await.error.map(|trouble| trouble.name)
    }
}

async fn provider(State(script): State<Shared>) -> (HeaderMap, Json<Value>) {
    let script = script.lock().unwrap();
    (aged(script.provider_age), Json(script.provider.clone()))
}

async fn find(
    State(script): State<Shared>,
    Path(digest): Path<String>,
) -> (HeaderMap, Json<Value>) {
    let mut script = script.lock().unwrap();
    script.look_ups.push(digest.clone());
    if let Some(&age) = script.cached_misses.get(&digest) {
        return (aged(Some(age)), Json(Value::Null));
    }
    let record = |context| json!({"Provider": {"ID": script.peer_id}, "ContextID": STANDARD.encode(context)});
    let records = Vec::from_iter(script.contexts.iter().map(record));
    (aged(None), Json(json!({"MultihashResults": [{"ProviderResults": records}]})))
}

async fn runs(State(script): State<Shared>) -> Result<Json<Value>, StatusCode> {
    script.lock().unwrap().runs.clone().map(Json).ok_or(StatusCode::NOT_FOUND)
}

async fn is_indexed(
    State(script): State<Shared>,
    Path(cid): Path<String>,
) -> Result<Json<Value>, StatusCode> {
    let script = script.lock().unwrap();
    match script.runs {
        Some(_) => Ok(Json(json!({"Indexed": script.finished.contains(&cid)}))),
        None => Err(StatusCode::NOT_FOUND),
    }
}

fn aged(age: Option<u32>) -> HeaderMap {
    HeaderMap::from_iter(age.map(|age| (header::AGE, age.into())))
}
