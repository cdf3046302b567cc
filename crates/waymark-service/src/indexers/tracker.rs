//! Follows one indexer along the chain, and confirms each index by looking it up there.
//!
//! Public indexers cache a miss for twenty minutes, which would hide the content from everyone.
//! So nothing is looked up until there is reason to believe that its entries were fetched.

use std::{sync::Arc, time::Duration};

use backon::{BackoffBuilder, ExponentialBuilder};
use tokio::time::{sleep, timeout};
use waymark_store::{Change, IndexRecord, IndexerState, Page, Progress, StoreError};

use super::{
    Indexers, Trouble,
    find_api::{FindApi, ProviderInfo},
    tracked::{Tracked, announced_at},
};
use crate::Fault;

/// The least time between two steps, however busy the chain is.
const PACE: Duration = Duration::from_millis(500);
/// The pauses while an indexer is behind and does not move.
const BACKOFF: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(750))
    .with_factor(1.5)
    .with_max_delay(Duration::from_secs(15))
    .without_max_times();
/// Time for an indexer to store entries that it has just fetched.
const SETTLING_SECONDS: i64 = 2;
/// Bounds the look-ups between two saves.
const BATCH: usize = 256;
/// Bounds the indexer's record in the catalog, which is written whole.
const MAX_MISSING: usize = 1000;

pub(super) struct Tracker {
    indexers: Arc<Indexers>,
    tracked: Arc<Tracked>,
    api: FindApi,
    patience: i64,
    /// When the indexer last moved or was reminded.
    last_moved: i64,
    last_audit: i64,
    /// The place in the chain of the index last audited.
    audited: u64,
    saved: IndexerState,
    learned: Vec<Change>,
}

enum Interruption {
    Indexer(Trouble),
    Ours(Fault),
}

impl From<Trouble> for Interruption {
    fn from(trouble: Trouble) -> Self {
        Self::Indexer(trouble)
    }
}

impl From<StoreError> for Interruption {
    fn from(error: StoreError) -> Self {
        Self::Ours(error.into())
    }
}

/// How a turn left the indexer.
pub(super) struct Turn {
    pub(super) is_behind: bool,
    pub(super) has_moved: bool,
}

impl Tracker {
    pub(super) fn new(indexers: &Arc<Indexers>, tracked: &Arc<Tracked>) -> Result<Self, Fault> {
        let now = indexers.clock.now();
        Ok(Self {
            api: FindApi::new(indexers, tracked.indexer.find_url())?,
            patience: indexers.patience.max(1),
            last_moved: now,
            last_audit: now,
            audited: 0,
            saved: tracked.knowledge().state.clone(),
            learned: Vec::new(),
            indexers: Arc::clone(indexers),
            tracked: Arc::clone(tracked),
        })
    }

    pub(super) async fn run(mut self) {
        let mut activity = self.indexers.activity.subscribe();
        let patience = Duration::from_secs(self.patience as u64);
        let mut pauses = BACKOFF.build();
        loop {
            // Before the turn, so that what happens during it starts another.
            activity.mark_unchanged();
            let Turn { is_behind, has_moved } = self.take_turn().await;
            let pause = if has_moved { PACE } else { pauses.next().unwrap_or(patience) };
            let pause = if is_behind { pause.min(patience) } else { patience };
            sleep(PACE).await;
            let was_woken = timeout(pause, activity.changed()).await.is_ok();
            if has_moved || was_woken {
                pauses = BACKOFF.build();
            }
        }
    }

    /// Asks the indexer whatever is due, and saves what is learned, even if a question fails.
    pub(super) async fn take_turn(&mut self) -> Turn {
        let is_behind = match self.step().await {
            Ok(is_behind) => is_behind,
            Err(Interruption::Indexer(trouble)) => {
                let indexer = &self.tracked.name;
                tracing::debug!(indexer, trouble = trouble.message, "indexer not asked");
                self.tracked.knowledge().query_trouble = Some(trouble);
                true
            }
            Err(Interruption::Ours(fault)) => {
                tracing::warn!(fault = fault.chain(), "cannot track an indexer");
                true
            }
        };
        Turn { is_behind, has_moved: self.save().await }
    }

    /// Returns whether the indexer is still behind.
    async fn step(&mut self) -> Result<bool, Interruption> {
        let Some(head) = self.indexers.catalog.head().await? else { return Ok(false) };
        let is_audit_due = self.now() - self.last_audit >= self.patience;
        if !is_audit_due && !self.is_behind(head.length).await? {
            self.last_moved = self.now();
            return Ok(false);
        }
        self.remind_if_idle(head.length);
        self.ask_position().await?;
        self.examine_new().await?;
        self.retry_missing().await?;
        if is_audit_due {
            self.audit().await?;
        }
        Ok(self.is_behind(head.length).await?)
    }

    async fn is_behind(&self, chain_length: u64) -> Result<bool, StoreError> {
        let state = self.state();
        Ok(!state.missing.is_empty()
            || state.position < chain_length
            || self.index_after(state.examined).await?.is_some())
    }

    /// It may have accepted an announcement and then lost it.
    fn remind_if_idle(&mut self, chain_length: u64) {
        if self.now() - self.last_moved >= (self.patience / 5).max(1)
            && self.state().position < chain_length
        {
            self.last_moved = self.now();
            self.tracked.announce_again.notify_one();
            self.indexers.announcement_due.send_replace(());
        }
    }

    async fn ask_position(&mut self) -> Result<(), Interruption> {
        let ProviderInfo { last_advertisement, last_error } = self.api.provider().await?;
        let position = match last_advertisement {
            Some(cid) => self.indexers.catalog.sequence(cid).await?,
            None => Some(0),
        };
        let clock = &self.indexers.clock;
        let trouble = if let (Some(cid), None) = (last_advertisement, position) {
            let message = format!(
                "it has read advertisement {cid}, which is not on this chain, \
                 so this store is older than what it saw; run `waymark advertise --all`"
            );
            Some(Trouble::new("Diverged", message, clock))
        } else {
            last_error
                .map(|error| Trouble::new("IndexerError", format!("it reports: {error}"), clock))
        };

        let mut knowledge = self.tracked.knowledge();
        knowledge.query_trouble = trouble;
        let state = &mut knowledge.state;
        if position == Some(0) && state.position > 0 {
            *state = IndexerState { forgot: Some(clock.now()), ..IndexerState::default() };
            self.tracked.announce_again.notify_one();
        }
        let position = position.unwrap_or(state.position);
        if position > state.position {
            tracing::debug!(indexer = self.tracked.name, position, "indexer moved");
            self.last_moved = clock.now();
        }
        state.position = position;
        Ok(())
    }

    /// Looks up, in the chain's order, the indexes that it has fetched since the last turn.
    async fn examine_new(&mut self) -> Result<(), Interruption> {
        let page = Page { cursor: Some(self.state().examined), ..Page::first(BATCH) };
        for index in self.indexers.catalog.timeline(page).await? {
            let state = self.state();
            let fetched = self.indexers.fetched_at(&state, &index);
            let has_settled = fetched.is_some_and(|time| self.now() - time >= SETTLING_SECONDS);
            if !has_settled || state.missing.len() >= MAX_MISSING {
                break;
            }
            let announced = announced_at(&state, &index);
            self.look_up(&index, Progress { announced, fetched, ..Progress::default() }).await?;
            let state = &mut self.tracked.knowledge().state;
            state.examined = index.sequence;
            state.announced.retain(|&(length, _)| length >= index.sequence);
        }
        Ok(())
    }

    async fn retry_missing(&mut self) -> Result<(), Interruption> {
        for sequence in self.state().missing {
            let index = self.index_after(sequence - 1).await?;
            let Some(index) = index.filter(|index| index.sequence == sequence) else {
                // It was withdrawn, or advertised again further on.
                self.tracked.knowledge().state.missing.retain(|&missing| missing != sequence);
                continue;
            };
            // There is no progress until the first miss is saved.
            if let Some(progress) = self.progress(sequence).await?
                && self.is_retry_due(&progress)
            {
                self.look_up(&index, progress).await?;
            }
        }
        Ok(())
    }

    /// The wait doubles with each miss. It follows from what is stored, so that it survives a restart.
    fn is_retry_due(&self, progress: &Progress) -> bool {
        let wait = (1 << progress.misses.min(20)).min(self.patience);
        self.now() - progress.looked_up.unwrap_or(0) >= wait
    }

    /// Looks one confirmed index up again, each in its turn.
    async fn audit(&mut self) -> Result<(), Interruption> {
        self.last_audit = self.now();
        let state = self.state();
        let is_examined = |index: &IndexRecord| index.sequence <= state.examined;
        let next = match self.index_after(self.audited).await?.filter(is_examined) {
            Some(next) => Some(next),
            None => self.index_after(0).await?.filter(is_examined),
        };
        let Some(index) = next else { return Ok(()) };
        self.audited = index.sequence;
        if let Some(progress) = self.progress(index.sequence).await?
            && progress.confirmed.is_some()
            && progress.confirmed > state.forgot
        {
            self.look_up(&index, progress).await?;
        }
        Ok(())
    }

    async fn look_up(&mut self, index: &IndexRecord, earlier: Progress) -> Result<(), Trouble> {
        let is_there = self.api.has(index).await?;
        tracing::debug!(indexer = self.tracked.name, root = %index.content, is_there, "looked up");
        let now = self.now();
        let progress = Progress {
            confirmed: is_there.then(|| earlier.confirmed.unwrap_or(now)),
            misses: if is_there { 0 } else { earlier.misses + 1 },
            looked_up: Some(now),
            was_forgotten: !is_there && (earlier.was_forgotten || earlier.confirmed.is_some()),
            ..earlier
        };
        let missing = &mut self.tracked.knowledge().state.missing;
        missing.retain(|&sequence| sequence != index.sequence);
        if !is_there {
            missing.push(index.sequence);
        }
        self.learned.push(Change::Progress(self.tracked.name.clone(), index.sequence, progress));
        Ok(())
    }

    /// Returns whether the indexer has moved. What cannot be saved is kept for the next turn.
    async fn save(&mut self) -> bool {
        let state = self.state();
        let has_moved = state.position != self.saved.position
            || state.examined != self.saved.examined
            || state.missing.len() != self.saved.missing.len();
        if state != self.saved || !self.learned.is_empty() {
            let mut changes = self.learned.clone();
            changes.push(Change::Indexer(self.tracked.name.clone(), state.clone()));
            match self.indexers.catalog.note(changes).await {
                Ok(()) => {
                    self.saved = state;
                    self.learned.clear();
                }
                Err(error) => tracing::warn!(%error, "cannot save an indexer's progress"),
            }
        }
        has_moved
    }

    async fn index_after(&self, place: u64) -> Result<Option<IndexRecord>, StoreError> {
        let page = Page { cursor: Some(place), ..Page::first(1) };
        Ok(self.indexers.catalog.timeline(page).await?.pop())
    }

    async fn progress(&self, sequence: u64) -> Result<Option<Progress>, StoreError> {
        self.indexers.catalog.progress(&self.tracked.name, sequence).await
    }

    fn state(&self) -> IndexerState {
        self.tracked.knowledge().state.clone()
    }

    fn now(&self) -> i64 {
        self.indexers.clock.now()
    }
}
