use std::convert::Infallible;

use futures_util::{StreamExt, stream};
use ipld_core::ipld;
use waymark_store::{Added, Allocation};
use waymark_ucan::{Capability, Dialect};

use super::*;
use crate::{
    RefusalName,
    admission::Audience,
    config::ALLOCATION_SECONDS,
    proof::Candidate,
    remote::Locator,
    testing::{Rig, eventually, invocation, key, receipt, refusal, shard_and_index, space},
};

/// All that is written here is written by space 1.
struct Scene {
    rig: Rig,
    remote: Arc<Remote>,
    writing: Writing,
}

impl Scene {
    async fn new() -> Self {
        Self::with_quota(None).await
    }

    async fn with_quota(bytes: Option<u64>) -> Self {
        let rig = Rig::new(|config| {
            config.limits.blob_bytes = 1000;
            config.limits.quota.bytes = bytes;
        })
        .await;
        let basis = &rig.basis;
        let gate = Arc::new(Gate::new(basis));
        let remote = Arc::new(Remote::new(basis, &gate).unwrap());
        let reading = Arc::new(rig.reading(&remote));
        let indexers = Arc::new(Indexers::open(basis).await.unwrap());
        let upkeep = Arc::new(Upkeep::new(basis));
        let writing = Writing::new(basis, &gate, &remote, &reading, &indexers, &upkeep);
        Self { rig, remote, writing }
    }

    async fn call(&self) -> Authorized {
        let call = invocation(self.rig.task(Capability::new("any", &space(1))), &key(1), &[]);
        self.writing.gate.authorize(&call, Audience::Service).await.unwrap().unwrap()
    }

    async fn allocate(&self, text: &str) -> Allocation {
        let digest = Digest::sha256(text.as_bytes());
        let size = text.len() as u64;
        let allocation = Allocation {
            put: receipt().task,
            accept: receipt().task,
            cause: receipt().task,
            expires: self.writing.find_room(&space(1), &digest, size).await.unwrap().expires,
            space: space(1),
            digest,
            size,
            dialect: Dialect::V09,
        };
        self.rig.note(Change::Allocate(Box::new(allocation.clone()))).await;
        allocation
    }

    async fn put(&self, allocation: &Allocation, text: &'static str) -> Result<(), Failure> {
        let body = stream::iter([Ok::<_, Infallible>(text.into())]);
        self.writing.put_blob(&allocation.digest, Some(allocation.put), None, body).await
    }

    /// As [`Scene::put`], with `meanwhile` run once the upload has started.
    async fn put_after(
        &self,
        meanwhile: impl Future<Output = ()>,
        allocation: &Allocation,
        text: &'static str,
    ) -> Result<(), Failure> {
        let body = stream::once(meanwhile).map(|()| Ok::<_, Infallible>(text.into()));
        self.writing.put_blob(&allocation.digest, Some(allocation.put), None, body).await
    }

    /// `index`, as a briefing would find it now.
    async fn candidate(&self, index: &Digest) -> Candidate {
        Candidate {
            digest: index.clone(),
            content: None,
            holding: self.rig.basis.catalog.holding(&space(1), index).await.unwrap(),
            locator: Locator::new(&self.remote, &space(1)),
        }
    }

    async fn publish(&self, candidate: Candidate) -> Result<StoredReceipt, Failure> {
        self.writing.publish(&self.call().await, candidate, |_: &Added| ipld!({}).into()).await
    }

    async fn remove(&self, blob: &Digest) {
        let target = Unwanted::Blob(blob.clone());
        self.writing.remove(&self.call().await, target, |_| ipld!({}).into()).await.unwrap();
    }

    async fn is_stored(&self, blob: &Digest) -> bool {
        self.rig.basis.blobs.size(blob).await.unwrap().is_some()
    }
}

#[tokio::test]
async fn an_allocation_is_open_for_a_day() {
    let scene = Scene::new().await;
    let early = scene.allocate("early").await;
    let late = scene.allocate("late").await;

    scene.rig.advance(ALLOCATION_SECONDS - 1);
    scene.put(&early, "early").await.unwrap();
    let holding = scene.rig.basis.catalog.holding(&space(1), &early.digest).await.unwrap();
    assert_eq!(holding.unwrap().inserted, scene.rig.now());

    scene.rig.advance(1);
    assert_eq!(refusal(scene.put(&late, "late").await).kind(), RefusalName::AllocationNotFound);
}

#[tokio::test]
async fn wrong_bytes_are_refused_by_name_and_leave_nothing() {
    let scene = Scene::new().await;
    let allocation = scene.allocate("hello").await;
    for (body, name) in [
        ("hell", RefusalName::BlobSizeMismatch),
        ("hello!", RefusalName::BlobTooLarge),
        ("HELLO", RefusalName::DigestMismatch),
    ] {
        assert_eq!(refusal(scene.put(&allocation, body).await).kind(), name);
        assert!(!scene.is_stored(&allocation.digest).await);
    }
}

#[tokio::test]
async fn an_upload_in_flight_is_charged_once_and_only_until_it_ends() {
    let scene = Scene::with_quota(Some(10)).await;
    let first = scene.allocate("first!").await;
    let second = scene.allocate("second").await;
    let meanwhile = async {
        let refused = refusal(scene.writing.find_room(&space(1), &second.digest, 6).await);
        assert_eq!(refused.kind(), RefusalName::QuotaExceeded);
        assert!(refused.message().contains("6 are on their way in"), "{refused}");
        assert_eq!(refusal(scene.put(&second, "second").await).kind(), RefusalName::QuotaExceeded);
        scene.writing.find_room(&space(2), &second.digest, 6).await.unwrap();
    };
    let failed = scene.put_after(meanwhile, &first, "wrong!").await;
    assert_eq!(refusal(failed).kind(), RefusalName::DigestMismatch);

    // A retry overtakes the first try, and the space's last four bytes are still its own.
    let meanwhile = async {
        scene.put(&second, "second").await.unwrap();
        scene.put(&scene.allocate("four").await, "four").await.unwrap();
    };
    scene.put_after(meanwhile, &second, "second").await.unwrap();
}

#[tokio::test]
async fn what_a_refused_commit_wrote_is_discarded_unless_another_space_holds_it() {
    let scene = Scene::with_quota(Some(10)).await;
    for (text, is_shared) in [("shared", true), ("wanted", false)] {
        let allocation = scene.allocate(text).await;
        if is_shared {
            scene.rig.hold(&space(2), text).await;
        }
        // As another node would, which this one's reservations do not see.
        let meanwhile = async { _ = scene.rig.hold(&space(1), "rival").await };
        let refused = refusal(scene.put_after(meanwhile, &allocation, text).await);
        assert_eq!(refused.kind(), RefusalName::QuotaExceeded);
        scene.remove(&Digest::sha256(b"rival")).await;
        eventually(async || !scene.is_stored(&Digest::sha256(b"rival")).await).await;
    }
    eventually(async || !scene.is_stored(&Digest::sha256(b"wanted")).await).await;
    assert!(scene.is_stored(&Digest::sha256(b"shared")).await);
}

#[tokio::test]
async fn a_deletion_gives_way_to_an_upload_and_follows_one_that_fails() {
    let scene = Scene::new().await;
    let blob = scene.rig.hold(&space(2), "hello").await;
    let meanwhile = async {
        scene.rig.remove(&space(2), &blob).await;
        scene.writing.upkeep.reclaim().await;
    };
    scene.put_after(meanwhile, &scene.allocate("hello").await, "hello").await.unwrap();
    scene.writing.upkeep.reclaim().await;
    assert!(scene.is_stored(&blob).await);

    scene.rig.remove(&space(1), &blob).await;
    refusal(scene.put(&scene.allocate("hello").await, "wrong").await);
    eventually(async || !scene.is_stored(&blob).await).await;
}

#[tokio::test]
async fn a_used_address_cannot_undo_a_removal() {
    let scene = Scene::new().await;
    let allocation = scene.allocate("hello").await;
    scene.put(&allocation, "hello").await.unwrap();
    scene.put(&allocation, "hello").await.unwrap();

    scene.remove(&allocation.digest).await;
    eventually(async || !scene.is_stored(&allocation.digest).await).await;
    let refused = refusal(scene.put(&allocation, "hello").await);
    assert_eq!(refused.kind(), RefusalName::AllocationNotFound);
}

#[tokio::test]
async fn room_is_filled_only_by_the_spaces_own_stored_bytes() {
    let scene = Scene::new().await;
    let blob = scene.rig.hold(&space(1), "hello").await;
    let room =
        async |holder: u8, size: u64| scene.writing.find_room(&space(holder), &blob, size).await;

    assert!(room(1, 5).await.unwrap().is_filled);
    assert!(!room(2, 5).await.unwrap().is_filled);
    assert_eq!(refusal(room(1, 6).await).kind(), RefusalName::BlobSizeMismatch);
    assert_eq!(refusal(room(2, 1001).await).kind(), RefusalName::BlobSizeOutsideOfSupportedRange);
    scene.rig.basis.blobs.delete(&blob).await.unwrap();
    assert!(!room(1, 5).await.unwrap().is_filled);
}

#[tokio::test]
async fn an_index_is_published_only_over_the_spaces_own_shards() {
    let scene = Scene::new().await;
    let due = scene.writing.indexers.announcements_due();
    let (shard, car) = shard_and_index("a", "hello");
    let index = scene.rig.hold(&space(1), car).await;
    scene.rig.hold(&space(2), shard.clone()).await;
    let refused = refusal(scene.publish(scene.candidate(&index).await).await);
    assert_eq!(refused.kind(), RefusalName::ShardNotFound);
    assert!(!due.has_changed().unwrap());

    scene.rig.hold(&space(1), shard).await;
    scene.rig.advance(9);
    scene.publish(scene.candidate(&index).await).await.unwrap();
    let record = scene.rig.basis.catalog.index(&space(1), &index).await.unwrap().unwrap();
    assert_eq!(record.advertised, Clock::FAKE_START + 9);
    assert!(due.has_changed().unwrap());
}

#[tokio::test]
async fn an_index_removed_since_its_briefing_is_not_found_and_one_that_is_lost_is_damaged() {
    let scene = Scene::new().await;
    let (shard, car) = shard_and_index("a", "hello");
    scene.rig.hold(&space(1), shard).await;
    let index = scene.rig.hold(&space(1), car).await;
    let briefed = scene.candidate(&index).await;

    scene.rig.basis.blobs.delete(&index).await.unwrap();
    let lost = scene.publish(scene.candidate(&index).await).await;
    assert_eq!(refusal(lost).kind(), RefusalName::BlobDamaged);
    scene.remove(&index).await;
    assert_eq!(refusal(scene.publish(briefed).await).kind(), RefusalName::IndexNotFound);
}

#[tokio::test]
async fn a_damaged_blob_is_mended_at_the_address_that_first_took_it() {
    let scene = Scene::new().await;
    let allocation = scene.allocate("hello").await;
    let blob = &allocation.digest;
    scene.put(&allocation, "hello").await.unwrap();
    scene.rig.store_as(blob, "hallo".into()).await;
    assert!(scene.writing.piece(blob, 5).await.is_err());
    assert!(!scene.writing.find_room(&space(1), blob, 5).await.unwrap().is_filled);

    scene.put(&allocation, "hello").await.unwrap();
    assert!(scene.writing.find_room(&space(1), blob, 5).await.unwrap().is_filled);
}

#[tokio::test]
async fn a_piece_is_computed_once_and_a_failure_is_not_kept() {
    let scene = Scene::new().await;
    let blob = Digest::sha256(b"hello");
    assert!(scene.writing.piece(&blob, 5).await.is_err());

    scene.rig.hold(&space(1), "hello").await;
    let piece = scene.writing.piece(&blob, 5).await.unwrap();
    scene.rig.basis.blobs.delete(&blob).await.unwrap();
    assert_eq!(scene.writing.piece(&blob, 5).await.unwrap(), piece);
}
