//! Works out, before the lock is taken, which rows a write's rule will read.
//!
//! This is only about speed. Every row is read afresh under the lock, and one that was not foreseen
//! costs a round trip there. An add needs no read to be foreseen. A removal or an entity's version
//! does, since which rows it wants depends on other rows.

mod accounts;
mod chores;
mod removal;

use std::mem;

use waymark_block::Digest;
use waymark_dag::VerifiedIndex;
use waymark_manifest::entity::{History, Pi};
use waymark_ucan::Did;

use super::{
    lookup::{Found, Lookup, Wanted},
    pool::Pool,
    stored::{Ancestors, Query},
    transaction::{PATIENT, Transaction},
    values::{Columns, Params},
};
use crate::{
    Change, Result,
    packable::Work,
    packs::MIN_UNPACKED_SLICES,
    rules::{Context, Expired, FEW, tables::*},
    rulings::Decree,
};

#[derive(Default)]
pub(super) struct Foresight {
    wanted: Wanted,
    /// What has been read so far, with no lock.
    seen: Found,
    /// What must be read before more can be foreseen.
    unseen: Wanted,
}

/// Runs `plan` until it has seen all that it depends on.
pub(super) async fn foresee(
    pool: &Pool,
    plan: impl Fn(&mut Foresight) -> Result<()>,
) -> Result<Wanted> {
    let mut ahead = Foresight::default();
    loop {
        plan(&mut ahead)?;
        if ahead.unseen.is_empty() {
            return Ok(ahead.wanted);
        }
        let unseen = mem::take(&mut ahead.unseen);
        let transaction = Transaction::begin(pool, PATIENT).await?;
        ahead.seen.add(&unseen, transaction.commit(unseen.statements()).await?)?;
    }
}

impl Foresight {
    pub(super) fn into_wanted(self) -> Wanted {
        self.wanted
    }

    /// What every group reads.
    pub(super) fn tally(&mut self, run: &String) {
        self.row::<Commits>(());
        self.row::<Runs>(run);
    }

    pub(super) fn task(&mut self, replay_key: &Digest) {
        self.row::<Replays>(replay_key);
        self.row::<SpentKeys>(replay_key);
    }

    pub(super) fn changes(&mut self, changes: &[Change]) -> Result<()> {
        for change in changes {
            match change {
                Change::Hold(space, holding, _) => {
                    self.row::<Epochs>(&holding.digest);
                    self.row::<Ailments>(&holding.digest);
                    self.row::<Holdings>((space, &holding.digest));
                    self.row::<Usages>(space);
                    self.row::<Footprints>(space);
                }
                Change::Orphan(blob) => self.row::<Garbage>(blob),
                Change::Advertise { index, .. } | Change::WithdrawAgain { index, .. } => {
                    self.moved_index(index)?;
                }
                Change::Withdraw { context, .. } => self.withdrawal(context),
                Change::Nudge { .. } | Change::Ration(_) => self.chain(),
                Change::Compact { .. } => {
                    self.chain();
                    self.row::<Compactions>(());
                }
                Change::Ailing(ailment) => {
                    self.some_members::<BlobHolders>(&ailment.blob);
                    self.row::<Ailments>(&ailment.blob);
                }
                Change::Recovered(blob) => self.row::<Ailments>(blob),
                Change::Suspend { index, blob, .. } => {
                    self.row::<Ailments>(blob);
                    self.moved_index(index)?;
                }
                Change::Resume { index, .. } => self.moved_index(index)?,
                Change::Piece(blob, _) => self.row::<Pieces>(blob),
                Change::Recognized { index, .. } => self.row::<Indexes>(index),
                Change::Surveyed(_) => self.row::<Surveyed>(()),
                Change::Upload { space, root, .. } => {
                    self.row::<Uploads>((space, root));
                    self.members::<UploadShards>((space, root));
                    self.row::<Footprints>(space);
                }
                Change::Claim(space, blob, _) => {
                    self.row::<Claims>((space, blob));
                    self.row::<Footprints>(space);
                }
                Change::Remote(blob) => {
                    self.row::<Ailments>(&blob.digest);
                    self.row::<Remotes>((&blob.space, &blob.digest));
                    self.row::<Footprints>(&blob.space);
                }
                Change::ChargeRevocation(space) => self.row::<Footprints>(space),
                Change::Receipt(receipt) => self.row::<Receipts>(receipt.task),
                Change::Allocate(allocation) => {
                    self.row::<BlobMarks>((&allocation.space, &allocation.digest));
                }
                Change::Borrow { space, index, lenders } => {
                    self.borrows(space, index, lenders.as_deref().unwrap_or_default())?;
                }
                Change::Publish(relative) => {
                    self.index(&relative.space, &relative.index);
                    self.history(&relative.history)?;
                }
                Change::Rule(ruling) | Change::Reinstate(Decree::Ruling(ruling)) => {
                    self.row::<RulingCount>(());
                    if let Some(space) = ruling.order.space() {
                        self.row::<Usages>(space);
                    }
                }
                Change::Account(change) => self.account_change(change)?,
                Change::Allow(..)
                | Change::SignedClaim(_)
                | Change::Indexer(..)
                | Change::Progress(..)
                | Change::Memo(..)
                | Change::Reinstate(_)
                | Change::Revoke(..) => {}
            }
        }
        Ok(())
    }

    pub(super) fn adoption(&mut self) {
        self.row::<ChainOwner>(());
        self.chain();
    }

    pub(super) fn index(&mut self, space: &Did, index: &VerifiedIndex) {
        self.chain();
        self.row::<Usages>(space);
        self.row::<Footprints>(space);
        self.held_index(space, index.digest());
        self.row::<Leftovers>(index.digest());
        self.row::<Tenures>((space, index.digest()));
        for blob in index.blobs() {
            self.row::<Holdings>((space, blob));
            self.row::<Remotes>((space, blob));
            self.row::<Ailments>(blob);
        }
    }

    fn borrows(&mut self, space: &Did, index: &Digest, lenders: &[Digest]) -> Result<()> {
        self.row::<Tenures>((space, index));
        self.row::<Footprints>(space);
        for index in lenders.iter().chain([index]) {
            self.held_index(space, index);
        }
        if !lenders.is_empty()
            && let Some(known) = self.follow::<Indexes>(index)?
        {
            self.members::<Lenders>((space, known.number));
        }
        Ok(())
    }

    fn held_index(&mut self, space: &Did, index: &Digest) {
        self.row::<Indexes>(index);
        self.members::<Dependents>((space, index));
    }

    pub(super) fn history(&mut self, history: &History) -> Result<()> {
        let newest = history.newest().manifest();
        self.entity(&newest.pi)?;
        for version in history.versions() {
            self.row::<Versions>((&newest.pi, version.manifest().ver));
        }
        if !newest.children().is_empty() {
            self.members::<Parents>(&newest.pi);
            for above in self.see::<Pi>(Lookup::new::<Ancestors>(&newest.pi, usize::MAX))? {
                self.members::<Parents>(above);
            }
        }
        Ok(())
    }

    /// Returns the number of its tip.
    fn entity(&mut self, pi: &Pi) -> Result<u64> {
        self.row::<EntityCount>(());
        let Some(Entity { tip: Some(tip), .. }) = self.follow::<Entities>(pi)? else {
            return Ok(0);
        };
        if tip.children > 0 {
            self.row::<VersionBlocks>(tip.cid);
        }
        Ok(tip.ver)
    }

    pub(super) fn work(&mut self, work: &Work) -> Result<()> {
        self.chain();
        self.row::<Compactions>(());
        match work {
            Work::Seal { stale, waiting } => {
                if let Some(place) = stale {
                    self.survivors_of(*place)?;
                }
                self.pack_of(waiting)?;
            }
            Work::Replace(place) => self.survivors_of(*place)?,
            Work::CarryIndexes(indexes) => self.pack_of(indexes)?,
            Work::Claims(indexes) => indexes.iter().for_each(|index| self.row::<Indexes>(index)),
            Work::CarryRemovals(stretch) => {
                for (place, _, advertisement) in &stretch.advertisements {
                    if advertisement.is_removal() {
                        self.row::<Withdrawals>(place);
                        self.withdrawal(advertisement.context());
                    }
                }
            }
            Work::Forget(stretch) => {
                stretch.advertisements.iter().for_each(|(place, ..)| self.row::<Packs>(place));
            }
        }
        Ok(())
    }

    fn survivors_of(&mut self, place: u64) -> Result<()> {
        self.row::<Packs>(place);
        let survivors = self.follow_members::<PackMembers>(place)?;
        self.pack_of(&survivors)
    }

    fn pack_of(&mut self, indexes: &[Digest]) -> Result<()> {
        for digest in indexes {
            if let Some(Numbered { number, record }) = self.follow::<Indexes>(digest)?
                && record.slices < MIN_UNPACKED_SLICES
            {
                self.row::<Chunks>((record.first_chunk, number));
            }
        }
        Ok(())
    }

    /// For an index that is advertised again or withdrawn.
    fn moved_index(&mut self, index: &Digest) -> Result<()> {
        self.chain();
        for place in self.follow::<Indexes>(index)?.iter().flat_map(|index| index.record.packs()) {
            self.row::<Packs>(place);
        }
        Ok(())
    }

    fn withdrawal(&mut self, context: &[u8]) {
        self.chain();
        match Context::of(context) {
            Context::Pack(place) => self.row::<Packs>(place),
            Context::Index(index) | Context::Claim(index) => self.row::<Indexes>(index),
            Context::Other => {}
        }
    }

    /// For any write that appends.
    fn chain(&mut self) {
        self.row::<ChainHead>(());
        self.row::<Rations>(());
    }

    pub(super) fn start_of_reclaim(&mut self, blob: &Digest) {
        self.some_members::<BlobHolders>(blob);
        self.row::<Backups>(());
        self.row::<Garbage>(blob);
        self.row::<Epochs>(blob);
    }

    pub(super) fn end_of_reclaim(&mut self, blob: &Digest) {
        self.row::<Epochs>(blob);
    }

    pub(super) fn sweep(&mut self, expired: &Expired) {
        match expired {
            Expired::Replays(keys) => keys.iter().for_each(|key| self.row::<Replays>(key)),
            Expired::Receipts(tasks) => {
                for task in tasks {
                    self.row::<Receipts>(task);
                    self.row::<ReceiptCharges>(task);
                }
            }
            Expired::Allocations(puts) => puts.iter().for_each(|put| self.row::<Allocations>(put)),
        }
    }

    fn row<T: Table + Query>(&mut self, key: impl Params) {
        self.wanted.add(Lookup::new::<T>(key, 1));
    }

    fn members<S: Set + Query>(&mut self, key: impl Params) {
        self.wanted.add(Lookup::new::<S>(key, usize::MAX));
    }

    /// Enough to tell whether it is empty.
    fn some_members<S: Set + Query>(&mut self, key: impl Params) {
        self.wanted.add(Lookup::new::<S>(key, FEW));
    }

    fn follow<T: Table<Value: Columns> + Query>(
        &mut self,
        key: impl Params,
    ) -> Result<Option<T::Value>> {
        self.row::<T>(&key);
        Ok(self.see(Lookup::new::<T>(key, 1))?.pop())
    }

    fn follow_members<S: Set<Member: Columns> + Query>(
        &mut self,
        key: impl Params,
    ) -> Result<Vec<S::Member>> {
        self.members::<S>(&key);
        self.see(Lookup::new::<S>(key, usize::MAX))
    }

    fn follow_some<S: Set<Member: Columns> + Query>(
        &mut self,
        key: impl Params,
    ) -> Result<Vec<S::Member>> {
        self.some_members::<S>(&key);
        self.see(Lookup::new::<S>(key, FEW))
    }

    /// Gives nothing until the next run of the plan.
    fn see<T: Columns>(&mut self, lookup: Lookup) -> Result<Vec<T>> {
        let seen = self.seen.get(&lookup)?;
        if seen.is_none() {
            self.unseen.add(lookup);
        }
        Ok(seen.unwrap_or_default())
    }
}
