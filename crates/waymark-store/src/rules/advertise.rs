//! How one index gets onto the chain, and off it.

use waymark_block::{Cid, Digest, codec};
use waymark_ipni::{ContextId, Publisher};

use super::{
    Overlay,
    chain::{Appender, change_ration},
    index_rows::save,
    packs,
    tables::{ChainHead, Indexes, Leftovers, Numbered, PackMembers, Packs},
};
use crate::{
    IndexRecord, PackRecord, Result, StoreError, packs::MIN_UNPACKED_SLICES, tidy::Leftover,
};

impl Appender<'_> {
    /// For an index that is new, or was removed: advertises it, or has it wait for a pack.
    pub(super) fn admit(
        self,
        rows: &mut Overlay<'_>,
        mut index: Numbered,
        claim: Option<Cid>,
    ) -> Result<IndexRecord> {
        let record = &mut index.record;
        record.start_afresh();
        record.waiting_claim = claim;
        let is_large = record.slices >= MIN_UNPACKED_SLICES;
        if is_large || self.has_spare_turn(rows)? {
            self.advertise_entries(rows, record)?;
            if is_large || self.has_spare_turn(rows)? {
                self.advertise_claim(rows, record)?;
            }
        } else {
            tracing::debug!("the index waits for a pack");
            record.advertised = self.now;
            change_ration(rows, |ration| ration.waiting += 1)?;
        }
        Ok(save(rows, index))
    }

    /// Puts a live index at the end of the chain, or has that done to its whole pack.
    pub(super) fn advertise_again(self, rows: &mut Overlay<'_>, mut index: Numbered) -> Result<()> {
        let record = &mut index.record;
        if record.is_withdrawn() || record.is_waiting() {
            return Ok(());
        }
        if record.is_packed() {
            return packs::replace_soon(rows, record.sequence);
        }
        self.advertise_entries(rows, record)?;
        if record.claim.is_some() {
            record.waiting_claim = record.claim;
            self.advertise_claim(rows, record)?;
        }
        save(rows, index);
        Ok(())
    }

    /// For an index that no space holds any more. Its slices are deleted later. Its chunks stay,
    /// since an indexer that is behind needs them.
    pub(super) fn retire(self, rows: &mut Overlay<'_>, mut index: Numbered) -> Result<()> {
        let record = &mut index.record;
        record.removal = Some(match record.suspension.take() {
            Some(suspension) => suspension.withdrawal,
            None => self.leave_chain(rows, record)?,
        });
        rows.put::<Leftovers>(record.digest.clone(), Leftover::of(record, record.slices, self.now));
        save(rows, index);
        Ok(())
    }

    /// Withdraws an index that is advertised, or that waits. Returns its own withdrawal.
    pub(super) fn leave_chain(
        self,
        rows: &mut Overlay<'_>,
        record: &mut IndexRecord,
    ) -> Result<Cid> {
        if record.is_waiting() {
            change_ration(rows, |ration| ration.waiting = ration.waiting.saturating_sub(1))?;
        }
        if record.is_packed() {
            rows.remove::<PackMembers>(record.sequence, record.digest.clone());
        }
        for pack in record.packs() {
            packs::note_death(rows, pack, record, self.now)?;
        }
        record.waiting_claim = None;
        self.withdraw_own_contexts(rows, record)
    }

    /// Repeats what took a removed or suspended index off the chain.
    pub(super) fn withdraw_again(self, rows: &mut Overlay<'_>, mut index: Numbered) -> Result<()> {
        if !index.record.is_withdrawn() {
            return Ok(());
        }
        for pack in index.record.packs() {
            match rows.get::<Packs>(&pack)? {
                Some(pack) if pack.removal.is_some() => packs::withdraw(rows, self, pack)?,
                _ => packs::replace_soon(rows, pack)?,
            }
        }
        let withdrawal = self.withdraw_own_contexts(rows, &index.record)?;
        match &mut index.record.suspension {
            Some(suspension) => suspension.withdrawal = withdrawal,
            None => index.record.removal = Some(withdrawal),
        }
        save(rows, index);
        Ok(())
    }

    /// Withdraws a context that an indexer has, and that this catalog does not have in force.
    pub(super) fn withdraw_foreign(self, rows: &mut Overlay<'_>, context: Vec<u8>) -> Result<()> {
        if is_in_force(rows, &context)? {
            return Err(StoreError::InForce);
        }
        self.withdraw(rows, context, Vec::new())?;
        Ok(())
    }

    /// Gives a chain that is not empty a new head, which makes a stalled indexer try again.
    pub(super) fn nudge(self, rows: &mut Overlay<'_>) -> Result<()> {
        if rows.get::<ChainHead>(&())?.is_some() {
            self.append(rows, Publisher::advertise_address)?;
        }
        Ok(())
    }

    /// Advertises the claim that waits, if one does.
    pub(super) fn advertise_claim(
        self,
        rows: &mut Overlay<'_>,
        index: &mut IndexRecord,
    ) -> Result<()> {
        let Some(claim) = index.waiting_claim.take() else { return Ok(()) };
        let link = link(index)?;
        self.append(rows, |publisher, previous| {
            publisher.advertise_claim(previous, link, claim, index.first_chunk)
        })?;
        index.claim = Some(claim);
        Ok(())
    }

    fn advertise_entries(self, rows: &mut Overlay<'_>, index: &mut IndexRecord) -> Result<()> {
        let head = self.append(rows, |publisher, previous| {
            publisher.advertise(
                previous,
                ContextId::new(index.digest.as_bytes())?,
                index.first_chunk,
            )
        })?;
        index.advertisement = head.cid;
        index.sequence = head.length;
        index.advertised = self.now;
        Ok(())
    }

    /// Returns the advertisement that withdraws the index, or the default CID if it has none of its own.
    fn withdraw_own_contexts(self, rows: &mut Overlay<'_>, index: &IndexRecord) -> Result<Cid> {
        if index.claim.is_some() {
            self.withdraw(rows, link(index)?.to_bytes(), Vec::new())?;
        }
        if index.has_own_context() {
            let context = index.digest.as_bytes().to_vec();
            let withdrawal = self.withdraw(rows, context, index.samples.clone())?;
            if !index.is_packed() {
                return Ok(withdrawal.advertisement);
            }
        }
        Ok(Cid::default())
    }
}

/// Whether an indexer is right to have `context`.
pub(super) fn is_in_force(rows: &Overlay<'_>, context: &[u8]) -> Result<bool> {
    let live = |index: &Digest| {
        let record = rows.get::<Indexes>(index)?.map(|index| index.record);
        Ok::<_, StoreError>(record.filter(|record| !record.is_withdrawn()))
    };
    Ok(match Context::of(context) {
        Context::Pack(place) => rows
            .get::<Packs>(&place)?
            .is_some_and(|pack| pack.removal.is_none() && pack.context() == context),
        Context::Index(index) => live(&index)?.is_some_and(|index| index.has_own_context()),
        Context::Claim(index) => live(&index)?.is_some_and(|index| index.claim.is_some()),
        Context::Other => false,
    })
}

/// What a context ID would be of.
pub(crate) enum Context {
    Pack(u64),
    Index(Digest),
    /// The claim of this index.
    Claim(Digest),
    Other,
}

impl Context {
    pub(crate) fn of(context: &[u8]) -> Self {
        if let Some(place) = PackRecord::place_in(context) {
            return Self::Pack(place);
        }
        match (Digest::new(context.to_vec()), Cid::try_from(context)) {
            (Ok(digest), _) if digest.is_sha256() => Self::Index(digest),
            (_, Ok(link)) if link.codec() == codec::CAR => Self::Claim(Digest::of(&link)),
            _ => Self::Other,
        }
    }
}

/// The context of an index's claim is this CID, which keeps it apart from the index's own.
fn link(index: &IndexRecord) -> Result<Cid> {
    index.digest.to_cid(codec::CAR).map_err(StoreError::corrupt)
}
