//! Follows one indexer along the chain, and confirms each index by looking it up there.
//!
//! Public indexers cache a miss for twenty minutes, which would hide the content from everyone.
//! So nothing is looked up until there is reason to believe that its entries were fetched.

use std::{sync::Arc, time::Duration};

use tokio::time::{sleep, timeout};
use waymark_store::{Change, IndexRecord, IndexerState, Page, Progress};

use super::{Tracked, Trouble, find_api::FindApi};
use crate::{Fault, Service, now};

const PACE: Duration = Duration::from_millis(500);
const MAX_PAUSE_WHILE_BEHIND: Duration = Duration::from_secs(15);
/// Time for an indexer to store entries that it has just fetched.
const SETTLING_SECONDS: i64 = 2;
const BATCH: usize = 256;
const MAX_MISSING: usize = 1000;

pub(super) struct Tracker {
    service: Service,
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

impl From<waymark_store::StoreError> for Interruption {
    fn from(error: waymark_store::StoreError) -> Self {
        Self::Ours(error.into())
    }
}

impl Tracker {
    pub(super) fn new(service: &Service, tracked: &Arc<Tracked>) -> Result<Self, Fault> {
        Ok(Self {
            api: FindApi {
                client: Tracked::client(tracked.indexer.find_url())?,
                peer_id: service.publisher().peer_id().to_string(),
            },
            patience: service.0.config.patience.as_secs().max(1) as i64,
            last_moved: now(),
            last_audit: now(),
            audited: 0,
            saved: tracked.knowledge().state.clone(),
            learned: Vec::new(),
            service: service.clone(),
            tracked: Arc::clone(tracked),
        })
    }

    pub(super) async fn run(mut self) {
        let mut activity = self.service.0.activity.subscribe();
        let (mut pause, patience) = (PACE, Duration::from_secs(self.patience as u64));
        loop {
            activity.mark_unchanged();
            let is_behind = match self.step().await {
                Ok(is_behind) => is_behind,
                Err(Interruption::Indexer(trouble)) => {
                    self.tracked.knowledge().query_trouble = Some(trouble);
                    true
                }
                Err(Interruption::Ours(fault)) => {
                    tracing::warn!(fault = fault.chain(), "cannot track an indexer");
                    true
                }
            };
            let has_moved = self.save().await;
            pause = if has_moved { PACE } else { (pause * 3 / 2).min(MAX_PAUSE_WHILE_BEHIND) };
            sleep(PACE).await;
            if timeout(if is_behind { pause.min(patience) } else { patience }, activity.changed())
                .await
                .is_ok()
            {
                pause = PACE;
            }
        }
    }

    /// Returns whether the indexer is still behind.
    async fn step(&mut self) -> Result<bool, Interruption> {
        let catalog = Arc::clone(&self.service.0.catalog);
        let Some(head) = catalog.head().await? else { return Ok(false) };
        let is_audit_due = now() - self.last_audit >= self.patience;
        let state = self.state();
        let has_fresh = !self.timeline(state.examined, 1).await?.is_empty();
        if !has_fresh && state.missing.is_empty() && state.position >= head.length && !is_audit_due
        {
            self.last_moved = now();
            return Ok(false);
        }
        self.remind_if_idle(head.length);
        self.ask_position().await?;

        for index in self.timeline(self.state().examined, BATCH).await? {
            let Some(fetched) = self
                .service
                .fetched_at(&self.state(), &index)
                .filter(|time| now() - time >= SETTLING_SECONDS)
            else {
                break;
            };
            if self.state().missing.len() >= MAX_MISSING {
                break;
            }
            let announced = super::status::announced_at(&self.state(), &index);
            self.look_up(
                &index,
                Progress { announced, fetched: Some(fetched), ..Progress::default() },
            )
            .await?;
            let state = &mut self.tracked.knowledge().state;
            state.examined = index.sequence;
            state.announced.retain(|&(length, _)| length >= index.sequence);
        }
        self.retry_missing().await?;
        if is_audit_due {
            self.audit().await?;
        }
        let state = self.state();
        Ok(!state.missing.is_empty()
            || state.position < head.length
            || !self.timeline(state.examined, 1).await?.is_empty())
    }

    /// It may have accepted an announcement and then lost it.
    fn remind_if_idle(&mut self, chain_length: u64) {
        if now() - self.last_moved >= (self.patience / 5).max(1)
            && self.state().position < chain_length
        {
            self.last_moved = now();
            self.tracked.announce_again.notify_one();
            self.service.0.announcement_due.send_replace(());
        }
    }

    async fn ask_position(&mut self) -> Result<(), Interruption> {
        let info = self.api.provider(&self.tracked).await?;
        let (last, error) =
            info.map_or((None, None), |info| (info.last_advertisement, info.last_error));
        let position = match last {
            Some(cid) => self.service.0.catalog.sequence(cid).await?,
            None => Some(0),
        };
        let mut knowledge = self.tracked.knowledge();
        knowledge.query_trouble = match (last, position) {
            (Some(cid), None) => Some(Trouble::new(
                "Diverged",
                format!(
                    "it has read advertisement {cid}, which is not on this chain, so this store is older than what it saw; run `waymark advertise --all`"
                ),
            )),
            _ => error.map(|error| Trouble::new("IndexerError", format!("it reports: {error}"))),
        };
        let state = &mut knowledge.state;
        if position == Some(0) && state.position > 0 {
            *state = IndexerState { forgot: Some(now()), ..IndexerState::default() };
            self.tracked.announce_again.notify_one();
        }
        let position = position.unwrap_or(state.position);
        if position > state.position {
            self.last_moved = now();
        }
        state.position = position;
        Ok(())
    }

    async fn retry_missing(&mut self) -> Result<(), Interruption> {
        for sequence in self.state().missing {
            let progress = self.service.0.catalog.progress(&self.tracked.name, sequence).await?;
            match (
                self.timeline(sequence - 1, 1)
                    .await?
                    .pop()
                    .filter(|index| index.sequence == sequence),
                progress,
            ) {
                (None, _) => {
                    self.tracked.knowledge().state.missing.retain(|&missing| missing != sequence)
                }
                (Some(index), Some(progress))
                    if now() - progress.looked_up.unwrap_or(0)
                        >= (1 << progress.misses.min(20)).min(self.patience) =>
                {
                    self.look_up(&index, progress).await?;
                }
                // Its first miss is not saved yet, or is too recent.
                _ => {}
            }
        }
        Ok(())
    }

    /// Looks one confirmed index up again, each in its turn.
    async fn audit(&mut self) -> Result<(), Interruption> {
        self.last_audit = now();
        let examined = self.state().examined;
        for after in [self.audited, 0] {
            if let Some(index) =
                self.timeline(after, 1).await?.pop().filter(|index| index.sequence <= examined)
            {
                self.audited = index.sequence;
                let progress =
                    self.service.0.catalog.progress(&self.tracked.name, index.sequence).await?;
                if let Some(progress) = progress.filter(|progress| {
                    progress.confirmed.is_some() && progress.confirmed > self.state().forgot
                }) {
                    self.look_up(&index, progress).await?;
                }
                break;
            }
        }
        Ok(())
    }

    async fn look_up(
        &mut self,
        index: &IndexRecord,
        earlier: Progress,
    ) -> Result<(), Interruption> {
        let is_there = self.api.has(&self.tracked, index).await?;
        let progress = Progress {
            confirmed: is_there.then(|| earlier.confirmed.unwrap_or_else(now)),
            misses: if is_there { 0 } else { earlier.misses + 1 },
            looked_up: Some(now()),
            was_forgotten: !is_there && (earlier.was_forgotten || earlier.confirmed.is_some()),
            ..earlier
        };
        let missing = &mut self.tracked.knowledge().state.missing;
        missing.retain(|&sequence| sequence != index.sequence);
        missing.extend((!is_there).then_some(index.sequence));
        self.learned.push(Change::Progress(self.tracked.name.clone(), index.sequence, progress));
        Ok(())
    }

    /// Returns whether the indexer's state has changed.
    async fn save(&mut self) -> bool {
        let state = self.state();
        let has_moved = (state.position, state.examined, state.missing.len())
            != (self.saved.position, self.saved.examined, self.saved.missing.len());
        if state != self.saved || !self.learned.is_empty() {
            let changes = self
                .learned
                .iter()
                .cloned()
                .chain([Change::Indexer(self.tracked.name.clone(), state.clone())]);
            match self.service.0.catalog.note(changes.collect()).await {
                Ok(()) => (self.saved, self.learned) = (state, Vec::new()),
                Err(error) => tracing::warn!(%error, "cannot save an indexer's progress"),
            }
        }
        has_moved
    }

    async fn timeline(&self, after: u64, limit: usize) -> waymark_store::Result<Vec<IndexRecord>> {
        self.service.0.catalog.timeline(Page { cursor: Some(after), ..Page::first(limit) }).await
    }

    fn state(&self) -> IndexerState {
        self.tracked.knowledge().state.clone()
    }
}

impl Service {
    /// When the indexer in `state` is believed to have fetched the entries of `index`, if it has.
    pub(super) fn fetched_at(&self, state: &IndexerState, index: &IndexRecord) -> Option<i64> {
        let since = index.advertised.max(state.forgot.unwrap_or(0));
        let times = self.0.fetches.since(&index.last_chunk, since);
        let has_reached = state.position >= index.sequence;
        // An indexer names an advertisement as its last before it fetches the entries. So there
        // must be a fetch for each one that has got that far, or else for each one that there is.
        let fetchers = if has_reached {
            self.0
                .indexers
                .iter()
                .filter(|other| other.knowledge().state.position >= index.sequence)
                .count()
        } else {
            self.0.indexers.len() * (1 + usize::from(index.claim.is_some()))
        };
        // A cache or a restart can hide the fetch. Advertisements are applied in order, though.
        let is_past = state.position > index.sequence + u64::from(index.claim.is_some());
        let has_had_time =
            since < self.0.started || now() - since >= self.0.config.patience.as_secs() as i64;
        times.get(fetchers.max(1) - 1).copied().or((is_past || has_reached && has_had_time)
            .then(|| times.last().copied().unwrap_or(since)))
    }
}
