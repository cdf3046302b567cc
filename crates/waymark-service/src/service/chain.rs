//! The advertisement chain, and how far indexers have followed it.

use tokio::sync::watch;
use waymark_block::{Block, Digest};

use crate::{Fault, Overview, Service, Status};

impl Service {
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
        self.0.indexers.status(digest).await
    }

    /// Every indexer's standing.
    pub async fn overview(&self) -> Result<Vec<Overview>, Fault> {
        self.0.indexers.overview().await
    }
}
