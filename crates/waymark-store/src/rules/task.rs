//! A task takes effect once, and its receipt is kept in the same commit.

use waymark_block::{Cid, Digest};

use super::{
    Overlay,
    change::apply,
    charge::{grow, shrink},
    tables::{ReceiptCharges, Receipts, Replays, SpentKeys},
};
use crate::{Change, Result, StoreError, StoredReceipt, Write, footprint};

pub(crate) fn commit(rows: &mut Overlay<'_>, write: Write) -> Result<StoredReceipt> {
    once(rows, write.replay_key.clone(), |rows| {
        charge_for_receipt(rows, &write)?;
        apply(rows, write.changes, write.quota)?;
        Ok(write.receipt)
    })
}

/// The receipt of an upload repeats its shards, and outlives it. No other write's can be large
/// without content that its space has paid for.
fn charge_for_receipt(rows: &mut Overlay<'_>, write: &Write) -> Result<()> {
    let bytes = footprint::of_receipt(&write.receipt);
    if let [Change::Upload { space, .. }] = &write.changes[..]
        && bytes > 0
    {
        grow(rows, space, bytes, write.quota)?;
        rows.put::<ReceiptCharges>(write.receipt.task, (space.clone(), bytes));
    }
    Ok(())
}

pub(super) fn delete_receipt(rows: &mut Overlay<'_>, task: Cid) -> Result<()> {
    rows.delete::<Receipts>(task);
    if let Some((space, bytes)) = rows.get::<ReceiptCharges>(&task)? {
        shrink(rows, &space, bytes)?;
        rows.delete::<ReceiptCharges>(task);
    }
    Ok(())
}

/// Runs `task` and keeps its receipt, unless one is kept under `replay_key` already.
pub(super) fn once(
    rows: &mut Overlay<'_>,
    replay_key: Digest,
    task: impl FnOnce(&mut Overlay<'_>) -> Result<StoredReceipt>,
) -> Result<StoredReceipt> {
    if let Some(earlier) = replayed(rows, &replay_key)? {
        tracing::debug!("the write is a replay");
        return Ok(earlier);
    }
    if rows.get::<SpentKeys>(&replay_key)?.is_some() {
        return Err(StoreError::Spent);
    }
    let receipt = task(rows)?;
    rows.put::<Replays>(replay_key, receipt.task);
    rows.put::<Receipts>(receipt.task, receipt.clone());
    Ok(receipt)
}

pub(super) fn replayed(rows: &Overlay<'_>, replay_key: &Digest) -> Result<Option<StoredReceipt>> {
    match rows.get::<Replays>(replay_key)? {
        Some(task) => rows.get::<Receipts>(&task),
        None => Ok(None),
    }
}
