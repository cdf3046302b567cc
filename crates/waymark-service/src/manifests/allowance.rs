//! Bounds what one search for manifests reads. What it returns says nothing of that: a file can
//! repeat a large block that gives it one byte.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use waymark_block::Link;
use waymark_dag::read::{BlockSource, Plan};

use crate::Fault;

/// Enough for the first blocks of a thousand files, as Kubo cuts them.
const BASE_BYTES: u64 = 320 << 20;
/// Looking a block up takes as long as hashing so much.
const BYTES_PER_BLOCK: u64 = 16 << 10;

pub(super) struct Allowance {
    limit: u64,
    spent: AtomicU64,
}

/// A source whose blocks are charged to an allowance.
pub(super) struct Charged<'a, S> {
    source: &'a S,
    allowance: &'a Allowance,
}

impl Allowance {
    /// For a search that may keep `kept_bytes` of what it reads.
    pub(super) fn new(kept_bytes: u64) -> Self {
        Self { limit: BASE_BYTES.saturating_add(kept_bytes), spent: AtomicU64::new(0) }
    }

    pub(super) fn on<'a, S>(&'a self, source: &'a S) -> Charged<'a, S> {
        Charged { source, allowance: self }
    }

    pub(super) fn is_spent(&self) -> bool {
        self.spent.load(Relaxed) > self.limit
    }
}

impl<S: BlockSource<Error = Fault>> BlockSource for Charged<'_, S> {
    type Error = Fault;

    async fn get(&self, link: &Link) -> Result<Option<Bytes>, Fault> {
        if self.allowance.is_spent() {
            return Err(Fault::past_limit("it takes too much reading to be a manifest".to_owned()));
        }
        let block = self.source.get(link).await?;
        let length = block.as_ref().map_or(0, |bytes| bytes.len() as u64);
        self.allowance.spent.fetch_add(length + BYTES_PER_BLOCK, Relaxed);
        Ok(block)
    }

    async fn read_ahead(&self, next: &Link, later: &dyn Plan) {
        self.source.read_ahead(next, later).await;
    }
}
