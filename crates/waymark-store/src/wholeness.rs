//! Whether a root is served whole at this moment.
//!
//! A DAG that was accepted with gaps may have been filled since, or emptied further, so the answer
//! is not stored. It is worked out when it is asked for, within a bound.

use std::collections::HashSet;

use waymark_block::{Cid, Digest, Link};
use waymark_ucan::Did;

use crate::{
    BlobStore, Catalog, IndexRecord, Result,
    removal::Tenure,
    tidy::Hold,
    trace::{Effort, Gap, Nowhere, Tracer},
};

/// Bounds the indexes, and the holds on one, that are looked at for one root.
const MAX_CANDIDATES: usize = 16;

/// How much of a DAG a space has published.
#[derive(Debug, Clone, PartialEq)]
pub enum Wholeness {
    /// Every block.
    Whole,
    /// No block is known to be missing, but the DAG was not required to be whole, and it is too
    /// large to walk now or lives elsewhere.
    Unchecked,
    /// Not this block, and maybe not others.
    Lacks(Link),
    /// Not even its root.
    Unpublished,
}

/// Judges DAGs, with one bound on the work for all of them.
pub struct WholenessCheck<'a> {
    tracer: Tracer<'a, Nowhere>,
    effort: Effort,
}

impl<'a> WholenessCheck<'a> {
    /// Its walks make about `max_reads` reads in all.
    pub fn new(catalog: &'a dyn Catalog, blobs: &'a dyn BlobStore, max_reads: u64) -> Self {
        let tracer = Tracer { catalog, blobs, elsewhere: &Nowhere };
        Self { tracer, effort: Effort::of_reads(max_reads) }
    }

    /// Of the DAG under `root`, in `space`.
    pub async fn of_root(&mut self, space: &Did, root: Cid) -> Result<Wholeness> {
        let catalog = self.tracer.catalog;
        let digest = Digest::of(&root);
        let places = catalog.locate(&digest, Some(space), MAX_CANDIDATES).await?;
        let mut indexes = Vec::from_iter(places.into_iter().map(|place| place.index));
        if indexes.iter().all(|index| Digest::of(&index.content) != digest) {
            // An index need not list its own root, which may be inline or borrowed.
            let mut of_root = catalog.indexes_of(&digest, MAX_CANDIDATES).await?;
            of_root.retain(|index| index.removal.is_none() && Digest::of(&index.content) == digest);
            indexes.extend(of_root);
        }
        let mut held = Vec::new();
        for index in &indexes {
            let holds = catalog.holds(&index.digest).await?;
            held.extend(
                holds.into_iter().find(|hold| hold.space == *space).map(|hold| (index, hold)),
            );
        }
        self.best_of(Link::from(&root), held).await
    }

    /// Of the DAG of `index`, in the space that has most of it.
    pub async fn of_index(&mut self, index: &IndexRecord) -> Result<Wholeness> {
        if index.is_rootless() {
            return Ok(Wholeness::Unchecked);
        }
        let holds = self.tracer.catalog.holds(&index.digest).await?;
        let held = holds.into_iter().map(|hold| (index, hold)).collect();
        self.best_of(Link::from(&index.content), held).await
    }

    async fn best_of(&mut self, root: Link, held: Vec<(&IndexRecord, Hold)>) -> Result<Wholeness> {
        let is_proven_whole = |(index, hold): &(&IndexRecord, Hold)| {
            Link::from(&index.content) == root
                && matches!(hold.tenure, None | Some(Tenure::Untraced))
        };
        if held.iter().any(is_proven_whole) {
            return Ok(Wholeness::Whole);
        }
        let mut best = Wholeness::Unpublished;
        // A walk sees all that its space has published, whichever index it starts from.
        let mut walked = HashSet::new();
        for (index, hold) in held.iter().take(MAX_CANDIDATES) {
            if !walked.insert(&hold.space) {
                continue;
            }
            match self.tracer.trace_from(&root, index, hold, &mut self.effort).await?.gap {
                None => return Ok(Wholeness::Whole),
                Some(Gap::Unread) => best = Wholeness::Unchecked,
                Some(Gap::Missing(_)) if best == Wholeness::Unchecked => {}
                Some(Gap::Missing(block)) => best = Wholeness::Lacks(block),
            }
        }
        Ok(best)
    }
}
