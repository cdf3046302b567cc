//! Hashes every held blob in turn, slowly, so that damage is found before a reader meets it.

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use super::{Extent, Health};
use crate::{Config, Fault};

const MEMO: &str = "scrub";
/// The longest wait between two looks at whether a pass is due.
const MAX_PAUSE: Duration = Duration::from_secs(60);
/// Opening a blob counts as reading this much, so that the rate bounds requests too.
const OPENING_BYTES: u64 = 64 << 10;
/// Its place is saved after so many seconds' worth of bytes, since each save is a synced write.
const SAVE_SECONDS: u64 = 10;

pub(crate) struct Scrub {
    /// Bytes a second.
    rate: u64,
    interval: Duration,
    health: Arc<Health>,
}

/// Kept in the catalog, for the next run or the next node.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Progress {
    /// The last blob of the pass that is under way.
    after: Option<String>,
    /// When the last pass ended.
    finished: Option<i64>,
}

impl Scrub {
    /// `None` if it is turned off.
    pub(crate) fn new(config: &Config, health: &Arc<Health>) -> Option<Self> {
        (config.scrub_rate > 0).then(|| Self {
            rate: config.scrub_rate,
            interval: config.scrub_interval,
            health: Arc::clone(health),
        })
    }

    pub(crate) async fn run(self) {
        loop {
            sleep(self.interval.clamp(Duration::from_secs(1), MAX_PAUSE)).await;
            if let Err(fault) = self.finish_pass().await {
                tracing::warn!(fault = fault.chain(), "the scrub is delayed");
            }
        }
    }

    async fn finish_pass(&self) -> Result<(), Fault> {
        while self.step(self.rate.saturating_mul(SAVE_SECONDS)).await? {}
        Ok(())
    }

    /// Hashes about `bytes` and saves its place, if a pass is under way or due. Returns whether there is more.
    pub(super) async fn step(&self, bytes: u64) -> Result<bool, Fault> {
        let health = &self.health;
        let Progress { after, finished } = health.recall(MEMO).await?;
        let mut after = after.and_then(|blob| blob.parse().ok());
        let has_rested = |since: i64| health.clock.now().abs_diff(since) >= self.interval.as_secs();
        if after.is_none() && !finished.is_none_or(has_rested) {
            return Ok(false);
        }
        let mut read = 0;
        while read < bytes {
            let Some((blob, size)) = health.catalog.next_blob(after.clone()).await? else {
                if after.is_some() {
                    tracing::info!("every blob has been scrubbed");
                    let ended = Progress { after: None, finished: Some(health.clock.now()) };
                    health.remember(MEMO, &ended).await?;
                }
                return Ok(false);
            };
            if let Err(fault) = health.is_damaged(&blob, Extent::Slowly(self.rate)).await {
                // The pass waits for a store that is away, and not for one blob.
                health.require_blob_store().await?;
                tracing::warn!(%blob, fault = fault.chain(), "the scrub skips a blob");
            }
            sleep(Duration::from_secs_f64(OPENING_BYTES as f64 / self.rate as f64)).await;
            read += size + OPENING_BYTES;
            after = Some(blob);
        }
        let after = after.map(|blob| blob.to_string());
        health.remember(MEMO, &Progress { after, finished }).await?;
        Ok(true)
    }
}

impl Health {
    /// When the scrub last came to its end.
    pub(super) async fn scrubbed(&self) -> Result<Option<i64>, Fault> {
        Ok(self.recall::<Progress>(MEMO).await?.finished)
    }
}
