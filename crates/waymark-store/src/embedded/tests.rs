//! The catalog's promises, on a real fjall database whose writes can be held back or failed.

use std::{
    io,
    sync::{Mutex, atomic::AtomicUsize},
};

use bytes::Bytes;
use tempfile::TempDir;
use waymark_block::codec;
use waymark_dag::{Holdings, IndexBuilder, Location, Policy, Slice, VerifiedIndex};
use waymark_ipni::{Advertisement, EntryChunk};
use waymark_ucan::Signer;

use super::{
    kv::{Batch, Get, KeyRange, Rows},
    *,
};
use crate::Unwanted;

struct Watched {
    real: FjallKv,
    writes_left: AtomicUsize,
    syncs: AtomicUsize,
    gate: Mutex<()>,
}

impl Get for Watched {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.real.get(table, key)
    }
}

impl Kv for Watched {
    fn scan(&self, table: Table, range: KeyRange) -> Rows<'_> {
        self.real.scan(table, range)
    }

    fn write(&self, batch: Batch, sync: bool) -> Result<()> {
        drop(self.gate.lock());
        let spent = self
            .writes_left
            .fetch_update(Ordering::SeqCst, Ordering::SeqCst, |left| left.checked_sub(1));
        spent.map_err(|_| StoreError::unavailable("injected"))?;
        self.syncs.fetch_add(sync.into(), Ordering::SeqCst);
        self.real.write(batch, sync)
    }
}

fn open(folder: &TempDir) -> (EmbeddedCatalog, Arc<Watched>) {
    let real = FjallKv::open(folder.path()).unwrap();
    let kv = Arc::new(Watched {
        real,
        writes_left: usize::MAX.into(),
        syncs: 0.into(),
        gate: Mutex::default(),
    });
    (EmbeddedCatalog::new(kv.clone()).unwrap(), kv)
}

fn rows_in(kv: &Watched, table: Table) -> usize {
    kv.scan(table, under(&[])).count()
}

struct Blobs([Bytes; 2]);

impl Holdings for Blobs {
    fn size(&self, blob: &Digest) -> io::Result<Option<u64>> {
        Ok(self
            .0
            .iter()
            .find(|bytes| Digest::sha256(bytes) == *blob)
            .map(|bytes| bytes.len() as u64))
    }

    fn read(&self, blob: &Digest, offset: u64, length: u64) -> io::Result<Bytes> {
        let bytes = self.0.iter().find(|bytes| Digest::sha256(bytes) == *blob).unwrap();
        Ok(bytes.slice(offset as usize..(offset + length) as usize))
    }

    fn published(&self, _: &Digest) -> io::Result<Option<Location>> {
        Ok(None)
    }
}

fn block(number: u64) -> Block {
    Block::new(codec::RAW, number.to_be_bytes().to_vec())
}

fn digest(number: u64) -> Digest {
    Digest::of(block(number).cid())
}

/// An index of the blocks numbered below `count`.
fn index_of(count: u64) -> VerifiedIndex {
    let shard: Bytes = (0..count).flat_map(u64::to_be_bytes).collect();
    let mut builder = IndexBuilder::default();
    builder.add(
        Digest::sha256(&shard),
        (0..count).map(|n| Slice { digest: digest(n), offset: n * 8, length: 8 }),
    );
    let car = builder.encode(*block(0).cid()).unwrap();
    waymark_dag::verify(
        &Digest::sha256(&car),
        None,
        &Blobs([shard, car.into()]),
        &Policy::default(),
    )
    .unwrap()
}

fn space(number: u8) -> Did {
    Signer::from_seed([number; 32]).did().clone()
}

fn publisher(seed: u8, url: &str) -> Arc<Publisher> {
    Arc::new(Publisher::new([seed; 32], &url.parse().unwrap()).unwrap())
}

fn receipt(task: u64, body: u64) -> StoredReceipt {
    StoredReceipt { task: *block(task).cid(), root: block(body), attached: Vec::new() }
}

fn write(task: u64, body: u64, changes: Vec<Change>) -> Write {
    Write {
        replay_key: digest(task),
        changes,
        quota: Quota::default(),
        receipt: receipt(task, body),
    }
}

fn hold(holder: u8, blob: &Digest, epoch: Epoch) -> Change {
    Change::Hold(
        space(holder),
        Holding { digest: blob.clone(), size: 1, cause: *block(0).cid(), inserted: 0 },
        epoch,
    )
}

fn removal(task: u64, holder: u8, target: Unwanted) -> Removal {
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

fn publication(task: u64, holder: u8, slices: u64) -> Publication {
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

#[tokio::test]
async fn a_failure_at_any_write_shows_nothing_and_leaves_nothing() {
    // Two staged chunks, then the commit.
    for writes in 0..3 {
        let folder = TempDir::new().unwrap();
        let (catalog, kv) = open(&folder);
        kv.writes_left.store(writes, Ordering::SeqCst);
        assert!(catalog.publish(publication(1, 1, 17_000)).await.is_err());

        assert_eq!(rows_in(&kv, Table::Chunks), writes);
        for row in kv.scan(Table::Staged, under(&[])).collect::<Vec<_>>() {
            assert_eq!(
                catalog.chain_block(rows::decode(&row.unwrap().1).unwrap()).await.unwrap(),
                None
            );
        }
        assert_eq!(catalog.locate(&digest(7), None, 9).await.unwrap(), []);
        assert_eq!(catalog.head().await.unwrap(), None);
        assert_eq!(catalog.receipt(*block(1).cid()).await.unwrap(), None);

        drop((catalog, kv));
        let (catalog, kv) = open(&folder);
        assert!(
            Table::ALL
                .iter()
                .all(|&(table, _)| rows_in(&kv, table) == usize::from(table == Table::Meta))
        );
        // The next index takes the same number, and must not inherit slices.
        catalog.publish(publication(2, 1, 3)).await.unwrap();
        assert_eq!(catalog.locate(&digest(7), None, 9).await.unwrap(), []);
    }
}

#[tokio::test]
async fn racing_equal_indexes_make_one_advertisement_and_one_copy() {
    let folder = TempDir::new().unwrap();
    let (catalog, kv) = open(&folder);
    let (first, second) = (publication(1, 1, 17_000), publication(2, 2, 17_000));
    let (first, second) = tokio::join!(catalog.publish(first), catalog.publish(second));
    assert_eq!((first.unwrap(), second.unwrap()), (receipt(1, 0), receipt(2, 0)));
    assert_eq!(
        [Table::Slices, Table::Chunks, Table::Staged].map(|table| rows_in(&kv, table)),
        [17_000, 2, 0]
    );

    drop((catalog, kv));
    let (catalog, _) = open(&folder);
    let head = catalog.head().await.unwrap().unwrap();
    assert_eq!(head.length, 1);
    let advertisement =
        Advertisement::verify(&catalog.chain_block(head.cid).await.unwrap().unwrap()).unwrap();
    let (mut next, mut entries) = (Some(advertisement.entries()), 0);
    while let Some(cid) = next {
        let chunk = EntryChunk::decode(&catalog.chain_block(cid).await.unwrap().unwrap()).unwrap();
        (next, entries) = (chunk.next, entries + chunk.entries.len());
    }
    assert_eq!(entries, 17_000);
    for (holder, expected) in [(1, vec![56]), (2, vec![56]), (3, vec![])] {
        let places = catalog.locate(&digest(7), Some(&space(holder)), 9).await.unwrap();
        assert_eq!(places.iter().map(|place| place.location.offset).collect::<Vec<_>>(), expected);
    }
}

#[tokio::test]
async fn of_two_indexes_that_race_for_a_quota_one_wins_and_the_other_leaves_nothing() {
    let folder = TempDir::new().unwrap();
    let (catalog, kv) = open(&folder);
    let limited = |task, slices| Publication {
        quota: Quota { bytes: None, slices: Some(3000) },
        ..publication(task, 1, slices)
    };
    let (first, second) =
        tokio::join!(catalog.publish(limited(1, 2000)), catalog.publish(limited(2, 2001)));
    let (winner, refusal) = if first.is_ok() { (2000, second) } else { (2001, first) };
    assert!(matches!(refusal, Err(StoreError::OverQuota { limit: "max-space-slices", .. })));
    assert_eq!(
        [Table::Slices, Table::Advertisements].map(|table| rows_in(&kv, table)),
        [winner, 1]
    );
    catalog.publish(limited(3, winner as u64)).await.unwrap();
    assert_eq!(catalog.usage(&space(1)).await.unwrap().slices, winner as u64);
}

#[tokio::test]
async fn removals_in_one_group_see_each_other_and_withdraw_once() {
    let folder = TempDir::new().unwrap();
    let (catalog, kv) = open(&folder);
    for holder in [1, 2] {
        catalog.publish(publication(holder.into(), holder, 3)).await.unwrap();
    }
    let shard = index_of(3).shards()[0].clone();
    let content = Unwanted::Content { root: *block(0).cid(), with_blobs: true };
    let mut both = Box::pin(futures_util::future::try_join3(
        catalog.commit(write(9, 0, Vec::new())),
        catalog.remove(removal(3, 1, Unwanted::Blob(shard.clone()))),
        catalog.remove(removal(4, 2, content)),
    ));
    {
        let _closed = kv.gate.lock().unwrap();
        assert!(futures_util::FutureExt::now_or_never(&mut both).is_none());
    }
    both.await.unwrap();

    let head = catalog.head().await.unwrap().unwrap();
    assert_eq!(head.length, 2);
    assert!(
        Advertisement::verify(&catalog.chain_block(head.cid).await.unwrap().unwrap())
            .unwrap()
            .is_removal()
    );
    assert_eq!(catalog.garbage(9).await.unwrap(), [shard]);
    assert_eq!(
        [Table::Dependents, Table::IndexHolders, Table::Timeline].map(|table| rows_in(&kv, table)),
        [0; 3]
    );
    assert_eq!(catalog.usage(&space(2)).await.unwrap(), Usage::default());
    assert_eq!(catalog.locate(&digest(1), None, 9).await.unwrap(), []);
}

#[tokio::test]
async fn nothing_is_advertised_or_held_on_bytes_that_a_removal_took_meanwhile() {
    let folder = TempDir::new().unwrap();
    let (catalog, _) = open(&folder);
    let shard = index_of(3).shards()[0].clone();
    catalog.note(publication(0, 1, 3).changes).await.unwrap();
    let proven = Publication { changes: Vec::new(), ..publication(1, 1, 3) };
    catalog.remove(removal(2, 1, Unwanted::Blob(shard.clone()))).await.unwrap();
    assert!(
        matches!(catalog.publish(proven).await, Err(StoreError::NotHeld(blob)) if blob == shard)
    );

    let before = catalog.epoch(&shard).await.unwrap();
    assert!(catalog.begin_reclaim(&shard).await.unwrap());
    let during = catalog.epoch(&shard).await.unwrap();
    assert!(catalog.note(vec![hold(2, &shard, during)]).await.is_err());
    catalog.end_reclaim(&shard).await.unwrap();
    assert!(catalog.note(vec![hold(2, &shard, before)]).await.is_err());
    catalog.note(vec![hold(2, &shard, catalog.epoch(&shard).await.unwrap())]).await.unwrap();
    assert!(!catalog.begin_reclaim(&shard).await.unwrap());
}

#[tokio::test]
async fn writes_that_wait_share_one_sync() {
    let folder = TempDir::new().unwrap();
    let (catalog, kv) = open(&folder);
    kv.syncs.store(0, Ordering::SeqCst);
    let write = |task| catalog.commit(write(task, 0, Vec::new()));
    let mut all = Box::pin(futures_util::future::try_join_all((0..20).map(write)));
    {
        let _closed = kv.gate.lock().unwrap();
        assert!(futures_util::FutureExt::now_or_never(&mut all).is_none());
    }
    all.await.unwrap();
    assert!((1..=2).contains(&kv.syncs.load(Ordering::SeqCst)));
    assert_eq!(rows_in(&kv, Table::Receipts), 20);
}

#[tokio::test]
async fn a_replayed_task_returns_its_first_receipt_and_changes_nothing() {
    let folder = TempDir::new().unwrap();
    let (catalog, _) = open(&folder);
    let allow = |task, body, allowed| write(task, body, vec![Change::Allow(space(1), allowed)]);
    catalog.commit(allow(1, 10, true)).await.unwrap();
    assert!(catalog.is_allowed(&space(1)).await.unwrap());
    catalog.commit(allow(2, 20, false)).await.unwrap();
    assert_eq!(catalog.commit(allow(1, 30, true)).await.unwrap(), receipt(1, 10));
    assert!(!catalog.is_allowed(&space(1)).await.unwrap());
}

#[tokio::test]
async fn the_chain_keeps_its_key_and_follows_its_address() {
    let folder = TempDir::new().unwrap();
    let (catalog, _) = open(&folder);
    let length_after = async |url| {
        catalog.adopt(publisher(1, url), 0).await.unwrap();
        catalog.head().await.unwrap().map_or(0, |head| head.length)
    };
    assert_eq!(length_after("http://127.0.0.1:9").await, 0);
    catalog.publish(publication(1, 1, 3)).await.unwrap();
    assert_eq!(length_after("http://127.0.0.1:1").await, 1);
    assert_eq!(length_after("http://127.0.0.1:2").await, 2);
    assert_eq!(length_after("http://127.0.0.1:2").await, 2);
    let other_key = catalog.adopt(publisher(2, "http://127.0.0.1:2"), 0).await;
    assert!(matches!(other_key, Err(StoreError::WrongIdentity { .. })));
}

#[test]
fn a_store_of_another_format_or_process_is_refused_untouched() {
    let folder = TempDir::new().unwrap();
    std::fs::write(folder.path().join("FORMAT"), "waymark fjall-catalog 2\n").unwrap();
    assert!(matches!(EmbeddedCatalog::open_fjall(folder.path()), Err(StoreError::Format { .. })));
    assert_eq!(folder.path().read_dir().unwrap().count(), 1);

    let folder = TempDir::new().unwrap();
    let _first = EmbeddedCatalog::open_fjall(folder.path()).unwrap();
    assert!(matches!(EmbeddedCatalog::open_fjall(folder.path()), Err(StoreError::Locked(_))));
}
