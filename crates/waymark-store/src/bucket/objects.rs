//! Which object holds a blob.
//!
//! A request to delete may take effect at any later time, whatever its answer was. So a name that a
//! deletion was aimed at is never written again: a blob's first generation is the object `HEX`, and
//! after its Nth deletion it is stored as `HEX.N`. The catalog's [`Epoch`] counts the deletions.

use std::sync::{
    Arc, Mutex, PoisonError, Weak,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use object_store::{
    ObjectStoreExt,
    aws::AmazonS3,
    list::{PaginatedListOptions, PaginatedListStore},
    path::Path,
};
use quick_cache::sync::Cache;
use waymark_block::Digest;

use super::if_present;
use crate::{Catalog, Epoch, Result, blobs::blob_named, format};

/// The format of a bucket that has had a later generation, which format 1 has no name for.
pub(super) const FORMAT: u32 = 2;
/// They take about 10 MB.
const MAX_CACHED_BLOBS: usize = 100_000;

#[derive(Debug)]
pub(super) struct Objects {
    pub(super) store: AmazonS3,
    prefix: Path,
    /// Until there is a later generation, reads need not ask the catalog.
    has_later_generations: AtomicBool,
    /// Where each blob was last found.
    generations: Cache<Digest, u64>,
    /// Weak, so that a blob store does not keep a catalog locked.
    catalog: Mutex<Option<Weak<dyn Catalog>>>,
}

impl Objects {
    pub(super) fn new(store: AmazonS3, prefix: Path) -> Self {
        Self {
            store,
            prefix,
            has_later_generations: AtomicBool::new(false),
            generations: Cache::new(MAX_CACHED_BLOBS),
            catalog: Mutex::new(None),
        }
    }

    pub(super) fn follow(&self, catalog: &Arc<dyn Catalog>) {
        *self.catalog.lock().unwrap_or_else(PoisonError::into_inner) =
            Some(Arc::downgrade(catalog));
    }

    /// The blob's epoch in the catalog that is followed, or else the first.
    pub(super) async fn epoch(&self, blob: &Digest) -> Result<Epoch> {
        let followed = self.catalog.lock().unwrap_or_else(PoisonError::into_inner).clone();
        match followed.and_then(|catalog| catalog.upgrade()) {
            Some(catalog) => catalog.epoch(blob).await,
            None => Ok(Epoch::default()),
        }
    }

    pub(super) fn expect_generations(&self) {
        self.has_later_generations.store(true, SeqCst);
    }

    pub(super) async fn label(&self, version: u32) -> Result<()> {
        let label = format::label("blobs", version);
        self.store.put(&self.prefix.clone().join("FORMAT"), label.into()).await?;
        Ok(())
    }

    /// Raises the format before anything is written that a release of format 1 would take for lost.
    pub(super) async fn prepare_for(&self, generation: u64) -> Result<()> {
        if generation > 0 && !self.has_later_generations.load(SeqCst) {
            self.label(FORMAT).await?;
            self.expect_generations();
        }
        Ok(())
    }

    pub(super) fn path(&self, blob: &Digest, generation: u64) -> Path {
        let name = hex::encode(blob.as_bytes());
        match generation {
            0 => self.prefix.clone().join(name),
            _ => self.prefix.clone().join(format!("{name}.{generation}")),
        }
    }

    /// The blob and the generation that the object at `path` is.
    pub(super) fn named(&self, path: &Path) -> Option<(Digest, u64)> {
        let name = path.filename()?;
        let (blob, generation) = name.split_once('.').unwrap_or((name, "0"));
        let blob = blob_named(blob)?;
        let generation = generation.parse().ok()?;
        // A longer prefix may be another service's.
        (self.path(&blob, generation) == *path).then_some((blob, generation))
    }

    /// Makes `request` of the object that holds `blob`, if any does. As a rule, that is the only request.
    pub(super) async fn ask<T, Answer: Future<Output = object_store::Result<T>>>(
        &self,
        blob: &Digest,
        request: impl Fn(Path) -> Answer,
    ) -> Result<Option<T>> {
        let likely = self.likely_generation(blob).await?;
        if let Some(answer) = if_present(request(self.path(blob, likely)).await)? {
            return Ok(Some(answer));
        }
        // Another node has stored it again, or format 1 did, or the catalog is from an older dump.
        // Every generation has the same bytes, so any will do.
        let Some(newest) = self.stored_generations(blob).await?.into_iter().max() else {
            self.generations.remove(blob);
            return Ok(None);
        };
        if newest > 0 {
            self.expect_generations();
        }
        self.generations.insert(blob.clone(), newest);
        if_present(request(self.path(blob, newest)).await)
    }

    /// Notes that `generation` of `blob` is whole, which makes any earlier one a waste.
    pub(super) fn note_stored(self: &Arc<Self>, blob: &Digest, generation: u64) {
        self.generations.insert(blob.clone(), generation);
        let Some(earlier) = generation.checked_sub(1) else { return };
        let objects = Arc::clone(self);
        let blob = blob.clone();
        tokio::spawn(async move {
            if let Err(error) = objects.delete_through(&blob, earlier).await {
                tracing::warn!(%blob, %error, "an earlier copy stays until the blob is removed");
            }
        });
    }

    /// Deletes the generations of `blob` up to `last`. One that fails does not spare the others.
    pub(super) async fn delete_through(&self, blob: &Digest, last: u64) -> Result<()> {
        self.generations.remove_if(blob, |cached| *cached <= last);
        let stored = if last == 0 { vec![0] } else { self.stored_generations(blob).await? };
        let mut outcome = Ok(());
        for generation in stored.into_iter().filter(|generation| *generation <= last) {
            if let Err(error) = if_present(self.store.delete(&self.path(blob, generation)).await) {
                outcome = Err(error);
            }
        }
        outcome
    }

    async fn likely_generation(&self, blob: &Digest) -> Result<u64> {
        if !self.has_later_generations.load(SeqCst) {
            return Ok(0);
        }
        let from_catalog = async { Ok(self.epoch(blob).await?.generation()) };
        self.generations.get_or_insert_async(blob, from_catalog).await
    }

    /// One page has them all, since each new generation deletes those before it.
    async fn stored_generations(&self, blob: &Digest) -> Result<Vec<u64>> {
        let first = self.path(blob, 0);
        let options = PaginatedListOptions::default();
        let page = self.store.list_paginated(Some(first.as_ref()), options).await?;
        let named = page.result.objects.iter().filter_map(|object| self.named(&object.location));
        Ok(named.map(|(_, generation)| generation).collect())
    }
}
