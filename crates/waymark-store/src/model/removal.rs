//! What borrowing and removing mean.

use std::collections::BTreeSet;

use waymark_block::{Cid, Digest, codec};
use waymark_manifest::entity::Pi;
use waymark_ucan::Did;

use super::state::{Index, State};
use crate::{
    removal::{BlobMark, Tenure},
    *,
};

/// What a removal asks for.
#[derive(Default)]
struct Asked {
    indexes: BTreeSet<Digest>,
    blobs: BTreeSet<Digest>,
    overrules_uploads: bool,
}

impl State {
    pub(super) fn borrow(
        &mut self,
        space: &Did,
        index: &Digest,
        lenders: Option<Vec<Digest>>,
    ) -> Result<()> {
        if self.wanted(space, index).is_none() {
            return Ok(());
        }
        match lenders {
            Some(_) => self.tenures.remove(&(space.clone(), index.clone())),
            None => self.tenures.insert((space.clone(), index.clone()), Tenure::Partial),
        };
        for lender in lenders.unwrap_or_default() {
            if self.held(space, |held| held.record.digest == lender).is_empty() {
                return Err(StoreError::NotLent(lender));
            }
            self.borrows.insert((space.clone(), index.clone(), lender));
        }
        Ok(())
    }

    /// The index, if the space holds it for its own sake.
    pub(super) fn wanted(&self, space: &Did, index: &Digest) -> Option<&Index> {
        let known = &self.indexes[self.position(index)?];
        let is_lent = self.tenures.get(&(space.clone(), index.clone())) == Some(&Tenure::Lent);
        (known.is_held(Some(space)) && !is_lent).then_some(known)
    }

    pub(super) fn remove(&mut self, removal: GiveUp) -> Result<StoredReceipt> {
        let space = &removal.space;
        let mut outcome = GivenUp::default();
        let asked = self.ask(space, &removal.target, &mut outcome)?;
        let unlisted: BTreeSet<Digest> = outcome.removed.shards.iter().map(Digest::of).collect();
        let mut touched = &unlisted | &asked.blobs;
        for index in self.held(space, |index| asked.indexes.contains(&index.record.digest)) {
            if let Some(pi) = &index.holders[space] {
                return Err(StoreError::entity(pi, Conflict::Pinned));
            }
            let digest = index.record.digest;
            self.borrows.retain(|(of, borrower, _)| (of, borrower) != (space, &digest));
            self.tenures.insert((space.clone(), digest), Tenure::Lent);
        }
        for index in self.held(space, |index| self.wanted(space, &index.record.digest).is_none()) {
            let digest = index.record.digest.clone();
            let borrowers = self.borrowers(space, &digest);
            if borrowers.is_empty() {
                let at = self.position(&digest).unwrap();
                self.indexes[at].holders.remove(space);
                self.tenures.remove(&(space.clone(), digest.clone()));
                if !self.indexes[at].is_held(None) {
                    match self.indexes[at].record.suspension.take() {
                        Some(suspension) => {
                            self.indexes[at].record.removal = Some(suspension.withdrawal)
                        }
                        None => self.withdraw_index(at, &removal.publisher, removal.now),
                    }
                }
                touched.extend(index.blobs());
                outcome.removed.indexes.push(digest);
            } else if asked.indexes.contains(&digest) {
                outcome.kept.needed_by.extend(borrowers.iter().map(|index| index.record.content));
                outcome.kept.indexes.push(digest);
            }
        }
        for blob in touched {
            let key = (space.clone(), blob.clone());
            let is_asked = asked.blobs.contains(&blob);
            let has_index = !self.with_blob(space, &blob).is_empty();
            let is_listed =
                self.holdings.contains_key(&key) && !self.listing(space, &blob).is_empty();
            let is_needed = has_index || (is_listed && !(is_asked && asked.overrules_uploads));
            let is_removed = is_asked || self.marks.get(&key) == Some(&BlobMark::Removed);
            if !has_index {
                self.remotes.remove(&key);
            }
            if !is_needed {
                self.marks.remove(&key);
            } else if is_removed {
                self.marks.insert(key, BlobMark::Removed);
            } else if has_index || unlisted.contains(&blob) {
                self.marks.insert(key, BlobMark::Shared);
            }
            if is_removed && !is_needed {
                outcome.removed.bytes += self.release(space, blob);
            } else if is_asked {
                self.note_kept(space, blob, &mut outcome.kept);
            }
        }
        Ok(self.keep(removal.replay_key, (removal.receipt)(&outcome)?))
    }

    fn ask(&mut self, space: &Did, target: &Unwanted, outcome: &mut GivenUp) -> Result<Asked> {
        let mut asked = Asked::default();
        match target {
            Unwanted::UnusedBlob(blob) => {
                let is_held = self.holdings.contains_key(&(space.clone(), blob.clone()));
                let is_listed = is_held && !self.listing(space, blob).is_empty();
                if is_listed || !self.with_blob(space, blob).is_empty() {
                    self.note_kept(space, blob.clone(), &mut outcome.kept);
                } else {
                    asked.blobs.insert(blob.clone());
                }
            }
            Unwanted::UnsharedBlob(blob) => {
                asked.blobs.insert(blob.clone());
                if !self.is_shared(space, blob) {
                    asked.indexes = digests(self.with_blob(space, blob));
                    asked.overrules_uploads = true;
                }
            }
            Unwanted::Blob(blob) => _ = asked.blobs.insert(blob.clone()),
            Unwanted::Content { root, with_blobs } => {
                let listed = self.unlist(space, *root);
                asked = self.of_content(
                    space,
                    *root,
                    listed.as_deref().unwrap_or_default(),
                    *with_blobs,
                );
                let is_wanted =
                    asked.indexes.iter().any(|index| self.wanted(space, index).is_some());
                if listed.is_none() && !is_wanted {
                    return Err(StoreError::NotListed(Box::new(*root)));
                }
                outcome.removed.shards = listed.unwrap_or_default();
            }
            Unwanted::AllOf(root) => {
                let listed = self.unlist(space, *root);
                asked = self.of_content(space, *root, listed.as_deref().unwrap_or_default(), true);
                if listed.is_none() && asked.indexes.is_empty() {
                    return Err(StoreError::NotListed(Box::new(*root)));
                }
                outcome.removed.shards = listed.unwrap_or_default();
            }
            Unwanted::WithRootless { root, indexes, is_forced } => {
                let listed = self.unlist(space, *root);
                asked = self.of_content(space, *root, listed.as_deref().unwrap_or_default(), true);
                for index in self.held(space, |index| indexes.contains(&index.record.digest)) {
                    asked.blobs.extend(index.blobs());
                    asked.indexes.insert(index.record.digest);
                }
                let counts = |index: &Digest| *is_forced || self.wanted(space, index).is_some();
                if listed.is_none() && !asked.indexes.iter().any(counts) {
                    return Err(StoreError::NotListed(Box::new(*root)));
                }
                outcome.removed.shards = listed.unwrap_or_default();
            }
            Unwanted::Replaced { index, successor } => {
                asked = self.replace(space, index, successor)?
            }
            Unwanted::Entity(pi) => {
                self.forget(space, pi)?;
                for index in &mut self.indexes {
                    if index.holders.get(space) == Some(&Some(pi.clone())) {
                        index.holders.insert(space.clone(), None);
                        asked.indexes.insert(index.record.digest.clone());
                        asked.blobs.extend(index.blobs());
                    }
                }
            }
        }
        if matches!(
            target,
            Unwanted::Blob(_) | Unwanted::AllOf(_) | Unwanted::WithRootless { is_forced: true, .. }
        ) {
            asked.overrules_uploads = true;
            for index in asked.blobs.iter().flat_map(|blob| digests(self.with_blob(space, blob))) {
                asked.indexes.extend(digests(self.borrowers(space, &index)));
                asked.indexes.insert(index);
            }
        }
        Ok(asked)
    }

    fn replace(&mut self, space: &Did, index: &Digest, successor: &Digest) -> Result<Asked> {
        let lacking = || StoreError::NotHeld(successor.clone());
        let staying = self.wanted(space, successor).ok_or_else(lacking)?.clone();
        let Some(going) = self.held(space, |held| held.record.digest == *index).pop() else {
            return Ok(Asked::default());
        };
        let root = going.record.content;
        if index == successor || Digest::of(&root) != Digest::of(&staying.record.content) {
            return Err(lacking());
        }
        let mut blobs = BTreeSet::from_iter(going.blobs());
        blobs.retain(|blob| !staying.blobs().contains(blob));
        for ((of, listed), (_, shards)) in &mut self.uploads {
            if of == space && listed.into_v1().ok() == root.into_v1().ok() {
                shards.retain(|shard| !blobs.contains(&Digest::of(shard)));
                let coming = staying.blobs().into_iter().filter(|blob| blob != successor);
                shards.extend(coming.map(|shard| shard.to_cid(codec::CAR).unwrap()));
            }
        }
        Ok(Asked { indexes: [index.clone()].into(), blobs, overrules_uploads: false })
    }

    fn of_content(&self, space: &Did, root: Cid, shards: &[Cid], with_blobs: bool) -> Asked {
        let shards: BTreeSet<Digest> = shards.iter().map(Digest::of).collect();
        let holds = |blob: &Digest| self.holdings.contains_key(&(space.clone(), blob.clone()));
        let are_all_removed = shards.iter().all(|shard| {
            let mark = self.marks.get(&(space.clone(), shard.clone()));
            mark == Some(&BlobMark::Removed)
                || (!holds(shard) && self.with_blob(space, shard).is_empty())
        });
        let mut asked = Asked::default();
        for index in &self.indexes {
            if Digest::of(&index.record.content) != Digest::of(&root) {
                continue;
            }
            let is_held = index.is_held(Some(space));
            let is_uploaded = (is_held || holds(&index.record.digest))
                && index.blobs().iter().any(|blob| shards.contains(blob));
            if is_held {
                asked.indexes.insert(index.record.digest.clone());
            }
            if (with_blobs && is_held) || (is_uploaded && (with_blobs || are_all_removed)) {
                asked.blobs.extend(index.blobs());
            }
        }
        if with_blobs {
            asked.blobs.extend(shards);
        }
        asked
    }

    fn is_shared(&self, space: &Did, blob: &Digest) -> bool {
        let mut roots = self.listing(space, blob);
        roots.extend(self.with_blob(space, blob).iter().map(|index| index.record.content));
        let is_upload = |root: &Cid| {
            let mut listed = self.uploads.keys();
            listed.any(|(of, listed)| of == space && listed.into_v1().ok() == root.into_v1().ok())
        };
        let has_many = roots.iter().any(|root| Digest::of(root) != Digest::of(&roots[0]));
        roots.iter().any(is_upload)
            && (has_many || self.marks.contains_key(&(space.clone(), blob.clone())))
    }

    fn note_kept(&self, space: &Did, blob: Digest, kept: &mut Kept) {
        kept.needed_by.extend(self.listing(space, &blob));
        for index in digests(self.with_blob(space, &blob)) {
            kept.needed_by.extend(self.wanted(space, &index).map(|index| index.record.content));
        }
        kept.blobs.push(blob);
    }

    fn held(&self, space: &Did, is_of_interest: impl Fn(&Index) -> bool) -> Vec<Index> {
        let held = self.indexes.iter().filter(|index| index.is_held(Some(space)));
        held.filter(|index| is_of_interest(index)).cloned().collect()
    }

    fn with_blob(&self, space: &Did, blob: &Digest) -> Vec<Index> {
        self.held(space, |index| index.blobs().contains(blob))
    }

    fn borrowers(&self, space: &Did, lender: &Digest) -> Vec<Index> {
        self.held(space, |index| {
            self.borrows.contains(&(space.clone(), index.record.digest.clone(), lender.clone()))
        })
    }

    /// The roots of the uploads that list `blob`.
    fn listing(&self, space: &Did, blob: &Digest) -> Vec<Cid> {
        let listing = self.uploads.iter().filter(|((of, _), (_, shards))| {
            of == space && shards.iter().any(|shard| Digest::of(shard) == *blob)
        });
        listing.map(|((_, root), _)| *root).collect()
    }

    /// The shards of the upload, if it was listed under either version of its CID.
    fn unlist(&mut self, space: &Did, root: Cid) -> Option<Vec<Cid>> {
        let mut roots = vec![root.into_v1().unwrap()];
        if root.codec() == codec::DAG_PB {
            roots.push(Cid::new_v0(*root.hash()).unwrap());
        }
        let mut listed = None;
        for root in roots {
            if let Some((_, shards)) = self.uploads.remove(&(space.clone(), root)) {
                let mut shards = Vec::from_iter(shards);
                shards.sort_by_key(Cid::to_bytes);
                listed.get_or_insert(Vec::new()).extend(shards);
            }
        }
        listed
    }

    fn forget(&mut self, space: &Did, pi: &Pi) -> Result<()> {
        match self.entities.get_mut(pi).filter(|(_, versions)| !versions.is_empty()) {
            None => Err(StoreError::entity(pi, Conflict::Absent)),
            Some((owner, _)) if owner != space => Err(StoreError::entity(pi, Conflict::NotOwner)),
            Some((_, versions)) => {
                versions.clear();
                Ok(())
            }
        }
    }

    /// Returns the bytes that it frees.
    fn release(&mut self, space: &Did, blob: Digest) -> u64 {
        self.claims.remove(&(space.clone(), blob.clone()));
        let Some(holding) = self.holdings.remove(&(space.clone(), blob.clone())) else { return 0 };
        if self.holdings_of(&blob).is_empty() {
            self.ailments.remove(&blob);
            self.garbage.entry(blob).or_insert(false);
        }
        holding.size
    }
}

fn digests(indexes: Vec<Index>) -> BTreeSet<Digest> {
    indexes.into_iter().map(|index| index.record.digest).collect()
}
