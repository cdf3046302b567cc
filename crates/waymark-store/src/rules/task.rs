//! A task takes effect once, and its receipt is kept in the same commit.

use waymark_block::Digest;

use super::{
    Overlay,
    change::apply,
    tables::{Receipts, Replays},
};
use crate::{Result, StoredReceipt, Write};

pub(crate) fn commit(rows: &mut Overlay<'_>, write: Write) -> Result<StoredReceipt> {
    once(rows, write.replay_key, |rows| {
        apply(rows, write.changes, write.quota)?;
        Ok(write.receipt)
    })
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
