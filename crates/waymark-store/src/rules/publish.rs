//! Adding an index to a space.

use waymark_block::{Block, Cid};
use waymark_dag::VerifiedIndex;
use waymark_manifest::entity::History;
use waymark_ucan::Did;

use super::{
    Overlay,
    borrow::held_number,
    chain::Appender,
    charge::grow,
    chores::{put_slices, revive},
    entities,
    health::require_undamaged,
    hold::charge,
    index_rows::{put_hold, register},
    tables::{
        Chunks, Dependents, Holdings, Indexes, LastWrites, Numbered, Remotes, SignedClaims, Tenures,
    },
};
use crate::{Added, Quota, Relative, Result, StoreError, Usage, entries, footprint};

/// An index up to this size goes into its commit whole. A larger one would hold up other writes,
/// so its backend stores the slices and the chunks first.
pub(crate) const MAX_INLINE_SLICES: usize = 1024;

/// The work that was done for an index ahead of its turn. It is wasted if the catalog turns out to
/// have the index.
pub(crate) enum Prepared {
    /// Its entry chunks are encoded.
    Inline(Vec<Block>),
    /// Its slices and these chunks are stored under this number, where no reader looks yet.
    Staged { number: u64, chunks: Vec<Cid> },
    /// None, since the catalog was seen to have it.
    Known,
}

impl Prepared {
    pub(crate) fn inline(index: &VerifiedIndex) -> Result<Self> {
        Ok(Self::Inline(entries::chunks(index).collect::<Result<_>>()?))
    }
}

pub(super) fn publish_relative(
    rows: &mut Overlay<'_>,
    relative: &Relative,
    quota: Quota,
) -> Result<()> {
    let Relative { ref space, ref index, ref history, ref claim, ref publisher, now } = *relative;
    let addition =
        Addition { space, index, history: Some(history), claim: claim.clone(), quota, now };
    add(rows, addition, Prepared::inline(index)?, Appender::new(publisher, now))?;
    Ok(())
}

/// One index for one space.
pub(super) struct Addition<'a> {
    pub(super) space: &'a Did,
    pub(super) index: &'a VerifiedIndex,
    pub(super) history: Option<&'a History>,
    pub(super) claim: Option<Block>,
    pub(super) quota: Quota,
    pub(super) now: i64,
}

pub(super) fn add(
    rows: &mut Overlay<'_>,
    addition: Addition<'_>,
    prepared: Prepared,
    appender: Appender<'_>,
) -> Result<Added> {
    let Addition { space, index, history, claim, quota, now } = addition;
    require_blobs(rows, space, index)?;
    let known = rows.get::<Indexes>(index.digest())?;
    let is_live = known.as_ref().is_some_and(|known| known.record.removal.is_none());
    let was_held = held_number(rows, space, index.digest())?.is_some();
    let numbered = match known {
        Some(known) if is_live => known,
        Some(known) => {
            revive(rows, known.number, index)?;
            known
        }
        None => store(rows, index, prepared)?,
    };
    let number = numbered.number;
    if was_held {
        rows.delete_if_there::<Tenures>((space.clone(), index.digest().clone()))?;
    } else {
        charge(rows, space, Usage { bytes: 0, slices: numbered.record.slices }, quota)?;
        grow(
            rows,
            space,
            footprint::of_index(numbered.record.slices, index.blobs().count()),
            quota,
        )?;
        put_hold(rows, number, space.clone(), now);
        for blob in index.blobs() {
            rows.insert::<Dependents>((space.clone(), blob.clone()), number);
        }
    }
    let versions = match history {
        Some(history) => entities::advance(rows, space, history, number, now)?,
        None => 0,
    };
    let record = if is_live {
        // If it was suspended, its proof has just read every block.
        appender.resume(rows, numbered)?
    } else {
        let cid = claim.as_ref().map(|claim| *claim.cid());
        if let Some(claim) = claim {
            rows.put::<SignedClaims>(*claim.cid(), claim);
        }
        appender.admit(rows, numbered, cid)?
    };
    rows.put::<LastWrites>(space.clone(), now);
    Ok(Added { index: record, versions })
}

/// The space may have removed a blob since the proof, and a proof reads only the slices.
fn require_blobs(rows: &Overlay<'_>, space: &Did, index: &VerifiedIndex) -> Result<()> {
    for blob in index.blobs() {
        let key = (space.clone(), blob.clone());
        if rows.get::<Holdings>(&key)?.is_some() {
            require_undamaged(rows, blob)?;
        } else if rows.get::<Remotes>(&key)?.is_none() {
            return Err(StoreError::NotHeld(blob.clone()));
        }
    }
    Ok(())
}

/// Writes the rows of a new index, but for its record, which has no advertisement yet.
fn store(rows: &mut Overlay<'_>, index: &VerifiedIndex, prepared: Prepared) -> Result<Numbered> {
    let (number, chunks) = match prepared {
        Prepared::Known => return Err(StoreError::corrupt("an index has left the catalog")),
        Prepared::Staged { number, chunks } => (number, chunks),
        Prepared::Inline(chunks) => {
            let number = rows.new_index_number()?;
            put_slices(rows, number, index.slices());
            let cids = chunks.iter().map(|chunk| *chunk.cid()).collect();
            for chunk in chunks {
                rows.put::<Chunks>((*chunk.cid(), number), chunk);
            }
            (number, cids)
        }
    };
    let numbered = Numbered { number, record: entries::unadvertised(index, &chunks)? };
    register(rows, &numbered, [index.shards(), index.linked_lists()].concat());
    Ok(numbered)
}
