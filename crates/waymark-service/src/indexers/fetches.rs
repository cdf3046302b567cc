//! What requests for the chain say about indexers. A request does not say who makes it.

use std::{
    convert::Infallible,
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicI64, Ordering::Relaxed},
    },
};

use quick_cache::{OptionsBuilder, UnitWeighter, sync::Cache};
use waymark_block::Cid;
use waymark_store::{Change, StoreError};

use super::{Indexers, knowledge::Knowledge, subject::Subject};
use crate::Fault;

/// Bounds memory. A fetch that is forgotten only delays a confirmation.
const MAX_BLOCKS: usize = 100_000;
/// Anyone may fetch a block, any number of times.
const MAX_TIMES: usize = 32;
/// A block matters while it is new, so most of the room goes to newcomers, and not to the popular.
const POPULAR_SHARE: f64 = 0.1;
/// The memo in which nodes and runs share the time of the last request.
const REQUEST_MEMO: &str = "chain requested";
/// Keeps requests, which anyone can make, from causing many writes.
const SECONDS_BETWEEN_MEMOS: i64 = 60;

/// When blocks of the chain were lately served. In the atomics, 0 is never.
pub(super) struct Fetches {
    times: Cache<Cid, Arc<Mutex<Vec<i64>>>>,
    /// When any block was last served for the first time, for the second time, and so on.
    last_by_turn: [AtomicI64; MAX_TIMES],
    last: AtomicI64,
    /// The last request that the catalog knows of.
    shared: AtomicI64,
}

impl Fetches {
    pub(super) fn new() -> Result<Self, Fault> {
        let options = OptionsBuilder::new()
            .estimated_items_capacity(MAX_BLOCKS)
            .weight_capacity(MAX_BLOCKS as u64)
            .hot_allocation(POPULAR_SHARE)
            .build()
            .map_err(Fault::new)?;
        let times =
            Cache::with_options(options, UnitWeighter, Default::default(), Default::default());
        Ok(Self { times, last_by_turn: Default::default(), last: 0.into(), shared: 0.into() })
    }

    pub(super) fn record(&self, block: Cid, time: i64) {
        self.last.store(time, Relaxed);
        let Ok(times) =
            self.times.get_or_insert_with(&block, || Ok::<_, Infallible>(Arc::default()));
        let mut times = times.lock().unwrap_or_else(PoisonError::into_inner);
        match self.last_by_turn.get(times.len()) {
            Some(last) => last.store(time, Relaxed),
            None => _ = times.remove(0),
        }
        times.push(time);
    }

    /// When a request last arrived at any node, if one ever did.
    pub(super) fn last_request(&self) -> Option<i64> {
        let last = self.last.load(Relaxed).max(self.shared.load(Relaxed));
        (last > 0).then_some(last)
    }

    /// The times from `since` on, oldest first.
    fn since(&self, block: &Cid, since: i64) -> Vec<i64> {
        let Some(times) = self.times.peek(block) else { return Vec::new() };
        let times = times.lock().unwrap_or_else(PoisonError::into_inner);
        times.iter().copied().filter(|&time| time >= since).collect()
    }
}

impl Indexers {
    /// When the indexer that is `known` is believed to have fetched all of `subject`, if it has.
    pub(super) fn fetched_at(&self, known: &Knowledge, subject: &Subject) -> Option<i64> {
        let place = subject.place();
        let since = subject.time().max(known.state.forgot.unwrap_or(0));
        let has_reached = known.state.position >= place;
        if known.memo.is_precise {
            return has_reached.then(|| known.finished_at(place).unwrap_or(since));
        }
        let times = self.fetches.since(&subject.final_block(), since);
        // An indexer names an advertisement as its last before it fetches the entries. So there
        // must be a fetch for each one that has got that far, or else for each one that there is.
        let fetchers = if has_reached {
            self.count_at_or_past(place)
        } else {
            self.tracked.len() * (1 + usize::from(subject.has_twin()))
        };
        if let Some(&time) = times.get(fetchers.max(1) - 1) {
            return Some(time);
        }
        // A cache or a restart can hide the fetch. Advertisements are applied in order, though.
        let is_past = known.state.position > place + u64::from(subject.has_twin());
        let stillness = self.clock.now() - since.max(known.memo.moved);
        let has_had_time = since < self.started || stillness >= self.patience;
        if is_past || has_reached && has_had_time && known.memo.condition.is_none() {
            return Some(times.last().copied().unwrap_or(since));
        }
        None
    }

    /// When a request last came that could be new work by an indexer at `position`. Those that are
    /// ahead of it account for the first requests for each block.
    pub(super) fn last_new_request(&self, position: u64) -> i64 {
        let turns = self.fetches.last_by_turn.iter().take(self.tracked.len());
        let ahead = self.count_at_or_past(position + 1);
        turns.skip(ahead).map(|time| time.load(Relaxed)).max().unwrap_or(0)
    }

    /// Learns of the requests that other nodes and runs have had, and tells them of this one's.
    pub(super) async fn share_last_request(&self) -> Result<(), StoreError> {
        if self.tracked.is_empty() {
            return Ok(());
        }
        let memo = self.catalog.memo(REQUEST_MEMO).await?;
        let shared = memo.and_then(|bytes| bytes.try_into().ok()).map_or(0, i64::from_be_bytes);
        self.fetches.shared.store(shared, Relaxed);
        let last = self.fetches.last.load(Relaxed);
        if last.saturating_sub(shared) >= SECONDS_BETWEEN_MEMOS {
            let memo = Change::Memo(REQUEST_MEMO.to_owned(), last.to_be_bytes().to_vec());
            self.catalog.note(vec![memo]).await?;
        }
        Ok(())
    }

    fn count_at_or_past(&self, place: u64) -> usize {
        self.tracked.iter().filter(|other| other.knowledge().state.position >= place).count()
    }
}
