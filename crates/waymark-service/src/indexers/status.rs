//! "Is it indexed?", answered for each indexer, with the reason when it is not.

use serde::Serialize;
use waymark_block::{Digest, Link, codec};
use waymark_store::{IndexRecord, IndexerState, Progress};

use super::{Knowledge, Tracked, shown};
use crate::{Fault, Service, now, timestamp};

const MAX_INDEXES: usize = 16;
/// The first misses may only mean that the indexer is still storing the entries.
const MISSES_BEFORE_BLAME: u32 = 3;

/// How far an index has come. Each stage includes those before it, from `Advertised` on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Stage {
    /// A removal is on the chain.
    Removed,
    /// It is on the chain.
    Advertised,
    /// The indexer has been told.
    Announced,
    /// Its entries have been fetched.
    Fetched,
    /// The indexer's find API names us for it.
    Confirmed,
}

/// Why something is not moving.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Trouble {
    /// A stable name.
    pub name: &'static str,
    /// What is wrong, and what to do.
    pub message: String,
    /// When it was last seen, in RFC 3339.
    pub time: String,
}

impl Trouble {
    pub(super) fn new(name: &'static str, message: String) -> Self {
        Self { name, message, time: timestamp(now()) }
    }
}

/// One index's progress. Times are RFC 3339.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// The stage that it has reached at every indexer.
    pub state: Stage,
    /// The index's CID.
    pub index: String,
    /// The root of its DAG.
    pub content: String,
    /// Its latest advertisement, which is the removal if it is removed.
    pub advertisement: String,
    /// When it was last advertised.
    pub advertised: String,
    /// Its progress at each indexer.
    pub indexers: Vec<IndexerStatus>,
}

/// One index's progress at one indexer.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each time is that of the stage with its name")]
pub struct IndexerStatus {
    /// Its find API.
    pub url: String,
    pub state: Stage,
    pub advertised: String,
    pub announced: Option<String>,
    pub fetched: Option<String>,
    pub confirmed: Option<String>,
    /// Why it is not confirmed, if there is more to say than that it takes time.
    pub error: Option<Trouble>,
}

/// One indexer's standing on the whole chain.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Overview {
    /// Its find API.
    pub url: String,
    /// Where announcements go.
    pub announce: Option<String>,
    /// How many advertisements it has not reached.
    pub lag: u64,
    /// How many indexes it was asked for and does not have.
    pub missing: usize,
    /// What is wrong.
    pub error: Option<Trouble>,
}

impl Service {
    /// The progress of `digest` as a root, an index or any block. Of the indexes that have it,
    /// this is the one that has come furthest.
    pub async fn status(&self, digest: &Digest) -> Result<Option<Status>, Fault> {
        let mut best: Option<Status> = None;
        for index in self.indexes_with(digest).await? {
            let status = self.status_of(&index).await?;
            best = best.filter(|best| best.state >= status.state).or(Some(status));
        }
        Ok(best)
    }

    /// Every indexer's standing.
    pub async fn overview(&self) -> Result<Vec<Overview>, Fault> {
        let length = self.chain_length().await?;
        let mut overviews = Vec::new();
        for tracked in &self.0.indexers {
            let Knowledge { state, announce_trouble, query_trouble } = tracked.knowledge().clone();
            let before_oldest =
                state.missing.iter().min().map_or(state.examined, |missing| missing - 1);
            let page = waymark_store::Page {
                cursor: Some(before_oldest),
                ..waymark_store::Page::first(1)
            };
            let of_oldest = match self.0.catalog.timeline(page).await?.pop() {
                Some(oldest) => self.status_at(tracked, &oldest).await?.error,
                None => None,
            };
            overviews.push(Overview {
                url: shown(tracked.indexer.find_url()),
                announce: tracked.indexer.announce_url().map(shown),
                lag: length.saturating_sub(state.position),
                missing: state.missing.len(),
                error: announce_trouble.or(query_trouble).or(of_oldest),
            });
        }
        Ok(overviews)
    }

    pub(crate) async fn indexes_with(&self, digest: &Digest) -> Result<Vec<IndexRecord>, Fault> {
        let mut indexes = self.0.catalog.indexes_of(digest, MAX_INDEXES).await?;
        if indexes.iter().all(|index| index.removal.is_some()) {
            indexes.extend(
                self.0
                    .catalog
                    .locate(digest, None, MAX_INDEXES)
                    .await?
                    .into_iter()
                    .map(|place| place.index),
            );
        }
        Ok(indexes)
    }

    pub(crate) async fn status_of(&self, index: &IndexRecord) -> Result<Status, Fault> {
        let mut indexers = Vec::new();
        for tracked in self.0.indexers.iter().filter(|_| index.removal.is_none()) {
            indexers.push(self.status_at(tracked, index).await?);
        }
        let unwatched = if index.removal.is_some() { Stage::Removed } else { Stage::Advertised };
        Ok(Status {
            state: indexers.iter().map(|indexer| indexer.state).min().unwrap_or(unwatched),
            index: Link::new(codec::CAR, index.digest.clone()).to_string(),
            content: index.content.to_string(),
            advertisement: index.removal.unwrap_or(index.advertisement).to_string(),
            advertised: timestamp(index.advertised),
            indexers,
        })
    }

    async fn status_at(
        &self,
        tracked: &Tracked,
        index: &IndexRecord,
    ) -> Result<IndexerStatus, Fault> {
        let Knowledge { state, announce_trouble, query_trouble } = tracked.knowledge().clone();
        let saved = self.0.catalog.progress(&tracked.name, index.sequence).await?;
        let progress =
            saved.filter(|progress| progress.looked_up > state.forgot).unwrap_or_else(|| {
                Progress {
                    announced: announced_at(&state, index),
                    fetched: self.fetched_at(&state, index),
                    ..Progress::default()
                }
            });
        let stage = match progress {
            Progress { confirmed: Some(_), .. } => Stage::Confirmed,
            Progress { fetched: Some(_), .. } => Stage::Fetched,
            Progress { announced: Some(_), .. } => Stage::Announced,
            _ => Stage::Advertised,
        };
        let trouble = announce_trouble
            .filter(|_| stage < Stage::Fetched)
            .or(query_trouble)
            .or_else(|| self.diagnose(&state, index, &progress));
        Ok(IndexerStatus {
            url: shown(tracked.indexer.find_url()),
            state: stage,
            advertised: timestamp(index.advertised),
            announced: progress.announced.map(timestamp),
            fetched: progress.fetched.map(timestamp),
            confirmed: progress.confirmed.map(timestamp),
            error: trouble.filter(|_| stage != Stage::Confirmed),
        })
    }

    fn diagnose(
        &self,
        state: &IndexerState,
        index: &IndexRecord,
        progress: &Progress,
    ) -> Option<Trouble> {
        let waited = now() - index.advertised;
        let cure = format!("the operator can run `waymark advertise {}`", index.content);
        let (name, message) = if progress.was_forgotten {
            ("Forgotten", format!("it had this, and no longer does; {cure}"))
        } else if state.forgot.is_some_and(|forgot| forgot >= index.advertised) {
            ("Forgotten", "it has lost this provider; if it does not catch up by itself, the operator can run `waymark advertise --all`".to_owned())
        } else if progress.misses >= MISSES_BEFORE_BLAME {
            let hint = if state.position == 0 {
                "; if its find API is at another address, give both with --indexer"
            } else {
                ""
            };
            (
                "NotIndexed",
                format!("the entries were fetched, but it does not name us for them; {cure}{hint}"),
            )
        } else if progress.fetched.is_none() && waited >= self.0.config.patience.as_secs() as i64 {
            (
                "Stalled",
                format!(
                    "it has not fetched the entries in {waited} s; check with `waymark doctor` that it can reach {}, then {cure}",
                    self.url("")
                ),
            )
        } else {
            return None;
        };
        Some(Trouble::new(name, message))
    }
}

pub(super) fn announced_at(state: &IndexerState, index: &IndexRecord) -> Option<i64> {
    state.announced.iter().find(|&&(length, _)| length >= index.sequence).map(|&(_, time)| time)
}
