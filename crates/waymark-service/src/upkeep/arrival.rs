//! A blob on its way in. It is kept from deletion until it is recorded, and discarded if it never is.

use std::sync::Arc;

use tokio::{
    runtime::Handle,
    sync::{OwnedRwLockReadGuard, RwLock},
};
use waymark_block::Digest;
use waymark_store::{BlobWriter, Change, Epoch, StoreError};

use super::Upkeep;
use crate::in_use::Share;

/// One upload of a blob, from before its first byte until the catalog has recorded it.
pub(crate) struct Arrival {
    upkeep: Arc<Upkeep>,
    blob: Digest,
    /// The epoch under which the blob may be recorded as held.
    pub(crate) epoch: Epoch,
    /// Whether the store may have bytes that are neither held nor listed as garbage.
    has_loose_bytes: bool,
    guard: Option<OwnedRwLockReadGuard<()>>,
    _blob_lock: Share<Digest, RwLock<()>>,
}

impl Upkeep {
    /// Starts an upload of `blob`. A deletion that is due, or that has failed, gives way to it.
    pub(crate) async fn expect(self: &Arc<Self>, blob: &Digest) -> Result<Arrival, StoreError> {
        let blob_lock = self.blob_locks.share(blob, RwLock::default);
        let guard = Arc::clone(&blob_lock).read_owned().await;
        // Read before the bytes are in place, so that a deletion which may take them moves it.
        let (epoch, is_garbage) =
            tokio::try_join!(self.catalog.epoch(blob), self.catalog.is_garbage(blob))?;
        let mut arrival = Arrival {
            upkeep: Arc::clone(self),
            blob: blob.clone(),
            epoch,
            has_loose_bytes: false,
            guard: Some(guard),
            _blob_lock: blob_lock,
        };
        if is_garbage || epoch.is_reclaiming() {
            arrival.has_loose_bytes = true;
            self.catalog.end_reclaim(blob).await?;
            arrival.epoch = self.catalog.epoch(blob).await?;
        }
        Ok(arrival)
    }
}

impl Arrival {
    pub(crate) async fn create(&self) -> Result<Box<dyn BlobWriter>, StoreError> {
        self.upkeep.blobs.create_in(&self.blob, self.epoch).await
    }

    /// Commits the `writer` that [`Arrival::create`] gave.
    pub(crate) async fn put_in_place(
        &mut self,
        writer: Box<dyn BlobWriter>,
    ) -> Result<(), StoreError> {
        self.has_loose_bytes = true;
        writer.commit().await
    }

    /// Ends it, once a space holds the blob.
    pub(crate) fn recorded(mut self) {
        self.has_loose_bytes = false;
    }
}

impl Drop for Arrival {
    /// Here, since a request that is given up ends at any `await`. Garbage that a space holds is not deleted.
    fn drop(&mut self) {
        // First, or the pass that it starts could find the blob still in use.
        drop(self.guard.take());
        if self.has_loose_bytes
            && let Ok(runtime) = Handle::try_current()
        {
            let upkeep = Arc::clone(&self.upkeep);
            let blob = self.blob.clone();
            runtime.spawn(async move {
                match upkeep.catalog.note(vec![Change::Orphan(blob.clone())]).await {
                    Ok(()) => upkeep.reclaim_soon(),
                    Err(error) => {
                        tracing::warn!(%blob, %error, "a failed upload is left for the sweep")
                    }
                }
            });
        }
    }
}
