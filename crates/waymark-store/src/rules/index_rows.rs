//! Writes the rows that say what an index is, and who holds it.

use waymark_block::Digest;
use waymark_ucan::Did;

use super::{
    Overlay,
    tables::{
        IndexBlobs, IndexDigests, IndexHold, IndexHolders, IndexHolds, Indexes, IndexesOfRoot,
        Numbered,
    },
};
use crate::IndexRecord;

pub(super) fn save(rows: &mut Overlay<'_>, index: Numbered) -> IndexRecord {
    let record = index.record.clone();
    rows.put::<Indexes>(record.digest.clone(), index);
    record
}

/// Writes the rows by which a new index is found, which never change.
pub(super) fn register(rows: &mut Overlay<'_>, index: &Numbered, blobs: Vec<Digest>) {
    rows.put::<IndexDigests>(index.number, index.record.digest.clone());
    rows.insert::<IndexesOfRoot>(Digest::of(&index.record.content), index.number);
    rows.put::<IndexBlobs>(index.number, blobs);
}

pub(super) fn put_hold(rows: &mut Overlay<'_>, number: u64, space: Did, now: i64) {
    rows.insert::<IndexHolders>(number, space.clone());
    rows.put::<IndexHolds>((number, space), IndexHold { since: now, pin: None });
}
