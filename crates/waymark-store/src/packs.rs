//! What a catalog knows of the ration, of packs and of compaction. Times are Unix seconds.
//!
//! An indexer reads a few advertisements a second, however little each lists. So they are rationed,
//! and small indexes that come too fast wait, and then share one: a pack.
//!
//! Catalogs store these as DAG-CBOR, so their field names are part of their formats.

use serde::{Deserialize, Serialize};
use waymark_block::{Cid, Digest};

/// An index of this many slices is worth an advertisement of its own, and never waits.
pub(crate) const MIN_UNPACKED_SLICES: u64 = 4096;
/// These bound the write that seals a pack, and what one removal can cause to be advertised again.
pub(crate) const MAX_PACK_INDEXES: usize = 8192;
pub(crate) const MAX_PACK_SLICES: u64 = 65_536;
/// How long an old chain is served, and how far back its removals are carried over.
pub(crate) const RETENTION_SECONDS: i64 = 30 * 24 * 60 * 60;
const BURST: f64 = 30.0;
const CONTEXT_PREFIX: &[u8] = b"pack/";

/// The ration of advertisements, which all nodes share.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Ration {
    /// Advertisements a second. Without it, nothing waits.
    pub rate: Option<f64>,
    /// How many indexes wait for a pack.
    pub waiting: u64,
    /// How much of the burst was used up at `counted`.
    spent: f64,
    counted: i64,
}

impl Ration {
    /// How many advertisements may be appended at `now`.
    pub(crate) fn turns(&self, now: i64) -> u64 {
        match self.rate {
            // Time is counted in whole seconds, so a burst is at least one second's worth.
            Some(rate) => (BURST.max(rate) - self.spent_at(now)) as u64,
            None => u64::MAX,
        }
    }

    /// This may go into debt, which later turns pay off.
    pub(crate) fn spend(&mut self, advertisements: u64, now: i64) {
        if self.rate.is_some() {
            self.spent = self.spent_at(now) + advertisements as f64;
            // Writes are judged a little out of their times' order. A clock that was far ahead,
            // though, must not stop the ration until the true time catches up.
            if !(self.counted - 60..self.counted).contains(&now) {
                self.counted = now;
            }
        }
    }

    fn spent_at(&self, now: i64) -> f64 {
        let elapsed = match now.saturating_sub(self.counted) {
            -60..0 => 0,
            seconds => seconds.unsigned_abs(),
        };
        (self.spent - self.rate.unwrap_or(0.0) * elapsed as f64).max(0.0)
    }
}

/// One advertisement that many indexes share.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PackRecord {
    /// Its advertisement's place in the chain, by which it is known.
    pub sequence: u64,
    /// How many indexes it was sealed with.
    pub indexes: u64,
    /// Their slices.
    pub slices: u64,
    /// How many of the indexes have been removed since.
    pub dead_indexes: u64,
    /// Their slices.
    pub dead_slices: u64,
    /// The advertisement that withdrew it.
    pub removal: Option<Cid>,
    pub(crate) membership: Membership,
    /// The last comes first.
    pub(crate) chunks: Vec<Cid>,
    /// Since when it has waited to be replaced. Zero stands for "long enough".
    pub(crate) stale: Option<i64>,
    /// A few of its multihashes that only removed indexes had, by which its withdrawal is checked.
    pub(crate) dead_samples: Vec<Digest>,
}

impl PackRecord {
    /// Its context ID.
    pub fn context(&self) -> Vec<u8> {
        self.membership.context(self.sequence)
    }

    /// The place that a pack's context ID names, if `context` has that form.
    pub fn place_in(context: &[u8]) -> Option<u64> {
        Some(u64::from_be_bytes(*context.strip_prefix(CONTEXT_PREFIX)?.first_chunk()?))
    }

    /// Its entry chunks are stored as if they were those of an index with this number.
    pub(crate) fn chunk_owner(sequence: u64) -> u64 {
        Self::FIRST_CHUNK_OWNER + sequence
    }

    /// No index's number gets this high.
    pub(crate) const FIRST_CHUNK_OWNER: u64 = 1 << 62;
}

/// What each index of a pack knows of it, so that a find needs no second read.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Membership {
    /// Of the advertisement before, the entries and the time. A place alone could come again, once
    /// an older backup is restored, and an indexer would then revive all that the context ever had.
    pub(crate) hash: Digest,
    pub(crate) final_chunk: Cid,
}

impl Membership {
    pub(crate) fn context(&self, sequence: u64) -> Vec<u8> {
        [CONTEXT_PREFIX, &sequence.to_be_bytes(), self.hash.hash()].concat()
    }
}

/// A removal on the chain.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Withdrawal {
    /// Its place in the chain.
    pub sequence: u64,
    /// Its CID.
    pub advertisement: Cid,
    /// The context ID that it withdraws.
    #[serde(with = "serde_bytes")]
    pub context: Vec<u8>,
    /// When the context was withdrawn. A compaction carries this over.
    pub time: i64,
    /// Multihashes that the context had, if any are known.
    pub samples: Vec<Digest>,
}

/// The change from one chain to the next.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Compaction {
    /// The newest advertisement of the old chain that has not been searched for removals. The
    /// compaction is finished once there is none.
    pub(crate) unsearched: Option<Cid>,
    /// The removals up to this place are known to be too old to carry over.
    pub(crate) too_old: u64,
    /// The chains that are still served, oldest first: what is left of each, and until when.
    pub(crate) retired: Vec<(Cid, i64)>,
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ration(rate: f64) -> Ration {
        Ration { rate: Some(rate), ..Ration::default() }
    }

    #[test]
    fn a_burst_of_thirty_is_followed_by_the_rate() {
        let mut half = ration(0.5);
        assert_eq!(half.turns(1000), 30);
        half.spend(31, 1000);
        assert_eq!([1000, 1003, 1004, 1010, 9999].map(|now| half.turns(now)), [0, 0, 1, 4, 30]);
        assert_eq!(ration(100.0).turns(1000), 100);
    }

    #[test]
    fn a_late_write_earns_nothing_and_a_wrong_clock_stops_nothing() {
        let mut one = ration(1.0);
        one.spend(29, 1000);
        one.spend(1, 995);
        assert_eq!([995, 1000, 1001].map(|now| one.turns(now)), [0, 0, 1]);
        one.spend(30, 1_000_000);
        assert_eq!(one.turns(1002), 30);
    }
}
