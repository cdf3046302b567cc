//! What each write that removes does to the tables.

use waymark_block::{Cid, Digest};
use waymark_manifest::entity::Pi;
use waymark_ucan::Did;

use super::{
    chain::Appender,
    entities,
    kv::{Get, Table},
    queries::replay,
    rows::{key, record},
    transactions::{index_record, keep_receipt},
    writer::Transaction,
};
use crate::{
    Conflict, Epoch, Holding, Removal, Removed, Result, StoreError, StoredReceipt, Unwanted, Usage,
    records::spellings,
};

struct Remover<'a, 'b> {
    transaction: &'a mut Transaction<'b>,
    appender: Appender<'a>,
    space: &'a Did,
    removed: Removed,
    slices: u64,
}

pub(super) fn remove(transaction: &mut Transaction<'_>, removal: Removal) -> Result<StoredReceipt> {
    let Removal { replay_key, space, target, publisher, receipt, now } = removal;
    if let Some(earlier) = replay(transaction, &replay_key)? {
        return Ok(earlier);
    }
    let appender = Appender { publisher: &publisher, now };
    let mut remover =
        Remover { transaction, appender, space: &space, removed: Removed::default(), slices: 0 };
    match target {
        Unwanted::Blob(blob) => remover.remove_blob(&blob)?,
        Unwanted::UnusedBlob(blob) => remover.release_if_unused(&blob)?,
        Unwanted::Entity(pi) => remover.remove_entity(&pi)?,
        Unwanted::Content { root, with_blobs } => remover.remove_content(root, with_blobs)?,
    }
    let Remover { removed, slices, .. } = remover;
    let used: Usage = record(transaction, Table::Usage, &key(&[&space]))?.unwrap_or_default();
    let left = Usage {
        bytes: used.bytes.saturating_sub(removed.bytes),
        slices: used.slices.saturating_sub(slices),
    };
    transaction.put(Table::Usage, key(&[&space]), &left)?;
    keep_receipt(transaction, &replay_key, receipt(&removed)?)
}

impl Remover<'_, '_> {
    fn remove_blob(&mut self, blob: &Digest) -> Result<()> {
        for number in
            self.transaction.records::<u64>(Table::Dependents, &key(&[self.space, blob]))?
        {
            self.drop_index(number)?;
        }
        self.release(blob)
    }

    fn remove_content(&mut self, root: Cid, with_blobs: bool) -> Result<()> {
        let (mut was_found, mut blobs) = (false, Vec::new());
        for root in spellings(root) {
            let upload = key(&[self.space, &root]);
            was_found |= self.transaction.get(Table::Uploads, &upload)?.is_some();
            for shard in self.transaction.records::<Cid>(Table::UploadShards, &upload)? {
                self.transaction.delete(Table::UploadShards, key(&[self.space, &root, &shard]));
                blobs.push(Digest::of(&shard));
                self.removed.shards.push(shard);
            }
            self.transaction.delete(Table::Uploads, upload);
        }
        for number in
            self.transaction.records::<u64>(Table::Contents, &key(&[&Digest::of(&root)]))?
        {
            if self.transaction.get(Table::IndexHolders, &key(&[&number, self.space]))?.is_some() {
                was_found = true;
                blobs.extend(self.drop_index(number)?);
            }
        }
        blobs.iter().filter(|_| with_blobs).try_for_each(|blob| self.release_if_unused(blob))?;
        if was_found { Ok(()) } else { Err(StoreError::NotListed(Box::new(root))) }
    }

    fn remove_entity(&mut self, pi: &Pi) -> Result<()> {
        for number in entities::forget(self.transaction, self.space, pi)? {
            self.drop_index(number)?.iter().try_for_each(|blob| self.release_if_unused(blob))?;
        }
        Ok(())
    }

    fn release_if_unused(&mut self, blob: &Digest) -> Result<()> {
        if self.transaction.has_rows(Table::Dependents, &key(&[self.space, blob]))? {
            Ok(())
        } else {
            self.release(blob)
        }
    }

    /// Ends the space's hold on an index, and returns the blobs that it depended on.
    fn drop_index(&mut self, number: u64) -> Result<Vec<Digest>> {
        let (index, space) = (index_record(self.transaction, number)?, self.space);
        if let Some(pi) = record(self.transaction, Table::Pins, &key(&[space, &number]))? {
            return Err(StoreError::entity(&pi, Conflict::Pinned));
        }
        let mut blobs: Vec<Digest> = self.transaction.records(Table::Shards, &key(&[&number]))?;
        blobs.push(index.digest.clone());
        for blob in &blobs {
            self.transaction.delete(Table::Dependents, key(&[space, blob, &number]));
            if !self.transaction.has_rows(Table::Dependents, &key(&[space, blob]))? {
                self.transaction.delete(Table::Remotes, key(&[blob, space]));
            }
        }
        self.transaction.delete(Table::IndexHolders, key(&[&number, space]));
        self.slices += index.slices;
        self.removed.indexes.push(index.digest.clone());
        if !self.transaction.has_rows(Table::IndexHolders, &key(&[&number]))? {
            self.appender.withdraw(self.transaction, number, index)?;
        }
        Ok(blobs)
    }

    fn release(&mut self, blob: &Digest) -> Result<()> {
        self.transaction.delete(Table::Claims, key(&[self.space, blob]));
        let Some(holding) =
            record::<Holding>(self.transaction, Table::Holdings, &key(&[self.space, blob]))?
        else {
            return Ok(());
        };
        self.removed.bytes += holding.size;
        self.transaction.delete(Table::Holdings, key(&[self.space, blob]));
        self.transaction.delete(Table::Holders, key(&[blob, self.space]));
        if self.transaction.has_rows(Table::Holders, &key(&[blob]))? {
            Ok(())
        } else {
            self.transaction.put(Table::Garbage, key(&[blob]), blob)
        }
    }
}

/// Returns whether the blob's bytes may now be deleted.
pub(super) fn begin_reclaim(transaction: &mut Transaction<'_>, blob: &Digest) -> Result<bool> {
    let blob = key(&[blob]);
    if transaction.has_rows(Table::Holders, &blob)? {
        transaction.delete(Table::Garbage, blob);
        return Ok(false);
    }
    if transaction.get(Table::Garbage, &blob)?.is_none() {
        return Ok(false);
    }
    let epoch: Epoch = record(transaction, Table::Epochs, &blob)?.unwrap_or_default();
    transaction.put(Table::Epochs, blob, &epoch.begun()).map(|()| true)
}

pub(super) fn end_reclaim(transaction: &mut Transaction<'_>, blob: &Digest) -> Result<()> {
    let blob = key(&[blob]);
    let epoch: Epoch = record(transaction, Table::Epochs, &blob)?.unwrap_or_default();
    transaction.delete(Table::Garbage, blob.clone());
    transaction.put(Table::Epochs, blob, &epoch.ended())
}
