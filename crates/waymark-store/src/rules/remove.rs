//! Taking content out of a space.
//!
//! A removal first names all that the space gives up. Then whatever nothing needs goes, and the
//! rest is marked, so that it goes with the last that needs it.

use std::collections::BTreeSet;

use waymark_block::{Cid, Digest};
use waymark_ipni::Publisher;
use waymark_ucan::Did;

use super::{
    Overlay, borrow,
    chain::Appender,
    charge::{delete_remote, shrink},
    entities,
    hold::{refund, release},
    tables::{
        BlobMarks, Borrowers, Dependents, Holdings, IndexBlobs, IndexDigests, IndexHolders,
        IndexHolds, Indexes, IndexesOfRoot, LastWrites, Numbered, ShardUploads, Tenures,
    },
    task::once,
    uploads,
};
use crate::{
    Conflict, GiveUp, GivenUp, IndexRecord, Result, StoreError, StoredReceipt, Unwanted, Usage,
    footprint,
    removal::{BlobMark, Tenure},
};

/// Bounds the roots that a receipt names.
const MAX_NEEDED_BY: usize = 16;

pub(crate) fn remove(rows: &mut Overlay<'_>, removal: GiveUp) -> Result<StoredReceipt> {
    once(rows, removal.replay_key, |rows| {
        let outcome = take(rows, &removal.space, removal.target, &removal.publisher, removal.now)?;
        if outcome.removed.bytes > 0 || !outcome.removed.indexes.is_empty() {
            rows.put::<LastWrites>(removal.space, removal.now);
        }
        (removal.receipt)(&outcome)
    })
}

pub(super) fn take(
    rows: &mut Overlay<'_>,
    space: &Did,
    target: Unwanted,
    publisher: &Publisher,
    now: i64,
) -> Result<GivenUp> {
    let mut remover = Remover {
        rows,
        appender: Appender::new(publisher, now),
        space,
        named: Named::default(),
        outcome: GivenUp::default(),
    };
    remover.name(target)?;
    let loosened = remover.settle_indexes()?;
    remover.settle_blobs(loosened)?;
    Ok(remover.outcome)
}

struct Remover<'a, 'b> {
    rows: &'a mut Overlay<'b>,
    appender: Appender<'a>,
    space: &'a Did,
    named: Named,
    outcome: GivenUp,
}

/// What the space gives up.
#[derive(Default)]
struct Named {
    indexes: BTreeSet<u64>,
    blobs: BTreeSet<Digest>,
    /// Those of the blobs that go even if an upload lists them.
    despite_uploads: BTreeSet<Digest>,
    /// The shards of its upload.
    unlisted: BTreeSet<Digest>,
}

impl Remover<'_, '_> {
    fn name(&mut self, target: Unwanted) -> Result<()> {
        match target {
            Unwanted::UnusedBlob(blob) if self.has_index(&blob)? || self.has_upload(&blob)? => {
                self.note_kept_blob(blob)?;
            }
            Unwanted::UnusedBlob(blob) => _ = self.named.blobs.insert(blob),
            Unwanted::UnsharedBlob(blob) => {
                if !self.is_shared(&blob)? {
                    self.named.indexes = self.rows.members::<Dependents>(&self.key(&blob))?;
                    self.named.despite_uploads.insert(blob.clone());
                }
                self.named.blobs.insert(blob);
            }
            Unwanted::Blob(blob) => {
                self.named.blobs.insert(blob);
                self.name_all_that_need_the_blobs()?;
            }
            Unwanted::Entity(pi) => {
                self.named.indexes = entities::forget(self.rows, self.space, &pi)?;
                for &number in &self.named.indexes {
                    self.named.blobs.extend(self.blobs_of(number)?);
                }
            }
            Unwanted::Content { root, with_blobs } => {
                let was_listed = self.name_content(root, with_blobs)?;
                self.require_wanted(root, was_listed)?;
            }
            Unwanted::AllOf(root) => {
                let was_listed = self.name_content(root, true)?;
                self.force(root, was_listed)?;
            }
            Unwanted::WithRootless { root, indexes, is_forced } => {
                let was_listed = self.name_content(root, true)?;
                for index in &indexes {
                    if let Some(number) = borrow::held_number(self.rows, self.space, index)? {
                        self.named.indexes.insert(number);
                        self.named.blobs.extend(self.blobs_of(number)?);
                    }
                }
                if is_forced {
                    self.force(root, was_listed)?;
                } else {
                    self.require_wanted(root, was_listed)?;
                }
            }
            Unwanted::Replaced { index, successor } => self.name_replaced(&index, successor)?,
        }
        Ok(())
    }

    /// Refuses to remove content that the space does not have, or has removed already.
    fn require_wanted(&self, root: Cid, was_listed: bool) -> Result<()> {
        let mut is_wanted = was_listed;
        for &number in &self.named.indexes {
            is_wanted |= !self.is_lent(number)?;
        }
        if is_wanted { Ok(()) } else { Err(StoreError::NotListed(Box::new(root))) }
    }

    /// Force also takes content that the space has removed and only lends from.
    fn force(&mut self, root: Cid, was_listed: bool) -> Result<()> {
        if !was_listed && self.named.indexes.is_empty() {
            return Err(StoreError::NotListed(Box::new(root)));
        }
        self.name_all_that_need_the_blobs()
    }

    /// The successor is checked here, so that no race can leave the content with neither index.
    fn name_replaced(&mut self, index: &Digest, successor: Digest) -> Result<()> {
        let staying = match borrow::held_number(self.rows, self.space, &successor)? {
            Some(number) if *index != successor && !self.is_lent(number)? => number,
            _ => return Err(StoreError::NotHeld(successor)),
        };
        let Some(going) = borrow::held_number(self.rows, self.space, index)? else { return Ok(()) };
        let root = self.index(going)?.record.content;
        if Digest::of(&root) != Digest::of(&self.index(staying)?.record.content) {
            return Err(StoreError::NotHeld(successor));
        }
        let shards = self.rows.get::<IndexBlobs>(&staying)?.unwrap_or_default();
        self.named.indexes.insert(going);
        self.named.blobs = BTreeSet::from_iter(self.blobs_of(going)?);
        for shard in &shards {
            self.named.blobs.remove(shard);
        }
        uploads::swap_shards(self.rows, self.space, root, &self.named.blobs, &shards)
    }

    /// Returns whether the space listed an upload of `root`.
    fn name_content(&mut self, root: Cid, with_blobs: bool) -> Result<bool> {
        let listed = uploads::unlist(self.rows, self.space, root)?;
        let was_listed = listed.is_some();
        self.outcome.removed.shards = listed.unwrap_or_default();
        self.named.unlisted = self.outcome.removed.shards.iter().map(Digest::of).collect();
        if with_blobs {
            self.named.blobs.clone_from(&self.named.unlisted);
        }
        // The stock client removes each shard and then the upload, and never the index's own blob.
        let mut has_no_shards_left = true;
        for shard in &self.named.unlisted {
            has_no_shards_left = has_no_shards_left && self.is_removed(shard)?;
        }
        for number in self.rows.members::<IndexesOfRoot>(&Digest::of(&root))? {
            let is_held = self.rows.get::<IndexHolds>(&(number, self.space.clone()))?.is_some();
            if is_held {
                self.named.indexes.insert(number);
            } else if !self.holds(&self.index(number)?.record.digest)? {
                continue;
            }
            let blobs = self.blobs_of(number)?;
            let is_of_upload = blobs.iter().any(|blob| self.named.unlisted.contains(blob));
            if (is_held && with_blobs) || (is_of_upload && (with_blobs || has_no_shards_left)) {
                self.named.blobs.extend(blobs);
            }
        }
        Ok(was_listed)
    }

    /// Leaves nothing that could keep them, and no DAG that lacks their blocks.
    fn name_all_that_need_the_blobs(&mut self) -> Result<()> {
        for blob in &self.named.blobs {
            for number in self.rows.members::<Dependents>(&self.key(blob))? {
                self.named.indexes.insert(number);
                let borrowers = self.rows.members::<Borrowers>(&(self.space.clone(), number))?;
                self.named.indexes.extend(borrowers);
            }
        }
        self.named.despite_uploads.clone_from(&self.named.blobs);
        Ok(())
    }

    /// A blob's removal does not say which content it is meant for. So it may take an upload down
    /// only if no other content has the blob, or had it.
    fn is_shared(&self, blob: &Digest) -> Result<bool> {
        let mut roots = self.rows.some_members::<ShardUploads>(&self.key(blob))?;
        let mut indexes = Vec::new();
        for number in self.rows.members::<Dependents>(&self.key(blob))? {
            indexes.push(self.index(number)?.record);
        }
        // Rootless indexes alone are taken to be those of the upload that lists the blob.
        if !indexes.iter().all(IndexRecord::is_rootless) {
            roots.extend(indexes.iter().map(|index| index.content));
        }
        let distinct: BTreeSet<Digest> = roots.iter().map(Digest::of).collect();
        if distinct.len() < 2 && self.rows.get::<BlobMarks>(&self.key(blob))?.is_none() {
            return Ok(false);
        }
        for root in roots {
            if uploads::is_listed(self.rows, self.space, root)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Drops the indexes that the space has removed, now or earlier, and that none borrows from any
    /// more. Returns the blobs that they needed.
    fn settle_indexes(&mut self) -> Result<BTreeSet<Digest>> {
        let mut unwanted = self.named.indexes.clone();
        for &number in &self.named.indexes {
            let hold = self.rows.get::<IndexHolds>(&(number, self.space.clone()))?;
            if let Some(pi) = hold.and_then(|hold| hold.pin) {
                return Err(StoreError::entity(&pi, Conflict::Pinned));
            }
            for lender in borrow::give_back(self.rows, self.space, number)? {
                if self.is_lent(lender)? {
                    unwanted.insert(lender);
                }
            }
        }
        let mut loosened = BTreeSet::new();
        for number in unwanted {
            let borrowers = self.rows.some_members::<Borrowers>(&(self.space.clone(), number))?;
            if borrowers.is_empty() {
                loosened.extend(self.drop_index(number)?);
            } else if self.named.indexes.contains(&number) {
                let index = self.index(number)?.record.digest;
                self.rows.put::<Tenures>(self.key(&index), Tenure::Lent);
                self.outcome.kept.indexes.push(index);
                for borrower in borrowers {
                    self.note_needed_by(self.index(borrower)?.record.content);
                }
            }
        }
        Ok(loosened)
    }

    fn drop_index(&mut self, number: u64) -> Result<Vec<Digest>> {
        self.rows.delete::<IndexHolds>((number, self.space.clone()));
        self.rows.remove::<IndexHolders>(number, self.space.clone());

        let index = self.index(number)?;
        self.rows.delete_if_there::<Tenures>(self.key(&index.record.digest))?;
        let blobs = self.blobs_of(number)?;
        for blob in &blobs {
            self.rows.remove::<Dependents>(self.key(blob), number);
        }
        refund(self.rows, self.space, Usage { bytes: 0, slices: index.record.slices })?;
        shrink(self.rows, self.space, footprint::of_index(index.record.slices, blobs.len()))?;
        self.outcome.removed.indexes.push(index.record.digest.clone());
        if self.rows.is_empty::<IndexHolders>(&number)? {
            self.appender.retire(self.rows, index)?;
        }
        Ok(blobs)
    }

    /// Judges each blob once, however many of the indexes shared it.
    fn settle_blobs(&mut self, mut blobs: BTreeSet<Digest>) -> Result<()> {
        blobs.extend(self.named.blobs.union(&self.named.unlisted).cloned());
        for blob in blobs {
            let key = self.key(&blob);
            let has_index = self.has_index(&blob)?;
            if !has_index {
                delete_remote(self.rows, key.clone())?;
            }
            let is_needed = has_index
                || (!self.named.despite_uploads.contains(&blob) && self.has_upload(&blob)?);
            let is_named = self.named.blobs.contains(&blob);
            let is_unwanted =
                is_named || self.rows.get::<BlobMarks>(&key)? == Some(BlobMark::Removed);
            match (is_unwanted, is_needed) {
                (true, false) => {
                    self.outcome.removed.bytes += release(self.rows, self.space, &blob)?
                }
                (true, true) => {
                    self.rows.put::<BlobMarks>(key, BlobMark::Removed);
                    if is_named {
                        self.note_kept_blob(blob)?;
                    }
                }
                (false, false) => self.rows.delete_if_there::<BlobMarks>(key)?,
                (false, true) if has_index || self.named.unlisted.contains(&blob) => {
                    self.rows.put::<BlobMarks>(key, BlobMark::Shared);
                }
                // The upload that lists it may be that of the index which has just gone.
                (false, true) => {}
            }
        }
        Ok(())
    }

    fn note_kept_blob(&mut self, blob: Digest) -> Result<()> {
        for root in self.rows.some_members::<ShardUploads>(&self.key(&blob))? {
            self.note_needed_by(root);
        }
        for number in self.rows.some_members::<Dependents>(&self.key(&blob))? {
            if !self.is_lent(number)? {
                self.note_needed_by(self.index(number)?.record.content);
            }
        }
        self.outcome.kept.blobs.push(blob);
        Ok(())
    }

    fn note_needed_by(&mut self, root: Cid) {
        let roots = &mut self.outcome.kept.needed_by;
        roots.insert(root);
        if roots.len() > MAX_NEEDED_BY {
            roots.pop_last();
        }
    }

    fn has_index(&self, blob: &Digest) -> Result<bool> {
        Ok(!self.rows.is_empty::<Dependents>(&self.key(blob))?)
    }

    /// An upload may list anything, and needs only what is here.
    fn has_upload(&self, blob: &Digest) -> Result<bool> {
        Ok(self.holds(blob)? && !self.rows.is_empty::<ShardUploads>(&self.key(blob))?)
    }

    fn holds(&self, blob: &Digest) -> Result<bool> {
        Ok(self.rows.get::<Holdings>(&self.key(blob))?.is_some())
    }

    fn is_removed(&self, blob: &Digest) -> Result<bool> {
        let is_marked = self.rows.get::<BlobMarks>(&self.key(blob))? == Some(BlobMark::Removed);
        Ok(is_marked || !(self.holds(blob)? || self.has_index(blob)?))
    }

    fn is_lent(&self, number: u64) -> Result<bool> {
        let index = self.index(number)?.record.digest;
        Ok(self.rows.get::<Tenures>(&self.key(&index))? == Some(Tenure::Lent))
    }

    /// Its shards, its linked shard lists and its own CAR.
    fn blobs_of(&self, number: u64) -> Result<Vec<Digest>> {
        let mut blobs = self.rows.get::<IndexBlobs>(&number)?.unwrap_or_default();
        blobs.push(self.index(number)?.record.digest);
        Ok(blobs)
    }

    fn index(&self, number: u64) -> Result<Numbered> {
        let lost = || StoreError::corrupt("an index has no record");
        let digest = self.rows.get::<IndexDigests>(&number)?.ok_or_else(lost)?;
        self.rows.get::<Indexes>(&digest)?.ok_or_else(lost)
    }

    fn key(&self, blob: &Digest) -> (Did, Digest) {
        (self.space.clone(), blob.clone())
    }
}
