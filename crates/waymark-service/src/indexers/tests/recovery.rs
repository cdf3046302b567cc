//! What the service does by itself about an indexer that has stopped, skipped or forgotten.

use axum::{Router, routing::put};
use serde_json::json;
use waymark_store::Change;

use super::scene::{HOUR, PATIENCE, Scene};
use crate::{
    Stage,
    indexers::{
        announcer::Announcer,
        prods::{
            HUSH_SECONDS,
            Prod::{Nudge, Remind},
        },
        tracker::MAX_GAPS_LISTED,
    },
    testing::space,
};

/// The indexer has been told, has fetched the advertisement, and has not finished it.
async fn unfinished() -> Scene {
    let scene = Scene::precise().await;
    scene.announce().await;
    scene.serve(scene.index.advertisement).await;
    scene.begin(scene.index.advertisement);
    scene
}

#[tokio::test]
async fn a_still_indexer_is_reminded_and_then_nudged_ever_more_rarely() {
    let mut scene = unfinished().await;
    let prods = scene.prods_during(300, 10).await;
    assert_eq!(prods, [(20, Remind), (60, Nudge), (140, Nudge), (300, Nudge)]);

    // A restart does not start the pauses again.
    scene.restart().await;
    let prods = scene.prods_during(7 * HOUR, 320).await;
    let pauses = Vec::from_iter(prods.windows(2).map(|pair| pair[1].0 - pair[0].0));
    assert_eq!((prods[0].0, pauses), (320, vec![640, 1280, 2560, 5120, 7360, 7360]));
}

#[tokio::test]
async fn an_error_is_met_with_a_nudge_and_progress_ends_the_nudging() {
    let mut scene = unfinished().await;
    scene.script().provider["LastError"] = json!("502 Bad Gateway");
    assert_eq!(scene.prods_during(40, 5).await, [(5, Nudge), (15, Nudge), (35, Nudge)]);
    assert_eq!(scene.trouble().await, Some("IndexerError"));

    scene.store(&scene.index);
    scene.finish_all().await;
    assert_eq!(scene.prods_during(HOUR, 60).await, []);
    assert_eq!(scene.status().await, (Stage::Confirmed, None));
}

#[tokio::test]
async fn an_error_that_a_cache_hides_is_read_from_sync_status() {
    let mut scene = unfinished().await;
    scene.script().provider_age = Some(1000);
    let run = json!({"CurrentAd": scene.index.advertisement.to_string(), "Error": "502"});
    scene.script().runs = Some(json!({"ProcessingHistory": [run]}));
    assert_eq!(scene.prods_during(5, 5).await, [(5, Nudge)]);
    assert_eq!(scene.trouble().await, Some("IndexerError"));
}

#[tokio::test]
async fn an_indexer_that_cannot_reach_us_or_has_diverged_is_never_nudged() {
    let mut scene = Scene::precise().await;
    scene.announce().await;
    assert_eq!(scene.prods_during(140, 20).await, [(20, Remind), (60, Remind), (140, Remind)]);

    scene.serve(scene.index.advertisement).await;
    scene.begin(scene.index.content);
    assert_eq!(scene.prods_during(160, 20).await, [(160, Remind)]);
    assert_eq!(scene.trouble().await, Some("Diverged"));
}

#[tokio::test]
async fn a_stream_client_gets_more_than_an_hour_of_silence() {
    let mut scene = unfinished().await;
    // The cause comes last, after more text than is kept.
    let error = format!("{} failed to dial: no addresses", "é".repeat(2000));
    scene.script().provider["LastError"] = json!(error);
    let prods = scene.prods_during(2 * HUSH_SECONDS, 300).await;
    assert_eq!(prods, [(HUSH_SECONDS, Nudge), (2 * HUSH_SECONDS, Nudge)]);
    let trouble = scene.overview().await.error.unwrap();
    assert_eq!(trouble.name, "StreamClient");
    assert!(trouble.message.chars().count() < 800);
}

#[tokio::test]
async fn a_new_head_does_not_break_that_silence() {
    let mut scene = Scene::with(|routes: Router| routes.route("/announce", put(async || ()))).await;
    scene.announce().await;
    scene.script().provider = json!({"LastError": "no addresses"});
    scene.turn_after(1).await;
    let head = scene.pad(1).await;

    let tracked = &scene.indexers.tracked[0];
    let url = tracked.indexer.announce_url().unwrap();
    let announcer = Announcer::new(&scene.indexers, tracked, url).unwrap();
    assert_eq!(announcer.announce(None).await.unwrap(), None);
    scene.rig.advance(HUSH_SECONDS);
    assert_eq!(announcer.announce(None).await.unwrap(), Some(head));
}

#[tokio::test]
async fn a_lack_is_advertised_again_once_and_a_later_loss_once_more() {
    let mut scene = Scene::precise().await;
    let read_for_an_hour = async |scene: &mut Scene| {
        for _ in 0..60 {
            scene.finish_all().await;
            scene.turn_after(60).await;
        }
        scene.head().await.length
    };
    assert_eq!(read_for_an_hour(&mut scene).await, 2);
    scene.restart().await;
    assert_eq!(read_for_an_hour(&mut scene).await, 2);
    assert_eq!(scene.status().await, (Stage::Fetched, Some("NotIndexed")));
    assert!(scene.indexers.is_lacked(2).await.unwrap());
    let message = scene.overview().await.error.unwrap().message;
    assert!(message.contains("the operator must run"), "{message}");

    scene.store(&scene.index);
    scene.turn_after(PATIENCE).await;
    assert_eq!(scene.status().await, (Stage::Confirmed, None));
    scene.script().contexts.clear();
    assert_eq!(read_for_an_hour(&mut scene).await, 3);
}

#[tokio::test]
async fn a_pack_that_is_lacked_is_replaced_only_once() {
    let mut scene = Scene::precise().await;
    scene.store(&scene.index);
    scene.rig.note(Change::Ration(Some(1.0))).await;
    scene.pad(30).await;
    let indexes = scene.publish(3).await;
    for _ in 0..30 {
        scene.tend().await;
        scene.finish_all().await;
        scene.turn_after(60).await;
    }
    // The pack, its successor, and its removal.
    assert_eq!(scene.head().await.length, 31 + 3);
    assert_eq!(scene.status_of(&indexes[2]).await, (Stage::Fetched, Some("NotIndexed")));
}

#[tokio::test]
async fn second_advertisements_take_half_the_ration_and_never_join_a_backlog() {
    let mut scene = Scene::configured(|config| config.advertisement_rate = Some(0.2)).await;
    scene.script().runs = Some(json!({}));
    scene.publish(9).await;
    scene.finish_all().await;
    let end = scene.pad(40).await;
    for _ in 0..10 {
        scene.turn_after(4).await;
    }
    assert_eq!((scene.overview().await.missing, scene.head().await.length), (10, 50));

    scene.finish(end);
    for _ in 0..40 {
        scene.turn_after(1).await;
    }
    assert_eq!(scene.head().await.length, 50 + 4);
}

#[tokio::test]
async fn an_indexer_that_has_deleted_us_is_nudged_before_anything_is_looked_up() {
    let mut scene = Scene::precise().await;
    scene.store(&scene.index);
    scene.fetch().await;
    scene.settle().await;

    // Its marks on advertisements stay.
    scene.script().provider = json!(null);
    scene.script().contexts.clear();
    assert_eq!(scene.turn_after(PATIENCE).await, 0);
    assert_eq!(scene.status().await, (Stage::Advertised, Some("Forgotten")));
    scene.announce().await;
    assert_eq!(scene.prods_during(60, 20).await, [(20, Remind), (60, Nudge)]);
    assert_eq!(scene.script().look_ups.len(), 1);

    scene.finish_all().await;
    for _ in 0..4 {
        scene.turn_after(4).await;
    }
    assert_eq!(scene.current(&scene.index).await.sequence, 3);
}

#[tokio::test]
async fn old_gaps_never_hold_up_a_new_index_and_none_is_lost() {
    let mut scene = Scene::precise().await;
    let old = scene.publish(MAX_GAPS_LISTED + 9).await;
    scene.finish_all().await;
    scene.settle().await;
    assert_eq!(scene.overview().await.missing, MAX_GAPS_LISTED + 10);

    let new = scene.publish(1).await.remove(0);
    scene.store(&new);
    scene.finish_all().await;
    scene.settle().await;
    assert_eq!(scene.status_of(&new).await, (Stage::Confirmed, None));

    // The first ones were pushed off the list, and return when there is room.
    scene.store(&scene.index);
    for index in &old {
        scene.store(index);
    }
    for _ in 0..3 {
        scene.turn_after(4).await;
    }
    assert_eq!(scene.status().await, (Stage::Confirmed, None));
    assert_eq!(scene.overview().await.missing, 0);
}

#[tokio::test]
async fn a_removal_is_followed_and_one_without_effect_is_named() {
    let mut scene = Scene::precise().await;
    scene.store(&scene.index);
    scene.fetch().await;
    scene.settle().await;
    scene.rig.remove(&space(1), &scene.index.digest).await;
    let removal = async |scene: &Scene| {
        let status = scene.report(&scene.index).await.removal.remove(0);
        (status.state, status.error.map(|trouble| trouble.name))
    };
    assert_eq!(removal(&scene).await, (Stage::Advertised, None));

    scene.finish_all().await;
    for _ in 0..4 {
        scene.turn_after(4).await;
    }
    assert_eq!(removal(&scene).await, (Stage::Fetched, Some("NotRemoved")));
    assert_eq!(scene.indexers.unremoved().await.unwrap()[0].digest, scene.index.digest);

    scene.script().contexts.clear();
    scene.turn_after(8).await;
    assert_eq!(removal(&scene).await, (Stage::Confirmed, None));
    assert_eq!(scene.trouble().await, None);
}

#[tokio::test]
async fn a_removal_that_an_add_has_undone_is_no_gap() {
    let mut scene = Scene::precise().await;
    scene.rig.remove(&space(1), &scene.index.digest).await;
    scene.store(&scene.rig.publish(&space(1), "", "hello").await);
    scene.finish_all().await;
    assert_eq!(scene.settle().await, 1);
    assert_eq!(scene.overview().await.missing, 0);
    assert_eq!(scene.status().await, (Stage::Confirmed, None));
}
