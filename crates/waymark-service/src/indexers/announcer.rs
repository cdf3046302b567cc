//! Tells one indexer of the head over HTTP.
//!
//! An announcement of the head covers the whole chain, so adds coalesce and there is no queue to
//! keep. The head is announced at every start: that retries whatever a stop cut short, even a
//! sync that the indexer had accepted but not finished, and indexers ignore a head they have.

use std::{sync::Arc, time::Duration};

use tokio::time::sleep;
use url::Url;
use waymark_fetch::root_cause;
use waymark_store::Head;

use super::{Tracked, Trouble, find_api::excerpt};
use crate::{Fault, Service};

/// Public indexers block publishers that announce too often.
const MIN_INTERVAL: Duration = Duration::from_millis(250);
const MAX_BACKOFF: Duration = Duration::from_secs(30);

pub(super) async fn run(
    service: Service,
    tracked: Arc<Tracked>,
    url: Url,
    client: reqwest::Client,
) {
    let mut due = service.announcements_due();
    let (mut announced, mut backoff) = (None, MIN_INTERVAL);
    loop {
        due.mark_unchanged();
        let attempt = async {
            let Some(head) = service.head().await?.filter(|head| Some(head.cid) != announced)
            else {
                return Ok(announced);
            };
            send(&service, &client, &url, &head).await?;
            tracing::info!(indexer = tracked.name, head = %head.cid, "announced");
            tracked.note_announced(head.length);
            service.0.activity.send_replace(());
            Ok::<_, Fault>(Some(head.cid))
        };
        match attempt.await {
            Ok(head) => {
                (announced, backoff) = (head, MIN_INTERVAL);
                sleep(MIN_INTERVAL).await;
                tokio::select! {
                    _ = due.changed() => {}
                    () = tracked.announce_again.notified() => announced = None,
                }
            }
            Err(error) => {
                tracing::warn!(indexer = tracked.name, %error, retry_in = ?backoff, "announce failed");
                tracked.knowledge().announce_trouble = Some(Trouble::new(
                    "AnnounceFailed",
                    format!("announcing failed, and is being retried: {error}"),
                ));
                sleep(backoff).await;
                backoff = MAX_BACKOFF.min(backoff * 2);
            }
        }
    }
}

async fn send(
    service: &Service,
    client: &reqwest::Client,
    url: &Url,
    head: &Head,
) -> Result<(), Fault> {
    let message = service.publisher().announcement(head.cid, &[]).map_err(Fault::new)?;
    let request =
        client.put(url.clone()).header("content-type", "application/octet-stream").body(message);
    let response = request
        .send()
        .await
        .map_err(|error| Fault::new(root_cause(&error.without_url()).to_string()))?;
    if response.status().is_success() { Ok(()) } else { Err(Fault::new(excerpt(response).await)) }
}
