//! What `/status` answers.

use serde::Serialize;

use crate::{clock::Clock, timestamp};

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
    pub(super) fn new(name: &'static str, message: String, clock: &Clock) -> Self {
        Self { name, message, time: timestamp(clock.now()) }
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
