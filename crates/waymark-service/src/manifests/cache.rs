use std::{
    collections::HashMap,
    sync::{Arc, Mutex, PoisonError},
    time::{Duration, Instant},
};

use tokio::sync::OnceCell;
use waymark_block::Link;

use super::PublishedManifest;

const MAX_ENTRIES: usize = 1024;
/// How many manifests of the greatest size are kept.
const LARGEST_KEPT: u64 = 4;
/// How long what rests on a URL, or on a read that failed, is kept.
const SHORT_LIFE: Duration = Duration::from_secs(60);

/// Parsed manifests. Requests that come during a parse wait for it, and the least lately used go first.
#[derive(Default)]
pub(crate) struct Cache(Mutex<HashMap<Link, Entry>>);

struct Entry {
    cell: Arc<OnceCell<Loaded>>,
    made: Instant,
    used: Instant,
}

#[derive(Default)]
pub(super) struct Loaded {
    pub(super) manifest: Option<Arc<PublishedManifest>>,
    /// About the memory that it takes.
    pub(super) weight: u64,
    pub(super) may_change: bool,
}

impl Cache {
    pub(super) async fn get_or_load<E>(
        &self,
        root: &Link,
        max_bytes: u64,
        load: impl Future<Output = Result<Loaded, E>>,
    ) -> Result<Option<Arc<PublishedManifest>>, E> {
        let cell = self.cell(root, max_bytes.saturating_mul(LARGEST_KEPT));
        Ok(cell.get_or_try_init(|| load).await?.manifest.clone())
    }

    fn cell(&self, root: &Link, max_weight: u64) -> Arc<OnceCell<Loaded>> {
        let (mut entries, now) =
            (self.0.lock().unwrap_or_else(PoisonError::into_inner), Instant::now());
        let is_stale = |entry: &Entry| {
            now - entry.made > SHORT_LIFE
                && entry
                    .cell
                    .get()
                    .is_some_and(|loaded| loaded.may_change || loaded.manifest.is_none())
        };
        if let Some(entry) = entries.get_mut(root).filter(|entry| !is_stale(entry)) {
            entry.used = now;
            return Arc::clone(&entry.cell);
        }
        while entries.len() >= MAX_ENTRIES
            || entries
                .values()
                .filter_map(|entry| entry.cell.get())
                .map(|loaded| loaded.weight)
                .sum::<u64>()
                > max_weight
        {
            let oldest =
                entries.iter().min_by_key(|(_, entry)| entry.used).map(|(link, _)| link.clone());
            oldest.and_then(|oldest| entries.remove(&oldest));
        }
        let cell = Arc::default();
        entries.insert(root.clone(), Entry { cell: Arc::clone(&cell), made: now, used: now });
        cell
    }
}
