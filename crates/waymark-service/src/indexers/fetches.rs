use std::{
    collections::HashMap,
    sync::{Mutex, PoisonError},
};

use waymark_block::Cid;

const MAX_CHUNKS: usize = 100_000;
const MAX_TIMES: usize = 32;

/// When entry chunks were lately served. A request does not say which indexer makes it, so this
/// is only one part of the evidence that an indexer has them.
#[derive(Default)]
pub(crate) struct Fetches(Mutex<HashMap<Cid, Vec<i64>>>);

impl Fetches {
    pub(crate) fn record(&self, chunk: Cid, time: i64) {
        let mut chunks = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if chunks.len() >= MAX_CHUNKS {
            chunks.clear();
        }
        let times = chunks.entry(chunk).or_default();
        times.drain(..times.len().saturating_sub(MAX_TIMES - 1));
        times.push(time);
    }

    /// The times from `since` on, oldest first.
    pub(super) fn since(&self, chunk: &Cid, since: i64) -> Vec<i64> {
        let chunks = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        chunks.get(chunk).into_iter().flatten().copied().filter(|&time| time >= since).collect()
    }
}
