//! Brings in uploads that were made elsewhere, under their own CIDs.
//!
//! From files, every CAR is read and checked first. The links then tell which shards make which
//! upload, so a set with a gap is known before any of it is sent. Shards are stored as they are.
//! From a gateway there are only blocks, which are checked as they come and cut into new shards.
//!
//! An import keeps no state of its own. It resumes because the service asks for no blob that the
//! space has.

mod cover;
mod fetch;
mod gateway;
mod loose;
mod names;
mod plan;
mod report;
mod send;
mod survey;

use std::sync::Arc;

use waymark_block::Cid;

pub use self::{
    report::{FileFault, FileNote, ImportOutcome, ImportReport, Imported},
    survey::looks_like_shards,
};
use crate::{Agent, Client, PublishOptions};

/// How to import.
#[derive(Clone)]
#[non_exhaustive]
pub struct ImportOptions {
    /// Of files, import only these roots, which no shard need name. By default, every root that is found.
    pub roots: Vec<Cid>,
    /// From a gateway, the size at which a shard is closed.
    pub shard_size: u64,
    /// Told of progress.
    pub observer: Arc<dyn Fn(ImportEvent) + Send + Sync>,
}

/// Progress of an import.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum ImportEvent {
    /// Files of so many bytes are about to be read and checked.
    Reading(u64),
    /// The turn of one upload has come.
    Starting {
        /// Its place, from 1.
        number: usize,
        /// How many there are.
        of: usize,
        /// Its bytes, if they are known.
        bytes: Option<u64>,
    },
    /// So many more bytes are read, sent, or found to be in the space.
    Advanced(u64),
}

impl Default for ImportOptions {
    fn default() -> Self {
        Self {
            roots: Vec::new(),
            shard_size: PublishOptions::default().shard_size,
            observer: Arc::new(drop),
        }
    }
}

impl Client {
    /// An agent that may not ask is taken to have no such leave.
    async fn allows_partial_dags(&self, agent: &Agent) -> bool {
        self.usage(agent).await.is_ok_and(|usage| usage.partial_dags)
    }
}
