//! Whether blobs still give their bytes, here and at their origins.
//!
//! A failed read or proof is only a suspicion. The blob is examined afresh before it is marked, so
//! that trouble of our own, such as a bucket that is down, is not taken for damage.

mod held;
mod network;
mod origins;
mod report;
mod scrub;
mod stranded;
mod suspender;
#[cfg(test)]
mod tests;
mod watch;

use std::{
    collections::HashSet,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use serde::{Serialize, de::DeserializeOwned};
use tokio::time::timeout;
use waymark_block::Digest;
use waymark_dag::Location;
use waymark_store::{Ailment, Audit, BlobStore, Catalog, Change, audit_live};

pub use self::report::Sources;
pub(crate) use self::{held::Extent, scrub::Scrub, watch::Watch};
use self::{network::Network, origins::Finding};
use crate::{Fault, basis::Basis, clock::Clock, identity::Identity, remote::Remote, tasks};

/// Bounds the work that readers can cause. A suspicion that is dropped comes again with the next read.
const MAX_SUSPECTS: usize = 16;
/// How long a reader's failure is held back, so that what it does next finds the blob marked.
const READER_PATIENCE: Duration = Duration::from_secs(5);

/// A block of a blob, with its offset and length.
type Part = (Digest, u64, u64);

/// Examines blobs, and records what it finds in the catalog, for every node.
pub(crate) struct Health {
    /// The blobs that are being examined for a reader.
    suspects: Mutex<HashSet<Digest>>,
    network: Network,
    remote: Arc<Remote>,
    clock: Clock,
    identity: Arc<Identity>,
    catalog: Arc<dyn Catalog>,
    blobs: Arc<dyn BlobStore>,
}

impl Health {
    pub(crate) fn new(basis: &Basis, remote: &Arc<Remote>) -> Self {
        Self {
            suspects: Mutex::default(),
            network: Network::new(basis, remote),
            remote: Arc::clone(remote),
            clock: basis.clock.clone(),
            identity: Arc::clone(&basis.identity),
            catalog: Arc::clone(&basis.catalog),
            blobs: Arc::clone(&basis.blobs),
        }
    }

    /// Call it when `block` could not be read at `location`, for whatever reason.
    pub(crate) async fn note_failed_read(self: &Arc<Self>, block: &Digest, location: &Location) {
        let Location { blob, offset, length } = location.clone();
        if !self.suspects(|suspects| suspects.len() < MAX_SUSPECTS && suspects.insert(blob.clone()))
        {
            return;
        }
        let part = (block.detached(), offset, length);
        let health = Arc::clone(self);
        // In a task of its own, since the reader may hang up.
        let examination = tasks::spawn(async move {
            if let Err(fault) = health.examine_suspect(&blob, part).await {
                tracing::debug!(%blob, fault = fault.chain(), "cannot examine a blob");
            }
            health.suspects(|suspects| suspects.remove(&blob));
        });
        // An origin may take as long to fail again as it just has, and no sender waits for its mark.
        if let Ok(Some(_)) = self.catalog.blob_size(&location.blob).await {
            _ = timeout(READER_PATIENCE, examination).await;
        }
    }

    /// Whether the copy of `blob` that is held here is marked as damaged.
    pub(crate) async fn is_marked_damaged(&self, blob: &Digest) -> Result<bool, Fault> {
        Ok(self.catalog.ailment(blob).await?.is_some_and(|ailment| ailment.is_damage()))
    }

    /// Whether it is marked, or else is found to be damaged and is marked now.
    pub(crate) async fn is_damaged(&self, blob: &Digest, extent: Extent) -> Result<bool, Fault> {
        if self.is_marked_damaged(blob).await? {
            return Ok(true);
        }
        let found = self.examine_held(blob, &extent).await?;
        let is_damaged = found.is_some();
        self.record(blob, None, found).await?;
        Ok(is_damaged)
    }

    /// Call it once the right bytes of `blob` have replaced whatever was stored.
    pub(crate) async fn note_mended(&self, blob: &Digest) -> Result<(), Fault> {
        self.record(blob, self.catalog.ailment(blob).await?.as_ref(), None).await
    }

    /// Checks the whole store beside the service's work, and marks the damage that it finds.
    pub(crate) async fn check(&self) -> Result<Audit, Fault> {
        let publisher = self.identity.publisher().peer_id();
        let audit = audit_live(&*self.catalog, &*self.blobs, publisher).await?;
        audit.mark_damage(&*self.catalog, &*self.blobs, self.clock.now()).await?;
        Ok(audit)
    }

    async fn examine_suspect(&self, blob: &Digest, part: Part) -> Result<(), Fault> {
        if self.catalog.blob_size(blob).await?.is_some() {
            self.is_damaged(blob, Extent::Block(part)).await?;
            return Ok(());
        }
        let known = self.catalog.ailment(blob).await?;
        if known.as_ref().is_none_or(|known| known.answering_since.is_some())
            && let Finding::Fails(found) = self.examine_origins(blob, Some(part)).await?
        {
            self.record(blob, known.as_ref(), Some(found)).await?;
        }
        Ok(())
    }

    /// Commits what was `found`, unless the catalog is `known` to say that already.
    async fn record(
        &self,
        blob: &Digest,
        known: Option<&Ailment>,
        found: Option<Ailment>,
    ) -> Result<(), Fault> {
        let change = match (known, found) {
            (None, None) => return Ok(()),
            (Some(_), None) => {
                tracing::info!(%blob, "a blob gives its bytes again");
                Change::Recovered(blob.clone())
            }
            (None, Some(found)) => {
                tracing::error!(%blob, symptom = ?found.symptom, "a blob does not give its bytes");
                Change::Ailing(found)
            }
            (Some(known), Some(mut found)) => {
                found.since = known.since;
                if found == *known {
                    return Ok(());
                }
                Change::Ailing(found)
            }
        };
        Ok(self.catalog.note(vec![change]).await?)
    }

    /// How far some background work had come. If that cannot be read, the work starts again.
    async fn recall<T: DeserializeOwned + Default>(&self, name: &str) -> Result<T, Fault> {
        let memo = self.catalog.memo(name).await?;
        Ok(memo.and_then(|bytes| serde_json::from_slice(&bytes).ok()).unwrap_or_default())
    }

    async fn remember(&self, name: &str, progress: &impl Serialize) -> Result<(), Fault> {
        let bytes = serde_json::to_vec(progress).map_err(Fault::new)?;
        Ok(self.catalog.note(vec![Change::Memo(name.to_owned(), bytes)]).await?)
    }

    fn suspects<T>(&self, work: impl FnOnce(&mut HashSet<Digest>) -> T) -> T {
        work(&mut self.suspects.lock().unwrap_or_else(PoisonError::into_inner))
    }
}
