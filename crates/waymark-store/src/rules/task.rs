//! A task takes effect once, and its receipt is kept in the same commit.

use waymark_block::{Cid, Digest};

use super::{
    Overlay,
    charge::shrink,
    tables::{ReceiptCharges, Receipts, Replays, SpentKeys},
};
use crate::{Result, StoreError, StoredReceipt};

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
