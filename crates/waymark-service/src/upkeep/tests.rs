use std::time::Duration;

use waymark_store::{Change, StoredReceipt};

use super::*;
use crate::{
    config::ALLOCATION_SECONDS,
    testing::{Rig, receipt, space},
};

async fn is_stored(rig: &Rig, blob: &Digest) -> bool {
    rig.basis.blobs.size(blob).await.unwrap().is_some()
}

#[tokio::test]
async fn an_unrecorded_blob_outlives_its_allocation_and_then_a_week_of_quarantine() {
    let rig = Rig::new(|_| {}).await;
    let upkeep = Upkeep::new(&rig.basis);
    let held = rig.hold(&space(1), "held").await;
    let orphan = Digest::sha256(b"orphan");
    rig.store_as(&orphan, "orphan".into()).await;
    let stored: Vec<_> = rig.basis.blobs.list().try_collect().await.unwrap();
    let (_, written) = stored.into_iter().find(|(blob, _)| *blob == orphan).unwrap();

    rig.advance(written + ALLOCATION_SECONDS - rig.now());
    upkeep.sweep().await;
    assert_eq!(rig.basis.blobs.quarantined().await.unwrap(), []);

    rig.advance(1);
    upkeep.sweep().await;
    let (_, since) = rig.basis.blobs.quarantined().await.unwrap()[0];

    rig.advance(since + 7 * 24 * 60 * 60 - 1 - rig.now());
    upkeep.sweep().await;
    upkeep.reclaim().await;
    assert!(is_stored(&rig, &orphan).await);
    assert_eq!(upkeep.last_sweep().quarantined, 1);

    rig.advance(1);
    upkeep.sweep().await;
    upkeep.reclaim().await;
    assert!(!is_stored(&rig, &orphan).await);
    assert!(is_stored(&rig, &held).await);
}

#[tokio::test]
async fn a_receipt_is_kept_for_the_retention_after_it_lapses() {
    let rig = Rig::new(|config| config.receipt_retention = Duration::from_secs(100)).await;
    let upkeep = Upkeep::new(&rig.basis);
    let lapsing = StoredReceipt { expires: Some(rig.now() + 10), ..receipt() };
    let lasting = receipt();
    rig.note(Change::Receipt(lapsing.clone())).await;
    rig.note(Change::Receipt(lasting.clone())).await;
    let kept =
        async |receipt: &StoredReceipt| rig.basis.catalog.receipt(receipt.task).await.unwrap();

    rig.advance(109);
    upkeep.sweep().await;
    assert_eq!(kept(&lapsing).await.as_ref(), Some(&lapsing));

    rig.advance(2);
    upkeep.sweep().await;
    assert_eq!(kept(&lapsing).await, None);
    assert_eq!(kept(&lasting).await.as_ref(), Some(&lasting));
}

#[tokio::test]
async fn removed_bytes_are_deleted_unless_they_are_held_again() {
    let rig = Rig::new(|_| {}).await;
    let upkeep = Upkeep::new(&rig.basis);
    let gone = rig.hold(&space(1), "gone").await;
    let back = rig.hold(&space(1), "back").await;
    rig.remove(&space(1), &gone).await;
    rig.remove(&space(1), &back).await;
    rig.hold(&space(2), "back").await;
    assert!(is_stored(&rig, &gone).await);

    upkeep.reclaim().await;
    assert!(!is_stored(&rig, &gone).await);
    assert!(is_stored(&rig, &back).await);
    assert_eq!(rig.basis.catalog.garbage(10).await.unwrap(), []);
}

#[tokio::test]
async fn a_backlog_of_removed_blobs_does_not_stop_the_sweep() {
    let rig = Rig::new(|_| {}).await;
    let upkeep = Upkeep::new(&rig.basis);
    for number in 0..20 {
        let blob = rig.hold(&space(1), format!("{number}")).await;
        rig.remove(&space(1), &blob).await;
    }
    rig.advance(Clock::system().now() + 2 * ALLOCATION_SECONDS - rig.now());
    upkeep.sweep().await;
    let Sweep { quarantined, stopped } = upkeep.last_sweep();
    assert_eq!((quarantined, stopped), (0, None));
    assert_eq!(upkeep.deletions().await.unwrap().backlog, 20);
}

#[tokio::test]
async fn a_deletion_that_fails_is_tried_again_after_pauses_that_double() {
    let rig = Rig::new(|_| {}).await;
    let upkeep = Upkeep::new(&rig.basis);
    let blob = rig.hold(&space(1), "stuck").await;
    rig.remove(&space(1), &blob).await;
    let name: String = blob.as_bytes().iter().map(|byte| format!("{byte:02x}")).collect();
    let obstacle = rig.folder.path().join("blobs/quarantine").join(name);
    std::fs::create_dir_all(&obstacle).unwrap();

    let mut attempts = Vec::new();
    for _ in 0..8 {
        upkeep.reclaim().await;
        attempts.push(upkeep.deletions().await.unwrap().stuck[0].attempts);
        rig.advance(1);
    }
    assert_eq!(attempts, [1, 2, 2, 3, 3, 3, 3, 4]);

    std::fs::remove_dir(obstacle).unwrap();
    rig.advance(7);
    upkeep.reclaim().await;
    assert!(!is_stored(&rig, &blob).await);
    assert_eq!(upkeep.deletions().await.unwrap().backlog, 0);
}
