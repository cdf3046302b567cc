//! The catalog's work on itself: deleting rows that only grow.
//!
//! Like the packer, it finds its work with no lock, and the rules judge all of it again.

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use waymark_block::{Cid, Digest};
use waymark_dag::{Slice, VerifiedIndex};

use crate::{
    Catalog, IndexRecord, Result,
    upgrade::{Hold, Stage, Step},
};

/// These bound one write, so that others get their turns.
pub(crate) const BATCH: usize = 1000;
const SLICES_PER_WRITE: usize = 16_384;
/// How long the slices that were put back wait for the commit of their index.
const RESTOCK_SECONDS: i64 = 3600;

/// What the chores need of a catalog, and nothing outside this crate does.
#[async_trait]
pub trait Tidy {
    /// Up to `limit` of the withdrawn indexes whose slices may be deleted by `time`.
    async fn leftovers(&self, time: i64, limit: usize) -> Result<Vec<(Digest, Leftover)>>;

    /// The next [`BATCH`] of the replay keys whose receipts do not expire by `time`.
    async fn lasting(&self, after: Option<Digest>, time: i64) -> Result<Vec<Digest>>;

    async fn stage(&self) -> Result<Stage>;

    /// Each space's hold on `index`.
    async fn holds(&self, index: &Digest) -> Result<Vec<Hold>>;

    async fn run_chore(&self, chore: Chore) -> Result<()>;

    /// Called after many slices may have been deleted, for an engine whose reads still pass over them.
    async fn shed_deleted_slices(&self) -> Result<()> {
        Ok(())
    }
}

/// One write.
pub enum Chore {
    /// Deletes the slices of one entry chunk of each of these withdrawn indexes.
    Prune {
        indexes: Vec<Digest>,
        now: i64,
    },
    /// Puts back a run of a withdrawn index's slices, which starts at the position `from`.
    Restock {
        index: Digest,
        from: u64,
        slices: Vec<(Slice, u32)>,
        until: i64,
    },
    /// Notes when each lasting receipt was first seen, and deletes those seen `before` that time.
    Age {
        keys: Vec<Digest>,
        now: i64,
        before: i64,
    },
    Upgrade(Step),
}

/// The slice rows that a withdrawn index may still have. The names here are a format.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Leftover {
    /// From when they may be deleted.
    pub(crate) due: i64,
    /// How many the index has in all.
    pub(crate) slices: u64,
    /// So many of its first slices are known to be there.
    pub(crate) intact: u64,
    /// The first entry chunk that may list any.
    pub(crate) next: Cid,
}

impl Leftover {
    pub(crate) fn of(index: &IndexRecord, intact: u64, due: i64) -> Self {
        Self { due, slices: index.slices, intact, next: index.first_chunk }
    }
}

/// Deletes the slice rows of withdrawn indexes, which every read of their blocks would pass over.
pub async fn prune_slices(catalog: &dyn Catalog, now: i64) -> Result<()> {
    let mut has_pruned = false;
    loop {
        let mut indexes = Vec::new();
        let mut slices = 0;
        for (index, leftover) in catalog.leftovers(now, BATCH).await? {
            if slices < SLICES_PER_WRITE as u64 {
                indexes.push(index);
                slices += leftover.slices;
            }
        }
        if indexes.is_empty() {
            break;
        }
        catalog.run_chore(Chore::Prune { indexes, now }).await?;
        has_pruned = true;
    }
    if has_pruned {
        catalog.shed_deleted_slices().await?;
    }
    Ok(())
}

/// Deletes the receipts that would never expire, `seconds` after the call that first saw them.
/// Each leaves its replay key behind, by which the task is refused from then on.
pub async fn age_receipts(catalog: &dyn Catalog, now: i64, seconds: i64) -> Result<()> {
    let mut after = None;
    loop {
        let keys = catalog.lasting(after, now.saturating_add(seconds)).await?;
        after = keys.last().cloned();
        if after.is_none() {
            return Ok(());
        }
        catalog.run_chore(Chore::Age { keys, now, before: now.saturating_sub(seconds) }).await?;
    }
}

/// Puts back the slices of a large index that was withdrawn, in many writes, so that its commit
/// need not. The commit writes whatever is still missing.
pub(crate) async fn restock(catalog: &dyn Catalog, index: &VerifiedIndex, now: i64) -> Result<()> {
    let known = catalog.indexes_of(index.digest(), 0).await?;
    if known.iter().all(|known| known.removal.is_none()) {
        return Ok(());
    }
    let starts = (0..).step_by(SLICES_PER_WRITE);
    for (from, slices) in starts.zip(index.slices().chunks(SLICES_PER_WRITE)) {
        let index = index.digest().clone();
        let until = now.saturating_add(RESTOCK_SECONDS);
        catalog.run_chore(Chore::Restock { index, from, slices: slices.to_vec(), until }).await?;
    }
    Ok(())
}
