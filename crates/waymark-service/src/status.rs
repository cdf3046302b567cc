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

waymark_ipni::status_types!(stage: Stage, name: &'static str, derive: Serialize);

impl Trouble {
    pub(crate) fn new(name: &'static str, message: String, clock: &Clock) -> Self {
        Self { name, message, time: timestamp(clock.now()) }
    }
}
