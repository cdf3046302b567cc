//! The daily search for what has expired, and for orphans: blobs that the catalog knows nothing of.
//!
//! An orphan is as a rule an upload that a crash cut short. But it may be the only trace of a write
//! that the catalog has lost. So it waits in quarantine, and many at once stop the sweep.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use futures_util::TryStreamExt;
use serde::Serialize;
use tokio::time::sleep;
use waymark_block::Digest;
use waymark_store::{Change, StoreError, witness};

use super::Upkeep;
use crate::{Config, config::ALLOCATION_SECONDS, in_use::lock};

/// A sweep lists every blob, so it is rare.
const SWEEP_PAUSE: Duration = Duration::from_secs(24 * 60 * 60);
/// One crash can leave so many, whatever share of a small store they are.
const FEW_ORPHANS: usize = 8;

/// What this node's last sweep found.
#[derive(Debug, Clone, Default, Serialize)]
#[non_exhaustive]
pub struct Sweep {
    /// How many blobs are in quarantine.
    pub quarantined: u64,
    /// Why it took nothing, and how to go on.
    pub stopped: Option<String>,
}

pub(super) struct Policy {
    receipt_seconds: i64,
    quarantine_seconds: i64,
    max_percent: u8,
}

impl Policy {
    pub(super) fn of(config: &Config) -> Self {
        let seconds = |time: Duration| time.as_secs().try_into().unwrap_or(i64::MAX);
        Self {
            receipt_seconds: seconds(config.receipt_retention),
            quarantine_seconds: seconds(config.quarantine),
            max_percent: config.max_sweep_percent,
        }
    }

    /// Why `orphans` of `stored` blobs are too many, if they are.
    fn objection(&self, orphans: usize, stored: usize) -> Option<String> {
        let Self { max_percent, .. } = *self;
        if orphans <= FEW_ORPHANS || orphans * 100 <= stored * usize::from(max_percent) {
            return None;
        }
        Some(format!(
            "{orphans} of {stored} stored blobs are unknown to the catalog, which exceeds max-sweep-share \
             of {max_percent}%. If the catalog has lost writes, restore a newer copy of it. If nothing \
             needs those blobs, start once with --max-sweep-share 100"
        ))
    }
}

impl Upkeep {
    pub(crate) async fn keep_sweeping(self: Arc<Self>) {
        loop {
            self.sweep().await;
            self.reclaim_soon();
            sleep(SWEEP_PAUSE).await;
        }
    }

    pub(crate) fn last_sweep(&self) -> Sweep {
        lock(&self.last_sweep).clone()
    }

    /// Deletes closed allocations and old receipts, and moves orphans on towards deletion.
    pub(super) async fn sweep(&self) {
        match self.find_garbage().await {
            Ok(sweep) => *lock(&self.last_sweep) = sweep,
            Err(error) => tracing::warn!(%error, "the sweep did not finish"),
        }
    }

    async fn find_garbage(&self) -> Result<Sweep, StoreError> {
        witness::check(&*self.catalog, &*self.blobs).await?;
        let spared = witness::spared(&*self.blobs).await?;
        let now = self.clock.now();
        let receipts = now.saturating_sub(self.policy.receipt_seconds);
        let records = self.catalog.expire(now, receipts).await?;
        let mut quarantined = self.review_quarantine(&spared).await?;
        let (mut orphans, stored) = self.find_orphans(now, &mut quarantined).await?;
        orphans.retain(|blob| !spared.contains(blob));
        if let Some(reason) = self.policy.objection(orphans.len(), stored) {
            tracing::error!("the sweep has stopped, and takes no blob: {reason}");
            return Ok(Sweep { quarantined: quarantined.len() as u64, stopped: Some(reason) });
        }
        for blob in &orphans {
            match self.blobs.quarantine(blob).await {
                Ok(()) => {
                    tracing::warn!(%blob, "a blob that the catalog does not know is put in quarantine");
                    quarantined.insert(blob.clone(), now);
                }
                Err(error) => tracing::warn!(%blob, %error, "a blob cannot be put in quarantine"),
            }
        }
        let mut waiting = 0;
        let mut discarded = 0;
        for (blob, since) in quarantined {
            if now.saturating_sub(since) >= self.policy.quarantine_seconds
                && self.release(&blob).await
            {
                self.catalog.note(vec![Change::Orphan(blob)]).await?;
                discarded += 1;
            } else {
                waiting += 1;
            }
        }
        if records + discarded > 0 || !orphans.is_empty() {
            tracing::info!(records, orphans = orphans.len(), discarded, "swept");
        }
        Ok(Sweep { quarantined: waiting, stopped: None })
    }

    /// Brings back the blobs that the catalog needs after all. Returns the others, with their dates.
    async fn review_quarantine(
        &self,
        spared: &BTreeSet<Digest>,
    ) -> Result<BTreeMap<Digest, i64>, StoreError> {
        let mut unheld = BTreeMap::new();
        for (blob, since) in self.blobs.quarantined().await? {
            if !spared.contains(&blob) && self.catalog.blob_size(&blob).await?.is_none() {
                unheld.insert(blob, since);
            } else if self.release(&blob).await {
                tracing::info!(%blob, "a blob that is needed again has left quarantine");
            }
        }
        Ok(unheld)
    }

    /// The orphans that are not yet in quarantine, and how many blobs there are.
    async fn find_orphans(
        &self,
        now: i64,
        quarantined: &mut BTreeMap<Digest, i64>,
    ) -> Result<(BTreeSet<Digest>, usize), StoreError> {
        let mut orphans = BTreeSet::new();
        let mut stored = 0;
        let mut listed = self.blobs.list();
        while let Some((blob, written)) = listed.try_next().await? {
            stored += 1;
            if let Some(since) = quarantined.get(&blob) {
                if written <= *since {
                    continue;
                }
                // It was sent again, so its time starts anew.
                quarantined.remove(&blob);
                self.release(&blob).await;
            }
            // Bytes are stored before they are recorded, so a younger blob may be on its way in.
            if written < now - ALLOCATION_SECONDS && self.is_orphan(&blob).await? {
                orphans.insert(blob);
            }
        }
        Ok((orphans, stored))
    }

    /// A removed blob is held, then garbage, then gone. Asking in that order never takes it for an orphan.
    async fn is_orphan(&self, blob: &Digest) -> Result<bool, StoreError> {
        Ok(self.catalog.blob_size(blob).await?.is_none()
            && !self.catalog.is_garbage(blob).await?
            && self.blobs.size(blob).await?.is_some())
    }

    /// Returns whether it worked. One blob's failure does not end a sweep.
    async fn release(&self, blob: &Digest) -> bool {
        let outcome = self.blobs.release(blob).await;
        if let Err(error) = &outcome {
            tracing::warn!(%blob, %error, "a blob cannot be taken out of quarantine");
        }
        outcome.is_ok()
    }
}
