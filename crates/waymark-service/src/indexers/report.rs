//! "Is it indexed?", answered for each indexer, with the reason when it is not.

use waymark_block::{Digest, Link, codec};
use waymark_store::{IndexRecord, IndexerState, Page, Progress};

use super::{
    IndexerStatus, Indexers, Overview, Stage, Status, Trouble,
    tracked::{Knowledge, Tracked, announced_at, shown},
};
use crate::{Fault, timestamp};

/// A common block may be in any number of indexes, and each costs a read for every indexer.
const MAX_INDEXES: usize = 16;
/// The first misses may only mean that the indexer is still storing the entries.
const MISSES_BEFORE_BLAME: u32 = 3;

impl Indexers {
    /// Of the indexes that have `digest`, the status of the one that has come furthest.
    pub(crate) async fn status(&self, digest: &Digest) -> Result<Option<Status>, Fault> {
        let mut best: Option<Status> = None;
        for index in self.indexes_with(digest).await? {
            let status = self.status_of(&index).await?;
            if best.as_ref().is_none_or(|best| best.state < status.state) {
                best = Some(status);
            }
        }
        Ok(best)
    }

    /// Every indexer's standing.
    pub(crate) async fn overview(&self) -> Result<Vec<Overview>, Fault> {
        let length = self.catalog.head().await?.map_or(0, |head| head.length);
        let mut overviews = Vec::new();
        for tracked in &self.tracked {
            let Knowledge { state, announce_trouble, query_trouble } = tracked.knowledge().clone();
            // The oldest index that it lacks speaks for the rest.
            let before_oldest =
                state.missing.iter().min().map_or(state.examined, |missing| missing - 1);
            let page = Page { cursor: Some(before_oldest), ..Page::first(1) };
            let of_oldest = match self.catalog.timeline(page).await?.pop() {
                Some(oldest) => self.status_at(tracked, &oldest).await?.error,
                None => None,
            };
            overviews.push(Overview {
                url: shown(tracked.indexer.find_url()),
                announce: tracked.indexer.announce_url().map(shown),
                lag: length.saturating_sub(state.position),
                missing: state.missing.len(),
                error: announce_trouble.or(query_trouble).or(of_oldest),
                queued: None,
                chain_requested: self.fetches.last_request().map(timestamp),
            });
        }
        Ok(overviews)
    }

    /// The indexes that `digest` names or is the root of. If none is in force, those that list it too.
    pub(crate) async fn indexes_with(&self, digest: &Digest) -> Result<Vec<IndexRecord>, Fault> {
        let mut indexes = self.catalog.indexes_of(digest, MAX_INDEXES).await?;
        if indexes.iter().all(|index| index.removal.is_some()) {
            let places = self.catalog.locate(digest, None, MAX_INDEXES).await?;
            indexes.extend(places.into_iter().map(|place| place.index));
        }
        Ok(indexes)
    }

    pub(crate) async fn status_of(&self, index: &IndexRecord) -> Result<Status, Fault> {
        let mut indexers = Vec::new();
        let state = if index.removal.is_some() {
            Stage::Removed
        } else {
            for tracked in &self.tracked {
                indexers.push(self.status_at(tracked, index).await?);
            }
            indexers.iter().map(|indexer| indexer.state).min().unwrap_or(Stage::Advertised)
        };
        Ok(Status {
            state,
            index: Link::new(codec::CAR, index.digest.clone()).to_string(),
            content: index.content.to_string(),
            advertisement: index.removal.unwrap_or(index.advertisement).to_string(),
            advertised: timestamp(index.advertised),
            indexers,
            waiting: false,
            removal: Vec::new(),
        })
    }

    async fn status_at(
        &self,
        tracked: &Tracked,
        index: &IndexRecord,
    ) -> Result<IndexerStatus, Fault> {
        let Knowledge { state, announce_trouble, query_trouble } = tracked.knowledge().clone();
        let progress = match self.catalog.progress(&tracked.name, index.sequence).await? {
            // What was seen before the indexer lost everything no longer counts.
            Some(saved) if saved.looked_up > state.forgot => saved,
            _ => Progress {
                announced: announced_at(&state, index),
                fetched: self.fetched_at(&state, index),
                ..Progress::default()
            },
        };
        let stage = match progress {
            Progress { confirmed: Some(_), .. } => Stage::Confirmed,
            Progress { fetched: Some(_), .. } => Stage::Fetched,
            Progress { announced: Some(_), .. } => Stage::Announced,
            _ => Stage::Advertised,
        };
        let trouble = match stage {
            Stage::Confirmed => None,
            // It has the entries, so a failing announcement is not what holds this index up.
            Stage::Fetched => query_trouble.or_else(|| self.diagnose(&state, index, &progress)),
            _ => announce_trouble
                .or(query_trouble)
                .or_else(|| self.diagnose(&state, index, &progress)),
        };
        Ok(IndexerStatus {
            url: shown(tracked.indexer.find_url()),
            state: stage,
            advertised: timestamp(index.advertised),
            announced: progress.announced.map(timestamp),
            fetched: progress.fetched.map(timestamp),
            confirmed: progress.confirmed.map(timestamp),
            error: trouble,
            queued: None,
        })
    }

    fn diagnose(
        &self,
        state: &IndexerState,
        index: &IndexRecord,
        progress: &Progress,
    ) -> Option<Trouble> {
        let waited = self.clock.now() - index.advertised;
        let cure = format!("the operator can run `waymark advertise {}`", index.content);
        let (name, message) = if progress.was_forgotten {
            ("Forgotten", format!("it had this, and no longer does; {cure}"))
        } else if state.forgot.is_some_and(|forgot| forgot >= index.advertised) {
            let message = "it has lost this provider; if it does not catch up by itself, \
                the operator can run `waymark advertise --all`";
            ("Forgotten", message.to_owned())
        } else if progress.misses >= MISSES_BEFORE_BLAME {
            let mut message =
                format!("the entries were fetched, but it does not name us for them; {cure}");
            if state.position == 0 {
                message
                    .push_str("; if its find API is at another address, give both with --indexer");
            }
            ("NotIndexed", message)
        } else if progress.fetched.is_none() && waited >= self.patience {
            let message = format!(
                "it has not fetched the entries in {waited} s; \
                 check with `waymark doctor` that it can reach {}, then {cure}",
                self.identity.url("")
            );
            ("Stalled", message)
        } else {
            return None;
        };
        Some(Trouble::new(name, message, &self.clock))
    }
}
