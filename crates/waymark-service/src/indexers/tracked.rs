//! One indexer, and what its announcer and tracker share.

use std::sync::{Mutex, MutexGuard, PoisonError};

use tokio::sync::Notify;
use url::Url;
use waymark_store::Catalog;

use super::knowledge::Knowledge;
use crate::{Fault, Indexer};

pub(super) struct Tracked {
    pub(super) indexer: Indexer,
    /// Its key in the catalog, and its name in the log.
    pub(super) name: String,
    /// Has the announcer send the head even if it has sent it before.
    pub(super) announce_again: Notify,
    knowledge: Mutex<Knowledge>,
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

    /// A copy of the knowledge, which may be kept for any time.
    pub(super) fn known(&self) -> Knowledge {
        self.knowledge().clone()
    }

    pub(super) fn memo_name(&self) -> String {
        format!("indexer {}", self.name)
    }

    /// Starts again from what the catalog has.
    pub(super) async fn reload(&self, catalog: &dyn Catalog) -> Result<(), Fault> {
        let state = catalog.indexer(&self.name).await?;
        // All that a memo says can be learned again, so one that cannot be read is no fault.
        let memo = catalog.memo(&self.memo_name()).await?;
        let memo = memo.and_then(|bytes| serde_json::from_slice(&bytes).ok()).unwrap_or_default();
        *self.knowledge() = Knowledge { state, memo, ..Knowledge::default() };
        Ok(())
    }
}

/// A URL for logs and status, without a password or token.
pub(super) fn shown(url: &Url) -> String {
    format!("{}{}", url.origin().ascii_serialization(), url.path().trim_end_matches('/'))
}
