//! What a space is charged for its rows in the catalog, in bytes.
//!
//! Each is about what the rows take in PostgreSQL with their indexes. Catalogs keep the sums, so
//! these are part of their formats.

use crate::{KeptDelegation, Quota, Result, Source, StoreError, StoredReceipt};

pub(crate) const HOLDING: u64 = 512;
pub(crate) const BORROW: u64 = 256;
/// Its row, and its note in the ledger.
pub(crate) const REVOCATION: u64 = 1024;
/// How far a space's own revocations may take it past its allowance.
const REVOCATION_RESERVE: u64 = 256 << 10;
const UPLOAD: u64 = 512;
const SHARD: u64 = 320;
const INDEX: u64 = 1024;
const SLICE: u64 = 128;
const SOURCE: u64 = 256;
const DELEGATION: u64 = 512;
/// Any write may have a receipt of this size, even in a space that is full.
const FREE_RECEIPT: u64 = 16 << 10;
/// However small its quota, a space has room for the rows of a few thousand blocks.
const MIN_ALLOWANCE: u64 = 1 << 20;

pub(crate) fn of_upload(shards: usize) -> u64 {
    UPLOAD + SHARD * shards as u64
}

/// `blobs` counts its shards, its linked lists and its own CAR.
pub(crate) fn of_index(slices: u64, blobs: usize) -> u64 {
    INDEX + SLICE * slices + SHARD * blobs as u64
}

pub(crate) fn of_sources(sources: &[Source]) -> u64 {
    sources.iter().map(|source| SOURCE + source.url.len() as u64).sum()
}

pub(crate) fn of_delegation(kept: &KeptDelegation) -> u64 {
    DELEGATION + kept.car.len() as u64
}

pub(crate) fn of_receipt(receipt: &StoredReceipt) -> u64 {
    (receipt.root.bytes().len() as u64).saturating_sub(FREE_RECEIPT)
}

impl Quota {
    /// Checks that a space whose rows take `footprint` can pay for a revocation by someone who is
    /// `distance` delegations from it.
    ///
    /// A full space must still be able to revoke the delegate who filled it. So there is a reserve,
    /// which halves with each delegation: nobody can use up the room of those above.
    pub fn check_revocation(self, footprint: u64, distance: usize) -> Result<()> {
        let Some(maximum) = self.for_rows() else { return Ok(()) };
        let reserve = REVOCATION_RESERVE >> distance.min(63);
        if footprint.saturating_add(REVOCATION) > maximum.saturating_add(reserve) {
            return Err(StoreError::TooManyRows(maximum));
        }
        Ok(())
    }

    /// The most that a space's rows may take. It is apart from the room for its blobs, so that a
    /// space can fill that to the byte. Slices that have a quota of their own come on top.
    pub(crate) fn for_rows(self) -> Option<u64> {
        let of_slices = self.slices.unwrap_or(0).saturating_mul(SLICE);
        Some(self.bytes?.max(MIN_ALLOWANCE).saturating_add(of_slices))
    }
}
