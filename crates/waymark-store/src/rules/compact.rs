//! Starting a new chain, so that a new indexer need not read the whole history.
//!
//! It is done in many writes, and the service goes on meanwhile. An indexer that followed the old
//! chain keeps every context that it has. Withdrawing those would make the new chain as long as the
//! old, so each is withdrawn only when one of its indexes is removed.

use waymark_block::Digest;
use waymark_ipni::ContextId;

use super::{
    Overlay,
    advertise::is_in_force,
    chain::Appender,
    packs::Draft,
    tables::{Advertisements, ChainHead, Chunks, Compactions, Indexes, Packs, Withdrawals},
};
use crate::{
    Head, PackRecord, Result,
    packable::Stretch,
    packs::{Compaction, MIN_UNPACKED_SLICES, RETENTION_SECONDS},
};

/// Does nothing to an empty chain, or while a compaction is under way.
pub(super) fn begin(rows: &mut Overlay<'_>, appender: Appender<'_>) -> Result<()> {
    let mut compaction = compaction(rows)?;
    let (Some(old), None) = (rows.get::<ChainHead>(&())?, compaction.unsearched) else {
        return Ok(());
    };
    // Two chains must not start alike, since indexers skip an advertisement that they have seen.
    let context = [b"chain/", Digest::of(&old.cid).hash()].concat();
    let first =
        appender.append(rows, |publisher, _| publisher.begin_chain(ContextId::new(&context)?))?;
    rows.put::<ChainHead>((), Head { start: old.length, ..first });
    compaction.unsearched = Some(old.cid);
    compaction.too_old = 0;
    compaction.retired.push((old.cid, appender.now.saturating_add(RETENTION_SECONDS)));
    rows.put::<Compactions>((), compaction);
    Ok(())
}

pub(super) fn carry_indexes(
    rows: &mut Overlay<'_>,
    appender: Appender<'_>,
    indexes: Vec<Digest>,
) -> Result<bool> {
    let start = rows.get::<ChainHead>(&())?.map_or(0, |head| head.start);
    let mut compaction = compaction(rows)?;
    let mut draft = Draft::default();
    let mut has_carried = false;
    for digest in indexes {
        let Some(mut index) = rows.get::<Indexes>(&digest)? else { continue };
        let record = &mut index.record;
        let is_large = record.slices >= MIN_UNPACKED_SLICES;
        let is_behind = !record.is_withdrawn() && (1..=start).contains(&record.sequence);
        if !is_behind || !(is_large || draft.has_room_for(record)) {
            continue;
        }
        has_carried = true;
        if is_too_old(record.advertised, appender.now) {
            compaction.too_old = compaction.too_old.max(record.sequence);
        }
        if is_large {
            appender.advertise_again(rows, index)?;
            continue;
        }
        if record.is_packed() {
            record.former_packs.push(record.sequence);
        } else {
            record.had_own_context = true;
        }
        record.waiting_claim = record.waiting_claim.or(record.claim);
        draft.add(index);
    }
    draft.seal(rows, appender)?;
    if has_carried {
        rows.put::<Compactions>((), compaction);
    }
    Ok(has_carried)
}

/// An indexer that was behind turns to the new chain, and would never read these on the old.
pub(super) fn carry_removals(
    rows: &mut Overlay<'_>,
    appender: Appender<'_>,
    stretch: Stretch,
) -> Result<bool> {
    let mut compaction = compaction(rows)?;
    if compaction.unsearched.is_none() || compaction.unsearched != stretch.newest() {
        return Ok(false);
    }
    for (place, _, advertisement) in stretch.advertisements {
        let context = advertisement.context();
        if !advertisement.is_removal() || is_in_force(rows, context)? {
            continue;
        }
        // One whose time was not kept counts from now.
        let (time, samples) = match rows.get::<Withdrawals>(&place)? {
            Some(earlier) => (earlier.time, earlier.samples),
            None => (appender.now, Vec::new()),
        };
        if place > compaction.too_old && !is_too_old(time, appender.now) {
            let mut carried = appender.withdraw(rows, context.to_vec(), samples)?;
            carried.time = time;
            rows.put::<Withdrawals>(carried.sequence, carried);
        }
    }
    compaction.unsearched = stretch.rest;
    rows.put::<Compactions>((), compaction);
    Ok(true)
}

/// A pack's record stays, since an indexer may still have its context.
pub(super) fn forget(rows: &mut Overlay<'_>, stretch: Stretch, now: i64) -> Result<bool> {
    let mut compaction = compaction(rows)?;
    let Some((newest, until)) = compaction.retired.first_mut() else { return Ok(false) };
    if Some(*newest) != stretch.newest() || *until > now || compaction.unsearched.is_some() {
        return Ok(false);
    }
    for (place, cid, advertisement) in stretch.advertisements {
        rows.delete::<Advertisements>((place, cid));
        if advertisement.is_removal() {
            rows.delete::<Withdrawals>(place);
        }
        for chunk in rows.get::<Packs>(&place)?.into_iter().flat_map(|pack| pack.chunks) {
            rows.delete::<Chunks>((chunk, PackRecord::chunk_owner(place)));
        }
    }
    match stretch.rest {
        Some(rest) => *newest = rest,
        None => _ = compaction.retired.remove(0),
    }
    rows.put::<Compactions>((), compaction);
    Ok(true)
}

fn compaction(rows: &Overlay<'_>) -> Result<Compaction> {
    Ok(rows.get::<Compactions>(&())?.unwrap_or_default())
}

fn is_too_old(time: i64, now: i64) -> bool {
    time < now.saturating_sub(RETENTION_SECONDS)
}
