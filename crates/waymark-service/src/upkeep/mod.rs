//! Backups, and deleting what nothing needs any more.

mod arrival;
mod reclaim;
mod sweep;
#[cfg(test)]
mod tests;

use std::sync::{Arc, Mutex};

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};
use tokio::sync::RwLock;
use waymark_block::Digest;
use waymark_store::{BlobStore, Catalog};

pub(crate) use self::arrival::Arrival;
use self::{reclaim::Reclaiming, sweep::Policy};
pub use self::{
    reclaim::{Deletions, StuckDeletion},
    sweep::Sweep,
};
use crate::{Fault, basis::Basis, clock::Clock, in_use::InUse};

/// The only part that deletes bytes.
pub(crate) struct Upkeep {
    policy: Policy,
    last_sweep: Mutex<Sweep>,
    reclaiming: Reclaiming,
    /// The uploads of a blob share its lock, and its deletion needs it alone.
    blob_locks: InUse<Digest, RwLock<()>>,
    clock: Clock,
    catalog: Arc<dyn Catalog>,
    blobs: Arc<dyn BlobStore>,
}

impl Upkeep {
    pub(crate) fn new(basis: &Basis) -> Self {
        Self {
            policy: Policy::of(&basis.config),
            last_sweep: Mutex::default(),
            reclaiming: Reclaiming::default(),
            blob_locks: InUse::default(),
            clock: basis.clock.clone(),
            catalog: Arc::clone(&basis.catalog),
            blobs: Arc::clone(&basis.blobs),
        }
    }

    /// A backup of the whole store.
    pub(crate) fn back_up(&self) -> impl Stream<Item = Result<Bytes, Fault>> + use<> {
        waymark_store::back_up(Arc::clone(&self.catalog), Arc::clone(&self.blobs))
            .inspect_err(|error| tracing::error!(%error, "the backup failed"))
            .map_err(Fault::from)
    }
}
