//! The operator's rulings, and the removals that carry them out.

use super::{
    Overlay, packs,
    remove::take,
    tables::{Indexes, RulingCount, Rulings, Usages},
};
use crate::{
    Result, Ruling, StoreError,
    oversight::{Eviction, Taken},
};

/// Rulings are numbered with no gaps, so that a node can ask for those that it lacks.
pub(super) fn list(rows: &mut Overlay<'_>, ruling: Ruling) -> Result<()> {
    // A space is listed by its usage, and the operator must see one that has never written too.
    if let Some(space) = ruling.order.space() {
        let usage = rows.get::<Usages>(space)?.unwrap_or_default();
        rows.put::<Usages>(space.clone(), usage);
    }
    let number = rows.get::<RulingCount>(&())?.unwrap_or(0) + 1;
    rows.put::<RulingCount>((), number);
    rows.put::<Rulings>(number, ruling);
    Ok(())
}

pub(crate) fn evict(rows: &mut Overlay<'_>, eviction: Eviction) -> Result<Taken> {
    let Eviction { space, target, publisher, now } = eviction;
    let removed = take(rows, &space, target, &publisher, now)?.removed;
    let mut indexes = Vec::new();
    for digest in &removed.indexes {
        let lost = || StoreError::corrupt("an index has no record");
        let index = rows.get::<Indexes>(digest)?.ok_or_else(lost)?.record;
        if index.removal.is_some() {
            // In case the caller does not live to replace them at once.
            for pack in index.packs() {
                packs::replace_soon(rows, pack)?;
            }
        }
        indexes.push(index);
    }
    Ok(Taken { bytes: removed.bytes, indexes })
}
