//! Deletes the bytes of blobs whose removal is committed. No request waits for it, and a blob that
//! cannot be deleted holds up no other.

use std::{
    collections::BTreeMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use futures_util::{StreamExt, stream};
use serde::Serialize;
use tokio::{sync::RwLock, time::sleep};
use waymark_block::Digest;
use waymark_store::{StoreError, witness};

use super::Upkeep;
use crate::{Fault, in_use::lock, timestamp};

/// How often the time of the next pass is looked at.
const TICK: Duration = Duration::from_secs(1);
/// What another node left unfinished is found this soon.
const IDLE_PAUSE: Duration = Duration::from_secs(60);
/// For a blob that a backup or an upload is using.
const BUSY_PAUSE: Duration = Duration::from_secs(5);
/// The pause after a failure doubles from a second up to this.
const LONGEST_BACK_OFF: Duration = Duration::from_secs(600);
const PAGE: usize = 256;
/// Each waits for two commits, which they share.
const DELETIONS_AT_ONCE: usize = 16;
const MAX_NAMED: usize = 20;

/// The removed blobs whose bytes are still stored.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Deletions {
    /// How many there are.
    pub backlog: u64,
    /// How many of them this node has failed to delete.
    pub failing: u64,
    /// Up to 20 of those. The log has the causes.
    pub stuck: Vec<StuckDeletion>,
}

/// A blob that could not be deleted, and that will be tried again.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct StuckDeletion {
    /// Its multihash.
    pub blob: String,
    /// How often it has been tried.
    pub attempts: u32,
    /// When it first failed.
    pub since: String,
}

/// Times are the clock's uptime, unless they are said to be dates.
#[derive(Default)]
pub(super) struct Reclaiming {
    /// Held for a pass.
    turn: tokio::sync::Mutex<()>,
    /// Whether a pass waits for its turn, and so will see all that is removed by now.
    is_queued: AtomicBool,
    next_pass: Mutex<Duration>,
    failures: Mutex<BTreeMap<Digest, Failures>>,
}

#[derive(Clone, Copy)]
struct Failures {
    count: u32,
    first_date: i64,
    next_try: Duration,
}

impl Reclaiming {
    fn pass_by(&self, time: Duration) {
        let mut next_pass = lock(&self.next_pass);
        *next_pass = time.min(*next_pass);
    }
}

impl Upkeep {
    pub(crate) async fn keep_reclaiming(self: Arc<Self>) {
        loop {
            if self.clock.uptime() >= *lock(&self.reclaiming.next_pass) {
                self.reclaim_soon();
            }
            sleep(TICK).await;
        }
    }

    /// Starts a pass as a task of its own, so that nothing can drop a blob's lock in mid-deletion.
    pub(crate) fn reclaim_soon(self: &Arc<Self>) {
        if !self.reclaiming.is_queued.swap(true, SeqCst) {
            let upkeep = Arc::clone(self);
            tokio::spawn(async move { upkeep.reclaim().await });
        }
    }

    /// One pass over the backlog.
    pub(crate) async fn reclaim(&self) {
        let _turn = self.reclaiming.turn.lock().await;
        self.reclaiming.is_queued.store(false, SeqCst);
        *lock(&self.reclaiming.next_pass) = self.clock.uptime() + IDLE_PAUSE;
        if let Err(error) = self.delete_garbage().await {
            tracing::warn!(%error, "removed blobs are not all deleted yet");
        }
    }

    pub(crate) async fn deletions(&self) -> Result<Deletions, Fault> {
        let backlog = self.catalog.backlog_size().await?;
        let named: Vec<(Digest, Failures)> = {
            let failures = lock(&self.reclaiming.failures);
            failures.iter().take(MAX_NAMED).map(|(blob, failed)| (blob.clone(), *failed)).collect()
        };
        let mut stuck = Vec::new();
        for (blob, failures) in named {
            // Another node may have deleted it, or it may have been sent again.
            if self.catalog.is_garbage(&blob).await? {
                let since = timestamp(failures.first_date);
                stuck.push(StuckDeletion {
                    blob: blob.to_string(),
                    attempts: failures.count,
                    since,
                });
            } else {
                lock(&self.reclaiming.failures).remove(&blob);
            }
        }
        let failing = backlog.min(lock(&self.reclaiming.failures).len() as u64);
        Ok(Deletions { backlog, failing, stuck })
    }

    async fn delete_garbage(&self) -> Result<(), StoreError> {
        let mut page = self.catalog.backlog(None, PAGE).await?;
        if page.is_empty() {
            lock(&self.reclaiming.failures).clear();
            return Ok(());
        }
        // A catalog that has gone backwards may list as garbage what a lost write held again.
        witness::check(&*self.catalog, &*self.blobs).await?;
        // During a backup there is none, and asking for each blob would cost a commit.
        let may_begin = !self.catalog.garbage(1).await?.is_empty();
        while let Some(last) = page.last().cloned() {
            let deletions = stream::iter(page).map(|blob| self.delete_if_due(blob, may_begin));
            // All are awaited, since one that is dropped would let go of its lock.
            let outcomes: Vec<_> = deletions.buffer_unordered(DELETIONS_AT_ONCE).collect().await;
            outcomes.into_iter().collect::<Result<(), _>>()?;
            page = self.catalog.backlog(Some(last), PAGE).await?;
        }
        Ok(())
    }

    /// Fails only if the catalog does.
    async fn delete_if_due(&self, blob: Digest, may_begin: bool) -> Result<(), StoreError> {
        let now = self.clock.uptime();
        let failures = lock(&self.reclaiming.failures).get(&blob).copied();
        if let Some(failures) = failures
            && now < failures.next_try
        {
            self.reclaiming.pass_by(failures.next_try);
            return Ok(());
        }
        let blob_lock = self.blob_locks.share(&blob, RwLock::default);
        let Ok(alone) = blob_lock.try_write() else {
            self.reclaiming.pass_by(now + BUSY_PAUSE);
            return Ok(());
        };
        // The epoch moves first, so an upload that races with it on another node is not recorded.
        let mut epoch = self.catalog.epoch(&blob).await?;
        if !epoch.is_reclaiming() && may_begin && self.catalog.begin_reclaim(&blob).await? {
            epoch = self.catalog.epoch(&blob).await?;
        }
        if !epoch.is_reclaiming() {
            self.reclaiming.pass_by(now + BUSY_PAUSE);
            return Ok(());
        }
        if self.blobs.has_generations() {
            drop(alone);
        }
        match self.blobs.delete_in(&blob, epoch).await {
            Ok(()) => {
                self.catalog.end_reclaim(&blob).await?;
                lock(&self.reclaiming.failures).remove(&blob);
                tracing::debug!(%blob, "blob deleted");
            }
            Err(error) => self.back_off(blob, failures, &error),
        }
        Ok(())
    }

    fn back_off(&self, blob: Digest, earlier: Option<Failures>, error: &StoreError) {
        let count = earlier.map_or(1, |failures| failures.count.saturating_add(1));
        let pause = Duration::from_secs(2u64.saturating_pow(count - 1)).min(LONGEST_BACK_OFF);
        let retry_seconds = pause.as_secs();
        tracing::warn!(%blob, %error, attempts = count, retry_seconds, "a removed blob cannot be deleted");
        let first_date = earlier.map_or(self.clock.now(), |failures| failures.first_date);
        let next_try = self.clock.uptime() + pause;
        lock(&self.reclaiming.failures).insert(blob, Failures { count, first_date, next_try });
        self.reclaiming.pass_by(next_try);
    }
}
