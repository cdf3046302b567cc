//! What the packer reads from a catalog, and the work that it hands to it.

use std::{ops::RangeInclusive, sync::Arc};

use async_trait::async_trait;
use waymark_block::{Cid, Digest};
use waymark_ipni::{Advertisement, Publisher};
use waymark_ucan::Did;

use crate::{IndexRecord, Result, packs::Compaction};

/// What the packer needs of a catalog, and nothing outside this crate does.
#[async_trait]
pub trait Packable {
    /// Up to `limit` live indexes whose advertisements are at `places`, in that order and then
    /// oldest first, each with one of its holders. Those that wait are at place 0.
    async fn placed(
        &self,
        places: RangeInclusive<u64>,
        limit: usize,
    ) -> Result<Vec<(Did, IndexRecord)>>;

    /// Up to `limit` indexes whose claims wait for the ration, oldest first.
    async fn waiting_claims(&self, limit: usize) -> Result<Vec<Digest>>;

    /// The pack that has been stale the longest, if it was by `time`.
    async fn stale_pack(&self, time: i64) -> Result<Option<u64>>;

    async fn compaction(&self) -> Result<Compaction>;

    /// Returns whether it did anything.
    async fn work(&self, work: Work, publisher: Arc<Publisher>, now: i64) -> Result<bool>;
}

/// One write of the chain's background work.
pub enum Work {
    /// Seals the survivors of a stale pack and as many of those that wait as fit, at the ration's turn.
    Seal { stale: Option<u64>, waiting: Vec<Digest> },
    /// Replaces a stale pack now, even if the ration has no turn to give.
    Replace(u64),
    /// Advertises the claims of these indexes, as far as the ration is not needed for packs.
    Claims(Vec<Digest>),
    /// Moves these indexes from the old chain to the new, as far as they fit one pack.
    CarryIndexes(Vec<Digest>),
    /// Repeats on the new chain the recent removals in a stretch of the old.
    CarryRemovals(Stretch),
    /// Deletes a stretch of a chain that has been served for long enough.
    Forget(Stretch),
}

/// Neighbouring advertisements of an old chain.
pub struct Stretch {
    /// Newest first, with their places.
    pub(crate) advertisements: Vec<(u64, Cid, Advertisement)>,
    /// Where to go on from, unless that is all.
    pub(crate) rest: Option<Cid>,
}

impl Stretch {
    pub(crate) fn newest(&self) -> Option<Cid> {
        self.advertisements.first().map(|(_, cid, _)| *cid)
    }
}
