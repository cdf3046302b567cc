//! The catalog's work on itself: deleting rows that only grow.
//!
//! Like the packer, it finds its work with no lock, and the rules judge all of it again.

use waymark_dag::VerifiedIndex;

use crate::{
    Catalog, Result,
    tidy::{BATCH, Chore},
};

const SLICES_PER_WRITE: usize = 16_384;
/// How long the slices that were put back wait for the commit of their index.
const RESTOCK_SECONDS: i64 = 3600;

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
