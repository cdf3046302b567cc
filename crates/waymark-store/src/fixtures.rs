//! Indexes, writes and databases for the catalogs' tests.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::future::join_all;
use waymark_block::{Block, Digest, codec};
use waymark_dag::{InMemory, IndexBuilder, Policy, Slice, VerifiedIndex};
use waymark_ipni::Publisher;
use waymark_ucan::{Did, Signer};

use crate::{
    Catalog, Change, Epoch, Holding, Publication, Quota, Removal, StoreError, StoredReceipt,
    Unwanted, Write,
};

pub(crate) fn block(number: u64) -> Block {
    Block::new(codec::RAW, number.to_be_bytes().to_vec())
}

pub(crate) fn digest(number: u64) -> Digest {
    Digest::of(block(number).cid())
}

/// An index of the blocks numbered below `count`.
pub(crate) fn index_of(count: u64) -> VerifiedIndex {
    let shard: Bytes = (0..count).flat_map(u64::to_be_bytes).collect();
    let mut builder = IndexBuilder::default();
    let mut held = InMemory::default();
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

/// A catalog whose committer a test can watch.
pub(crate) trait Inspected: Catalog {
    /// How many writes have ever been queued.
    fn queued(&self) -> usize;

    /// The queries, since the last call, that took a round trip of their own under the lock.
    fn take_unforeseen(&self) -> Vec<&'static str> {
        Vec::new()
    }
}

/// Queues `writes` in order, while the committer is held up by a write that changes nothing.
pub(crate) async fn in_one_group<F: Future>(
    catalog: &impl Inspected,
    writes: Vec<F>,
) -> Vec<F::Output> {
    let (enter, entered) = tokio::sync::oneshot::channel();
    let (release, released) = std::sync::mpsc::channel::<()>();
    let wait = move |_: &_| {
        _ = enter.send(());
        _ = released.recv();
        Err(StoreError::unavailable("this write only holds up the others"))
    };
    let nothing = removal(u64::MAX, 99, Unwanted::UnusedBlob(digest(u64::MAX)));
    let queue = async {
        entered.await.unwrap();
        let mut writes: Vec<_> = writes.into_iter().map(Box::pin).collect();
        for write in &mut writes {
            let before = catalog.queued();
            tokio::select! {
                _ = write => panic!("a write ended before its turn"),
                () = eventually(async || catalog.queued() > before) => {}
            }
        }
        drop(release);
        join_all(writes).await
    };
    tokio::join!(catalog.remove(Removal { receipt: Box::new(wait), ..nothing }), queue).1
}

pub(crate) async fn eventually(mut has_happened: impl AsyncFnMut() -> bool) {
    for _ in 0..30_000 {
        if has_happened().await {
            return;
        }
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    panic!("it never happened");
}

/// The URL of a new database, on the server that `TEST_POSTGRES` names. Its defaults are ones that
/// an operator may have chosen, and that the catalog must not inherit.
pub(crate) async fn new_database(name: &str) -> String {
    let server = std::env::var("TEST_POSTGRES").unwrap();
    let name = format!("{name:.40}_{}", std::process::id());
    for statement in [
        format!("CREATE DATABASE {name}"),
        format!("ALTER DATABASE {name} SET default_transaction_isolation = serializable"),
        format!("ALTER DATABASE {name} SET synchronous_commit = off"),
    ] {
        execute(&format!("{server}/postgres"), &statement).await;
    }
    format!("{server}/{name}")
}

pub(crate) async fn execute(url: &str, statement: &str) {
    let (client, connection) = tokio_postgres::connect(url, tokio_postgres::NoTls).await.unwrap();
    tokio::spawn(connection);
    client.batch_execute(statement).await.unwrap();
}
