//! "Is it indexed?", answered for each indexer, with the reason when it is not.

use waymark_block::{Cid, Digest, Link, codec};
use waymark_store::{Head, IndexRecord, Progress, StoreError};

use super::{
    Indexers,
    knowledge::Knowledge,
    subject::Subject,
    tracked::{Tracked, shown},
};
use crate::{
    Fault, IndexerStatus, Overview, Stage, Status, Trouble, ailments::troubles_of, timestamp,
};

/// A common block may be in any number of indexes, and each costs a read for every indexer.
const MAX_INDEXES: usize = 16;

impl Indexers {
    /// Of the indexes that have `digest`, the status of the one that has come furthest.
    pub(crate) async fn status(&self, digest: &Digest) -> Result<Option<Status>, Fault> {
        let rank = |status: &Status| (status.state, status.suspended.is_some(), !status.waiting);
        let mut best: Option<Status> = None;
        for index in self.indexes_with(digest).await? {
            let status = self.status_of(&index).await?;
            if best.as_ref().is_none_or(|best| rank(best) < rank(&status)) {
                best = Some(status);
            }
        }
        Ok(best)
    }

    /// Every indexer's standing.
    pub(crate) async fn overview(&self) -> Result<Vec<Overview>, Fault> {
        let head = self.catalog.head().await?;
        let mut overviews = Vec::new();
        for tracked in &self.tracked {
            let known = tracked.known();
            let lag = head.as_ref().map_or(0, |head| known.lag(head));
            let error = match &head {
                Some(head) => self.trouble_of(tracked, head).await?,
                None => None,
            };
            let unlisted = known.memo.unlisted.map_or(0, |unlisted| unlisted.count);
            overviews.push(Overview {
                url: shown(tracked.indexer.find_url()),
                announce: tracked.indexer.announce_url().map(shown),
                lag,
                missing: known.lacking().count() + unlisted,
                queued: if is_moving(error.as_ref()) { known.queue_of(lag) } else { None },
                error,
                chain_requested: self.fetches.last_request().map(timestamp),
            });
        }
        Ok(overviews)
    }

    /// The indexes that `digest` names or is the root of. If none is in force, those that list it too.
    pub(crate) async fn indexes_with(&self, digest: &Digest) -> Result<Vec<IndexRecord>, Fault> {
        let mut indexes = self.catalog.indexes_of(digest, MAX_INDEXES).await?;
        // A rootless index is found both as a root and by its name.
        if let Some(named) = indexes.pop() {
            indexes.retain(|index| index.digest != named.digest);
            indexes.push(named);
        }
        if indexes.iter().all(IndexRecord::is_withdrawn) {
            for place in self.catalog.locate(digest, None, MAX_INDEXES).await? {
                // A suspended index is found both ways.
                if indexes.iter().all(|known| known.digest != place.index.digest) {
                    indexes.push(place.index);
                }
            }
        }
        Ok(indexes)
    }

    pub(crate) async fn status_of(&self, index: &IndexRecord) -> Result<Status, Fault> {
        let has_place = index.sequence > 0;
        let mut status = Status {
            state: Stage::Advertised,
            index: Link::new(codec::CAR, index.digest.clone()).to_string(),
            content: index.content.to_string(),
            advertisement: String::new(),
            advertised: if has_place { timestamp(index.advertised) } else { String::new() },
            indexers: Vec::new(),
            waiting: index.is_waiting(),
            removal: Vec::new(),
            oversized: None,
            complete: None,
            sources: Vec::new(),
            suspended: index.suspension.as_ref().map(|suspension| timestamp(suspension.since)),
            retrieval: Some(self.reach.clone()),
        };
        if index.removal.is_none() {
            status.sources = troubles_of(&*self.catalog, &index.digest).await?;
        }
        if index.is_withdrawn() {
            status.state = Stage::Removed;
            match self.catalog.withdrawal_of(index).await? {
                Some(removal) => {
                    status.advertisement = removal.to_string();
                    status.removal = self.statuses_of_removal(removal).await?;
                }
                None => status.waiting = has_place,
            }
        } else if index.is_waiting() {
            status.indexers = self.tracked.iter().map(|tracked| untold(tracked)).collect();
        } else {
            status.advertisement = index.advertisement.to_string();
            status.indexers = self.statuses(&Subject::Index(index.clone().into())).await?;
            let least = status.indexers.iter().map(|indexer| indexer.state).min();
            status.state = least.unwrap_or(Stage::Advertised);
        }
        Ok(status)
    }

    /// The one trouble that speaks for an indexer.
    pub(super) async fn trouble_of(
        &self,
        tracked: &Tracked,
        head: &Head,
    ) -> Result<Option<Trouble>, StoreError> {
        let known = tracked.known();
        if let Some(trouble) = known.announce_trouble.clone().or(self.own_trouble(&known)) {
            return Ok(Some(trouble));
        }
        // What holds up new indexes matters more than the oldest gap.
        if let Some(next) = self.subject_after(known.state.examined).await?
            && let Some(trouble) = self.status_at(tracked, &next, head).await?.error
        {
            return Ok(Some(trouble));
        }
        if let Some(trouble) = self.outrun(&known, known.lag(head)) {
            return Ok(Some(trouble));
        }
        let Some(oldest) = known.lacking().min() else { return Ok(None) };
        match self.subject_at(oldest).await? {
            Some(gap) => Ok(self.status_at(tracked, &gap, head).await?.error),
            None => Ok(None),
        }
    }

    /// What a look-up has shown of the advertisement at `place`, if one has been made.
    pub(super) async fn looked_up(
        &self,
        tracked: &Tracked,
        known: &Knowledge,
        place: u64,
    ) -> Result<Option<Progress>, StoreError> {
        let saved = self.catalog.progress(&tracked.name, place).await?;
        // What was seen before the indexer lost everything no longer counts.
        Ok(saved.filter(|saved| saved.looked_up > known.state.forgot))
    }

    /// Empty for a removal that is not followed: an earlier release's, or one from before a compaction.
    async fn statuses_of_removal(&self, removal: Cid) -> Result<Vec<IndexerStatus>, StoreError> {
        let Some(place) = self.catalog.sequence(removal).await? else { return Ok(Vec::new()) };
        match self.subject_at(place).await? {
            Some(subject) => self.statuses(&subject).await,
            None => Ok(Vec::new()),
        }
    }

    async fn statuses(&self, subject: &Subject) -> Result<Vec<IndexerStatus>, StoreError> {
        let mut statuses = Vec::new();
        if !self.tracked.is_empty()
            && let Some(head) = self.catalog.head().await?
        {
            for tracked in &self.tracked {
                statuses.push(self.status_at(tracked, subject, &head).await?);
            }
        }
        Ok(statuses)
    }

    async fn status_at(
        &self,
        tracked: &Tracked,
        subject: &Subject,
        head: &Head,
    ) -> Result<IndexerStatus, StoreError> {
        let known = tracked.known();
        let place = subject.place();
        let progress = self.looked_up(tracked, &known, place).await?.unwrap_or_else(|| Progress {
            announced: known.announced_at(place),
            fetched: self.fetched_at(&known, subject),
            ..Progress::default()
        });
        let stage = match progress {
            Progress { confirmed: Some(_), .. } => Stage::Confirmed,
            Progress { fetched: Some(_), .. } => Stage::Fetched,
            Progress { announced: Some(_), .. } => Stage::Announced,
            _ => Stage::Advertised,
        };
        let diagnosis =
            || self.own_trouble(&known).or(self.diagnose(&known, subject, &progress, head));
        let error = match stage {
            Stage::Confirmed => None,
            // It has the entries, so neither an announcement nor a backlog holds this one up.
            Stage::Fetched => diagnosis(),
            _ => {
                let outrun = || self.outrun(&known, known.lag(head));
                known.announce_trouble.clone().or_else(diagnosis).or_else(outrun)
            }
        };
        let is_queued = stage < Stage::Fetched && is_moving(error.as_ref());
        let ahead = place.saturating_sub(known.place(head));
        Ok(IndexerStatus {
            url: shown(tracked.indexer.find_url()),
            state: stage,
            advertised: timestamp(subject.time()),
            announced: progress.announced.map(timestamp),
            fetched: progress.fetched.map(timestamp),
            confirmed: progress.confirmed.map(timestamp),
            error,
            queued: if is_queued { known.queue_of(ahead) } else { None },
        })
    }
}

/// The status of an index that is not on the chain yet.
fn untold(tracked: &Tracked) -> IndexerStatus {
    IndexerStatus {
        url: shown(tracked.indexer.find_url()),
        state: Stage::Advertised,
        advertised: String::new(),
        announced: None,
        fetched: None,
        confirmed: None,
        error: None,
        queued: None,
    }
}

/// An estimate means nothing for an indexer that has stopped.
fn is_moving(trouble: Option<&Trouble>) -> bool {
    trouble
        .is_none_or(|trouble| matches!(trouble.name, "FallingBehind" | "NotIndexed" | "NotRemoved"))
}
