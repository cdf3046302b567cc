//! The indexers that the operator names: telling them of the chain, and finding out what they have.
//!
//! IPNI gives a publisher no feedback. An accepted announcement means queued, and a fetched
//! advertisement may yet be skipped, so only an indexer's own find API can confirm anything.

mod announcer;
mod fetches;
mod find_api;
mod status;
mod tracker;

use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

pub(crate) use fetches::Fetches;
pub use status::{IndexerStatus, Overview, Stage, Status, Trouble};
use tokio::{
    sync::{Notify, watch},
    task::JoinSet,
};
use url::Url;
use waymark_store::{Catalog, IndexerState};

use crate::{Fault, Indexer, Service, identity::join, now};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
/// Bounds the record of announcements to an indexer that accepts them and does nothing.
const MAX_ANNOUNCEMENTS_KEPT: usize = 256;

/// A URL for logs and status, without a password or token.
fn shown(url: &Url) -> String {
    format!("{}{}", url.origin().ascii_serialization(), url.path().trim_end_matches('/'))
}

/// One indexer, and what its announcer and tracker share.
pub(crate) struct Tracked {
    indexer: Indexer,
    name: String,
    knowledge: Mutex<Knowledge>,
    announce_again: Notify,
}

#[derive(Debug, Clone, Default)]
struct Knowledge {
    state: IndexerState,
    announce_trouble: Option<Trouble>,
    query_trouble: Option<Trouble>,
}

impl Tracked {
    pub(crate) async fn load(
        indexers: &[Indexer],
        catalog: &dyn Catalog,
    ) -> Result<Vec<Arc<Self>>, Fault> {
        let mut all: Vec<Arc<Self>> = Vec::new();
        for indexer in indexers {
            let name = shown(indexer.announce_url().unwrap_or(indexer.find_url()));
            if all.iter().all(|earlier| earlier.name != name) {
                let knowledge = Mutex::new(Knowledge {
                    state: catalog.indexer(&name).await?,
                    ..Knowledge::default()
                });
                all.push(Arc::new(Self {
                    indexer: indexer.clone(),
                    name,
                    knowledge,
                    announce_again: Notify::new(),
                }));
            }
        }
        Ok(all)
    }

    fn knowledge(&self) -> MutexGuard<'_, Knowledge> {
        self.knowledge.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn find_url(&self, path: &str) -> String {
        join(self.indexer.find_url(), path)
    }

    fn client(url: &Url) -> Result<reqwest::Client, Fault> {
        waymark_fetch::client_for(url)
            .redirect(reqwest::redirect::Policy::none())
            .timeout(REQUEST_TIMEOUT)
            .build()
            .map_err(Fault::new)
    }

    /// Records that a chain of `length` advertisements was announced to it.
    fn note_announced(&self, length: u64) {
        let mut knowledge = self.knowledge();
        knowledge.announce_trouble = None;
        let announced = &mut knowledge.state.announced;
        if announced.last().is_none_or(|last| last.0 < length) {
            announced.truncate(MAX_ANNOUNCEMENTS_KEPT - 1);
            announced.push((length, now()));
        }
    }
}

impl Service {
    /// Starts announcing and tracking, until the tasks are dropped.
    pub(crate) fn watch_indexers(&self) -> Result<JoinSet<()>, Fault> {
        let mut tasks = JoinSet::new();
        for tracked in &self.0.indexers {
            if let Some(url) = tracked.indexer.announce_url() {
                tasks.spawn(announcer::run(
                    self.clone(),
                    Arc::clone(tracked),
                    url.clone(),
                    Tracked::client(url)?,
                ));
            }
            tasks.spawn(tracker::Tracker::new(self, tracked)?.run());
        }
        Ok(tasks)
    }

    /// Takes what another node has learned of the indexers.
    pub(crate) async fn reload_indexers(&self) -> Result<(), Fault> {
        for tracked in &self.0.indexers {
            let state = self.0.catalog.indexer(&tracked.name).await?;
            *tracked.knowledge() = Knowledge { state, ..Knowledge::default() };
        }
        Ok(())
    }

    /// Changes whenever the head is worth announcing: it has moved, or an indexer is behind.
    pub fn announcements_due(&self) -> watch::Receiver<()> {
        self.0.announcement_due.subscribe()
    }

    /// Records that a chain of `length` advertisements was announced by gossip.
    pub fn note_gossiped(&self, length: u64) {
        self.0
            .indexers
            .iter()
            .filter(|tracked| tracked.indexer.announce_url().is_none())
            .for_each(|tracked| tracked.note_announced(length));
        self.0.activity.send_replace(());
    }

    pub(crate) fn note_chain_changed(&self) {
        self.0.announcement_due.send_replace(());
        self.0.activity.send_replace(());
    }
}
