//! Takes content that cannot be read off the chain, and puts it back, at a pace that indexers can follow.

use std::{
    collections::{BTreeSet, HashSet},
    sync::Arc,
    time::Duration,
};

use quick_cache::sync::Cache;
use waymark_block::Digest;
use waymark_store::{Change, IndexRecord, Page};

use super::{Health, stranded::Search};
use crate::{Config, Fault, indexers::Indexers};

/// Bounds one commit, and the suspended indexes that one round looks at.
const BATCH: usize = 1000;
/// Advertisements a second, when there is no ration to take half of.
const DEFAULT_RATE: f64 = 1.0;
const BURST: f64 = 30.0;
/// For how long an index is taken to have other sources, unless the grace time is shorter.
const MAX_SPARED: Duration = Duration::from_secs(60 * 60);
const MAX_REMEMBERED: usize = 65_536;

pub(super) struct Suspender {
    allowance: Allowance,
    /// The suspended index after which the next round goes on.
    revisited: Option<Digest>,
    /// These two spare a search of all of an index in each round. The first has the uptime until
    /// which an index is taken to have other sources. The second has a block that keeps one suspended.
    spared: Cache<Digest, Duration>,
    stranded: Cache<Digest, Digest>,
    spared_for: Duration,
    health: Arc<Health>,
    indexers: Arc<Indexers>,
}

/// How many advertisements may still be appended.
struct Allowance {
    is_rationed: bool,
    rate: f64,
    most: f64,
    left: f64,
    counted: Duration,
}

impl Suspender {
    pub(super) fn new(
        config: &Config,
        health: &Arc<Health>,
        indexers: &Arc<Indexers>,
        pause: Duration,
    ) -> Self {
        let ration = config.advertisement_rate;
        let rate = ration.map_or(DEFAULT_RATE, |ration| ration / 2.0);
        Self {
            allowance: Allowance {
                is_rationed: ration.is_some(),
                rate,
                most: BURST.max(rate * pause.as_secs_f64()),
                left: BURST,
                counted: health.clock.uptime(),
            },
            revisited: None,
            spared: Cache::new(MAX_REMEMBERED),
            stranded: Cache::new(MAX_REMEMBERED),
            spared_for: config.withdraw_after.min(MAX_SPARED),
            health: Arc::clone(health),
            indexers: Arc::clone(indexers),
        }
    }

    /// Withdraws the indexes that have a block whose only sources ail, and are among `overdue`.
    pub(super) async fn suspend(&mut self, overdue: Vec<Digest>) -> Result<(), Fault> {
        let health = Arc::clone(&self.health);
        let uptime = health.clock.uptime();
        let mut search = Search::new(&health);
        let mut seen = HashSet::new();
        let mut changes = Vec::new();
        let overdue = HashSet::from_iter(overdue);
        'blobs: for blob in &overdue {
            for index in self.dependents(blob).await? {
                let is_spared = self.spared.get(&index.digest).is_some_and(|until| uptime < until);
                if index.is_withdrawn() || is_spared || !seen.insert(index.digest.clone()) {
                    continue;
                }
                if changes.len() == BATCH || !self.allowance.has_any(uptime) {
                    break 'blobs;
                }
                match search.stranded_block(&index, &overdue).await {
                    Ok(Some((block, blob))) => {
                        tracing::warn!(root = %index.content, %blob, "withdrawing what cannot be read");
                        self.allowance.spend_on(&index);
                        let publisher = Arc::clone(health.identity.publisher());
                        let now = health.clock.now();
                        let index = index.digest;
                        changes.push(Change::Suspend { index, blob, block, publisher, now });
                    }
                    Ok(None) => self.spared.insert(index.digest, uptime + self.spared_for),
                    Err(fault) => pass_over(&index, &fault),
                }
            }
        }
        self.commit(changes).await
    }

    /// Advertises the suspended indexes of which every block has a good source again.
    pub(super) async fn resume(&mut self) -> Result<(), Fault> {
        let health = Arc::clone(&self.health);
        let page = Page { cursor: self.revisited.clone(), ..Page::first(BATCH) };
        let suspended = health.catalog.suspended(page).await?;
        let mut is_at_end = suspended.len() < BATCH;
        let mut search = Search::new(&health);
        let mut changes = Vec::new();
        for index in suspended {
            if !self.allowance.has_any(health.clock.uptime()) {
                is_at_end = false;
                break;
            }
            self.revisited = Some(index.digest.clone());
            match self.is_whole(&index, &mut search).await {
                Ok(true) => {
                    tracing::info!(root = %index.content, "advertising what can be read again");
                    self.allowance.spend_on(&index);
                    let publisher = Arc::clone(health.identity.publisher());
                    let now = health.clock.now();
                    changes.push(Change::Resume { index: index.digest, publisher, now });
                }
                Ok(false) => {}
                Err(fault) => pass_over(&index, &fault),
            }
        }
        if is_at_end {
            self.revisited = None;
        }
        self.commit(changes).await
    }

    async fn is_whole(&self, index: &IndexRecord, search: &mut Search<'_>) -> Result<bool, Fault> {
        let first = index.suspension.as_ref().map(|suspension| suspension.block.clone());
        if let Some(block) = self.stranded.get(&index.digest).or(first)
            && search.is_stranded(&block).await?
        {
            return Ok(false);
        }
        // A blob that is still within its grace counts too, or the index would soon go again.
        let catalog = &self.health.catalog;
        let shards = catalog.shards(&index.digest, usize::MAX).await?;
        let ailments = catalog.ailments_among(shards).await?;
        let ailing = HashSet::from_iter(ailments.into_iter().map(|ailment| ailment.blob));
        if !ailing.is_empty()
            && let Some((block, _)) = search.stranded_block(index, &ailing).await?
        {
            self.stranded.insert(index.digest.clone(), block);
            return Ok(false);
        }
        Ok(true)
    }

    /// The indexes of every space that need `blob`.
    async fn dependents(&self, blob: &Digest) -> Result<Vec<IndexRecord>, Fault> {
        let catalog = &self.health.catalog;
        let mut spaces = BTreeSet::from_iter(catalog.holders(blob, usize::MAX).await?);
        let elsewhere = catalog.remote_blobs(blob, usize::MAX).await?;
        spaces.extend(elsewhere.into_iter().map(|shard| shard.space));
        let mut indexes = Vec::new();
        for space in spaces {
            indexes.extend(catalog.dependents(&space, blob).await?);
        }
        Ok(indexes)
    }

    /// All in one commit, so that a pack is replaced once for all its members that go.
    async fn commit(&self, changes: Vec<Change>) -> Result<(), Fault> {
        if !changes.is_empty() {
            self.health.catalog.note(changes).await?;
            self.indexers.note_chain_changed();
        }
        Ok(())
    }
}

impl Allowance {
    fn has_any(&mut self, uptime: Duration) -> bool {
        let earned = self.rate * uptime.saturating_sub(self.counted).as_secs_f64();
        self.left = self.most.min(self.left + earned);
        self.counted = uptime;
        self.left >= 1.0
    }

    fn spend_on(&mut self, index: &IndexRecord) {
        // What becomes of packs is held to the ration already.
        if index.has_own_context() || !self.is_rationed {
            self.left -= 1.0;
        }
        if index.claim.is_some() {
            self.left -= 1.0;
        }
    }
}

fn pass_over(index: &IndexRecord, fault: &Fault) {
    tracing::warn!(root = %index.content, fault = fault.chain(), "cannot tell if it can be read");
}
