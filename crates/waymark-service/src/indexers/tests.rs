use std::{sync::Mutex, time::Duration};

use axum::{
    Json, Router,
    extract::State,
    http::StatusCode,
    routing::{get, put},
};
use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::{Value, json};
use tokio::{net::TcpListener, sync::mpsc};
use waymark_store::IndexRecord;

use super::*;
use crate::{
    Indexer,
    testing::{Rig, space},
    timestamp,
};

const PATIENCE: i64 = 100;

/// What the test's indexer answers, and how often it was asked for a multihash.
#[derive(Default)]
struct Script {
    provider: Value,
    records: Value,
    look_ups: usize,
}

/// A service that has published one index, and watches one indexer.
struct Scene {
    rig: Rig,
    index: IndexRecord,
    indexers: Arc<Indexers>,
    tracker: Tracker,
    script: Arc<Mutex<Script>>,
}

impl Scene {
    async fn new(routes: Router<Arc<Mutex<Script>>>) -> Self {
        let provider = async |State(script): State<Arc<Mutex<Script>>>| {
            Json(script.lock().unwrap().provider.clone())
        };
        let find = async |State(script): State<Arc<Mutex<Script>>>| {
            let mut script = script.lock().unwrap();
            script.look_ups += 1;
            Json(json!({"MultihashResults": [{"ProviderResults": script.records}]}))
        };
        let script = Arc::default();
        let routes = routes
            .route("/providers/{peer}", get(provider))
            .route("/multihash/{digest}", get(find))
            .with_state(Arc::clone(&script));
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap()).parse().unwrap();
        tokio::spawn(axum::serve(listener, routes).into_future());

        let rig = Rig::new(|config| {
            config.indexers = vec![Indexer::announced_at(&url)];
            config.patience = Duration::from_secs(PATIENCE as u64);
        })
        .await;
        let indexers = Arc::new(Indexers::open(&rig.basis).await.unwrap());
        let tracker = Tracker::new(&indexers, &indexers.tracked[0]).unwrap();
        let index = rig.publish(&space(1), "", "hello").await;
        Self { rig, index, indexers, tracker, script }
    }

    /// The indexer reads the advertisement and its entries.
    async fn fetch(&self) {
        let chunk = self.rig.basis.catalog.chain_block(self.index.last_chunk).await.unwrap();
        self.indexers.note_served(&chunk.unwrap());
        let last = json!({"/": self.index.advertisement.to_string()});
        self.script.lock().unwrap().provider = json!({"LastAdvertisement": last});
    }

    /// The indexer starts to name us for the index.
    fn store(&self) {
        self.script.lock().unwrap().records = json!([{
            "Provider": {"ID": self.rig.basis.identity.publisher().peer_id().to_string()},
            "ContextID": STANDARD.encode(self.index.digest.as_bytes()),
        }]);
    }

    /// Takes a turn `seconds` later. Returns whether anything was looked up in it.
    async fn looks_up_after(&mut self, seconds: i64) -> bool {
        self.rig.advance(seconds);
        self.tracker.take_turn().await;
        std::mem::take(&mut self.script.lock().unwrap().look_ups) > 0
    }

    async fn status(&self) -> (Stage, Option<&'static str>) {
        let mut status = self.indexers.status(&self.index.digest).await.unwrap().unwrap();
        (status.state, status.indexers.remove(0).error.map(|trouble| trouble.name))
    }
}

#[tokio::test]
async fn nothing_is_looked_up_until_its_entries_were_fetched_and_have_settled() {
    let mut scene = Scene::new(Router::new()).await;
    scene.store();
    assert!(!scene.looks_up_after(10).await);
    assert_eq!(scene.status().await, (Stage::Advertised, None));

    scene.fetch().await;
    assert!(!scene.looks_up_after(1).await);
    assert_eq!(scene.status().await, (Stage::Fetched, None));
    assert!(scene.looks_up_after(1).await);

    // Another node, or the next run, knows it too.
    let reopened = Indexers::open(&scene.rig.basis).await.unwrap();
    let status = reopened.status_of(&scene.index).await.unwrap();
    assert_eq!(status.indexers[0].fetched, Some(timestamp(Clock::FAKE_START + 10)));
    assert_eq!(status.indexers[0].confirmed, Some(timestamp(Clock::FAKE_START + 12)));
    assert_eq!(reopened.overview().await.unwrap()[0].lag, 0);
}

#[tokio::test]
async fn a_miss_is_retried_ever_later_and_blamed_the_third_time() {
    let mut scene = Scene::new(Router::new()).await;
    scene.fetch().await;
    for (wait, blame) in [(2, None), (2, None), (4, Some("NotIndexed")), (8, Some("NotIndexed"))] {
        assert!(!scene.looks_up_after(wait - 1).await);
        assert!(scene.looks_up_after(1).await);
        assert_eq!(scene.status().await, (Stage::Fetched, blame));
    }
    scene.store();
    assert!(scene.looks_up_after(16).await);
    assert_eq!(scene.status().await, (Stage::Confirmed, None));
}

#[tokio::test]
async fn an_indexer_is_stalled_once_patience_runs_out() {
    let scene = Scene::new(Router::new()).await;
    scene.rig.advance(PATIENCE - 1);
    assert_eq!(scene.status().await, (Stage::Advertised, None));
    scene.rig.advance(1);
    assert_eq!(scene.status().await, (Stage::Advertised, Some("Stalled")));
}

#[tokio::test]
async fn an_idle_indexer_is_reminded_after_a_fifth_of_the_patience() {
    let mut scene = Scene::new(Router::new()).await;
    let due = scene.indexers.announcements_due();
    scene.looks_up_after(PATIENCE / 5 - 1).await;
    assert!(!due.has_changed().unwrap());
    scene.looks_up_after(1).await;
    assert!(due.has_changed().unwrap());
}

#[tokio::test]
async fn an_audit_finds_what_the_indexer_has_lost() {
    let mut scene = Scene::new(Router::new()).await;
    scene.fetch().await;
    scene.store();
    assert!(scene.looks_up_after(2).await);

    scene.script.lock().unwrap().records = json!([]);
    assert!(!scene.looks_up_after(PATIENCE - 3).await);
    assert_eq!(scene.status().await, (Stage::Confirmed, None));
    assert!(scene.looks_up_after(1).await);
    assert_eq!(scene.status().await, (Stage::Fetched, Some("Forgotten")));
}

#[tokio::test]
async fn a_failed_announcement_shows_until_a_retry_is_accepted() {
    // Each announcement waits for the test to choose its answer.
    let (arrivals, mut arrived) = mpsc::unbounded_channel();
    let announce = move || {
        let (answer, answered) = tokio::sync::oneshot::channel::<StatusCode>();
        arrivals.send(answer).unwrap();
        async { answered.await.unwrap() }
    };
    let scene = Scene::new(Router::new().route("/announce", put(announce))).await;
    let tracked = &scene.indexers.tracked[0];
    let url = tracked.indexer.announce_url().unwrap();
    let mut activity = scene.indexers.activity.subscribe();
    tokio::spawn(Announcer::new(&scene.indexers, tracked, url).unwrap().run());

    arrived.recv().await.unwrap().send(StatusCode::BAD_GATEWAY).unwrap();
    let retry = arrived.recv().await.unwrap();
    assert_eq!(scene.status().await, (Stage::Advertised, Some("AnnounceFailed")));

    retry.send(StatusCode::NO_CONTENT).unwrap();
    activity.changed().await.unwrap();
    assert_eq!(scene.status().await, (Stage::Announced, None));
}
