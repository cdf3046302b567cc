//! Follows one indexer along the chain. In each turn it asks where the indexer is, looks up what
//! that has finished, and mends what has gone wrong.

mod confirm;
mod locate;
mod mend;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use backon::{BackoffBuilder, ExponentialBuilder};
use tokio::time::{sleep, timeout};
use waymark_store::{Change, Head, IndexerState, Progress, StoreError};

#[cfg(test)]
pub(super) use self::confirm::MAX_GAPS_LISTED;
use super::{
    Indexers, find_api::FindApi, http::Unanswered, knowledge::Memo, sync_api::SyncApi,
    tracked::Tracked,
};
use crate::Fault;

/// The least time between two turns, however busy the chain is.
const PACE: Duration = Duration::from_millis(500);
/// The pauses while an indexer is behind and does not move.
const BACKOFF: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(750))
    .with_factor(1.5)
    .with_max_delay(Duration::from_secs(15))
    .without_max_times();

pub(super) struct Tracker {
    indexers: Arc<Indexers>,
    tracked: Arc<Tracked>,
    find_api: FindApi,
    sync_api: SyncApi,
    patience: i64,
    /// The indexer's counters at the last turn.
    pulse: [Option<u64>; 3],
    /// Whether its last word on its position came from a cache.
    is_behind_cache: bool,
    last_audit: i64,
    /// The place last audited.
    audited: u64,
    /// The place of the gap last visited.
    visited: u64,
    /// The name of the trouble last logged.
    logged: Option<&'static str>,
    saved: (IndexerState, Memo),
    /// What is not saved yet, by place.
    learned: BTreeMap<u64, Progress>,
    /// Advertisements to append. They are saved with the memo that counts them.
    remedies: Vec<Change>,
}

enum Interruption {
    Indexer(Unanswered),
    Ours(StoreError),
}

impl From<Unanswered> for Interruption {
    fn from(unanswered: Unanswered) -> Self {
        Self::Indexer(unanswered)
    }
}

impl From<StoreError> for Interruption {
    fn from(error: StoreError) -> Self {
        Self::Ours(error)
    }
}

/// How a turn left the indexer.
pub(super) struct Turn {
    pub(super) is_behind: bool,
    pub(super) has_moved: bool,
}

impl Tracker {
    pub(super) fn new(indexers: &Arc<Indexers>, tracked: &Arc<Tracked>) -> Result<Self, Fault> {
        let peer_id = indexers.identity.publisher().peer_id().to_string();
        let known = tracked.known();
        Ok(Self {
            find_api: FindApi::new(tracked.indexer.find_url(), peer_id.clone())?,
            sync_api: SyncApi::new(&tracked.indexer, peer_id)?,
            patience: indexers.patience.max(1),
            pulse: Default::default(),
            is_behind_cache: false,
            last_audit: indexers.clock.now(),
            audited: 0,
            visited: 0,
            logged: None,
            saved: (known.state, known.memo),
            learned: BTreeMap::new(),
            remedies: Vec::new(),
            indexers: Arc::clone(indexers),
            tracked: Arc::clone(tracked),
        })
    }

    pub(super) async fn run(mut self) {
        let mut activity = self.indexers.activity.subscribe();
        let patience = Duration::from_secs(self.patience.unsigned_abs());
        let mut pauses = BACKOFF.build();
        loop {
            // Before the turn, so that what happens during it starts another.
            activity.mark_unchanged();
            let Turn { is_behind, has_moved } = self.take_turn().await;
            let pause = if has_moved { PACE } else { pauses.next().unwrap_or(patience) };
            // Often enough that an indexer which moves is never taken for stalled.
            let pause = if is_behind { pause.min(patience / 5) } else { patience };
            sleep(PACE).await;
            let was_woken = timeout(pause, activity.changed()).await.is_ok();
            if has_moved || was_woken {
                pauses = BACKOFF.build();
            }
        }
    }

    /// Does whatever is due, and saves what is learned, even if a question fails.
    pub(super) async fn take_turn(&mut self) -> Turn {
        let outcome = self.step().await;
        let has_moved = self.has_moved();
        let saving = self.save().await;
        let is_behind = saving.and(outcome).unwrap_or_else(|error| {
            tracing::warn!(fault = Fault::from(error).chain(), "cannot track an indexer");
            true
        });
        Turn { is_behind, has_moved }
    }

    /// Returns whether the indexer is still behind.
    async fn step(&mut self) -> Result<bool, StoreError> {
        let Some(head) = self.indexers.catalog.head().await? else { return Ok(false) };
        let is_audit_due = self.now() - self.last_audit >= self.patience;
        if !is_audit_due && !self.is_behind(&head).await? {
            return Ok(false);
        }
        let was_halted = self.tracked.knowledge().is_halted();
        let unreachable = match self.ask(&head, is_audit_due).await {
            Ok(()) => None,
            Err(Interruption::Indexer(unanswered)) => Some(unanswered.cause),
            Err(Interruption::Ours(error)) => return Err(error),
        };
        self.tracked.knowledge().memo.unreachable = unreachable;
        if was_halted && !self.tracked.knowledge().is_halted() {
            self.tracked.knowledge().memo.resumed = self.now();
        }
        self.indexers.share_last_request().await?;
        self.prod(&head).await?;
        self.log_trouble(&head).await?;
        self.is_behind(&head).await
    }

    async fn ask(&mut self, head: &Head, is_audit_due: bool) -> Result<(), Interruption> {
        self.locate(head).await?;
        // New advertisements come first, so that no number of old gaps holds them up.
        self.examine_new().await?;
        let lacking = self.revisit_gaps().await?;
        self.advertise_again(lacking, head).await?;
        if is_audit_due {
            self.audit().await?;
        }
        Ok(())
    }

    async fn is_behind(&self, head: &Head) -> Result<bool, StoreError> {
        let known = self.tracked.known();
        Ok(known.lag(head) > 0
            || !known.state.missing.is_empty()
            || known.memo.unlisted.is_some()
            || known.memo.condition.is_some()
            || known.memo.unreachable.is_some()
            || self.indexers.subject_after(known.state.examined).await?.is_some())
    }

    /// Logs each change in what is wrong, once.
    async fn log_trouble(&mut self, head: &Head) -> Result<(), StoreError> {
        let trouble = self.indexers.trouble_of(&self.tracked, head).await?;
        let name = trouble.as_ref().map(|trouble| trouble.name);
        if name != self.logged {
            let indexer = &self.tracked.name;
            match trouble {
                Some(trouble) => {
                    tracing::warn!(indexer, name, detail = trouble.message, "indexer in trouble");
                }
                None => tracing::info!(indexer, "indexer is well again"),
            }
            self.logged = name;
        }
        Ok(())
    }

    fn has_moved(&self) -> bool {
        let known = self.tracked.knowledge();
        let (state, memo) = &self.saved;
        known.memo.moved != memo.moved
            || known.state.position != state.position
            || known.state.examined != state.examined
            || known.state.missing.len() != state.missing.len()
    }

    /// What cannot be saved is kept for the next turn.
    async fn save(&mut self) -> Result<(), StoreError> {
        let known = self.tracked.known();
        let current = (known.state, known.memo);
        if current == self.saved && self.learned.is_empty() && self.remedies.is_empty() {
            return Ok(());
        }
        let name = &self.tracked.name;
        let mut changes = self.remedies.clone();
        for (place, progress) in &self.learned {
            changes.push(Change::Progress(name.clone(), *place, progress.clone()));
        }
        let memo = serde_json::to_vec(&current.1).map_err(|error| {
            StoreError::Unavailable(format!("an indexer's memo cannot be encoded: {error}"))
        })?;
        changes.push(Change::Indexer(name.clone(), current.0.clone()));
        changes.push(Change::Memo(self.tracked.memo_name(), memo));
        self.indexers.catalog.note(changes).await?;

        if !self.remedies.is_empty() {
            self.indexers.note_chain_changed();
        }
        self.saved = current;
        self.learned.clear();
        self.remedies.clear();
        Ok(())
    }

    async fn progress(&self, place: u64) -> Result<Option<Progress>, StoreError> {
        match self.learned.get(&place) {
            Some(progress) => Ok(Some(progress.clone())),
            None => self.indexers.catalog.progress(&self.tracked.name, place).await,
        }
    }

    fn now(&self) -> i64 {
        self.indexers.clock.now()
    }
}
