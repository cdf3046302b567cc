//! What handlers return.

use ipld_core::ipld::Ipld;
use waymark_store::{Change, StoredReceipt};

use crate::identity::Success;

/// What a handler that succeeded leaves to be done.
pub(crate) enum Outcome {
    /// Nothing changes, and nothing is kept.
    Read(Ipld),
    /// The changes and the receipt are to be committed together.
    Write(Success, Vec<Change>),
    /// The handler has committed, and this is its receipt.
    Committed(StoredReceipt),
}
