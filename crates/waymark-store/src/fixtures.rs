//! Indexes and writes for the catalogs' tests.

use std::sync::Arc;

use bytes::Bytes;
use waymark_block::{Block, Digest, codec};
use waymark_dag::{InMemory, IndexBuilder, Policy, Slice, VerifiedIndex};
use waymark_ipni::Publisher;
use waymark_ucan::{Did, Signer};

use crate::{Change, Epoch, Holding, Publication, Quota, Removal, StoredReceipt, Unwanted, Write};

pub(crate) fn block(number: u64) -> Block {
    Block::new(codec::RAW, number.to_be_bytes().to_vec())
}

pub(crate) fn digest(number: u64) -> Digest {
    Digest::of(block(number).cid())
}

/// An index of the blocks numbered below `count`.
pub(crate) fn index_of(count: u64) -> VerifiedIndex {
    let shard: Bytes = (0..count).flat_map(u64::to_be_bytes).collect();
    let (mut builder, mut held) = (IndexBuilder::default(), InMemory::default());
    builder.add(
        held.add(shard),
        (0..count).map(|n| Slice { digest: digest(n), offset: n * 8, length: 8 }),
    );
    let index = held.add(builder.encode(*block(0).cid()).unwrap());
    waymark_dag::verify(&index, None, &held, &Policy::default()).unwrap()
}

pub(crate) fn space(number: u8) -> Did {
    Signer::from_seed([number; 32]).did().clone()
}

pub(crate) fn publisher(seed: u8, url: &str) -> Arc<Publisher> {
    Arc::new(Publisher::new([seed; 32], &url.parse().unwrap()).unwrap())
}

pub(crate) fn receipt(task: u64, body: u64) -> StoredReceipt {
    StoredReceipt {
        task: *block(task).cid(),
        root: block(body),
        attached: Vec::new(),
        expires: None,
    }
}

pub(crate) fn write(task: u64, body: u64, changes: Vec<Change>) -> Write {
    Write {
        replay_key: digest(task),
        changes,
        quota: Quota::default(),
        receipt: receipt(task, body),
    }
}

pub(crate) fn hold(holder: u8, blob: &Digest, epoch: Epoch) -> Change {
    Change::Hold(
        space(holder),
        Holding { digest: blob.clone(), size: 1, cause: *block(0).cid(), inserted: 0 },
        epoch,
    )
}

pub(crate) fn removal(task: u64, holder: u8, target: Unwanted) -> Removal {
    let publisher = publisher(1, "http://127.0.0.1:1");
    Removal {
        replay_key: digest(task),
        space: space(holder),
        target,
        publisher,
        receipt: Box::new(move |_| Ok(receipt(task, 0))),
        now: 6,
    }
}

pub(crate) fn publication(task: u64, holder: u8, slices: u64) -> Publication {
    let index = index_of(slices);
    Publication {
        replay_key: digest(task),
        changes: [index.digest(), &index.shards()[0]]
            .map(|blob| hold(holder, blob, Epoch(0)))
            .into(),
        history: None,
        claim: None,
        quota: Quota::default(),
        space: space(holder),
        index,
        publisher: publisher(1, "http://127.0.0.1:1"),
        receipt: Box::new(move |_| Ok(receipt(task, 0))),
        now: 5,
    }
}
