//! Blobs that do not give their bytes, and the indexes that leave the chain until they do.

use waymark_block::Digest;

use super::{
    Overlay,
    chain::Appender,
    index_rows::save,
    tables::{Ailments, BlobHolders, Indexes, Numbered},
};
use crate::{Ailment, IndexRecord, Result, StoreError, Suspension};

/// A blob may have been stored or removed since it was examined. Then the finding is dropped.
pub(super) fn note_ailment(rows: &mut Overlay<'_>, mut ailment: Ailment) -> Result<()> {
    let is_held = !rows.is_empty::<BlobHolders>(&ailment.blob)?;
    if ailment.is_damage() != is_held {
        return Ok(());
    }
    if let Some(earlier) = rows.get::<Ailments>(&ailment.blob)? {
        ailment.since = earlier.since;
    }
    rows.put::<Ailments>(ailment.blob.clone(), ailment);
    Ok(())
}

pub(super) fn forget_ailment(rows: &mut Overlay<'_>, blob: &Digest) -> Result<()> {
    // Few blobs ever ail, and a deletion is a row to write like any other.
    if rows.get::<Ailments>(blob)?.is_some() {
        rows.delete::<Ailments>(blob.clone());
    }
    Ok(())
}

/// For a shard that was just proven elsewhere, which says nothing of a copy that is held here.
pub(super) fn forget_dead_origin(rows: &mut Overlay<'_>, blob: &Digest) -> Result<()> {
    if rows.get::<Ailments>(blob)?.is_some_and(|ailment| !ailment.is_damage()) {
        rows.delete::<Ailments>(blob.clone());
    }
    Ok(())
}

pub(super) fn require_undamaged(rows: &Overlay<'_>, blob: &Digest) -> Result<()> {
    match rows.get::<Ailments>(blob)? {
        Some(ailment) if ailment.is_damage() => Err(StoreError::BlobDamaged(blob.clone())),
        _ => Ok(()),
    }
}

impl Appender<'_> {
    /// Takes `index` off the chain for want of `block`, unless `blob` has been mended meanwhile.
    pub(super) fn suspend(
        self,
        rows: &mut Overlay<'_>,
        index: &Digest,
        blob: &Digest,
        block: Digest,
    ) -> Result<()> {
        let Some(mut index) = rows.get::<Indexes>(index)? else { return Ok(()) };
        let record = &mut index.record;
        if record.is_withdrawn() || rows.get::<Ailments>(blob)?.is_none() {
            return Ok(());
        }
        let claim = record.claim.or(record.waiting_claim);
        let withdrawal = self.leave_chain(rows, record)?;
        record.suspension = Some(Suspension { since: self.now, block, withdrawal, claim });
        save(rows, index);
        Ok(())
    }

    /// Advertises an index again, if it is suspended.
    pub(super) fn resume(self, rows: &mut Overlay<'_>, index: Numbered) -> Result<IndexRecord> {
        match &index.record.suspension {
            Some(Suspension { claim, .. }) => {
                let claim = *claim;
                self.admit(rows, index, claim)
            }
            None => Ok(index.record),
        }
    }
}
