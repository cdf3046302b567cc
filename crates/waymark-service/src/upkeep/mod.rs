//! Backups, and deleting what nothing needs any more.

#[cfg(test)]
mod tests;

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};
use tokio::{sync::Mutex, time::sleep};
use waymark_store::{BlobStore, Catalog, Change, StoreError, witness};

use crate::{Fault, basis::Basis, clock::Clock, config::ALLOCATION_SECONDS};

/// Deletions that failed, or that a node left unfinished, are tried again this often.
const RECLAIM_PAUSE: Duration = Duration::from_secs(60);
/// A sweep lists every blob, so it is rare.
const SWEEP_PAUSE: Duration = Duration::from_secs(24 * 60 * 60);

/// The only part that deletes bytes.
pub(crate) struct Upkeep {
    receipt_seconds: i64,
    /// Two passes could delete one blob twice, and the later could take a copy stored in between.
    reclaiming: Mutex<()>,
    clock: Clock,
    catalog: Arc<dyn Catalog>,
    blobs: Arc<dyn BlobStore>,
}

impl Upkeep {
    pub(crate) fn new(basis: &Basis) -> Self {
        Self {
            receipt_seconds: basis
                .config
                .receipt_retention
                .as_secs()
                .try_into()
                .unwrap_or(i64::MAX),
            reclaiming: Mutex::new(()),
            clock: basis.clock.clone(),
            catalog: Arc::clone(&basis.catalog),
            blobs: Arc::clone(&basis.blobs),
        }
    }

    /// A backup of the whole store.
    pub(crate) fn back_up(&self) -> impl Stream<Item = Result<Bytes, Fault>> + use<> {
        waymark_store::back_up(Arc::clone(&self.catalog), Arc::clone(&self.blobs))
            .inspect_err(|error| tracing::error!(%error, "the backup failed"))
            .map_err(Fault::from)
    }

    pub(crate) async fn keep_sweeping(self: Arc<Self>) {
        loop {
            self.sweep().await;
            sleep(SWEEP_PAUSE).await;
        }
    }

    pub(crate) async fn keep_reclaiming(self: Arc<Self>) {
        loop {
            self.reclaim().await;
            sleep(RECLAIM_PAUSE).await;
        }
    }

    /// Deletes the bytes of blobs whose removal is committed. What fails waits for the next call.
    pub(crate) async fn reclaim(&self) {
        let _alone = self.reclaiming.lock().await;
        if let Err(error) = self.delete_garbage().await {
            tracing::warn!(%error, "removed blobs are not all deleted yet");
        }
    }

    /// Deletes closed allocations, old receipts, and blobs that no upload lived to record.
    async fn sweep(&self) {
        if let Err(error) = self.find_garbage().await {
            tracing::warn!(%error, "the sweep did not finish");
        }
        self.reclaim().await;
    }

    async fn find_garbage(&self) -> Result<(), StoreError> {
        witness::check(&*self.catalog, &*self.blobs).await?;
        let spared = witness::spared(&*self.blobs).await?;
        let now = self.clock.now();
        let records = self.catalog.expire(now, now.saturating_sub(self.receipt_seconds)).await?;
        let mut stored = self.blobs.list();
        let mut orphans = 0;
        while let Some((blob, written)) = stored.try_next().await? {
            // Bytes are stored before they are recorded, so a younger blob may be on its way in.
            if written < now - ALLOCATION_SECONDS
                && !spared.contains(&blob)
                && self.catalog.blob_size(&blob).await?.is_none()
            {
                self.catalog.note(vec![Change::Orphan(blob)]).await?;
                orphans += 1;
            }
        }
        if records + orphans > 0 {
            tracing::info!(records, orphans, "swept");
        }
        Ok(())
    }

    async fn delete_garbage(&self) -> Result<(), StoreError> {
        // A catalog that has gone backwards may list as garbage what a lost write held again.
        if !self.catalog.garbage(1).await?.is_empty() {
            witness::check(&*self.catalog, &*self.blobs).await?;
        }
        while let Some(blob) = self.catalog.garbage(1).await?.pop() {
            // The epoch moves first, so an upload that races with the deletion is not recorded.
            if self.catalog.begin_reclaim(&blob).await? {
                self.blobs.delete(&blob).await?;
                self.catalog.end_reclaim(&blob).await?;
                tracing::debug!(%blob, "blob deleted");
            }
        }
        Ok(())
    }
}
