//! The rounds in which dead sources are found with no reader, and are seen to return.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::{StreamExt, stream};
use quick_cache::sync::Cache;
use serde::{Deserialize, Serialize};
use tokio::time::sleep;
use waymark_block::Digest;
use waymark_store::{Ailment, Page, Symptom};

use super::{Extent, Finding, Health, suspender::Suspender};
use crate::{Config, Fault, indexers::Indexers};

const MEMO: &str = "patrol";
/// How many held blobs, and how many shards elsewhere, a round looks at while all is well.
const PAGE: usize = 64;
/// Bounds a round in which much is wrong.
const MAX_PAGES: usize = 16;
/// Readers keep the rest of the fetcher's slots.
const SHARE_OF_FETCHES: usize = 8;
/// Hashing a damaged blob again is spaced out so as to take no more bytes a second than this.
const REHASH_RATE: u64 = 256 << 10;
/// However long the grace time is, status should soon show a dead source.
const MAX_REST_SECONDS: i64 = 15 * 60;
const MAX_REMEMBERED: usize = 65_536;

pub(crate) struct Watch {
    /// In seconds.
    grace: i64,
    pause: Duration,
    concurrency: usize,
    /// When the last patrols of held blobs, and of origins, came to their ends.
    held_patrolled: Option<i64>,
    origins_patrolled: Option<i64>,
    /// The ailment after which the next round goes on.
    revisited: Option<Digest>,
    /// When each blob that has changed may next be hashed again.
    rehash_due: Cache<Digest, i64>,
    suspender: Suspender,
    health: Arc<Health>,
}

/// Where the patrols are. Kept in the catalog, so that restarts do not keep them from their ends.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct Places {
    held: Option<String>,
    origins: Option<String>,
}

impl Watch {
    pub(crate) fn new(config: &Config, health: &Arc<Health>, indexers: &Arc<Indexers>) -> Self {
        let grace = config.withdraw_after;
        let pause = (grace / 10).clamp(Duration::from_secs(1), Duration::from_secs(60));
        Self {
            grace: grace.as_secs().try_into().unwrap_or(i64::MAX),
            pause,
            concurrency: (config.fetch.concurrency / SHARE_OF_FETCHES).clamp(1, PAGE),
            held_patrolled: None,
            origins_patrolled: None,
            revisited: None,
            rehash_due: Cache::new(MAX_REMEMBERED),
            suspender: Suspender::new(config, health, indexers, pause),
            health: Arc::clone(health),
        }
    }

    pub(crate) async fn run(mut self) {
        loop {
            sleep(self.pause).await;
            if let Err(fault) = self.round().await {
                tracing::warn!(fault = fault.chain(), "cannot watch the blobs' sources");
            }
        }
    }

    pub(super) async fn round(&mut self) -> Result<(), Fault> {
        self.patrol().await?;
        let overdue = self.revisit().await?;
        self.suspender.resume().await?;
        self.suspender.suspend(overdue).await
    }

    async fn patrol(&mut self) -> Result<(), Fault> {
        let before: Places = self.health.recall(MEMO).await?;
        let parsed = |place: &Option<String>| place.as_ref().and_then(|blob| blob.parse().ok());
        let mut places = before.clone();
        if self.has_rested(self.held_patrolled) {
            places.held = self.patrol_held(parsed(&before.held)).await?.map(|at| at.to_string());
        }
        if self.has_rested(self.origins_patrolled) {
            let place = self.patrol_origins(parsed(&before.origins)).await?;
            places.origins = place.map(|at| at.to_string());
        }
        if places != before {
            self.health.remember(MEMO, &places).await?;
        }
        Ok(())
    }

    /// Looks only for blobs that are lost or cut short. Returns where to go on, unless that was all.
    async fn patrol_held(&mut self, mut after: Option<Digest>) -> Result<Option<Digest>, Fault> {
        let health = &self.health;
        for _ in 0..PAGE {
            let Some((blob, _)) = health.catalog.next_blob(after.clone()).await? else {
                self.held_patrolled = Some(health.clock.now());
                return Ok(None);
            };
            if let Err(fault) = health.is_damaged(&blob, Extent::Size).await {
                // Each further blob could take as long to fail.
                tracing::warn!(%blob, fault = fault.chain(), "cannot examine a blob");
                return Ok(Some(blob));
            }
            after = Some(blob);
        }
        Ok(after)
    }

    /// It hurries on while it finds dead ones, since an origin seldom has just one shard.
    async fn patrol_origins(&mut self, mut after: Option<Digest>) -> Result<Option<Digest>, Fault> {
        let started = Instant::now();
        for _ in 0..MAX_PAGES {
            let shards = self.health.catalog.remote_shards(after, PAGE).await?;
            after = if shards.len() == PAGE { shards.last().cloned() } else { None };
            let watch = &*self;
            let dead = self.for_each(shards, |shard| watch.visit_shard(shard)).await;
            if after.is_none() {
                self.origins_patrolled = Some(self.health.clock.now());
                break;
            }
            if dead.is_empty() || started.elapsed() > self.pause {
                break;
            }
        }
        Ok(after)
    }

    /// Returns the shard if it is newly found to be dead.
    async fn visit_shard(&self, shard: Digest) -> Result<Option<Digest>, Fault> {
        let health = &self.health;
        if health.catalog.blob_size(&shard).await?.is_none()
            && health.catalog.ailment(&shard).await?.is_none()
            && let Finding::Fails(found) = health.examine_origins(&shard, None).await?
        {
            health.record(&shard, None, Some(found)).await?;
            return Ok(Some(shard));
        }
        Ok(None)
    }

    /// Examines what is known to ail. Returns the blobs that still do, and are past their grace.
    async fn revisit(&mut self) -> Result<Vec<Digest>, Fault> {
        let started = Instant::now();
        let mut overdue = Vec::new();
        for _ in 0..MAX_PAGES {
            let page = Page { cursor: self.revisited.take(), ..Page::first(PAGE) };
            let ailments = self.health.catalog.ailments(page).await?;
            if ailments.len() == PAGE {
                self.revisited = ailments.last().map(|ailment| ailment.blob.clone());
            }
            let watch = &*self;
            overdue.extend(self.for_each(ailments, |known| watch.visit_ailment(known)).await);
            if self.revisited.is_none() || started.elapsed() > self.pause {
                break;
            }
        }
        Ok(overdue)
    }

    async fn visit_ailment(&self, known: Ailment) -> Result<Option<Digest>, Fault> {
        let health = &self.health;
        let now = health.clock.now();
        let is_overdue = now.saturating_sub(known.since) >= self.grace;
        let found = if known.is_damage() {
            self.examine_damaged(&known).await?
        } else {
            match health.examine_origins(&known.blob, known.wrong_block.clone()).await? {
                Finding::Fails(found) => Some(found),
                // Its content may be withdrawn, and must not come back only to go again.
                Finding::Gives if is_overdue => {
                    let mut settling = known.clone();
                    let since = *settling.answering_since.get_or_insert(now);
                    (now - since < self.grace / 4).then_some(settling)
                }
                Finding::Gives | Finding::NoOrigin => None,
                Finding::Unknown => return Ok(None),
            }
        };
        let still_fails = found.as_ref().is_some_and(|found| found.answering_since.is_none());
        health.record(&known.blob, Some(&known), found).await?;
        Ok((still_fails && is_overdue).then_some(known.blob))
    }

    /// The operator may have put the right bytes back, with no word to the catalog.
    async fn examine_damaged(&self, known: &Ailment) -> Result<Option<Ailment>, Fault> {
        let health = &self.health;
        let blob = &known.blob;
        if let Some(found) = health.examine_held(blob, &Extent::Size).await? {
            return Ok(Some(found));
        }
        let now = health.clock.now();
        let was_hashed = matches!(known.symptom, Symptom::Changed | Symptom::Unreadable(_));
        if was_hashed && self.rehash_due.get(blob).is_some_and(|due| now < due) {
            return Ok(Some(known.clone()));
        }
        // The longer it has been damaged, the less likely it is to be mended in this way.
        let size = health.catalog.blob_size(blob).await?.unwrap_or(0);
        let wait = ((size / REHASH_RATE) as i64).max(now.saturating_sub(known.since) / 4);
        self.rehash_due.insert(blob.clone(), now.saturating_add(wait));
        if let Some(block) = known.wrong_block.clone()
            && let Some(found) = health.examine_held(blob, &Extent::Block(block)).await?
        {
            return Ok(Some(found));
        }
        health.examine_held(blob, &Extent::Whole).await
    }

    /// Visits several at once, and gathers the blobs that the visits return. One fault stops no other.
    async fn for_each<T, F>(&self, items: Vec<T>, visit: impl Fn(T) -> F) -> Vec<Digest>
    where
        F: Future<Output = Result<Option<Digest>, Fault>>,
    {
        let visits = Vec::from_iter(items.into_iter().map(visit));
        let mut outcomes = stream::iter(visits).buffer_unordered(self.concurrency);
        let mut blobs = Vec::new();
        let mut last_fault = None;
        while let Some(outcome) = outcomes.next().await {
            match outcome {
                Ok(blob) => blobs.extend(blob),
                Err(fault) => last_fault = Some(fault),
            }
        }
        if let Some(fault) = last_fault {
            tracing::warn!(fault = fault.chain(), "cannot examine a blob");
        }
        blobs
    }

    /// A patrol rests between passes, so that a small store's origins are not asked in every round.
    fn has_rested(&self, ended: Option<i64>) -> bool {
        let rest = (self.grace / 4).min(MAX_REST_SECONDS);
        ended.is_none_or(|ended| !(0..rest).contains(&(self.health.clock.now() - ended)))
    }
}
