//! A blob's life: held by spaces and charged to them, then garbage, then deleted.

use waymark_block::Digest;
use waymark_ucan::Did;

use super::{
    Overlay,
    charge::{delete_claim, grow, shrink},
    health::forget_ailment,
    tables::{
        Backups, BlobHolders, BlobMarks, Disposal, Epochs, Garbage, Holdings, LastWrites, Usages,
    },
};
use crate::{Epoch, Holding, Quota, Result, Usage, footprint};

pub(super) fn hold(
    rows: &mut Overlay<'_>,
    space: Did,
    holding: Holding,
    stored_in: Epoch,
    quota: Quota,
) -> Result<()> {
    stored_in.admits(epoch(rows, &holding.digest)?, &holding.digest)?;
    // The bytes were hashed on their way in, and have replaced any earlier copy.
    forget_ailment(rows, &holding.digest)?;
    if rows.get::<Holdings>(&(space.clone(), holding.digest.clone()))?.is_none() {
        charge(rows, &space, Usage { bytes: holding.size, slices: 0 }, quota)?;
        grow(rows, &space, footprint::HOLDING, quota)?;
        rows.put::<LastWrites>(space.clone(), holding.inserted);
        put_holding(rows, space, holding);
    }
    Ok(())
}

pub(super) fn put_holding(rows: &mut Overlay<'_>, space: Did, holding: Holding) {
    rows.insert::<BlobHolders>(holding.digest.clone(), space.clone());
    rows.put::<Holdings>((space, holding.digest.clone()), holding);
}

/// Ends the space's hold on a blob, if it has one. Returns the bytes that it no longer holds.
pub(super) fn release(rows: &mut Overlay<'_>, space: &Did, blob: &Digest) -> Result<u64> {
    let key = (space.clone(), blob.clone());
    delete_claim(rows, key.clone())?;
    rows.delete_if_there::<BlobMarks>(key.clone())?;
    let Some(holding) = rows.get::<Holdings>(&key)? else { return Ok(0) };
    rows.delete::<Holdings>(key);
    rows.remove::<BlobHolders>(blob.clone(), space.clone());
    refund(rows, space, Usage { bytes: holding.size, slices: 0 })?;
    shrink(rows, space, footprint::HOLDING)?;
    if rows.is_empty::<BlobHolders>(blob)? {
        forget_ailment(rows, blob)?;
        discard(rows, blob.clone())?;
    }
    Ok(holding.size)
}

pub(super) fn charge(rows: &mut Overlay<'_>, space: &Did, more: Usage, quota: Quota) -> Result<()> {
    let used = rows.get::<Usages>(space)?.unwrap_or_default();
    rows.put::<Usages>(space.clone(), quota.charge(used, more)?);
    Ok(())
}

pub(super) fn refund(rows: &mut Overlay<'_>, space: &Did, less: Usage) -> Result<()> {
    let mut used = rows.get::<Usages>(space)?.unwrap_or_default();
    used.bytes = used.bytes.saturating_sub(less.bytes);
    used.slices = used.slices.saturating_sub(less.slices);
    rows.put::<Usages>(space.clone(), used);
    Ok(())
}

/// Lists a blob as garbage. A deletion that has begun stays so.
pub(super) fn discard(rows: &mut Overlay<'_>, blob: Digest) -> Result<()> {
    if rows.get::<Garbage>(&blob)?.is_none() {
        rows.put::<Garbage>(blob, Disposal::Waiting);
    }
    Ok(())
}

/// Returns whether the caller, and nobody else, may now delete the blob's bytes.
pub(crate) fn begin_reclaim(rows: &mut Overlay<'_>, blob: Digest) -> Result<bool> {
    if !rows.is_empty::<BlobHolders>(&blob)? {
        rows.delete::<Garbage>(blob);
        return Ok(false);
    }
    // A backup copies the blobs that were held when it began.
    let is_backing_up = rows.get::<Backups>(&())?.is_some();
    if is_backing_up || rows.get::<Garbage>(&blob)? != Some(Disposal::Waiting) {
        return Ok(false);
    }
    rows.put::<Epochs>(blob.clone(), epoch(rows, &blob)?.begun());
    rows.put::<Garbage>(blob, Disposal::Begun);
    Ok(true)
}

pub(crate) fn end_reclaim(rows: &mut Overlay<'_>, blob: Digest) -> Result<()> {
    let epoch = epoch(rows, &blob)?;
    // An upload may have ended it already, and been recorded in the epoch that followed.
    if epoch.is_reclaiming() {
        rows.put::<Epochs>(blob.clone(), epoch.ended());
    }
    rows.delete::<Garbage>(blob);
    Ok(())
}

fn epoch(rows: &Overlay<'_>, blob: &Digest) -> Result<Epoch> {
    Ok(rows.get::<Epochs>(blob)?.unwrap_or_default())
}
