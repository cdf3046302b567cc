//! Tells indexers of the head over HTTP.
//!
//! An announcement of the head covers the whole chain, so adds coalesce and there is no queue to
//! keep. The head is announced at every start: that retries whatever a stop cut short, even a
//! sync that the indexer had accepted but not finished, and indexers ignore a head they have.

use std::{sync::Arc, time::Duration};

use tokio::{sync::watch, time::sleep};
use url::Url;
use waymark_block::Cid;
use waymark_fetch::{client_for, root_cause};
use waymark_ipni::Publisher;
use waymark_store::Catalog;

use crate::{Fault, Service, join};

/// Public indexers block publishers that announce too often.
const MIN_INTERVAL: Duration = Duration::from_millis(250);
const MAX_BACKOFF: Duration = Duration::from_secs(30);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);

impl Service {
    /// Keeps `indexer` told of the head from now on. A URL without a path gets `/announce`.
    ///
    /// Call this once the chain is being served: the indexer will fetch it at once.
    pub fn announce_to(&self, indexer: &Url) -> Result<(), Fault> {
        let client = client_for(indexer)
            .redirect(reqwest::redirect::Policy::none())
            .timeout(REQUEST_TIMEOUT)
            .build();
        let announcer = Announcer {
            client: client.map_err(Fault::new)?,
            url: if indexer.path() == "/" {
                join(indexer, "/announce")
            } else {
                indexer.to_string()
            },
            name: indexer.origin().ascii_serialization(),
            publisher: Arc::clone(&self.0.publisher),
            catalog: Arc::clone(&self.0.catalog),
        };
        tokio::spawn(announcer.run(self.0.chain_changed.subscribe()));
        Ok(())
    }
}

struct Announcer {
    client: reqwest::Client,
    url: String,
    /// For the log, which must not show a password or token in the URL.
    name: String,
    publisher: Arc<Publisher>,
    catalog: Arc<dyn Catalog>,
}

impl Announcer {
    async fn run(self, mut chain_changed: watch::Receiver<()>) {
        let (mut announced, mut backoff) = (None, MIN_INTERVAL);
        while chain_changed.has_changed().is_ok() {
            chain_changed.mark_unchanged();
            match self.announce_unless(announced).await {
                Ok(head) => {
                    (announced, backoff) = (head, MIN_INTERVAL);
                    _ = tokio::join!(sleep(MIN_INTERVAL), chain_changed.changed());
                }
                Err(error) => {
                    tracing::warn!(indexer = self.name, %error, retry_in = ?backoff, "announce failed");
                    sleep(backoff).await;
                    backoff = MAX_BACKOFF.min(backoff * 2);
                }
            }
        }
    }

    /// Announces the head unless it is `announced`, and returns it.
    async fn announce_unless(&self, announced: Option<Cid>) -> Result<Option<Cid>, Fault> {
        let head = self.catalog.head().await?.map(|head| head.cid);
        let Some(cid) = head.filter(|_| head != announced) else {
            return Ok(head);
        };
        let message = self.publisher.announcement(cid).map_err(Fault::new)?;
        let request = self
            .client
            .put(&self.url)
            .header("content-type", "application/octet-stream")
            .body(message);
        let mut response =
            request.send().await.map_err(|error| Fault::new(root_cause(&error.without_url())))?;
        if !response.status().is_success() {
            let reason = response.chunk().await.ok().flatten().unwrap_or_default();
            let reason = String::from_utf8_lossy(&reason[..reason.len().min(200)]);
            return Err(Fault::new(format!("{} {:?}", response.status(), reason.trim())));
        }
        tracing::info!(indexer = self.name, head = %cid, "announced");
        Ok(head)
    }
}
