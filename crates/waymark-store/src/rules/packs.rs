//! Sealing indexes into packs, and replacing a pack once some of its indexes are removed.

use std::collections::HashSet;

use waymark_block::{Cid, Digest};
use waymark_ipni::{ContextId, EntryChunk};

use super::{
    Overlay,
    chain::{Appender, ration},
    index_rows::save,
    tables::{ChainHead, Chunks, Indexes, Numbered, PackMembers, Packs, Rations},
};
use crate::{
    IndexRecord, PackRecord, Result, StoreError, entries,
    packs::{MAX_PACK_INDEXES, MAX_PACK_SLICES, Membership},
};

const MAX_DEAD_SAMPLES: usize = 3;

/// The indexes that will share one advertisement.
#[derive(Default)]
pub(super) struct Draft {
    members: Vec<Numbered>,
    slices: u64,
}

impl Draft {
    pub(super) fn has_room_for(&self, index: &IndexRecord) -> bool {
        self.members.len() < MAX_PACK_INDEXES && self.slices + index.slices <= MAX_PACK_SLICES
    }

    pub(super) fn add(&mut self, index: Numbered) {
        self.slices += index.record.slices;
        self.members.push(index);
    }

    /// Advertises them under a new context. Returns whether there were any.
    pub(super) fn seal(self, rows: &mut Overlay<'_>, appender: Appender<'_>) -> Result<bool> {
        let chunks: Vec<_> =
            entries::chunks_of(&self.entries(rows)?, Digest::clone).collect::<Result<_>>()?;
        let cids: Vec<Cid> = chunks.iter().map(|chunk| *chunk.cid()).collect();
        let (Some(&final_chunk), Some(&first_chunk)) = (cids.first(), cids.last()) else {
            return Ok(false);
        };
        let previous = rows.get::<ChainHead>(&())?;
        let sequence = previous.as_ref().map_or(0, |head| head.length) + 1;
        let previous = previous.map(|head| head.cid).unwrap_or_default();
        let seed = [previous.to_bytes(), first_chunk.to_bytes(), appender.now.to_be_bytes().into()];
        let membership = Membership { hash: Digest::sha256(&seed.concat()), final_chunk };
        let head = appender.append(rows, |publisher, previous| {
            publisher.advertise(
                previous,
                ContextId::new(&membership.context(sequence))?,
                first_chunk,
            )
        })?;
        tracing::debug!(indexes = self.members.len(), slices = self.slices, "sealed a pack");

        for chunk in chunks {
            rows.put::<Chunks>((*chunk.cid(), PackRecord::chunk_owner(sequence)), chunk);
        }
        let pack = PackRecord {
            sequence,
            indexes: self.members.len() as u64,
            slices: self.slices,
            dead_indexes: 0,
            dead_slices: 0,
            removal: None,
            membership: membership.clone(),
            chunks: cids,
            stale: None,
            dead_samples: Vec::new(),
        };
        rows.put::<Packs>(sequence, pack);
        for mut index in self.members {
            let record = &mut index.record;
            if record.is_packed() {
                rows.remove::<PackMembers>(record.sequence, record.digest.clone());
            }
            rows.insert::<PackMembers>(sequence, record.digest.clone());
            record.pack = Some(membership.clone());
            record.advertisement = head.cid;
            record.sequence = sequence;
            record.advertised = appender.now;
            save(rows, index);
        }
        Ok(true)
    }

    /// Each multihash once. An index that is small enough to be packed has one chunk.
    fn entries(&self, rows: &Overlay<'_>) -> Result<Vec<Digest>> {
        let mut seen = HashSet::new();
        let mut entries = Vec::new();
        for Numbered { number, record } in &self.members {
            let lost =
                || StoreError::corrupt(format_args!("the entries of {} are lost", record.digest));
            let chunk = rows.get::<Chunks>(&(record.first_chunk, *number))?.ok_or_else(lost)?;
            let own = EntryChunk::decode(&chunk).map_err(StoreError::corrupt)?.entries;
            entries.extend(own.into_iter().filter(|entry| seen.insert(entry.clone())));
        }
        Ok(entries)
    }
}

/// The survivors go on the chain before their old pack is withdrawn, so none is ever missing.
pub(super) fn take_turn(
    rows: &mut Overlay<'_>,
    appender: Appender<'_>,
    stale: Option<u64>,
    waiting: Vec<Digest>,
) -> Result<bool> {
    let mut ration = ration(rows)?;
    let stale = match stale {
        Some(place) => rows.get::<Packs>(&place)?.filter(|pack| pack.stale.is_some()),
        None => None,
    };
    let mut draft = Draft::default();
    if let Some(pack) = &stale {
        for survivor in rows.members::<PackMembers>(&pack.sequence)? {
            let lost = || StoreError::corrupt("an index has no record");
            draft.add(rows.get::<Indexes>(&survivor)?.ok_or_else(lost)?);
        }
    }
    for digest in waiting {
        if let Some(index) = rows.get::<Indexes>(&digest)?
            && index.record.is_waiting()
            && draft.has_room_for(&index.record)
        {
            ration.waiting = ration.waiting.saturating_sub(1);
            draft.add(index);
        }
    }
    let mut appended = u64::from(draft.seal(rows, appender)?);
    if let Some(pack) = stale {
        withdraw(rows, appender, pack)?;
        appended += 1;
    }
    if appended > 0 {
        // In place of whatever appending took, since these turns are not spare ones.
        ration.spend(appended, appender.now);
        rows.put::<Rations>((), ration);
    }
    Ok(appended > 0)
}

pub(super) fn withdraw(
    rows: &mut Overlay<'_>,
    appender: Appender<'_>,
    mut pack: PackRecord,
) -> Result<()> {
    let withdrawal = appender.withdraw(rows, pack.context(), pack.dead_samples.clone())?;
    pack.removal = Some(withdrawal.advertisement);
    pack.stale = None;
    rows.put::<Packs>(pack.sequence, pack);
    Ok(())
}

/// A context is withdrawn only whole, so a pack is left alone for a while, in case more of it goes.
pub(super) fn note_death(
    rows: &mut Overlay<'_>,
    place: u64,
    index: &IndexRecord,
    now: i64,
) -> Result<()> {
    change_if_in_force(rows, place, |pack| {
        pack.dead_indexes += 1;
        pack.dead_slices += index.slices;
        pack.dead_samples.extend(index.samples.first().cloned());
        pack.dead_samples.truncate(MAX_DEAD_SAMPLES);
        let is_quarter_dead =
            4 * pack.dead_indexes >= pack.indexes || 4 * pack.dead_slices >= pack.slices;
        pack.stale = if is_quarter_dead { Some(0) } else { pack.stale.or(Some(now.max(0))) };
    })
}

/// Has the pack replaced at the ration's next turn.
pub(super) fn replace_soon(rows: &mut Overlay<'_>, place: u64) -> Result<()> {
    change_if_in_force(rows, place, |pack| pack.stale = Some(0))
}

fn change_if_in_force(
    rows: &mut Overlay<'_>,
    place: u64,
    change: impl FnOnce(&mut PackRecord),
) -> Result<()> {
    if let Some(mut pack) = rows.get::<Packs>(&place)?
        && pack.removal.is_none()
    {
        change(&mut pack);
        rows.put::<Packs>(place, pack);
    }
    Ok(())
}
