//! What each [`Chore`] does.

use waymark_block::Digest;
use waymark_dag::{Slice, VerifiedIndex};
use waymark_ipni::EntryChunk;

use super::{
    Overlay,
    borrow::borrow,
    tables::{
        Chunks, Footprints, Indexes, Leftovers, Place, Replays, ShardUploads, Slices, SpentKeys,
        UpgradeStage, UploadShards,
    },
    task::delete_receipt,
};
use crate::{
    Quota, Result,
    tidy::{Chore, Leftover, Stage, Step},
};

pub(crate) fn run_chore(rows: &mut Overlay<'_>, chore: Chore) -> Result<()> {
    match chore {
        Chore::Prune { indexes, now } => {
            for index in indexes {
                prune(rows, index, now)?;
            }
        }
        Chore::Restock { index, from, slices, until } => {
            restock(rows, index, from, &slices, until)?
        }
        Chore::Age { keys, now, before } => {
            for key in keys {
                age(rows, key, now, before)?;
            }
        }
        Chore::Upgrade(step) => upgrade(rows, step)?,
    }
    Ok(())
}

/// No table lists an index's slices by its number, so they are found through its entry chunks.
fn prune(rows: &mut Overlay<'_>, digest: Digest, now: i64) -> Result<()> {
    let Some(leftover) = rows.get::<Leftovers>(&digest)?.filter(|leftover| leftover.due <= now)
    else {
        return Ok(());
    };
    let mut next = None;
    // Rows that damage has put out of reach must not hold up those of other indexes.
    if let Some(index) =
        rows.get::<Indexes>(&digest)?.filter(|index| index.record.removal.is_some())
        && let Some(block) = rows.get::<Chunks>(&(leftover.next, index.number))?
        && let Ok(chunk) = EntryChunk::decode(&block)
    {
        for entry in chunk.entries {
            rows.delete::<Slices>((entry, index.number));
        }
        next = chunk.next;
    }
    match next {
        Some(next) => rows.put::<Leftovers>(digest, Leftover { intact: 0, next, ..leftover }),
        None => rows.delete::<Leftovers>(digest),
    }
    Ok(())
}

fn restock(
    rows: &mut Overlay<'_>,
    digest: Digest,
    from: u64,
    slices: &[(Slice, u32)],
    until: i64,
) -> Result<()> {
    let Some(index) = rows.get::<Indexes>(&digest)? else { return Ok(()) };
    let intact = intact(rows, &digest)?;
    if index.record.removal.is_none() || from > intact {
        return Ok(());
    }
    let end = from + slices.len() as u64;
    if end > intact {
        put_slices(rows, index.number, slices);
    }
    rows.put::<Leftovers>(digest, Leftover::of(&index.record, intact.max(end), until));
    Ok(())
}

/// Gives a withdrawn index all its slices again, for good.
pub(super) fn revive(rows: &mut Overlay<'_>, number: u64, index: &VerifiedIndex) -> Result<()> {
    let intact = intact(rows, index.digest())? as usize;
    put_slices(rows, number, index.slices().get(intact..).unwrap_or_default());
    rows.delete::<Leftovers>(index.digest().clone());
    Ok(())
}

pub(super) fn put_slices(rows: &mut Overlay<'_>, number: u64, slices: &[(Slice, u32)]) {
    for (slice, shard) in slices {
        let place = Place { shard: *shard, offset: slice.offset, length: slice.length };
        rows.put::<Slices>((slice.digest.clone(), number), place);
    }
}

fn intact(rows: &Overlay<'_>, index: &Digest) -> Result<u64> {
    Ok(rows.get::<Leftovers>(index)?.map_or(0, |leftover| leftover.intact))
}

fn age(rows: &mut Overlay<'_>, key: Digest, now: i64, before: i64) -> Result<()> {
    let Some(task) = rows.get::<Replays>(&key)? else { return Ok(()) };
    match rows.get::<SpentKeys>(&key)? {
        None => rows.put::<SpentKeys>(key, now),
        Some(since) if since < before => {
            rows.delete::<Replays>(key);
            delete_receipt(rows, task)?;
        }
        Some(_) => {}
    }
    Ok(())
}

fn upgrade(rows: &mut Overlay<'_>, step: Step) -> Result<()> {
    let reached = rows.get::<UpgradeStage>(&())?.unwrap_or_default();
    match step {
        Step::Reach(stage) if stage > reached => rows.put::<UpgradeStage>((), stage),
        Step::Borrows { space, index, lenders, tenure } if reached < Stage::Done => {
            borrow(rows, &space, &index, &lenders, tenure, Quota::default())?;
        }
        // Another node got there first, and may have taken writes since this one counted.
        _ if reached > Stage::NotBegun => {}
        Step::FileUploads(uploads) => {
            for upload in uploads {
                for shard in rows.members::<UploadShards>(&upload)? {
                    rows.insert::<ShardUploads>((upload.0.clone(), Digest::of(&shard)), upload.1);
                }
            }
        }
        Step::Prune(indexes) => {
            for digest in indexes {
                if let Some(index) = rows.get::<Indexes>(&digest)?
                    && index.record.removal.is_some()
                {
                    rows.put::<Leftovers>(digest, Leftover::of(&index.record, 0, 0));
                }
            }
        }
        Step::Footprints(footprints) => {
            for (space, bytes) in footprints {
                rows.put::<Footprints>(space, bytes);
            }
        }
        Step::Reach(_) | Step::Borrows { .. } => {}
    }
    Ok(())
}
