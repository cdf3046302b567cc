//! The indexers that the operator names: telling them of the chain, and finding out what they have.
//!
//! IPNI gives a publisher no feedback. An accepted announcement means queued, and a fetched
//! advertisement may yet be skipped, so only an indexer's own find API can confirm anything.

mod announcer;
mod fetches;
mod find_api;
mod http;
mod knowledge;
mod pace;
mod prods;
mod report;
mod sighting;
mod subject;
mod sync_api;
#[cfg(test)]
mod tests;
mod tracked;
mod tracker;
mod troubles;
mod wanted;

use std::sync::{Arc, atomic::AtomicI64};

use tokio::{sync::watch, task::JoinSet};
use waymark_block::Block;
use waymark_fetch::Reach;
use waymark_store::Catalog;

use self::{announcer::Announcer, fetches::Fetches, tracked::Tracked, tracker::Tracker};
use crate::{Fault, basis::Basis, clock::Clock, identity::Identity};

/// All that is known of the indexers, and the signals that wake their announcers and trackers.
pub(crate) struct Indexers {
    tracked: Vec<Arc<Tracked>>,
    fetches: Fetches,
    announcement_due: watch::Sender<()>,
    /// Signals anything after which an indexer may have moved.
    activity: watch::Sender<()>,
    /// Fetches from before this were not seen.
    started: i64,
    /// In seconds.
    patience: i64,
    /// Advertisements a second, if they are rationed.
    ration: Option<f64>,
    /// Being indexed is of no use if clients will not dial the address.
    reach: Reach,
    /// The Unix millisecond from which a tracker may advertise something again.
    next_resend: AtomicI64,
    clock: Clock,
    identity: Arc<Identity>,
    catalog: Arc<dyn Catalog>,
}

impl Indexers {
    pub(crate) async fn open(basis: &Basis) -> Result<Self, Fault> {
        let mut tracked: Vec<Arc<Tracked>> = Vec::new();
        for indexer in &basis.config.indexers {
            let new = Tracked::new(indexer);
            if tracked.iter().all(|earlier| earlier.name != new.name) {
                tracked.push(Arc::new(new));
            }
        }
        let indexers = Self {
            tracked,
            fetches: Fetches::new()?,
            announcement_due: watch::Sender::new(()),
            activity: watch::Sender::new(()),
            started: basis.clock.now(),
            patience: basis.config.patience.as_secs().try_into().unwrap_or(i64::MAX),
            ration: basis.config.advertisement_rate,
            reach: Reach::of(&basis.config.public_url),
            next_resend: AtomicI64::new(0),
            clock: basis.clock.clone(),
            identity: Arc::clone(&basis.identity),
            catalog: Arc::clone(&basis.catalog),
        };
        indexers.reload().await?;
        Ok(indexers)
    }

    /// Starts announcing and tracking, until the tasks are dropped.
    pub(crate) fn watch(self: &Arc<Self>) -> Result<JoinSet<()>, Fault> {
        let mut tasks = JoinSet::new();
        for tracked in &self.tracked {
            if let Some(url) = tracked.indexer.announce_url() {
                tasks.spawn(Announcer::new(self, tracked, url)?.run());
            }
            tasks.spawn(Tracker::new(self, tracked)?.run());
        }
        Ok(tasks)
    }

    /// Takes what an earlier run, or another node, has learned of the indexers.
    pub(crate) async fn reload(&self) -> Result<(), Fault> {
        for tracked in &self.tracked {
            tracked.reload(&*self.catalog).await?;
        }
        Ok(self.share_last_request().await?)
    }

    /// Changes whenever the head is worth announcing: it has moved, or an indexer is behind.
    pub(crate) fn announcements_due(&self) -> watch::Receiver<()> {
        self.announcement_due.subscribe()
    }

    /// Call it after the commit, so that those whom it wakes read the new head.
    pub(crate) fn note_chain_changed(&self) {
        self.announcement_due.send_replace(());
        self.activity.send_replace(());
    }

    /// Records that a chain of `length` advertisements was announced by gossip.
    pub(crate) fn note_gossiped(&self, length: u64) {
        for tracked in &self.tracked {
            if tracked.indexer.announce_url().is_none() {
                tracked.knowledge().note_announced(length, self.clock.now());
            }
        }
        self.activity.send_replace(());
    }

    /// Records that someone who may be an indexer was given `block` of the chain.
    pub(crate) fn note_served(&self, block: &Block) {
        if !self.tracked.is_empty() {
            self.fetches.record(*block.cid(), self.clock.now());
            self.activity.send_replace(());
        }
    }
}
