//! The tasks that carry a list of [`Change`]s, and the order in which their parts take effect.

use super::{
    Overlay,
    chain::Appender,
    change::apply,
    charge::grow,
    publish::{Addition, Prepared, add},
    tables::ReceiptCharges,
    task::once,
};
use crate::{Change, Publication, Result, StoredReceipt, Write, footprint};

pub(crate) fn commit(rows: &mut Overlay<'_>, write: Write) -> Result<StoredReceipt> {
    once(rows, write.replay_key.clone(), |rows| {
        charge_for_receipt(rows, &write)?;
        apply(rows, write.changes, write.quota)?;
        Ok(write.receipt)
    })
}

pub(crate) fn publish(
    rows: &mut Overlay<'_>,
    publication: Publication,
    prepared: Prepared,
) -> Result<StoredReceipt> {
    let Publication { space, index, history, claim, publisher, quota, now, .. } = publication;
    once(rows, publication.replay_key, |rows| {
        let (later, earlier) = publication
            .changes
            .into_iter()
            .partition(|change| matches!(change, Change::Borrow { .. } | Change::Publish(_)));
        apply(rows, earlier, quota)?;
        let addition =
            Addition { space: &space, index: &index, history: history.as_ref(), claim, quota, now };
        let added = add(rows, addition, prepared, Appender::new(&publisher, now))?;
        apply(rows, later, quota)?;
        (publication.receipt)(&added)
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
