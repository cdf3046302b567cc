//! A space's list of uploads.

use std::collections::BTreeSet;

use waymark_block::{Cid, Digest, codec};
use waymark_ucan::Did;

use super::{
    Overlay,
    charge::{resize, shrink},
    tables::{LastWrites, ShardUploads, UploadShards, Uploads},
};
use crate::{Quota, Result, Upload, footprint, records::spellings};

/// Lists an upload, or adds shards to one that is listed.
pub(super) fn list(
    rows: &mut Overlay<'_>,
    space: Did,
    root: Cid,
    shards: Vec<Cid>,
    now: i64,
    quota: Quota,
) -> Result<()> {
    let earlier = rows.get::<Uploads>(&(space.clone(), root))?;
    let mut listed = rows.members::<UploadShards>(&(space.clone(), root))?;
    let before = if earlier.is_some() { footprint::of_upload(listed.len()) } else { 0 };
    listed.extend(&shards);
    resize(rows, &space, before, footprint::of_upload(listed.len()), quota)?;
    let inserted = earlier.map_or(now, |earlier| earlier.inserted);
    rows.put::<LastWrites>(space.clone(), now);
    put_upload(rows, space, Upload { root, inserted, updated: now }, shards);
    Ok(())
}

pub(super) fn put_upload(rows: &mut Overlay<'_>, space: Did, upload: Upload, shards: Vec<Cid>) {
    for shard in shards {
        rows.insert::<UploadShards>((space.clone(), upload.root), shard);
        rows.insert::<ShardUploads>((space.clone(), Digest::of(&shard)), upload.root);
    }
    rows.put::<Uploads>((space, upload.root), upload);
}

/// Returns the shards of the upload, if the space listed one of `root`.
pub(super) fn unlist(rows: &mut Overlay<'_>, space: &Did, root: Cid) -> Result<Option<Vec<Cid>>> {
    let mut listed = None;
    for root in spellings(root) {
        let upload = (space.clone(), root);
        if rows.get::<Uploads>(&upload)?.is_none() {
            continue;
        }
        let mut shards = Vec::from_iter(rows.members::<UploadShards>(&upload)?);
        // The receipt has them in the order in which they were listed.
        shards.sort_by_cached_key(Cid::to_bytes);
        for shard in &shards {
            rows.remove::<UploadShards>(upload.clone(), *shard);
            rows.remove::<ShardUploads>((space.clone(), Digest::of(shard)), root);
        }
        rows.delete::<Uploads>(upload);
        shrink(rows, space, footprint::of_upload(shards.len()))?;
        listed.get_or_insert_with(Vec::new).extend(shards);
    }
    Ok(listed)
}

/// Has the upload of `root`, if the space lists one, name the shards `coming` and none of `going`.
pub(super) fn swap_shards(
    rows: &mut Overlay<'_>,
    space: &Did,
    root: Cid,
    going: &BTreeSet<Digest>,
    coming: &[Digest],
) -> Result<()> {
    for root in spellings(root) {
        let upload = (space.clone(), root);
        if rows.get::<Uploads>(&upload)?.is_none() {
            continue;
        }
        let before = rows.members::<UploadShards>(&upload)?;
        let mut after = before.clone();
        after.retain(|shard| !going.contains(&Digest::of(shard)));
        after.extend(coming.iter().filter_map(|shard| shard.to_cid(codec::CAR).ok()));
        for shard in before.difference(&after) {
            rows.remove::<UploadShards>(upload.clone(), *shard);
            rows.remove::<ShardUploads>((space.clone(), Digest::of(shard)), root);
        }
        for shard in after.difference(&before) {
            rows.insert::<UploadShards>(upload.clone(), *shard);
            rows.insert::<ShardUploads>((space.clone(), Digest::of(shard)), root);
        }
        // A removal is never refused for a quota. The successor has paid for as many rows.
        let [before, after] = [before.len(), after.len()].map(footprint::of_upload);
        resize(rows, space, before, after, Quota::default())?;
    }
    Ok(())
}

pub(super) fn is_listed(rows: &Overlay<'_>, space: &Did, root: Cid) -> Result<bool> {
    for root in spellings(root) {
        if rows.get::<Uploads>(&(space.clone(), root))?.is_some() {
            return Ok(true);
        }
    }
    Ok(false)
}
