//! Tells one indexer of the head over HTTP.
//!
//! An announcement of the head covers the whole chain, so adds coalesce and there is no queue to
//! keep. The head is announced at every start: that retries whatever a stop cut short, even a
//! sync that the indexer had accepted but not finished, and indexers ignore a head they have.

use std::{sync::Arc, time::Duration};

use backon::{ExponentialBuilder, Retryable};
use tokio::time::sleep;
use url::Url;
use waymark_block::Cid;
use waymark_fetch::root_cause;
use waymark_store::Head;

use super::{
    Indexers,
    http::{client, excerpt},
    tracked::Tracked,
};
use crate::{Fault, Trouble};

/// Public indexers block publishers that announce too often.
const MIN_INTERVAL: Duration = Duration::from_millis(250);
/// It never gives up, since an indexer may be down for any length of time.
const BACKOFF: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(MIN_INTERVAL)
    .with_max_delay(Duration::from_secs(30))
    .without_max_times();

pub(super) struct Announcer {
    indexers: Arc<Indexers>,
    tracked: Arc<Tracked>,
    url: Url,
    client: reqwest::Client,
}

impl Announcer {
    pub(super) fn new(
        indexers: &Arc<Indexers>,
        tracked: &Arc<Tracked>,
        url: &Url,
    ) -> Result<Self, Fault> {
        Ok(Self {
            indexers: Arc::clone(indexers),
            tracked: Arc::clone(tracked),
            url: url.clone(),
            client: client(url)?,
        })
    }

    pub(super) async fn run(self) {
        let mut due = self.indexers.announcements_due();
        let mut announced = None;
        loop {
            // Before the head is read, so that a commit in between is not missed.
            due.mark_unchanged();
            let attempts = (|| self.announce(announced))
                .retry(BACKOFF)
                .notify(|fault, pause| self.note_failure(fault, pause));
            announced = attempts.await.unwrap_or_default();
            sleep(MIN_INTERVAL).await;
            tokio::select! {
                _ = due.changed() => {}
                () = self.tracked.announce_again.notified() => announced = None,
            }
        }
    }

    /// Announces the head, unless it is `announced`. Returns the head that the indexer has been told.
    pub(super) async fn announce(&self, announced: Option<Cid>) -> Result<Option<Cid>, Fault> {
        // The tracker asks for an announcement when the hush is over.
        if self.tracked.knowledge().is_hushed(self.indexers.clock.now()) {
            return Ok(announced);
        }
        let head = match self.indexers.catalog.head().await? {
            Some(head) if Some(head.cid) != announced => head,
            _ => return Ok(announced),
        };
        self.send(&head).await?;
        tracing::info!(indexer = self.tracked.name, head = %head.cid, "announced");
        self.tracked.knowledge().note_announced(head.length, self.indexers.clock.now());
        self.indexers.activity.send_replace(());
        Ok(Some(head.cid))
    }

    async fn send(&self, head: &Head) -> Result<(), Fault> {
        let publisher = self.indexers.identity.publisher();
        let message = publisher.announcement(head.cid, &[]).map_err(Fault::new)?;
        let request = self.client.put(self.url.clone());
        let request = request.header("content-type", "application/octet-stream").body(message);
        // The URL may hold a token, so it is kept out of the error.
        let response = request.send().await.map_err(|error| Fault::new(error.without_url()))?;
        if response.status().is_success() {
            Ok(())
        } else {
            Err(Fault::new(excerpt(response).await))
        }
    }

    fn note_failure(&self, fault: &Fault, retry_in: Duration) {
        let indexer = &self.tracked.name;
        tracing::warn!(indexer, error = fault.chain(), ?retry_in, "announce failed");
        let message = format!("announcing failed, and is being retried: {}", root_cause(fault));
        let trouble = Trouble::new("AnnounceFailed", message, &self.indexers.clock);
        self.tracked.knowledge().announce_trouble = Some(trouble);
    }
}
