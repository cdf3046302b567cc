//! Charging a space for its rows in the catalog.

use waymark_block::Digest;
use waymark_ucan::Did;

use super::{
    Overlay,
    tables::{Claims, Footprints, Remotes},
};
use crate::{Quota, RemoteBlob, Result, Source, StoreError, footprint};

/// For rows that took `before` bytes, and now take `after`. Only growth can be refused.
pub(super) fn resize(
    rows: &mut Overlay<'_>,
    space: &Did,
    before: u64,
    after: u64,
    quota: Quota,
) -> Result<()> {
    if before == after {
        return Ok(());
    }
    let used = rows.get::<Footprints>(space)?.unwrap_or(0).saturating_sub(before) + after;
    if let Some(maximum) = quota.for_rows()
        && after > before
        && used > maximum
    {
        return Err(StoreError::TooManyRows(maximum));
    }
    rows.put::<Footprints>(space.clone(), used);
    Ok(())
}

pub(super) fn grow(rows: &mut Overlay<'_>, space: &Did, bytes: u64, quota: Quota) -> Result<()> {
    resize(rows, space, 0, bytes, quota)
}

pub(super) fn shrink(rows: &mut Overlay<'_>, space: &Did, bytes: u64) -> Result<()> {
    resize(rows, space, bytes, 0, Quota::default())
}

pub(super) fn put_claim(
    rows: &mut Overlay<'_>,
    key: (Did, Digest),
    sources: Vec<Source>,
    quota: Quota,
) -> Result<()> {
    let before = footprint::of_sources(&rows.get::<Claims>(&key)?.unwrap_or_default());
    resize(rows, &key.0, before, footprint::of_sources(&sources), quota)?;
    rows.put::<Claims>(key, sources);
    Ok(())
}

pub(super) fn delete_claim(rows: &mut Overlay<'_>, key: (Did, Digest)) -> Result<()> {
    if let Some(sources) = rows.get::<Claims>(&key)? {
        shrink(rows, &key.0, footprint::of_sources(&sources))?;
        rows.delete::<Claims>(key);
    }
    Ok(())
}

pub(super) fn put_remote(rows: &mut Overlay<'_>, blob: RemoteBlob, quota: Quota) -> Result<()> {
    let key = (blob.space.clone(), blob.digest.clone());
    let before =
        rows.get::<Remotes>(&key)?.map_or(0, |known| footprint::of_sources(&known.sources));
    resize(rows, &blob.space, before, footprint::of_sources(&blob.sources), quota)?;
    rows.put::<Remotes>(key, blob);
    Ok(())
}

pub(super) fn delete_remote(rows: &mut Overlay<'_>, key: (Did, Digest)) -> Result<()> {
    if let Some(blob) = rows.get::<Remotes>(&key)? {
        shrink(rows, &key.0, footprint::of_sources(&blob.sources))?;
        rows.delete::<Remotes>(key);
    }
    Ok(())
}
