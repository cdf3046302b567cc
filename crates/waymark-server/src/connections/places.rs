//! Bounds a listener's connections, so that they cannot take the open files that the stores need.

use std::{sync::Arc, time::Duration};

use rustix::process::{Resource, getrlimit};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};

/// For the catalog, the database, the bucket and peers. Under a low limit they get half of it.
const RESERVED_FILES: u64 = 2048;
/// Its socket, and a blob that it reads or writes.
const FILES_PER_CONNECTION: u64 = 2;
/// How long a full listener waits before it closes idle connections.
const PATIENCE: Duration = Duration::from_secs(1);

pub(super) struct Places(Arc<Semaphore>);

impl Places {
    pub(super) fn new() -> Self {
        let files = getrlimit(Resource::Nofile).current.unwrap_or(u32::MAX.into());
        let places = (files - RESERVED_FILES.min(files / 2)) / FILES_PER_CONNECTION;
        Self(Arc::new(Semaphore::new((places as usize).clamp(1, Semaphore::MAX_PERMITS))))
    }

    /// Waits for a free place. `close_idle` must end each connection once it has no request.
    pub(super) async fn take(&self, close_idle: impl Fn()) -> Option<OwnedSemaphorePermit> {
        let take = || Arc::clone(&self.0).acquire_owned();
        if let Ok(place) = timeout(PATIENCE, take()).await {
            return place.ok();
        }
        tracing::warn!("closing idle connections, since the limit on open files allows no more");
        close_idle();
        take().await.ok()
    }
}
