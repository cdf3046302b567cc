//! What the parts' tests share: real stores in a temporary folder, and a clock that stands still.

use std::sync::Arc;

use bytes::Bytes;
use ipld_core::ipld;
use tempfile::TempDir;
use waymark_block::{Block, Digest, codec};
use waymark_dag::{InMemory, IndexBuilder, Policy, Slice};
use waymark_store::{
    Change, DiskBlobs, EmbeddedCatalog, Holding, IndexRecord, Publication, Quota, Removal,
    StoredReceipt, Unwanted,
};
use waymark_ucan::{Capability, Dialect, Did, Invocation, Receipt, Signer, Task};

use crate::{
    Admission, Config, Failure, Refusal,
    basis::Basis,
    clock::Clock,
    health::Health,
    identity::{nonce, to_stored},
    reading::Reading,
    remote::Remote,
};

pub(crate) struct Rig {
    pub(crate) basis: Basis,
    pub(crate) folder: TempDir,
}

impl Rig {
    /// Admits every space, unless `configure` says otherwise.
    pub(crate) async fn new(configure: impl FnOnce(&mut Config)) -> Self {
        Self::signing_as(key(0), configure).await
    }

    pub(crate) async fn signing_as(signer: Signer, configure: impl FnOnce(&mut Config)) -> Self {
        let mut config = Config::new("https://waymark.example".parse().unwrap());
        config.admission = Admission::Open;
        configure(&mut config);
        let folder = TempDir::new().unwrap();
        let catalog =
            Arc::new(EmbeddedCatalog::open_fjall(&folder.path().join("catalog")).unwrap());
        let blobs = Arc::new(DiskBlobs::open(&folder.path().join("blobs")).unwrap());
        let basis = Basis::open(config, Clock::fake(), signer, catalog, blobs).await.unwrap();
        Self { basis, folder }
    }

    pub(crate) fn reading(&self, remote: &Arc<Remote>) -> Reading {
        Reading::new(&self.basis, remote, &Arc::new(Health::new(&self.basis, remote)))
    }

    pub(crate) fn now(&self) -> i64 {
        self.basis.clock.now()
    }

    pub(crate) fn advance(&self, seconds: i64) {
        self.basis.clock.advance(seconds);
    }

    pub(crate) async fn note(&self, change: Change) {
        self.basis.catalog.note(vec![change]).await.unwrap();
    }

    pub(crate) async fn rule(&self, ruling: waymark_store::Ruling) {
        self.note(Change::Rule(ruling)).await;
        self.basis.rulings.refresh().await.unwrap();
    }

    /// A task for the service, unlike any other.
    pub(crate) fn task(&self, capability: Capability) -> Task {
        Task { nonce: nonce().unwrap(), ..Task::new(self.basis.identity.did(), capability) }
    }

    /// Puts `bytes` in the blob store, with no word of it to the catalog.
    pub(crate) async fn store_as(&self, blob: &Digest, bytes: Bytes) {
        let mut writer = self.basis.blobs.create(blob).await.unwrap();
        writer.append(bytes).await.unwrap();
        writer.commit().await.unwrap();
    }

    pub(crate) async fn hold(&self, space: &Did, bytes: impl Into<Bytes>) -> Digest {
        let bytes = bytes.into();
        let digest = Digest::sha256(&bytes);
        let holding = Holding {
            digest: digest.clone(),
            size: bytes.len() as u64,
            cause: receipt().task,
            inserted: self.now(),
        };
        let epoch = self.basis.catalog.epoch(&digest).await.unwrap();
        self.store_as(&digest, bytes).await;
        self.note(Change::Hold(space.clone(), holding, epoch)).await;
        digest
    }

    /// Publishes `text` as one raw block, in a shard that starts with `padding`.
    pub(crate) async fn publish(&self, space: &Did, padding: &str, text: &str) -> IndexRecord {
        self.publish_from(space, padding, text, None).await
    }

    /// The same, with the shard `elsewhere` if that is given.
    pub(crate) async fn publish_from(
        &self,
        space: &Did,
        padding: &str,
        text: &str,
        elsewhere: Option<waymark_store::RemoteBlob>,
    ) -> IndexRecord {
        let (shard, car) = shard_and_index(padding, text);
        let mut held = InMemory::default();
        held.add(shard.clone());
        held.add(car.clone());
        match elsewhere {
            Some(remote) => self.note(Change::Remote(remote)).await,
            None => _ = self.hold(space, shard).await,
        }
        let digest = self.hold(space, car).await;
        let publication = Publication {
            replay_key: Digest::of(&receipt().task),
            changes: Vec::new(),
            quota: Quota::default(),
            space: space.clone(),
            index: waymark_dag::verify(&digest, None, &held, &Policy::default()).unwrap(),
            history: None,
            claim: None,
            publisher: Arc::clone(self.basis.identity.publisher()),
            receipt: Box::new(|_| Ok(receipt())),
            now: self.now(),
        };
        self.basis.catalog.publish(publication).await.unwrap();
        self.basis.catalog.index(space, &digest).await.unwrap().unwrap()
    }

    /// Commits the removal of `blob`, and leaves its bytes as garbage.
    pub(crate) async fn remove(&self, space: &Did, blob: &Digest) {
        let removal = Removal {
            replay_key: Digest::of(&receipt().task),
            space: space.clone(),
            target: Unwanted::Blob(blob.clone()),
            publisher: Arc::clone(self.basis.identity.publisher()),
            receipt: Box::new(|_| Ok(receipt())),
            now: self.now(),
        };
        self.basis.catalog.remove(removal).await.unwrap();
    }
}

/// Key 0 is the service's.
pub(crate) fn key(number: u8) -> Signer {
    Signer::from_seed([number; 32])
}

pub(crate) fn space(number: u8) -> Did {
    key(number).did().clone()
}

/// A shard of `padding` and then `text`, and an index of `text` as one raw block.
pub(crate) fn shard_and_index(padding: &str, text: &str) -> (Bytes, Bytes) {
    let shard = Bytes::from(format!("{padding}{text}"));
    let digest = Digest::sha256(text.as_bytes());
    let root = digest.to_cid(codec::RAW).unwrap();
    let slice = Slice { digest, offset: padding.len() as u64, length: text.len() as u64 };
    let mut index = IndexBuilder::default();
    index.add(Digest::sha256(&shard), [slice]);
    (shard, index.encode(root).unwrap().into())
}

/// `task` as the service would decode it from a message that also has `proofs`.
pub(crate) fn invocation(task: Task, issuer: &Signer, proofs: &[&Block]) -> Invocation {
    let tasks = [Dialect::V09.sign(task, issuer).unwrap()];
    let message = Dialect::V09.encode_request(&tasks, proofs.iter().copied()).unwrap();
    let mut request = Dialect::V09.decode_request(&message, &Default::default()).unwrap();
    request.invocations.remove(0).unwrap()
}

/// The receipt of a task unlike any other.
pub(crate) fn receipt() -> StoredReceipt {
    let task = *Block::new(codec::RAW, nonce().unwrap()).cid();
    to_stored(Receipt::issue(Dialect::V09, &key(0), task, Ok(ipld!({}))).unwrap(), None)
}

#[track_caller]
pub(crate) fn refusal<T>(outcome: Result<T, impl Into<Failure>>) -> Refusal {
    match outcome.map_err(Into::into) {
        Err(Failure::Refused(refusal)) => refusal,
        Err(Failure::Fault(fault)) => panic!("a fault, not a refusal: {fault}"),
        Ok(_) => panic!("it was not refused"),
    }
}

/// Waits for what a background task does.
pub(crate) async fn eventually(mut holds: impl AsyncFnMut() -> bool) {
    for _ in 0..6000 {
        if holds().await {
            return;
        }
        tokio::time::sleep(std::time::Duration::from_millis(10)).await;
    }
    panic!("it never happened");
}
