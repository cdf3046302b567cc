//! What each kind of the chain's background [`Work`] does.

use waymark_block::Digest;
use waymark_ipni::Publisher;

use super::{
    Overlay,
    chain::{Appender, ration},
    compact,
    index_rows::save,
    packs::take_turn,
    tables::Indexes,
};
use crate::{Result, packable::Work};

/// Returns whether it did anything.
pub(crate) fn work(
    rows: &mut Overlay<'_>,
    work: Work,
    publisher: &Publisher,
    now: i64,
) -> Result<bool> {
    let appender = Appender::new(publisher, now);
    match work {
        Work::Seal { .. } if ration(rows)?.turns(now) == 0 => Ok(false),
        Work::Seal { stale, waiting } => take_turn(rows, appender, stale, waiting),
        Work::Replace(stale) => take_turn(rows, appender, Some(stale), Vec::new()),
        Work::Claims(indexes) => advertise_claims(rows, appender, indexes),
        Work::CarryIndexes(indexes) => compact::carry_indexes(rows, appender, indexes),
        Work::CarryRemovals(stretch) => compact::carry_removals(rows, appender, stretch),
        Work::Forget(stretch) => compact::forget(rows, stretch, now),
    }
}

/// A claim names one index, so it cannot be packed.
fn advertise_claims(
    rows: &mut Overlay<'_>,
    appender: Appender<'_>,
    indexes: Vec<Digest>,
) -> Result<bool> {
    let mut has_advertised = false;
    for digest in indexes {
        if let Some(mut index) = rows.get::<Indexes>(&digest)?
            && index.record.waiting_claim.is_some()
            && !index.record.is_waiting()
            && appender.has_spare_turn(rows)?
        {
            appender.advertise_claim(rows, &mut index.record)?;
            save(rows, index);
            has_advertised = true;
        }
    }
    Ok(has_advertised)
}
