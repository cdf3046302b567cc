//! Backups, and deleting what nothing needs any more.

use futures_util::{StreamExt, TryStreamExt};
use waymark_store::{Change, StoreError};
use waymark_ucan::{Capability, v09::bridge::Credentials};

use crate::{ByteStream, Failure, Fault, Service, config::ALLOCATION_SECONDS, now};

impl Service {
    /// A backup of the whole store, for one who holds `waymark/store/backup` on the service's key.
    pub async fn back_up(&self, credentials: &Credentials) -> Result<ByteStream, Failure> {
        let asked = Capability::new("waymark/store/backup", self.key_did());
        self.0.gate.check_granted(credentials, asked).await?;
        let bytes = waymark_store::back_up(self.0.catalog.clone(), self.0.blobs.clone());
        let logged = bytes.inspect_err(|error| tracing::error!(%error, "the backup failed"));
        Ok(logged.map_err(Fault::from).boxed())
    }

    /// Deletes closed allocations, old receipts, and blobs that no upload lived to record.
    pub(crate) async fn sweep(&self) {
        let (catalog, now) = (&self.0.catalog, now());
        let sweep_all = async {
            let kept = i64::try_from(self.0.config.receipt_retention.as_secs()).unwrap_or(i64::MAX);
            let records = catalog.expire(now, now.saturating_sub(kept)).await?;
            let (mut stored, mut orphans) = (self.0.blobs.list(), 0);
            while let Some((blob, written)) = stored.try_next().await? {
                if written < now - ALLOCATION_SECONDS && catalog.blob_size(&blob).await?.is_none() {
                    catalog.note(vec![Change::Orphan(blob)]).await?;
                    orphans += 1;
                }
            }
            if records + orphans > 0 {
                tracing::info!(records, orphans, "swept");
            }
            Ok::<(), StoreError>(())
        };
        if let Err(error) = sweep_all.await {
            tracing::warn!(%error, "the sweep did not finish");
        }
        self.reclaim().await;
    }

    /// Deletes the bytes of blobs whose removal is committed. What fails waits for the next call.
    pub(crate) async fn reclaim(&self) {
        let _alone = self.0.reclaiming.lock().await;
        let catalog = &self.0.catalog;
        let reclaim_all = async {
            while let Some(blob) = catalog.garbage(1).await?.pop() {
                if catalog.begin_reclaim(&blob).await? {
                    self.0.blobs.delete(&blob).await?;
                    catalog.end_reclaim(&blob).await?;
                }
            }
            Ok::<(), StoreError>(())
        };
        if let Err(error) = reclaim_all.await {
            tracing::warn!(%error, "removed blobs are not all deleted yet");
        }
    }
}
