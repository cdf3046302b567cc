//! What is known of each indexer's progress through the chain. Times are Unix seconds.

use serde::{Deserialize, Serialize};

/// One indexer, as last seen.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct IndexerState {
    /// Recent announcements that it accepted: the chain's length then, and the time.
    pub announced: Vec<(u64, i64)>,
    /// How far along the chain it says that it is.
    pub position: u64,
    /// Every index up to this place in the chain has been looked up there at least once.
    pub examined: u64,
    /// The places of those that it did not have.
    pub missing: Vec<u64>,
    /// When it was last found to have lost everything. Earlier confirmations no longer count.
    pub forgot: Option<i64>,
}

/// One advertisement at one indexer.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Progress {
    /// When the indexer accepted an announcement that covers it.
    pub announced: Option<i64>,
    /// When its entries were known to be fetched.
    pub fetched: Option<i64>,
    /// When the indexer's find API first named us for its samples.
    pub confirmed: Option<i64>,
    /// How many look-ups in a row have missed.
    pub misses: u32,
    /// When it was last looked up.
    pub looked_up: Option<i64>,
    /// Whether it was confirmed once and later missed.
    pub was_forgotten: bool,
}
