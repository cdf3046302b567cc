//! What the contract cannot see, on a real fjall database whose writes can be held back or failed.

use std::sync::{
    Mutex,
    atomic::{AtomicUsize, Ordering},
};

use tempfile::TempDir;
use waymark_ipni::Advertisement;

use super::{
    kv::{Batch, Get, KeyRange, Rows, Scan},
    *,
};
use crate::{Quota, Unwanted, fixtures::*};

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

impl Scan for Watched {
    fn scan(&self, table: Table, range: KeyRange) -> Rows<'_> {
        self.real.scan(table, range)
    }
}

impl Kv for Watched {
    fn folder(&self) -> &Path {
        self.real.folder()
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

impl Inspected for EmbeddedCatalog {
    fn queued(&self) -> usize {
        self.committer.queued.load(Ordering::SeqCst)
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

#[tokio::test]
async fn a_failure_at_any_write_shows_nothing_and_leaves_nothing() {
    // Two staged chunks, two batches of slices, then the commit.
    for writes in 0..5 {
        let folder = TempDir::new().unwrap();
        let (catalog, kv) = open(&folder);
        kv.writes_left.store(writes, Ordering::SeqCst);
        assert!(catalog.publish(publication(1, 1, 17_000)).await.is_err());

        assert_eq!(rows_in(&kv, Table::Chunks), writes.min(2));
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
            Table::ALL.iter().all(|&(table, _)| table == Table::Meta || rows_in(&kv, table) == 0)
        );
        // The next index must not inherit slices.
        catalog.publish(publication(2, 1, 3)).await.unwrap();
        assert_eq!(catalog.locate(&digest(7), None, 9).await.unwrap(), []);
    }
}

#[tokio::test]
async fn ingested_rows_go_if_they_were_never_committed_and_stay_if_they_were() {
    let folder = TempDir::new().unwrap();
    let reopen = || EmbeddedCatalog::new(Arc::new(FjallKv::open(folder.path()).unwrap())).unwrap();
    staging::stage(&*reopen().engine.kv, 1, &index_of(40_000)).unwrap();
    assert_eq!(reopen().engine.kv.scan(Table::Slices, under(&[])).count(), 0);

    reopen().publish(publication(1, 1, 40_000)).await.unwrap();

    let blocks = Vec::from_iter((0..40_000).step_by(100).map(digest));
    assert_eq!(reopen().places(index_of(40_000).digest(), blocks).await.unwrap().len(), 400);
}

#[tokio::test]
async fn racing_equal_indexes_leave_one_copy() {
    let folder = TempDir::new().unwrap();
    let (catalog, kv) = open(&folder);
    let (first, second) = (publication(1, 1, 17_000), publication(2, 2, 17_000));
    let (first, second) = tokio::join!(catalog.publish(first), catalog.publish(second));
    assert_eq!((first.unwrap(), second.unwrap()), (receipt(1, 0), receipt(2, 0)));
    assert_eq!(
        [Table::Slices, Table::Chunks, Table::Staged].map(|table| rows_in(&kv, table)),
        [17_000, 2, 0]
    );
}

#[tokio::test]
async fn an_index_that_loses_a_race_for_a_quota_leaves_no_rows() {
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

#[test]
fn a_store_of_another_format_or_process_is_refused_untouched() {
    let folder = TempDir::new().unwrap();
    std::fs::write(folder.path().join("FORMAT"), "waymark fjall-catalog 6\n").unwrap();
    assert!(matches!(EmbeddedCatalog::open_fjall(folder.path()), Err(StoreError::Format { .. })));
    assert_eq!(folder.path().read_dir().unwrap().count(), 1);

    let folder = TempDir::new().unwrap();
    let _first = EmbeddedCatalog::open_fjall(folder.path()).unwrap();
    assert!(matches!(EmbeddedCatalog::open_fjall(folder.path()), Err(StoreError::Locked(_))));
}
