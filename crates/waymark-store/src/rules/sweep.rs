//! Deleting receipts and allocations that have expired.

use waymark_block::{Cid, Digest};

use super::{
    Overlay,
    tables::{Allocations, Receipts, Replays},
    task::{delete_receipt, replayed},
};
use crate::{Result, StoredReceipt};

/// Rows that a backend found to have expired. It searches without holding up writes, so each row is
/// judged again.
pub(crate) enum Expired {
    /// They go before their receipts, so that a later receipt of the task cannot bring one back.
    Replays(Vec<Digest>),
    Receipts(Vec<Cid>),
    Allocations(Vec<Cid>),
}

impl Expired {
    /// Bounds one write, so that others get their turns.
    pub(crate) const BATCH: usize = 1000;
}

/// Deletes those that expired `before` that time. Returns how many receipts or allocations went.
pub(crate) fn sweep(rows: &mut Overlay<'_>, expired: Expired, before: i64) -> Result<u64> {
    let is_old = |receipt: StoredReceipt| receipt.expires.is_some_and(|time| time < before);
    let mut deleted = 0;
    match expired {
        Expired::Replays(keys) => {
            for key in keys {
                if replayed(rows, &key)?.is_none_or(is_old) {
                    rows.delete::<Replays>(key);
                }
            }
        }
        Expired::Receipts(tasks) => {
            for task in tasks {
                if rows.get::<Receipts>(&task)?.is_some_and(is_old) {
                    delete_receipt(rows, task)?;
                    deleted += 1;
                }
            }
        }
        Expired::Allocations(puts) => {
            for put in puts {
                if rows.get::<Allocations>(&put)?.is_some_and(|found| found.expires < before) {
                    rows.delete::<Allocations>(put);
                    deleted += 1;
                }
            }
        }
    }
    Ok(deleted)
}
