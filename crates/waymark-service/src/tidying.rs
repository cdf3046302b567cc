//! Keeps the catalog's own rows in order: upgrades them, and deletes those that would only grow.

use std::{sync::Arc, time::Duration};

use tokio::time::sleep;
use waymark_store::{BlobStore, Catalog, age_receipts, finish_upgrade, prune_slices, upgrade};

use crate::{Fault, basis::Basis, clock::Clock, reading::Reading};

const PRUNE_PAUSE: Duration = Duration::from_secs(2);
const FAILED_PAUSE: Duration = Duration::from_secs(60);
/// Each of these passes reads a whole table.
const TRACE_PAUSE: Duration = Duration::from_secs(60 * 60);
const AGE_PAUSE: Duration = Duration::from_secs(24 * 60 * 60);
/// `keep-receipts` counts from an expiry, so it may be 0. With no expiry, a sender needs time to retry.
const MIN_LASTING_RETENTION: Duration = Duration::from_secs(7 * 24 * 60 * 60);

pub(crate) struct Tidying {
    allows_partial_dags: bool,
    lasting_seconds: i64,
    reading: Arc<Reading>,
    clock: Clock,
    catalog: Arc<dyn Catalog>,
    blobs: Arc<dyn BlobStore>,
}

impl Tidying {
    /// Upgrades the catalog first, since no removal is safe until borrows are on record.
    pub(crate) async fn open(basis: &Basis, reading: &Arc<Reading>) -> Result<Self, Fault> {
        let allows_partial_dags = basis.config.allow_partial_dags;
        upgrade(&*basis.catalog, &*basis.blobs, allows_partial_dags).await?;
        let retention = basis.config.receipt_retention.max(MIN_LASTING_RETENTION);
        Ok(Self {
            allows_partial_dags,
            lasting_seconds: retention.as_secs().try_into().unwrap_or(i64::MAX),
            reading: Arc::clone(reading),
            clock: basis.clock.clone(),
            catalog: Arc::clone(&basis.catalog),
            blobs: Arc::clone(&basis.blobs),
        })
    }

    pub(crate) async fn keep_tidying(self: Arc<Self>) {
        tokio::join!(self.keep_pruning(), self.keep_aging(), self.keep_tracing());
    }

    async fn keep_pruning(&self) {
        loop {
            sleep(PRUNE_PAUSE).await;
            if let Err(error) = prune_slices(&*self.catalog, self.clock.now()).await {
                tracing::warn!(%error, "the slices of withdrawn indexes are not all deleted yet");
                sleep(FAILED_PAUSE).await;
            }
        }
    }

    async fn keep_aging(&self) {
        loop {
            if let Err(error) =
                age_receipts(&*self.catalog, self.clock.now(), self.lasting_seconds).await
            {
                tracing::warn!(%error, "old receipts are not all deleted yet");
            }
            sleep(AGE_PAUSE).await;
        }
    }

    async fn keep_tracing(&self) {
        loop {
            let finished = finish_upgrade(
                &*self.catalog,
                &*self.blobs,
                &*self.reading,
                self.allows_partial_dags,
            );
            if let Err(error) = finished.await {
                tracing::warn!(%error, "the catalog's upgrade is not finished yet");
            }
            sleep(TRACE_PAUSE).await;
        }
    }
}
