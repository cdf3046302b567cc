//! The evidence that an indexer has fetched an index's entries.

use std::{
    convert::Infallible,
    sync::{Arc, Mutex, PoisonError},
};

use quick_cache::{OptionsBuilder, UnitWeighter, sync::Cache};
use waymark_block::Cid;
use waymark_store::{IndexRecord, IndexerState};

use super::Indexers;
use crate::Fault;

/// Bounds memory. A fetch that is forgotten only delays a confirmation.
const MAX_CHUNKS: usize = 100_000;
/// Anyone may fetch a chunk, any number of times.
const MAX_TIMES: usize = 32;
/// A chunk matters while it is new, so most of the room goes to newcomers, and not to the popular.
const POPULAR_SHARE: f64 = 0.1;

/// When entry chunks were lately served. A request does not say which indexer makes it, so this
/// is only one part of the evidence that an indexer has them.
pub(super) struct Fetches(Cache<Cid, Arc<Mutex<Vec<i64>>>>, Mutex<Option<i64>>);

impl Fetches {
    pub(super) fn new() -> Result<Self, Fault> {
        let options = OptionsBuilder::new()
            .estimated_items_capacity(MAX_CHUNKS)
            .weight_capacity(MAX_CHUNKS as u64)
            .hot_allocation(POPULAR_SHARE)
            .build()
            .map_err(Fault::new)?;
        let times =
            Cache::with_options(options, UnitWeighter, Default::default(), Default::default());
        Ok(Self(times, Mutex::default()))
    }

    pub(super) fn note_request(&self, time: i64) {
        *self.1.lock().unwrap_or_else(PoisonError::into_inner) = Some(time);
    }

    pub(super) fn last_request(&self) -> Option<i64> {
        *self.1.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn record(&self, chunk: Cid, time: i64) {
        let Ok(times) = self.0.get_or_insert_with(&chunk, || Ok::<_, Infallible>(Arc::default()));
        let mut times = times.lock().unwrap_or_else(PoisonError::into_inner);
        if times.len() == MAX_TIMES {
            times.remove(0);
        }
        times.push(time);
    }

    /// The times from `since` on, oldest first.
    fn since(&self, chunk: &Cid, since: i64) -> Vec<i64> {
        let Some(times) = self.0.peek(chunk) else { return Vec::new() };
        let times = times.lock().unwrap_or_else(PoisonError::into_inner);
        times.iter().copied().filter(|&time| time >= since).collect()
    }
}

impl Indexers {
    /// When the indexer in `state` is believed to have fetched the entries of `index`, if it has.
    pub(super) fn fetched_at(&self, state: &IndexerState, index: &IndexRecord) -> Option<i64> {
        let since = index.advertised.max(state.forgot.unwrap_or(0));
        let times = self.fetches.since(&index.last_chunk, since);
        let has_reached = state.position >= index.sequence;
        // An indexer names an advertisement as its last before it fetches the entries. So there
        // must be a fetch for each one that has got that far, or else for each one that there is.
        let fetchers = if has_reached {
            let positions = self.tracked.iter().map(|other| other.knowledge().state.position);
            positions.filter(|&position| position >= index.sequence).count()
        } else {
            self.tracked.len() * (1 + usize::from(index.claim.is_some()))
        };
        if let Some(&time) = times.get(fetchers.max(1) - 1) {
            return Some(time);
        }
        // A cache or a restart can hide the fetch. Advertisements are applied in order, though.
        let is_past = state.position > index.sequence + u64::from(index.claim.is_some());
        let has_had_time = since < self.started || self.clock.now() - since >= self.patience;
        if is_past || has_reached && has_had_time {
            return Some(times.last().copied().unwrap_or(since));
        }
        None
    }
}
