//! Each trouble is named when it is true, and only then.

use serde_json::json;

use super::scene::{HOUR, PATIENCE, Scene};
use crate::{
    Stage,
    indexers::prods::Prod::{Nudge, Remind},
    timestamp,
};

#[tokio::test]
async fn a_still_indexer_is_named_by_whether_any_request_has_arrived() {
    let mut scene = Scene::new().await;
    scene.turn_after(PATIENCE - 1).await;
    assert_eq!(scene.status().await, (Stage::Advertised, None));
    scene.turn_after(1).await;
    assert_eq!(scene.status().await, (Stage::Advertised, Some("NeverFetched")));

    scene.serve(scene.index.advertisement).await;
    let asked = timestamp(scene.rig.now());
    scene.turn_after(PATIENCE - 1).await;
    assert_eq!(scene.trouble().await, None);
    scene.turn_after(1).await;
    let trouble = scene.overview().await.error.unwrap();
    assert_eq!(trouble.name, "Stalled");
    assert!(trouble.message.contains(&asked), "{}", trouble.message);
}

#[tokio::test]
async fn a_backlog_is_queued_with_an_estimate_and_stalled_only_without_movement() {
    let mut scene = Scene::precise().await;
    let mut marks = Vec::new();
    for _ in 0..10 {
        marks.push(scene.pad(10).await);
    }
    let last = scene.publish(1).await.remove(0);
    scene.announce().await;
    scene.store(&scene.index);

    // It walks back for longer than the patience, and then reads one advertisement in five seconds.
    for scanned in 1..=4 {
        scene.script().runs = Some(json!({"Scan": {"Ongoing": true, "AdsScanned": scanned}}));
        assert_eq!(scene.prods_during(50, 50).await, []);
        assert_eq!(scene.trouble().await, None);
    }
    for &mark in &marks[..4] {
        scene.finish(mark);
        assert_eq!(scene.prods_during(50, 50).await, []);
        assert_eq!(scene.status_of(&last).await, (Stage::Announced, None));
    }
    let queued = scene.report(&last).await.indexers.remove(0).queued.unwrap();
    assert_eq!((queued.advertisements, &*queued.message), (61, "Queued, about 5 minutes"));
    assert!(scene.indexers.is_queued_everywhere(&last).await.unwrap());
    assert!(!scene.indexers.is_lacked(last.sequence).await.unwrap());

    scene.turn_after(PATIENCE).await;
    assert_eq!(scene.status_of(&last).await, (Stage::Announced, Some("Stalled")));
    assert!(scene.overview().await.queued.is_none());
}

#[tokio::test]
async fn a_long_walk_back_that_it_does_not_report_is_seen_in_its_requests() {
    let mut scene = Scene::precise().await;
    let mut advertisements = Vec::new();
    for _ in 0..5 {
        advertisements.push(scene.pad(1).await);
    }
    for &advertisement in advertisements.iter().rev() {
        scene.serve(advertisement).await;
        scene.turn_after(PATIENCE / 2).await;
        assert_eq!(scene.trouble().await, None);
    }
    // The same request again is a failing sync, and no progress.
    scene.serve(advertisements[0]).await;
    scene.turn_after(PATIENCE / 2).await;
    assert_eq!(scene.trouble().await, Some("Stalled"));
}

#[tokio::test]
async fn an_indexer_that_keeps_losing_ground_is_falling_behind() {
    let mut scene = Scene::precise().await;
    scene.store(&scene.index);
    // In every 20 seconds it reads 10 advertisements, and 30 are written.
    let mut marks = Vec::new();
    for round in 0..5 {
        assert_eq!(scene.trouble().await, None);
        for _ in 0..3 {
            marks.push(scene.pad(10).await);
        }
        scene.finish(marks[round]);
        scene.turn_after(20).await;
    }
    let trouble = scene.overview().await.error.unwrap();
    assert_eq!(trouble.name, "FallingBehind");
    for words in
        ["0.5 advertisements", "1.5 are", "about 3 minutes", "--max-advertisement-rate 0.25"]
    {
        assert!(trouble.message.contains(words), "{}", trouble.message);
    }
    let last = scene.publish(1).await.remove(0);
    assert_eq!(scene.status_of(&last).await, (Stage::Advertised, Some("FallingBehind")));

    // The writes stop, and what is left is only a queue.
    for &mark in &marks[5..7] {
        scene.finish(mark);
        scene.turn_after(20).await;
    }
    assert_eq!(scene.trouble().await, None);
    assert!(scene.overview().await.queued.is_some());
}

#[tokio::test]
async fn a_frozen_indexer_is_named_on_every_node_and_left_alone() {
    for is_cached in [false, true] {
        let mut scene = Scene::precise().await;
        scene.announce().await;
        scene.fetch().await;
        scene.script().finished.clear();
        if is_cached {
            for age in [1000, 4000, 7000] {
                scene.script().provider_age = Some(age);
                assert_eq!(scene.prods_during(3000, 3000).await, []);
                assert_eq!(scene.trouble().await, Some("Frozen"));
            }
            scene.script().provider_age = Some(0);
        }
        scene.script().provider["FrozenAtTime"] = json!("2001-09-09T01:46:40Z");
        assert_eq!(scene.prods_during(3 * HOUR, 600).await, []);
        assert!(scene.script().look_ups.is_empty());
        scene.restart().await;
        assert_eq!(scene.status().await, (Stage::Announced, Some("Frozen")));
    }
}

#[tokio::test]
async fn a_thaw_is_believed_once_the_cache_shows_it_and_is_no_stall() {
    let mut scene = Scene::precise().await;
    scene.announce().await;
    scene.fetch().await;
    scene.script().finished.clear();
    scene.script().provider_age = Some(1000);
    scene.turn_after(1).await;
    assert_eq!(scene.trouble().await, Some("Frozen"));

    scene.script().provider_age = Some(5);
    assert_eq!(scene.prods_during(HOUR, HOUR).await, [(HOUR, Remind)]);
    assert_eq!(scene.trouble().await, None);
    assert_eq!(scene.prods_during(40, 20).await, [(40, Nudge)]);
    assert_eq!(scene.trouble().await, None);
}

#[tokio::test]
async fn a_cached_provider_answer_from_before_the_last_progress_is_not_believed() {
    let old_answers = [json!(null), json!({"LastError": "502", "FrozenAtTime": "then"})];
    for answer in old_answers {
        let mut scene = Scene::precise().await;
        scene.store(&scene.index);
        scene.finish_all().await;
        scene.script().provider = answer;
        for minute in 1..=20 {
            scene.script().provider_age = Some(minute * 60);
            assert_eq!(scene.prods_during(60, 60).await, []);
            assert_eq!(scene.trouble().await, None);
        }
        assert_eq!(scene.status().await, (Stage::Confirmed, None));
    }
}
