//! The rows that a removal may read. It takes every branch of the rule, so it finds a few too many.

use std::collections::BTreeSet;

use waymark_block::{Cid, Digest};
use waymark_ucan::Did;

use super::Foresight;
use crate::{
    Result, Unwanted,
    records::spellings,
    removal::Tenure,
    rules::{FEW, tables::*},
};

/// What the removal may take from its space.
#[derive(Default)]
struct Reach {
    indexes: BTreeSet<u64>,
    blobs: BTreeSet<Digest>,
}

impl Foresight {
    pub(in crate::postgres) fn removal(&mut self, space: &Did, target: &Unwanted) -> Result<()> {
        let Reach { mut indexes, mut blobs } = self.named(space, target)?;
        for number in indexes.clone() {
            for lender in self.follow_members::<Lenders>((space, number))? {
                if self.tenure(space, lender)? == Some(Tenure::Lent) {
                    indexes.insert(lender);
                }
            }
        }
        for &number in &indexes {
            blobs.extend(self.dropped_index(space, number)?);
        }
        self.row::<Usages>(space);
        self.row::<Footprints>(space);
        for blob in &blobs {
            for number in self.follow_some::<Dependents>((space, blob))? {
                self.tenure(space, number)?;
            }
            if indexes.len() >= FEW {
                self.members::<Dependents>((space, blob));
            }
            self.some_members::<ShardUploads>((space, blob));
            self.row::<BlobMarks>((space, blob));
            self.row::<Holdings>((space, blob));
            self.row::<Remotes>((space, blob));
            self.row::<Claims>((space, blob));
            self.some_members::<BlobHolders>(blob);
            self.row::<Garbage>(blob);
            self.row::<Ailments>(blob);
        }
        Ok(())
    }

    fn named(&mut self, space: &Did, target: &Unwanted) -> Result<Reach> {
        let mut reach = Reach::default();
        match target {
            Unwanted::UnusedBlob(blob) | Unwanted::Blob(blob) => {
                _ = reach.blobs.insert(blob.clone())
            }
            Unwanted::UnsharedBlob(blob) => {
                reach.blobs.insert(blob.clone());
                reach.indexes.extend(self.follow_members::<Dependents>((space, blob))?);
                let mut roots = self.follow_some::<ShardUploads>((space, blob))?;
                for &number in &reach.indexes {
                    roots.extend(self.numbered(number)?.map(|index| index.record.content));
                }
                for root in roots.into_iter().flat_map(spellings) {
                    self.row::<Uploads>((space, root));
                }
            }
            Unwanted::Entity(pi) => {
                for ver in 1..=self.entity(pi)? {
                    self.row::<Versions>((pi, ver));
                }
                reach.indexes.extend(self.follow_members::<EntityIndexes>(pi)?);
            }
            Unwanted::Content { root, .. } | Unwanted::AllOf(root) => {
                reach = self.content(space, *root)?
            }
            Unwanted::WithRootless { root, indexes, .. } => {
                reach = self.content(space, *root)?;
                for index in indexes {
                    self.held_index(space, index);
                    let Some(Numbered { number, .. }) = self.follow::<Indexes>(index)? else {
                        continue;
                    };
                    reach.indexes.insert(number);
                    reach.blobs.extend(self.follow::<IndexBlobs>(number)?.unwrap_or_default());
                    reach.blobs.insert(index.clone());
                }
            }
            Unwanted::Replaced { index, successor } => {
                for digest in [index, successor] {
                    self.members::<Dependents>((space, digest));
                    let Some(known) = self.follow::<Indexes>(digest)? else { continue };
                    reach.indexes.insert(known.number);
                    for root in spellings(known.record.content) {
                        self.row::<Uploads>((space, root));
                        self.members::<UploadShards>((space, root));
                    }
                }
            }
        }
        if matches!(
            target,
            Unwanted::Blob(_) | Unwanted::AllOf(_) | Unwanted::WithRootless { is_forced: true, .. }
        ) {
            for blob in &reach.blobs {
                for number in self.follow_members::<Dependents>((space, blob))? {
                    reach.indexes.insert(number);
                    reach.indexes.extend(self.follow_members::<Borrowers>((space, number))?);
                }
            }
        }
        Ok(reach)
    }

    fn content(&mut self, space: &Did, root: Cid) -> Result<Reach> {
        let mut reach = Reach::default();
        for root in spellings(root) {
            self.row::<Uploads>((space, root));
            let shards = self.follow_members::<UploadShards>((space, root))?;
            reach.blobs.extend(shards.iter().map(Digest::of));
        }
        for number in self.follow_members::<IndexesOfRoot>(Digest::of(&root))? {
            let is_held = self.follow::<IndexHolds>((number, space))?.is_some();
            let Some(index) = self.follow::<IndexDigests>(number)? else { continue };
            self.row::<Indexes>(&index);
            if is_held {
                reach.indexes.insert(number);
            }
            if is_held || self.follow::<Holdings>((space, &index))?.is_some() {
                reach.blobs.extend(self.follow::<IndexBlobs>(number)?.unwrap_or_default());
                reach.blobs.insert(index);
            }
        }
        Ok(reach)
    }

    /// Returns the blobs that it needs.
    fn dropped_index(&mut self, space: &Did, number: u64) -> Result<Vec<Digest>> {
        self.chain();
        self.row::<IndexHolds>((number, space));
        self.some_members::<IndexHolders>(number);
        for borrower in self.follow_some::<Borrowers>((space, number))? {
            self.numbered(borrower)?;
        }
        let mut blobs = self.follow::<IndexBlobs>(number)?.unwrap_or_default();
        if let Some(digest) = self.follow::<IndexDigests>(number)? {
            self.moved_index(&digest)?;
            self.row::<Tenures>((space, &digest));
            blobs.push(digest);
        }
        Ok(blobs)
    }

    fn tenure(&mut self, space: &Did, number: u64) -> Result<Option<Tenure>> {
        let Some(digest) = self.follow::<IndexDigests>(number)? else { return Ok(None) };
        self.row::<Indexes>(&digest);
        self.follow::<Tenures>((space, digest))
    }

    fn numbered(&mut self, number: u64) -> Result<Option<Numbered>> {
        match self.follow::<IndexDigests>(number)? {
            Some(digest) => self.follow::<Indexes>(digest),
            None => Ok(None),
        }
    }
}
