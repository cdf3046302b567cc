//! Taking content out of a space.

use std::collections::BTreeSet;

use waymark_block::{Cid, Digest};
use waymark_ucan::Did;

use super::{
    Overlay,
    chain::Appender,
    entities,
    hold::{refund, release},
    tables::{
        Dependents, IndexBlobs, IndexDigests, IndexHolders, IndexHolds, Indexes, IndexesOfRoot,
        Numbered, Remotes, UploadShards, Uploads,
    },
    task::once,
};
use crate::{
    Conflict, Removal, Removed, Result, StoreError, StoredReceipt, Unwanted, Usage,
    records::spellings,
};

pub(crate) fn remove(rows: &mut Overlay<'_>, removal: Removal) -> Result<StoredReceipt> {
    once(rows, removal.replay_key, |rows| {
        let mut remover = Remover {
            rows,
            appender: Appender::new(&removal.publisher, removal.now),
            space: &removal.space,
            removed: Removed::default(),
        };
        remover.remove(removal.target)?;
        (removal.receipt)(&remover.removed)
    })
}

struct Remover<'a, 'b> {
    rows: &'a mut Overlay<'b>,
    appender: Appender<'a>,
    space: &'a Did,
    removed: Removed,
}

impl Remover<'_, '_> {
    fn remove(&mut self, target: Unwanted) -> Result<()> {
        match target {
            Unwanted::UnusedBlob(blob) => self.release_unused([blob]),
            Unwanted::Blob(blob) => {
                let dependents = self.rows.members::<Dependents>(&self.key(&blob))?;
                self.drop_indexes(dependents)?;
                self.release_unused([blob])
            }
            Unwanted::Entity(pi) => {
                let unpinned = entities::forget(self.rows, self.space, &pi)?;
                let blobs = self.drop_indexes(unpinned)?;
                self.release_unused(blobs)
            }
            Unwanted::Content { root, with_blobs } => {
                let was_listed = self.unlist(root)?;
                let indexes = self.indexes_of(root)?;
                if !was_listed && indexes.is_empty() {
                    return Err(StoreError::NotListed(Box::new(root)));
                }
                let mut blobs = self.drop_indexes(indexes)?;
                if with_blobs {
                    blobs.extend(self.removed.shards.iter().map(Digest::of));
                    self.release_unused(blobs)?;
                }
                Ok(())
            }
        }
    }

    /// Returns whether the space listed an upload of `root`.
    fn unlist(&mut self, root: Cid) -> Result<bool> {
        let mut was_listed = false;
        for root in spellings(root) {
            let upload = (self.space.clone(), root);
            if self.rows.get::<Uploads>(&upload)?.is_none() {
                continue;
            }
            was_listed = true;
            let mut shards = Vec::from_iter(self.rows.members::<UploadShards>(&upload)?);
            // The receipt has them in the order in which they were listed.
            shards.sort_by_cached_key(Cid::to_bytes);
            for shard in &shards {
                self.rows.remove::<UploadShards>(upload.clone(), *shard);
            }
            self.rows.delete::<Uploads>(upload);
            self.removed.shards.extend(shards);
        }
        Ok(was_listed)
    }

    /// Those that the space holds.
    fn indexes_of(&self, root: Cid) -> Result<BTreeSet<u64>> {
        let mut held = BTreeSet::new();
        for number in self.rows.members::<IndexesOfRoot>(&Digest::of(&root))? {
            if self.rows.get::<IndexHolds>(&(number, self.space.clone()))?.is_some() {
                held.insert(number);
            }
        }
        Ok(held)
    }

    /// Ends the space's hold on them, and returns the blobs that they needed.
    fn drop_indexes(&mut self, numbers: BTreeSet<u64>) -> Result<BTreeSet<Digest>> {
        let mut blobs = BTreeSet::new();
        for number in numbers {
            blobs.extend(self.drop_index(number)?);
        }
        // Once for each blob, however many of the indexes shared it.
        for blob in &blobs {
            if self.rows.is_empty::<Dependents>(&self.key(blob))? {
                self.rows.delete::<Remotes>(self.key(blob));
            }
        }
        Ok(blobs)
    }

    fn drop_index(&mut self, number: u64) -> Result<Vec<Digest>> {
        let hold = (number, self.space.clone());
        if let Some(pi) = self.rows.get::<IndexHolds>(&hold)?.and_then(|hold| hold.pin) {
            return Err(StoreError::entity(&pi, Conflict::Pinned));
        }
        self.rows.delete::<IndexHolds>(hold);
        self.rows.remove::<IndexHolders>(number, self.space.clone());

        let index = self.index(number)?;
        let mut blobs = self.rows.get::<IndexBlobs>(&number)?.unwrap_or_default();
        blobs.push(index.record.digest.clone());
        for blob in &blobs {
            self.rows.remove::<Dependents>(self.key(blob), number);
        }
        refund(self.rows, self.space, Usage { bytes: 0, slices: index.record.slices })?;
        self.removed.indexes.push(index.record.digest.clone());
        if self.rows.is_empty::<IndexHolders>(&number)? {
            self.appender.retire(self.rows, index)?;
        }
        Ok(blobs)
    }

    fn release_unused(&mut self, blobs: impl IntoIterator<Item = Digest>) -> Result<()> {
        for blob in blobs {
            if self.rows.is_empty::<Dependents>(&self.key(&blob))? {
                self.removed.bytes += release(self.rows, self.space, &blob)?;
            }
        }
        Ok(())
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
