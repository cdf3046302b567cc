//! What the chores and the upgrade read from a catalog, and the writes that they hand to it.

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use waymark_block::{Cid, Digest};
use waymark_dag::Slice;
use waymark_ucan::Did;

use crate::{IndexRecord, Result, removal::Tenure};

/// These bound one write, so that others get their turns.
pub(crate) const BATCH: usize = 1000;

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

/// How far the upgrade has come. The names here are a format.
#[derive(Debug, Clone, Copy, Default, PartialEq, PartialOrd, Serialize, Deserialize)]
pub enum Stage {
    #[default]
    NotBegun,
    /// Only the borrows are left.
    Counted,
    /// Only the holds that are marked [`Tenure::Untraced`] are left.
    TracedHere,
    Done,
}

/// One write of the upgrade.
pub enum Step {
    /// Files these uploads under their shards.
    FileUploads(Vec<(Did, Cid)>),
    /// Has the slices of these withdrawn indexes deleted.
    Prune(Vec<Digest>),
    Footprints(Vec<(Did, u64)>),
    Borrows {
        space: Did,
        index: Digest,
        lenders: Vec<Digest>,
        tenure: Option<Tenure>,
    },
    Reach(Stage),
}

/// One space's hold on an index.
#[derive(Debug, Clone, PartialEq)]
pub struct Hold {
    pub(crate) space: Did,
    pub(crate) tenure: Option<Tenure>,
    pub(crate) lenders: Vec<Digest>,
}
