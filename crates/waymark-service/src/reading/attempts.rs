//! Tries a block's places in order, without letting one that hangs hold up the rest.

use std::{pin::pin, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use quick_cache::sync::Cache;
use tokio::time::timeout;
use waymark_block::Digest;
use waymark_store::Source;

use crate::Fault;

/// Long enough that a sound origin is seldom doubled, and short enough that several get their turn
/// before an IPFS client gives up.
const HEAD_START: Duration = Duration::from_secs(2);
/// Under the head start, since an attempt that is overtaken is dropped before it can fail.
const SLOW: Duration = Duration::from_secs(1);
const MAX_SETBACKS: usize = 16_384;

/// The blobs, and single sources of them, whose last read failed or hung. They are still tried, but
/// last. No host is remembered, or one space's dead URL would count against another's on that host.
pub(super) struct Setbacks(Cache<(Digest, Option<Digest>), ()>);

impl Setbacks {
    pub(super) fn new() -> Self {
        Self(Cache::new(MAX_SETBACKS))
    }

    /// With no `source`, it is asked of all the blob's sources together.
    pub(super) fn has(&self, blob: &Digest, source: Option<&Source>) -> bool {
        self.0.get(&key(blob, source)).is_some()
    }

    /// Runs `attempt`, and remembers how it went.
    pub(super) async fn watch<T>(
        &self,
        blob: &Digest,
        source: Option<&Source>,
        attempt: impl Future<Output = Result<T, Fault>>,
    ) -> Result<T, Fault> {
        let key = key(blob, source);
        let mut attempt = pin!(attempt);
        let outcome = match timeout(SLOW, &mut attempt).await {
            Ok(outcome) => outcome,
            Err(_) => {
                self.0.insert(key.clone(), ());
                attempt.await
            }
        };
        match outcome {
            Ok(_) => _ = self.0.remove(&key),
            Err(_) => self.0.insert(key, ()),
        }
        outcome
    }
}

/// A URL can be long, so only its hash is kept.
fn key(blob: &Digest, source: Option<&Source>) -> (Digest, Option<Digest>) {
    (blob.detached(), source.map(|source| Digest::sha256(source.url.as_bytes())))
}

/// What the first attempt to find something finds, or else the last fault. Each starts when an
/// earlier one fails, or has had its head start.
pub(super) async fn first_found<T>(
    attempts: Vec<impl Future<Output = Result<Option<T>, Fault>>>,
) -> Result<Option<T>, Fault> {
    let mut waiting = attempts.into_iter();
    let mut running = FuturesUnordered::new();
    let mut outcome = Ok(None);
    loop {
        running.extend(waiting.next());
        match timeout(HEAD_START, running.next()).await {
            Ok(Some(Ok(Some(found)))) => return Ok(Some(found)),
            Ok(Some(Err(fault))) => {
                tracing::debug!(fault = fault.chain(), "a copy failed");
                outcome = Err(fault);
            }
            Ok(None) => return outcome,
            Ok(Some(Ok(None))) | Err(_) => {}
        }
    }
}
