use waymark_block::Digest;
use waymark_store::StoredReceipt;

use super::*;
use crate::testing::{Rig, receipt, space};

async fn is_stored(rig: &Rig, blob: &Digest) -> bool {
    rig.basis.blobs.size(blob).await.unwrap().is_some()
}

#[tokio::test]
async fn an_unrecorded_blob_outlives_its_allocation_and_no_longer() {
    let rig = Rig::new(|_| {}).await;
    let upkeep = Upkeep::new(&rig.basis);
    let held = rig.hold(&space(1), "held").await;
    let orphan = Digest::sha256(b"orphan");
    rig.store_as(&orphan, "orphan".into()).await;
    let stored: Vec<_> = rig.basis.blobs.list().try_collect().await.unwrap();
    let (_, written) = stored.into_iter().find(|(blob, _)| *blob == orphan).unwrap();

    rig.advance(written + ALLOCATION_SECONDS - rig.now());
    upkeep.sweep().await;
    assert!(is_stored(&rig, &orphan).await);

    rig.advance(1);
    upkeep.sweep().await;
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
