//! Finds the published blocks that are too large for IPFS clients.
//!
//! It reads the indexes themselves when it is asked. So a write pays nothing for it, and what an
//! earlier release published is found like anything else.

use std::{
    io,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use bytes::Bytes;
use futures_util::TryStreamExt;
use quick_cache::sync::Cache;
use serde::{Deserialize, Serialize};
use tokio::{runtime::Handle, sync::Mutex as Turn, time::timeout};
use waymark_block::{Digest, Link, codec};
use waymark_dag::{Holdings, Limits, Location, MAX_BLOCK_BYTES, Oversized};
use waymark_store::{Catalog, Change, IndexRecord, Page};

use crate::{Fault, basis::Basis, reading::Reading, tasks};

const MEMO: &str = "oversized blocks";
const BATCH: usize = 256;
/// The search rests at this many, until some are removed.
const MAX_LISTED: usize = 100;
const MAX_WAITING: usize = 1000;
/// With more shards than this, reading the index is quicker than asking for their sizes.
const MAX_MEASURED_SHARDS: usize = 16;
const REMEMBERED_INDEXES: usize = 20_000;
/// How long a status waits for the search, which then goes on without it.
const PATIENCE: Duration = Duration::from_secs(3);

/// The live indexes that have blocks too large for IPFS clients.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct OversizedIndexes {
    /// Up to 100 of them, oldest first.
    pub indexes: Vec<OversizedIndex>,
    /// Whether there are no others. The first search of a long chain takes a while.
    pub complete: bool,
}

/// One of those.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct OversizedIndex {
    /// The index's CID.
    pub index: String,
    /// The root of its DAG.
    pub content: String,
    /// Its blocks.
    #[serde(flatten)]
    pub oversized: Oversized,
}

pub(crate) struct BlockSizes {
    /// An index never changes, so neither does what is known of it.
    known: Cache<Digest, Option<Oversized>>,
    search: Mutex<Search>,
    searching: Arc<Turn<()>>,
    /// An index is held in memory while it is read, so one is read at a time.
    listing: Arc<Turn<()>>,
    limits: Limits,
    reading: Arc<Reading>,
    catalog: Arc<dyn Catalog>,
}

/// What has been found along the chain. Any node may keep its own as the memo, since each is true.
#[derive(Default, Clone, Serialize, Deserialize)]
struct Search {
    /// The place in the chain.
    reached: u64,
    /// The place at which it was last kept.
    kept: u64,
    found: Vec<OversizedIndex>,
}

impl BlockSizes {
    pub(crate) fn new(basis: &Basis, reading: &Arc<Reading>) -> Self {
        Self {
            known: Cache::new(REMEMBERED_INDEXES),
            search: Mutex::default(),
            searching: Arc::default(),
            listing: Arc::default(),
            limits: basis.config.limits.index,
            reading: Arc::clone(reading),
            catalog: Arc::clone(&basis.catalog),
        }
    }

    /// Those of the live index whose CID is `index`, unless it cannot be read soon.
    pub(crate) async fn of_index(self: &Arc<Self>, index: &str) -> Option<Oversized> {
        let index = index.parse::<Link>().ok()?.digest;
        timeout(PATIENCE, self.examine(&index)).await.ok()?.ok()?
    }

    /// Searches what has been published since the last time.
    pub(crate) async fn overview(self: &Arc<Self>) -> OversizedIndexes {
        let search = async {
            let turn = Arc::clone(&self.searching).lock_owned().await;
            let sizes = Arc::clone(self);
            let search = tasks::spawn(async move {
                let _turn = turn;
                sizes.search_to_the_end().await
            });
            search.await?
        };
        let mut complete = match timeout(PATIENCE, search).await {
            Ok(Ok(complete)) => complete,
            Ok(Err(fault)) => {
                tracing::warn!(fault = fault.chain(), "cannot look for oversized blocks");
                false
            }
            Err(_) => false,
        };
        let mut indexes = self.search().found.clone();
        complete &= indexes.len() <= MAX_LISTED;
        indexes.truncate(MAX_LISTED);
        OversizedIndexes { indexes, complete }
    }

    fn search(&self) -> MutexGuard<'_, Search> {
        self.search.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns whether it got there.
    async fn search_to_the_end(self: &Arc<Self>) -> Result<bool, Fault> {
        let mut search = self.search().clone();
        if search.reached == 0
            && let Some(memo) = self.catalog.memo(MEMO).await?
        {
            search = serde_json::from_slice(&memo).unwrap_or_default();
        }
        self.forget_removed(&mut search).await?;

        // These first, since one that is packed meanwhile is then found on the chain.
        let waiting = self.catalog.waiting(MAX_WAITING).await?;
        self.add_from(&waiting, &mut search).await?;
        loop {
            self.search().clone_from(&search);
            let page = Page { cursor: Some(search.reached), ..Page::first(BATCH) };
            let indexes = self.catalog.timeline(page).await?;
            let Some(last) = indexes.last() else { return Ok(waiting.len() < MAX_WAITING) };
            if search.found.len() >= MAX_LISTED {
                return Ok(false);
            }
            self.add_from(&indexes, &mut search).await?;
            search.reached = last.sequence;
            if search.reached >= search.kept + BATCH as u64 {
                search.kept = search.reached;
                self.keep(&search).await;
            }
        }
    }

    async fn forget_removed(&self, search: &mut Search) -> Result<(), Fault> {
        for listed in std::mem::take(&mut search.found) {
            let Ok(Link { digest, .. }) = listed.index.parse() else { continue };
            let records = self.catalog.indexes_of(&digest, 1).await?;
            if records.iter().any(|index| index.digest == digest && index.removal.is_none()) {
                search.found.push(listed);
            }
        }
        Ok(())
    }

    async fn add_from(
        self: &Arc<Self>,
        indexes: &[IndexRecord],
        search: &mut Search,
    ) -> Result<(), Fault> {
        for record in indexes {
            let oversized = match self.examine(&record.digest).await {
                Ok(oversized) => oversized,
                // An index that is lost must not stop the search, but a store that is away must.
                Err(_) if self.reading.check_ready().await.is_ok() => None,
                Err(fault) => return Err(fault),
            };
            let Some(oversized) = oversized else { continue };
            let index = Link::new(codec::CAR, record.digest.clone()).to_string();
            if search.found.iter().all(|listed| listed.index != index) {
                search.found.push(OversizedIndex {
                    index,
                    content: record.content.to_string(),
                    oversized,
                });
            }
        }
        Ok(())
    }

    /// It only spares the next process some work, so the search goes on if it fails.
    async fn keep(&self, search: &Search) {
        let Ok(memo) = serde_json::to_vec(search) else { return };
        if let Err(error) = self.catalog.note(vec![Change::Memo(MEMO.to_owned(), memo)]).await {
            tracing::debug!(error = error.to_string(), "cannot keep the search's place");
        }
    }

    async fn examine(self: &Arc<Self>, index: &Digest) -> Result<Option<Oversized>, Fault> {
        if let Some(known) = self.known.get(index) {
            return Ok(known);
        }
        if self.has_only_small_shards(index).await? {
            return Ok(None);
        }
        let turn = Arc::clone(&self.listing).lock_owned().await;
        let sizes = Arc::clone(self);
        let index = index.detached();
        let list = move || {
            let _turn = turn;
            sizes.known.get_or_insert_with(&index, || {
                let held = Held { reading: &sizes.reading, runtime: Handle::current() };
                let listing =
                    waymark_dag::list(&index, &held, &sizes.limits).map_err(Fault::new)?;
                Ok(listing.oversized())
            })
        };
        tasks::blocking(list).await?
    }

    async fn has_only_small_shards(&self, index: &Digest) -> Result<bool, Fault> {
        let shards = self.catalog.shards(index, MAX_MEASURED_SHARDS).await?;
        for shard in &shards {
            if self.reading.shard_size(shard).await?.is_none_or(|size| size > MAX_BLOCK_BYTES) {
                return Ok(false);
            }
        }
        Ok(shards.len() < MAX_MEASURED_SHARDS)
    }
}

/// Every held blob, for a thread that may block.
struct Held<'a> {
    reading: &'a Reading,
    runtime: Handle,
}

impl Holdings for Held<'_> {
    fn size(&self, blob: &Digest) -> io::Result<Option<u64>> {
        self.runtime.block_on(self.reading.shard_size(blob)).map_err(io::Error::other)
    }

    fn read(&self, blob: &Digest, offset: u64, length: u64) -> io::Result<Bytes> {
        let read = async {
            self.reading.read_blob(blob, offset..offset + length).await?.try_collect().await
        };
        let chunks: Vec<Bytes> = self.runtime.block_on(read).map_err(io::Error::other)?;
        Ok(chunks.concat().into())
    }

    fn published(&self, _block: &Digest) -> io::Result<Option<Location>> {
        Ok(None)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        admission::Gate,
        remote::Remote,
        testing::{Rig, space},
    };

    fn block_sizes(rig: &Rig) -> Arc<BlockSizes> {
        let remote = Remote::new(&rig.basis, &Arc::new(Gate::new(&rig.basis))).unwrap();
        let reading = Arc::new(rig.reading(&Arc::new(remote)));
        Arc::new(BlockSizes::new(&rig.basis, &reading))
    }

    async fn listed(sizes: &Arc<BlockSizes>) -> Vec<u64> {
        assert!(sizes.search_to_the_end().await.unwrap());
        sizes.search().found.iter().map(|listed| listed.oversized.bytes).collect()
    }

    #[tokio::test]
    async fn a_later_process_goes_on_from_the_memo_and_drops_what_is_removed() {
        let rig = Rig::new(|_| {}).await;
        let early = rig.publish(&space(1), "a", &"x".repeat(3 << 20)).await;
        for number in 0..BATCH {
            rig.publish(&space(1), "", &number.to_string()).await;
        }
        assert_eq!(listed(&block_sizes(&rig)).await, [3 << 20]);

        // Only the memo can now tell of the first, and the lost index must not hide the last.
        let lost = rig.publish(&space(1), "a", &"y".repeat(4 << 20)).await;
        rig.publish(&space(1), "a", &"z".repeat(5 << 20)).await;
        for index in [&early, &lost] {
            rig.basis.blobs.delete(&index.digest).await.unwrap();
        }
        let sizes = block_sizes(&rig);
        assert_eq!(listed(&sizes).await, [3 << 20, 5 << 20]);

        rig.remove(&space(1), &early.digest).await;
        assert_eq!(listed(&sizes).await, [5 << 20]);
    }
}
