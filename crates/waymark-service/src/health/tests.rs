//! The scrub, the watch and suspensions, on the fake clock. Origins are servers on loopback.

use std::{
    fs,
    path::PathBuf,
    sync::atomic::{AtomicU16, Ordering::SeqCst},
};

use axum::{Router, http::StatusCode};
use bytes::Bytes;
use futures_util::TryStreamExt;
use tokio::{net::TcpListener, task::JoinHandle};
use waymark_fetch::AddressRule;
use waymark_store::{IndexRecord, RemoteBlob, Source, Symptom, tend_chain};

use super::*;
use crate::{
    Config, Indexer, Stage,
    admission::Gate,
    indexers::Indexers,
    reading::Reading,
    testing::{Rig, shard_and_index, space},
};

const GRACE: i64 = 3600;

struct Scene {
    rig: Rig,
    health: Arc<Health>,
    reading: Reading,
    indexers: Arc<Indexers>,
    watch: Watch,
}

/// Answers every request with one body. With the status 0 it hangs up instead.
struct Server {
    url: String,
    status: Arc<AtomicU16>,
    body: Arc<Mutex<Bytes>>,
    task: JoinHandle<std::io::Result<()>>,
}

impl Server {
    async fn start(body: impl Into<Bytes>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/shard", listener.local_addr().unwrap());
        let status = Arc::new(AtomicU16::new(200));
        let body = Arc::new(Mutex::new(body.into()));
        let shared = (Arc::clone(&status), Arc::clone(&body));
        let answer = move || {
            let status = StatusCode::from_u16(shared.0.load(SeqCst));
            let body = shared.1.lock().unwrap().clone();
            // Unwinding drops the connection, and says nothing in the test's output.
            async move { (status.unwrap_or_else(|_| std::panic::resume_unwind(Box::new(()))), body) }
        };
        let task =
            tokio::spawn(axum::serve(listener, Router::new().fallback(answer)).into_future());
        Self { url, status, body, task }
    }

    fn answer(&self, status: u16) {
        self.status.store(status, SeqCst);
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Scene {
    async fn new(configure: impl FnOnce(&mut Config)) -> Self {
        let rig = Rig::new(|config| {
            config.fetch.addresses = AddressRule(vec!["127.0.0.0/8".parse().unwrap()]);
            configure(config);
        });
        Self::on(rig.await).await
    }

    /// With nothing remembered but what the stores have, as after a restart or on another node.
    async fn on(rig: Rig) -> Self {
        let basis = &rig.basis;
        let remote = Arc::new(Remote::new(basis, &Arc::new(Gate::new(basis))).unwrap());
        let health = Arc::new(Health::new(basis, &remote));
        let indexers = Arc::new(Indexers::open(basis).await.unwrap());
        let reading = Reading::new(basis, &remote, &health);
        let watch = Watch::new(&basis.config, &health, &indexers);
        Self { rig, health, reading, indexers, watch }
    }

    /// Publishes `text` in space 1, from a shard that only `origin` has.
    async fn publish_at(&self, origin: &Server, text: &str) -> IndexRecord {
        let (shard, _) = shard_and_index("far", text);
        *origin.body.lock().unwrap() = shard.clone();
        self.rig.publish_from(&space(1), "far", text, Some(remote(1, &shard, origin))).await
    }

    async fn round_after(&mut self, seconds: i64) {
        self.rig.advance(seconds);
        self.watch.round().await.unwrap();
    }

    async fn is_suspended(&self, index: &IndexRecord) -> bool {
        let mut found = self.health.catalog.indexes_of(&index.digest, 0).await.unwrap();
        found.remove(0).suspension.is_some()
    }

    async fn symptom(&self, shard: &str) -> Option<Symptom> {
        Some(self.health.catalog.ailment(&named(shard)).await.unwrap()?.symptom)
    }

    async fn chain_length(&self) -> u64 {
        self.health.catalog.head().await.unwrap().unwrap().length
    }

    fn lose(&self, shard: &str) {
        fs::remove_file(self.file(shard)).unwrap();
    }

    fn file(&self, shard: &str) -> PathBuf {
        let name: String =
            named(shard).as_bytes().iter().map(|byte| format!("{byte:02x}")).collect();
        self.rig.folder.path().join("blobs").join(&name[name.len() - 2..]).join(name)
    }
}

fn named(text: &str) -> Digest {
    Digest::sha256(text.as_bytes())
}

fn remote(holder: u8, shard: &[u8], origin: &Server) -> RemoteBlob {
    let sources = vec![Source { url: origin.url.clone(), offset: 0, length: None, node: None }];
    let size = shard.len() as u64;
    RemoteBlob { digest: Digest::sha256(shard), space: space(holder), size, sources }
}

#[tokio::test]
async fn a_lost_blob_is_withdrawn_after_its_grace_and_comes_back_with_its_file() {
    let mut scene = Scene::new(|_| {}).await;
    let index = scene.rig.publish(&space(1), "a", "hello").await;
    scene.lose("ahello");
    scene.round_after(0).await;
    assert_eq!(scene.symptom("ahello").await, Some(Symptom::Lost));

    // The grace time runs on through a restart.
    scene.round_after(GRACE - 1).await;
    assert!(!scene.is_suspended(&index).await);
    let mut scene = Scene::on(scene.rig).await;
    scene.round_after(1).await;
    let status = scene.indexers.status(&named("hello")).await.unwrap().unwrap();
    assert_eq!((status.state, status.sources[0].name), (Stage::Removed, "BlobLost"));
    assert_eq!(status.suspended, Some(crate::timestamp(scene.rig.now())));
    scene.round_after(GRACE).await;
    assert_eq!(scene.chain_length().await, 2);

    fs::write(scene.file("ahello"), "aHELLO").unwrap();
    scene.round_after(60).await;
    assert_eq!(scene.symptom("ahello").await, Some(Symptom::Changed));
    fs::write(scene.file("ahello"), "ahello").unwrap();
    scene.round_after(GRACE).await;
    assert_eq!(scene.symptom("ahello").await, None);
    assert!(!scene.is_suspended(&index).await);
    assert_eq!(scene.chain_length().await, 3);
}

#[tokio::test]
async fn content_stays_while_any_copy_of_it_is_good() {
    let mut scene = Scene::new(|_| {}).await;
    let first = scene.rig.publish(&space(1), "a", "hello").await;
    let second = scene.rig.publish(&space(2), "b", "hello").await;
    let mirrored = scene.rig.publish(&space(1), "c", "other").await;
    let origin = Server::start("cother").await;
    scene.rig.note(Change::Remote(remote(2, b"cother", &origin))).await;
    // An index's own blob is not needed to read its content.
    scene.rig.store_as(&second.digest, "junk".into()).await;
    scene.lose("ahello");
    scene.lose("cother");
    scene.round_after(0).await;
    scene.round_after(GRACE).await;
    assert_eq!(scene.health.sources().await.unwrap().damaged, 3);
    assert_eq!(scene.chain_length().await, 3);
    assert!(scene.reading.read_block(&named("other")).await.unwrap().is_some());

    scene.lose("bhello");
    origin.answer(404);
    scene.round_after(GRACE).await;
    scene.round_after(GRACE).await;
    for index in [&first, &second, &mirrored] {
        assert!(scene.is_suspended(index).await);
    }
    // A new copy of the block brings back every index that lists it.
    scene.rig.publish(&space(3), "d", "hello").await;
    scene.round_after(60).await;
    assert_eq!(scene.health.sources().await.unwrap().suspended, 1);
}

#[tokio::test]
async fn a_blob_store_that_is_away_has_lost_nothing() {
    let mut scene = Scene::new(|_| {}).await;
    scene.rig.publish(&space(1), "a", "hello").await;
    let folder = scene.rig.folder.path().to_owned();
    fs::rename(folder.join("blobs"), folder.join("unmounted")).unwrap();

    assert!(scene.reading.read_block(&named("hello")).await.is_err());
    assert!(Scrub::new(&scene.rig.basis.config, &scene.health).unwrap().step(1).await.is_err());
    scene.round_after(0).await;
    scene.round_after(GRACE).await;
    assert_eq!(scene.health.sources().await.unwrap().damaged, 0);
    assert_eq!(scene.chain_length().await, 1);
}

#[tokio::test]
async fn a_dead_origin_is_found_with_no_reader_and_must_last_before_it_is_relied_on() {
    let mut scene = Scene::new(|_| {}).await;
    let origin = Server::start("").await;
    let index = scene.publish_at(&origin, "hello").await;
    origin.answer(404);
    scene.round_after(0).await;
    let expected = Symptom::OriginDead(format!("{}: it answered 404", origin.url));
    assert_eq!(scene.symptom("farhello").await, Some(expected));

    // An outage within the grace time is forgotten.
    origin.answer(200);
    scene.round_after(GRACE - 1).await;
    origin.answer(404);
    scene.round_after(GRACE - 1).await;
    scene.round_after(GRACE - 1).await;
    assert_eq!(scene.chain_length().await, 1);
    scene.round_after(1).await;
    assert!(scene.is_suspended(&index).await);

    for status in [200, 200, 404].repeat(5) {
        origin.answer(status);
        scene.round_after(GRACE / 5).await;
    }
    assert_eq!(scene.chain_length().await, 2);
    origin.answer(200);
    scene.round_after(60).await;
    scene.round_after(GRACE / 4).await;
    assert!(!scene.is_suspended(&index).await);
    assert_eq!(scene.chain_length().await, 3);
}

#[tokio::test]
async fn an_origin_that_gives_other_bytes_is_dead_until_it_gives_the_right_ones() {
    let mut scene = Scene::new(|_| {}).await;
    let origin = Server::start("").await;
    let index = scene.publish_at(&origin, "hello").await;
    let serve = |body: &'static str| *origin.body.lock().unwrap() = body.into();
    serve("far");
    scene.round_after(0).await;
    assert!(scene.symptom("farhello").await.is_some());

    serve("farHELLO");
    scene.round_after(60).await;
    assert!(scene.reading.read_block(&named("hello")).await.is_err());
    while scene.health.suspects(|suspects| !suspects.is_empty()) {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    scene.round_after(GRACE).await;
    assert!(scene.is_suspended(&index).await);
    serve("farhello");
    scene.round_after(60).await;
    scene.round_after(GRACE / 4).await;
    assert!(!scene.is_suspended(&index).await);
}

#[tokio::test]
async fn a_silent_origin_is_dead_only_if_someone_else_answers() {
    let indexer = Server::start("").await;
    let watched = Indexer::announced_at(&indexer.url.parse().unwrap());
    let mut scene = Scene::new(|config| config.indexers = vec![watched]).await;
    let origin = Server::start("").await;
    let index = scene.publish_at(&origin, "hello").await;
    origin.answer(0);
    indexer.answer(0);
    scene.round_after(0).await;
    assert_eq!(scene.symptom("farhello").await, None);

    indexer.answer(404);
    scene.round_after(GRACE).await;
    assert!(scene.symptom("farhello").await.is_some());
    indexer.answer(0);
    scene.round_after(GRACE).await;
    assert!(!scene.is_suspended(&index).await);
    indexer.answer(404);
    scene.round_after(60).await;
    assert!(scene.is_suspended(&index).await);
}

#[tokio::test]
async fn origins_that_fall_silent_together_or_ask_for_patience_are_not_dead() {
    let mut scene = Scene::new(|_| {}).await;
    let one = Server::start("").await;
    let mut other = Server::start("").await;
    // Only another host is a witness, and macOS has no second loopback address.
    other.url = other.url.replace("127.0.0.1", "localhost");
    scene.publish_at(&one, "one").await;
    scene.publish_at(&other, "other").await;
    scene.round_after(0).await;
    one.answer(0);
    for (status, dead) in [(0, 0), (429, 1)] {
        other.answer(status);
        scene.round_after(GRACE).await;
        assert_eq!(scene.health.sources().await.unwrap().dead, dead);
        assert_eq!(scene.symptom("farother").await, None);
    }
}

#[tokio::test]
async fn many_indexes_leave_the_chain_and_return_at_a_bounded_rate() {
    let mut scene = Scene::new(|_| {}).await;
    let texts = Vec::from_iter((0..45).map(|number| number.to_string()));
    for text in &texts {
        scene.rig.publish(&space(1), "", text).await;
        scene.lose(text);
    }
    scene.round_after(0).await;
    scene.round_after(0).await;
    scene.rig.advance(GRACE);
    let mut scene = Scene::on(scene.rig).await;
    for (seconds, suspended) in [(0, 30), (10, 40), (10, 45)] {
        scene.round_after(seconds).await;
        assert_eq!(scene.chain_length().await, 45 + suspended);
    }
    for text in texts {
        scene.rig.hold(&space(1), text).await;
    }
    for (seconds, resumed) in [(0, 5), (20, 25), (60, 45)] {
        scene.round_after(seconds).await;
        assert_eq!(scene.chain_length().await, 90 + resumed);
    }
}

#[tokio::test]
async fn a_pack_is_replaced_once_for_all_of_its_members_that_go() {
    let mut scene = Scene::new(|config| config.advertisement_rate = Some(0.01)).await;
    scene.rig.note(Change::Ration(Some(0.01))).await;
    let mut packed = Vec::new();
    for number in 0..34 {
        packed.push(scene.rig.publish(&space(1), "", &number.to_string()).await);
    }
    let tend = async |scene: &Scene| {
        scene.rig.advance(300);
        let publisher = scene.health.identity.publisher();
        while tend_chain(&*scene.health.catalog, publisher, scene.rig.now(), 600).await.unwrap() {}
        let newest = scene.health.catalog.timeline(waymark_store::Page::first(100)).await.unwrap();
        (scene.chain_length().await, newest.len())
    };
    assert_eq!(tend(&scene).await, (31, 34));

    scene.lose("30");
    scene.lose("31");
    scene.round_after(0).await;
    scene.round_after(0).await;
    scene.round_after(GRACE).await;
    assert_eq!(tend(&scene).await, (33, 32));

    // One is removed, which the chain need not hear of, and the other is mended.
    scene.rig.remove(&space(1), &named("30")).await;
    scene.rig.hold(&space(1), "31").await;
    scene.round_after(60).await;
    assert_eq!(tend(&scene).await, (34, 33));
    assert!(!scene.is_suspended(&packed[31]).await);
    assert!(scene.health.sources().await.unwrap().troubles.is_empty());
}

#[tokio::test]
async fn the_scrub_keeps_to_its_rate_goes_on_after_a_restart_and_then_rests() {
    let scene = Scene::new(|config| config.scrub_rate = 1 << 20).await;
    let mut blobs = Vec::new();
    for number in 0..3 {
        let blob = scene.rig.hold(&space(1), vec![number; 256 << 10]).await;
        blobs.push(blob);
    }
    blobs.sort();
    let step = async || Scrub::new(&scene.rig.basis.config, &scene.health).unwrap().step(1).await;
    let spoil = async |blob| scene.rig.store_as(blob, vec![9; 256 << 10].into()).await;
    let started = tokio::time::Instant::now();
    assert!(step().await.unwrap());
    assert!(started.elapsed() >= Duration::from_millis(250));

    // The first blob has had its turn in this pass.
    spoil(&blobs[0]).await;
    spoil(&blobs[2]).await;
    while step().await.unwrap() {}
    let sources = scene.health.sources().await.unwrap();
    assert_eq!((sources.damaged, &sources.troubles[0].blob), (1, &blobs[2].to_string()));
    assert_eq!(sources.scrubbed, Some(crate::timestamp(scene.rig.now())));

    scene.rig.advance(7 * 24 * 3600 - 1);
    assert!(!step().await.unwrap());
    scene.rig.advance(1);
    assert!(step().await.unwrap());
    assert_eq!(scene.health.sources().await.unwrap().damaged, 2);
}

#[tokio::test]
async fn a_range_of_a_long_block_is_not_complete_before_the_block_is_hashed() {
    let scene = Scene::new(|_| {}).await;
    let text = "x".repeat(5 << 20);
    scene.rig.publish(&space(1), "a", &text).await;
    let read = async |range| {
        let chunks = scene.reading.read_content(&named(&text), range).await.unwrap();
        chunks.map_ok(|chunk| chunk.len()).into_stream()
    };
    let lengths: Vec<usize> = read(1..(3 << 20)).await.try_collect().await.unwrap();
    assert_eq!(lengths, [(2 << 20) - 1, 1 << 20]);

    let shard = format!("a{text}");
    fs::write(scene.file(&shard), format!("ay{}", &text[1..])).unwrap();
    assert!(read(0..10).await.try_next().await.is_err());
    assert_eq!(scene.symptom(&shard).await, Some(Symptom::Changed));
}
