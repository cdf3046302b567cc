//! The advertisement chain, and how far indexers have followed it.

use tokio::sync::watch;
use waymark_block::{Block, Cid, Digest, Link};
use waymark_store::{Head, IndexRecord, Page, Wholeness, WholenessCheck};

use crate::{ChainLink, Fault, OversizedIndexes, Overview, Service, Stage, Status};

/// Bounds the walk of a partial DAG for one status, which anyone may ask for.
const MAX_STATUS_READS: u64 = 256;

impl Service {
    /// The newest advertisement, unless the chain is empty.
    pub async fn head(&self) -> Result<Option<Head>, Fault> {
        Ok(self.0.catalog.head().await?)
    }

    /// How many advertisements the chain has.
    pub async fn chain_length(&self) -> Result<u64, Fault> {
        Ok(self.head().await?.map_or(0, |head| head.length.saturating_sub(head.start)))
    }

    /// How many indexes wait for a pack.
    pub async fn waiting_count(&self) -> Result<u64, Fault> {
        Ok(self.0.catalog.ration().await?.waiting)
    }

    /// Whether a compaction is still filling the chain.
    pub async fn is_compacting(&self) -> Result<bool, Fault> {
        Ok(self.0.catalog.is_compacting().await?)
    }

    /// The signed head, unless the chain is empty.
    pub async fn signed_head(&self) -> Result<Option<Vec<u8>>, Fault> {
        let Some(head) = self.head().await? else { return Ok(None) };
        Ok(Some(self.publisher().sign_head(head.cid).map_err(Fault::new)?))
    }

    /// An advertisement or entry chunk.
    pub async fn chain_block(&self, cid: Cid) -> Result<Option<Block>, Fault> {
        Ok(self.0.catalog.chain_block(cid).await?)
    }

    /// Up to `limit` advertisements, from `newest` back. Empty if that is not on the chain.
    pub async fn chain_from(&self, newest: Cid, limit: usize) -> Result<Vec<ChainLink>, Fault> {
        self.0.reading.chain_from(newest, limit).await
    }

    /// The indexes in force that were advertised last, newest first.
    pub async fn newest_indexes(&self, limit: usize) -> Result<Vec<IndexRecord>, Fault> {
        let mut indexes =
            self.0.catalog.timeline(Page { backwards: true, ..Page::first(limit) }).await?;
        // The page has the whole of its last pack.
        indexes.truncate(limit);
        indexes.retain(|index| self.0.bar.permits(&index.content));
        Ok(indexes)
    }

    /// Records that someone who may be an indexer was given `block` of the chain.
    pub fn note_served(&self, block: &Block) {
        self.0.indexers.note_served(block);
    }

    /// Changes whenever the head is worth announcing: it has moved, or an indexer is behind.
    pub fn announcements_due(&self) -> watch::Receiver<()> {
        self.0.indexers.announcements_due()
    }

    /// Records that a chain of `length` advertisements was announced by gossip.
    pub fn note_gossiped(&self, length: u64) {
        self.0.indexers.note_gossiped(length);
    }

    /// The progress of `digest` as a root, an index or any block. Of the indexes that have it,
    /// this is the one that has come furthest.
    pub async fn status(&self, digest: &Digest) -> Result<Option<Status>, Fault> {
        let Some(mut status) = self.0.indexers.status(digest).await? else { return Ok(None) };
        if status.state != Stage::Removed {
            status.oversized = self.0.block_sizes.of_index(&status.index).await;
            status.complete = self.is_complete(&status.index).await?;
        }
        Ok(Some(status))
    }

    async fn is_complete(&self, index: &str) -> Result<Option<bool>, Fault> {
        let index: Link = index.parse().map_err(Fault::new)?;
        let catalog = &*self.0.catalog;
        let Some(index) = catalog.indexes_of(&index.digest, 0).await?.pop() else {
            return Ok(None);
        };
        let mut check = WholenessCheck::new(catalog, &*self.0.blobs, MAX_STATUS_READS);
        Ok(match check.of_index(&index).await? {
            Wholeness::Whole => Some(true),
            Wholeness::Lacks(_) => Some(false),
            Wholeness::Unchecked | Wholeness::Unpublished => None,
        })
    }

    /// The live indexes that have blocks too large for IPFS clients.
    pub async fn oversized_indexes(&self) -> OversizedIndexes {
        self.0.block_sizes.overview().await
    }

    /// Every indexer's standing.
    pub async fn overview(&self) -> Result<Vec<Overview>, Fault> {
        self.0.indexers.overview().await
    }
}
