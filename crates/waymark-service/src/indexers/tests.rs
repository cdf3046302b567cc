//! Confirmation and announcements. Cures and troubles have their own files.

mod recovery;
mod scene;
mod troubles;

use std::{
    collections::HashSet,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use axum::{
    Router,
    extract::Request,
    http::StatusCode,
    middleware::{Next, from_fn},
    response::IntoResponse,
    routing::put,
};
use serde_json::json;
use tokio::sync::mpsc;
use waymark_block::Digest;
use waymark_store::Change;

use self::scene::{PATIENCE, Scene};
use super::*;
use crate::{Stage, testing::space, timestamp};

fn base58(digest: &Digest) -> String {
    digest.to_string().split_off(1)
}

#[tokio::test]
async fn nothing_is_looked_up_until_its_entries_were_fetched_and_have_settled() {
    let mut scene = Scene::new().await;
    scene.store(&scene.index);
    assert_eq!(scene.turn_after(10).await, 0);
    assert_eq!(scene.status().await, (Stage::Advertised, None));

    scene.fetch().await;
    assert_eq!(scene.turn_after(1).await, 0);
    assert_eq!(scene.status().await, (Stage::Fetched, None));
    assert_eq!(scene.turn_after(1).await, 1);

    // Another node, or the next run, knows it too.
    scene.restart().await;
    let status = scene.report(&scene.index).await;
    assert_eq!(status.indexers[0].fetched, Some(timestamp(Clock::FAKE_START + 10)));
    assert_eq!(status.indexers[0].confirmed, Some(timestamp(Clock::FAKE_START + 12)));
    let overview = scene.overview().await;
    assert_eq!(overview.lag, 0);
    assert_eq!(overview.chain_requested, Some(timestamp(Clock::FAKE_START + 10)));
}

#[tokio::test]
async fn with_sync_status_an_advertisement_that_is_only_begun_is_not_looked_up() {
    let mut scene = Scene::precise().await;
    scene.serve(scene.index.last_chunk).await;
    scene.begin(scene.index.advertisement);
    assert_eq!(scene.settle().await, 0);
    assert_eq!(scene.overview().await.lag, 1);

    scene.finish_all().await;
    assert_eq!(scene.settle().await, 1);
    assert_eq!(scene.overview().await.lag, 0);
}

#[tokio::test]
async fn a_miss_is_retried_ever_later_and_blamed_the_third_time() {
    let mut scene = Scene::new().await;
    // It does not know us, so nothing is advertised again.
    scene.serve(scene.index.last_chunk).await;
    for (wait, blame) in [(2, None), (2, None), (4, Some("NotIndexed")), (8, Some("NotIndexed"))] {
        assert_eq!(scene.turn_after(wait - 1).await, 0);
        assert_eq!(scene.turn_after(1).await, 1);
        assert_eq!(scene.status().await, (Stage::Fetched, blame));
    }
    scene.store(&scene.index);
    assert_eq!(scene.turn_after(16).await, 1);
    assert_eq!(scene.status().await, (Stage::Confirmed, None));
}

#[tokio::test]
async fn an_answer_from_before_the_sync_is_unknown_and_no_miss() {
    let mut scene = Scene::precise().await;
    let digest = base58(&scene.index.samples[0]);
    scene.finish_all().await;
    scene.store(&scene.index);
    for minute in 1..=20 {
        scene.script().cached_misses.insert(digest.clone(), minute * 60);
        scene.turn_after(60).await;
        assert_eq!(scene.status().await, (Stage::Fetched, None));
    }
    assert_eq!(scene.overview().await.missing, 0);
    assert!(!scene.indexers.is_lacked(1).await.unwrap());
    assert_eq!(scene.head().await.length, 1);

    scene.script().cached_misses.clear();
    scene.turn_after(PATIENCE).await;
    assert_eq!(scene.status().await, (Stage::Confirmed, None));
}

#[tokio::test]
async fn advertisements_are_looked_up_several_at_once() {
    const TOGETHER: usize = 8;
    // No look-up is answered until all have arrived.
    let barrier = Arc::new(tokio::sync::Barrier::new(TOGETHER));
    let gather = from_fn(move |request: Request, next: Next| {
        let barrier = Arc::clone(&barrier);
        async move {
            if request.uri().path().starts_with("/multihash/") {
                barrier.wait().await;
            }
            next.run(request).await
        }
    });
    let mut scene = Scene::with(|routes| routes.layer(gather)).await;
    scene.script().runs = Some(json!({}));
    scene.publish(TOGETHER - 1).await;
    scene.finish_all().await;
    assert_eq!(scene.settle().await, TOGETHER);
}

#[tokio::test]
async fn look_ups_go_on_from_the_one_that_failed() {
    let refusals = Arc::new(AtomicUsize::new(0));
    let second = format!("/multihash/{}", base58(&Digest::sha256(b"second")));
    let refuse_once = from_fn(move |request: Request, next: Next| {
        let is_refused = request.uri().path() == second && refusals.fetch_add(1, Relaxed) == 0;
        async move {
            if is_refused {
                return StatusCode::TOO_MANY_REQUESTS.into_response();
            }
            next.run(request).await
        }
    });
    let mut scene = Scene::with(|routes| routes.layer(refuse_once)).await;
    scene.script().runs = Some(json!({}));
    let second = scene.rig.publish(&space(1), "", "second").await;
    scene.store(&scene.index);
    scene.store(&second);
    scene.finish_all().await;
    assert_eq!(scene.settle().await, 1);
    assert_eq!(scene.status_of(&second).await, (Stage::Fetched, Some("IndexerUnreachable")));
    assert_eq!(scene.turn_after(1).await, 1);
    assert_eq!(scene.status_of(&second).await, (Stage::Confirmed, None));
}

#[tokio::test]
async fn an_audit_finds_what_the_indexer_has_lost() {
    let mut scene = Scene::new().await;
    scene.fetch().await;
    scene.store(&scene.index);
    assert_eq!(scene.turn_after(2).await, 1);

    scene.script().contexts.clear();
    assert_eq!(scene.turn_after(PATIENCE - 3).await, 0);
    assert_eq!(scene.status().await, (Stage::Confirmed, None));
    assert_eq!(scene.turn_after(1).await, 1);
    assert_eq!(scene.status().await, (Stage::Fetched, Some("Forgotten")));
}

#[tokio::test]
async fn a_pack_is_confirmed_once_under_its_context_and_again_under_the_next() {
    let mut scene = Scene::precise().await;
    scene.rig.note(Change::Ration(Some(1.0))).await;
    scene.pad(30).await;
    let indexes = scene.publish(4).await;
    let waiting = scene.report(&indexes[0]).await;
    assert!(waiting.waiting && waiting.advertisement.is_empty() && waiting.advertised.is_empty());
    assert_eq!(scene.status_of(&indexes[0]).await, (Stage::Advertised, None));

    scene.store(&scene.index);
    let mut contexts = HashSet::new();
    for (removed, look_ups) in [(None, 2), (Some(&indexes[3]), 2)] {
        if let Some(removed) = removed {
            scene.rig.remove(&space(1), &removed.digest).await;
            let status = scene.report(removed).await;
            assert!(status.waiting && status.advertisement.is_empty());
        }
        scene.rig.advance(10);
        scene.tend().await;
        assert_eq!(scene.status_of(&indexes[0]).await, (Stage::Advertised, None));
        let packed = scene.current(&indexes[0]).await;
        assert!(packed.is_packed() && contexts.insert(packed.context()));

        scene.script().contexts = [scene.index.context(), packed.context()].into();
        scene.finish_all().await;
        // The pack, and beside it the first index or the old pack's removal.
        assert_eq!(scene.settle().await, look_ups);
        for index in &indexes[..3] {
            assert_eq!(scene.status_of(index).await, (Stage::Confirmed, None));
        }
    }
    assert_eq!(scene.report(&indexes[3]).await.removal[0].state, Stage::Confirmed);
}

#[tokio::test]
async fn after_a_compaction_only_the_new_chain_counts() {
    let mut scene = Scene::precise().await;
    let removed = scene.publish(1).await.remove(0);
    scene.rig.remove(&space(1), &removed.digest).await;
    scene.store(&scene.index);
    scene.finish_all().await;
    scene.settle().await;
    scene.rig.advance(10 * PATIENCE);
    scene.pad(50).await;

    let publisher = Arc::clone(scene.rig.basis.identity.publisher());
    scene.rig.note(Change::Compact { publisher, now: scene.rig.now() }).await;
    scene.tend().await;
    scene.turn_after(1).await;
    let head = scene.head().await;
    assert_eq!(head.start, 53);
    assert_eq!(scene.overview().await.lag, head.length - 53);
    assert_eq!(scene.trouble().await, None);
    assert!(scene.report(&removed).await.removal.iter().all(|status| status.error.is_none()));

    scene.store(&scene.current(&scene.index).await);
    scene.finish_all().await;
    scene.settle().await;
    assert_eq!(scene.status().await, (Stage::Confirmed, None));
    assert_eq!(scene.overview().await.missing, 0);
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
    let scene = Scene::with(|routes: Router| routes.route("/announce", put(announce))).await;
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
