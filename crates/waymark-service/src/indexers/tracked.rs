//! One indexer, and what its announcer and tracker share.

use std::{
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use tokio::sync::Notify;
use url::Url;
use waymark_store::{IndexRecord, IndexerState};

use super::Trouble;
use crate::{Fault, Indexer};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
/// Bounds the record of announcements to an indexer that accepts them and does nothing.
const MAX_ANNOUNCEMENTS_KEPT: usize = 256;

pub(super) struct Tracked {
    pub(super) indexer: Indexer,
    /// Its key in the catalog, and its name in the log.
    pub(super) name: String,
    /// Has the announcer send the head even if it has sent it before.
    pub(super) announce_again: Notify,
    knowledge: Mutex<Knowledge>,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Knowledge {
    pub(super) state: IndexerState,
    pub(super) announce_trouble: Option<Trouble>,
    pub(super) query_trouble: Option<Trouble>,
}

impl Tracked {
    pub(super) fn new(indexer: &Indexer) -> Self {
        Self {
            indexer: indexer.clone(),
            name: shown(indexer.announce_url().unwrap_or(indexer.find_url())),
            announce_again: Notify::new(),
            knowledge: Mutex::default(),
        }
    }

    /// Hold it across no `await`, and across no call that looks at every indexer.
    pub(super) fn knowledge(&self) -> MutexGuard<'_, Knowledge> {
        self.knowledge.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Starts again from `state`, with no trouble.
    pub(super) fn reset(&self, state: IndexerState) {
        *self.knowledge() = Knowledge { state, ..Knowledge::default() };
    }

    /// Records that a chain of `length` advertisements was announced to it at `time`.
    pub(super) fn note_announced(&self, length: u64, time: i64) {
        let mut knowledge = self.knowledge();
        knowledge.announce_trouble = None;
        let announced = &mut knowledge.state.announced;
        if announced.last().is_none_or(|last| last.0 < length) {
            announced.truncate(MAX_ANNOUNCEMENTS_KEPT - 1);
            announced.push((length, time));
        }
    }
}

/// When the indexer in `state` accepted the first announcement that covers `index`.
pub(super) fn announced_at(state: &IndexerState, index: &IndexRecord) -> Option<i64> {
    state.announced.iter().find(|&&(length, _)| length >= index.sequence).map(|&(_, time)| time)
}

/// A client for one of an indexer's two URLs.
pub(super) fn client(url: &Url) -> Result<reqwest::Client, Fault> {
    waymark_fetch::client_for(url)
        .redirect(reqwest::redirect::Policy::none())
        .timeout(REQUEST_TIMEOUT)
        .build()
        .map_err(Fault::new)
}

/// A URL for logs and status, without a password or token.
pub(super) fn shown(url: &Url) -> String {
    format!("{}{}", url.origin().ascii_serialization(), url.path().trim_end_matches('/'))
}
