//! What `/ipfs` answers for a published block that cannot be read.

use std::{
    fs,
    sync::{Arc, Mutex},
};

use axum::{Router, http::StatusCode, routing::get};
use ipld_core::{ipld, ipld::Ipld};
use waymark_block::{Block, Digest, codec};
use waymark_dag::{IndexBuilder, Slice};

use crate::harness::{Server, add, agent, assert_fails, eventually, http, serve};

const TEXT: &str = "sound";
/// An origin that hangs outlasts every test, so only the gateway's own patience can end the wait.
const PATIENT: [&str; 4] = ["--fetch-allow", "127.0.0.1", "--fetch-timeout", "3600"];

#[derive(Clone, Copy)]
enum Mood {
    Sound,
    Lying,
    Failing,
    Hanging,
}

async fn origin() -> (String, Arc<Mutex<Mood>>) {
    let mood = Arc::new(Mutex::new(Mood::Sound));
    let shared = Arc::clone(&mood);
    let answer = async move || {
        let mood = *shared.lock().unwrap();
        match mood {
            Mood::Sound => (StatusCode::OK, TEXT),
            Mood::Lying => (StatusCode::OK, "s0und"),
            Mood::Failing => (StatusCode::SERVICE_UNAVAILABLE, ""),
            Mood::Hanging => std::future::pending().await,
        }
    };
    (serve(Router::new().route("/", get(answer))).await, mood)
}

/// Publishes [`TEXT`] in a new space, as a blob that lives at `urls`.
async fn publish_at(server: &Server, urls: &[&str]) {
    let client = server.client().await;
    let agent = agent();
    let digest = Digest::sha256(TEXT.as_bytes());
    let length = TEXT.len() as u64;
    let claim = agent
        .capability("assert/location")
        .with("content", digest.as_bytes())
        .with("location", urls.iter().map(|url| Ipld::from(*url)).collect::<Vec<_>>())
        .with("range", ipld!({"offset": 0, "length": length}));
    client.invoke(&agent, claim).await.unwrap();
    let mut index = IndexBuilder::default();
    index.add(digest.clone(), [Slice { digest: digest.clone(), offset: 0, length }]);
    let archive = index.encode(digest.to_cid(codec::RAW).unwrap()).unwrap();
    client.add_index(&agent, &client.add_bytes(&agent, archive).await.unwrap()).await.unwrap();
}

fn path(query: &str) -> String {
    format!("/ipfs/{}?{query}", Block::new(codec::RAW, TEXT).cid())
}

async fn assert_every_form_is(server: &Server, status: u16) {
    let forms = ["format=raw", "format=car", ""].map(async |query| {
        let response = server.get(&path(query)).await;
        assert_eq!(response.status(), status, "{query}");
        assert_eq!(response.headers()["cache-control"], "no-store");
        assert_eq!(response.headers().contains_key("retry-after"), status == 503);
    });
    futures_util::future::join_all(forms).await;
}

async fn assert_served(server: &Server) {
    assert_eq!(server.get(&path("format=raw")).await.text().await.unwrap(), TEXT);
}

#[tokio::test]
async fn a_damaged_or_lost_blob_is_a_404_until_it_is_stored_again() {
    let server = Server::start(&[]);
    let holder = agent();
    add(&server.client().await, &holder, TEXT).await.unwrap();
    let file = server.blob_file(TEXT);
    for damaged in ["s0und", "so"] {
        fs::write(&file, damaged).unwrap();
        assert_every_form_is(&server, 404).await;
    }
    fs::remove_file(&file).unwrap();
    assert_every_form_is(&server, 404).await;

    add(&server.client().await, &holder, TEXT).await.unwrap();
    assert_served(&server).await;
}

#[tokio::test]
async fn a_blob_store_that_is_gone_is_a_503() {
    let server = Server::start(&[]);
    add(&server.client().await, &agent(), TEXT).await.unwrap();
    fs::rename(server.path("data/blobs"), server.path("unmounted")).unwrap();
    assert_every_form_is(&server, 503).await;
}

#[tokio::test]
async fn a_file_whose_first_part_is_lost_is_a_404_and_not_a_cut_200() {
    let server = Server::start(&[]);
    fs::write(server.path("film.mp4"), [vec![1; 1 << 20], vec![2; 9]].concat()).unwrap();
    let published = server.cli_json(&["publish", "film.mp4", "--wrap"]);
    let shard: waymark_block::Link = published["shards"][0].as_str().unwrap().parse().unwrap();
    let name = hex::encode(shard.digest.as_bytes());
    let file = server.path("data/blobs").join(&name[name.len() - 2..]).join(name);
    let mut bytes = fs::read(&file).unwrap();
    bytes[1 << 19] ^= 1;
    fs::write(&file, bytes).unwrap();

    let film = format!("/ipfs/{}/film.mp4", published["root"].as_str().unwrap());
    assert_eq!(server.get(&film).await.status(), 404);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_origin_that_lies_fails_or_hangs_is_a_404_until_it_returns() {
    let server = Server::start(&PATIENT);
    let (url, mood) = origin().await;
    publish_at(&server, &[&url]).await;
    for broken in [Mood::Lying, Mood::Failing, Mood::Hanging] {
        *mood.lock().unwrap() = broken;
        assert_every_form_is(&server, 404).await;
    }
    *mood.lock().unwrap() = Mood::Sound;
    assert_served(&server).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_origin_that_hangs_does_not_hide_its_mirror() {
    let server = Server::start(&PATIENT);
    let (first, mood) = origin().await;
    let (mirror, _) = origin().await;
    publish_at(&server, &[&first, &mirror]).await;
    *mood.lock().unwrap() = Mood::Hanging;
    assert_served(&server).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn only_if_cached_is_refused_until_a_copy_is_held_here() {
    let server = Server::start(&PATIENT);
    let (url, _) = origin().await;
    publish_at(&server, &[&url]).await;
    let probe = async || {
        let request = http().head(format!("{}{}", server.url, path("format=raw")));
        request.header("cache-control", "max-age=0, only-if-cached").send().await.unwrap().status()
    };
    assert_eq!(probe().await, 412);
    add(&server.client().await, &agent(), TEXT).await.unwrap();
    assert_eq!(probe().await, 200);
}

#[tokio::test]
async fn doctor_and_get_name_a_dead_origin_beside_content_that_is_sound() {
    let server = Server::start(&PATIENT);
    let (url, mood) = origin().await;
    publish_at(&server, &[&url]).await;
    add(&server.client().await, &agent(), "newer, and held here").await.unwrap();
    *mood.lock().unwrap() = Mood::Lying;

    let cid = Block::new(codec::RAW, TEXT).cid().to_string();
    let failed = server.cli(&["get", &cid]);
    assert_fails(&failed, "is published here, but");
    assert_eq!(failed.status.code(), Some(5));

    eventually(|| {
        String::from_utf8_lossy(&server.cli(&["doctor"]).stdout).contains("PROBLEM  sources")
    })
    .await;
}
