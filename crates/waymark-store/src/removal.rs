//! Taking content out of a space, and what stays because other content needs it.

use std::{collections::BTreeSet, sync::Arc};

use serde::{Deserialize, Serialize};
use waymark_block::{Cid, Digest};
use waymark_ipni::Publisher;
use waymark_ucan::Did;

use crate::{Removal, Removed, SignReceipt, Unwanted};

/// A [`Removal`] whose receipt can also tell what was kept.
pub struct GiveUp {
    /// As in a [`Write`](crate::Write).
    pub replay_key: Digest,
    /// Who gives it up.
    pub space: Did,
    /// What.
    pub target: Unwanted,
    /// Signs the removal advertisements.
    pub publisher: Arc<Publisher>,
    /// Signs the task's receipt.
    pub receipt: SignReceipt<GivenUp>,
    /// The time.
    pub now: i64,
}

/// What a [`GiveUp`] did.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct GivenUp {
    /// What the space no longer holds.
    pub removed: Removed,
    /// What it goes on holding.
    pub kept: Kept,
}

/// What a removal left to its space, because other content needs it.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Kept {
    /// Blobs that another upload or index has too.
    pub blobs: Vec<Digest>,
    /// Indexes from which another borrows blocks.
    pub indexes: Vec<Digest>,
    /// The roots of some of that content.
    pub needed_by: BTreeSet<Cid>,
}

/// How a space's hold on an index differs from the usual, in which the space wants the index and
/// has all of its DAG. The names here are a format.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Tenure {
    /// The space has removed it, and it stays until no index borrows from it. It borrows nothing
    /// itself, so a line of versions keeps no more than its newest needs.
    Lent,
    /// Its DAG was not required to be whole.
    Partial,
    /// It is from before borrows were recorded, and some of its DAG has yet to be read.
    Untraced,
}

/// What a removal has left to say of a blob that is still needed. The names here are a format.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum BlobMark {
    /// Content that is gone had it too. A removal of the blob may be meant for that content.
    Shared,
    /// The space has removed it, and it stays until nothing needs it.
    Removed,
}

impl From<Removal> for GiveUp {
    fn from(removal: Removal) -> Self {
        let Removal { replay_key, space, target, publisher, receipt, now } = removal;
        let receipt = Box::new(move |outcome: &GivenUp| receipt(&outcome.removed));
        Self { replay_key, space, target, publisher, receipt, now }
    }
}
