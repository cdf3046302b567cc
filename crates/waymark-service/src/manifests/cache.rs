//! Parsed manifests, kept so that a site's every request need not parse its manifest again.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use quick_cache::{OptionsBuilder, Weighter};
use waymark_block::Link;

use super::PublishedManifest;
use crate::{Fault, clock::Clock};

const MAX_ENTRIES: u64 = 1024;
/// How many manifests of the greatest size are kept.
const LARGEST_KEPT: u64 = 4;
/// How long what rests on a URL, or on a read that failed, is kept.
const SHORT_LIFE: Duration = Duration::from_secs(60);

/// Requests that come during a parse wait for it.
pub(super) struct Cache {
    entries: quick_cache::sync::Cache<Link, Entry, Scale>,
    /// The latest that [`Cache::forget_before`] was given.
    edition: AtomicU64,
    clock: Clock,
}

#[derive(Clone, Default)]
pub(super) struct Loaded {
    pub(super) manifest: Option<Arc<PublishedManifest>>,
    /// About the memory that it takes.
    pub(super) weight: u64,
    pub(super) may_change: bool,
}

#[derive(Clone)]
struct Entry {
    loaded: Loaded,
    /// By [`Clock::uptime`].
    made: Duration,
    edition: u64,
}

#[derive(Clone)]
struct Scale {
    capacity: u64,
}

impl Cache {
    /// For manifests of up to `max_bytes` each.
    pub(super) fn new(max_bytes: u64, clock: Clock) -> Result<Self, Fault> {
        // The upper bound leaves the cache room to add weights without overflow.
        let capacity = max_bytes.saturating_mul(LARGEST_KEPT).clamp(MAX_ENTRIES, u64::MAX / 4);
        let options = OptionsBuilder::new()
            .estimated_items_capacity(MAX_ENTRIES as usize)
            .weight_capacity(capacity)
            // Shards divide the capacity, and a large manifest would fit in none.
            .shards(1)
            .build()
            .map_err(Fault::new)?;
        let scale = Scale { capacity };
        let entries = quick_cache::sync::Cache::with_options(
            options,
            scale,
            Default::default(),
            Default::default(),
        );
        Ok(Self { entries, edition: 0.into(), clock })
    }

    /// A manifest may have been made of any block that has been barred since.
    pub(super) fn forget_before(&self, edition: u64) {
        self.edition.fetch_max(edition, SeqCst);
    }

    pub(super) async fn get_or_load<E>(
        &self,
        root: &Link,
        load: impl Future<Output = Result<Loaded, E>>,
    ) -> Result<Option<Arc<PublishedManifest>>, E> {
        self.entries.remove_if(root, |entry| self.is_stale(entry));
        let edition = self.edition.load(SeqCst);
        let load = async { Ok(Entry { loaded: load.await?, made: self.clock.uptime(), edition }) };
        let entry: Result<Entry, E> = self.entries.get_or_insert_async(root, load).await;
        Ok(entry?.loaded.manifest)
    }

    fn is_stale(&self, Entry { loaded, made, edition }: &Entry) -> bool {
        let is_short_lived = loaded.may_change || loaded.manifest.is_none();
        *edition < self.edition.load(SeqCst)
            || (is_short_lived && self.clock.uptime() > *made + SHORT_LIFE)
    }
}

impl Weighter<Link, Entry> for Scale {
    fn weight(&self, _: &Link, entry: &Entry) -> u64 {
        // The least weight bounds the number of entries. The greatest lets even the heaviest in,
        // which would otherwise be parsed for every request.
        entry.loaded.weight.clamp(self.capacity / MAX_ENTRIES, self.capacity / 4 * 3)
    }
}

#[cfg(test)]
mod tests {
    use std::{
        convert::Infallible,
        sync::atomic::{AtomicUsize, Ordering::Relaxed},
    };

    use waymark_block::{Digest, codec};
    use waymark_manifest::{Options, archives::NoFiles};

    use super::*;

    fn link(number: u64) -> Link {
        Link::new(codec::RAW, Digest::sha256(&number.to_be_bytes()))
    }

    fn parsed(weight: u64, may_change: bool) -> Loaded {
        let report = waymark_manifest::check("", b"{}", &NoFiles, Options::default());
        let manifest = PublishedManifest { cid: link(0), name: None, report, all: Vec::new() };
        Loaded { manifest: Some(Arc::new(manifest)), weight, may_change }
    }

    /// Asks for entry `number` twice at once. Returns how often it was loaded.
    async fn loads(cache: &Cache, number: u64, loaded: &Loaded) -> usize {
        let count = AtomicUsize::new(0);
        let load = async || {
            count.fetch_add(1, Relaxed);
            tokio::task::yield_now().await;
            Ok::<_, Infallible>(loaded.clone())
        };
        let root = link(number);
        let (Ok(_), Ok(_)) =
            tokio::join!(cache.get_or_load(&root, load()), cache.get_or_load(&root, load()));
        count.into_inner()
    }

    #[tokio::test]
    async fn only_what_may_change_or_was_not_found_goes_stale() {
        let cases = [(parsed(1, false), 0), (parsed(1, true), 1), (Loaded::default(), 1)];
        for (loaded, reloads) in cases {
            let clock = Clock::fake();
            let cache = Cache::new(1 << 20, clock.clone()).unwrap();
            assert_eq!(loads(&cache, 1, &loaded).await, 1);
            clock.advance(60);
            assert_eq!(loads(&cache, 1, &loaded).await, 0);
            clock.advance(1);
            assert_eq!(loads(&cache, 1, &loaded).await, reloads);
        }
    }

    #[tokio::test]
    async fn entries_are_bounded_by_number_and_by_weight() {
        for (weight, most) in [(0, MAX_ENTRIES), (1 << 20, LARGEST_KEPT), (u64::MAX, 1)] {
            let cache = Cache::new(1 << 20, Clock::fake()).unwrap();
            let loaded = parsed(weight, false);
            for number in 0..2 * MAX_ENTRIES {
                loads(&cache, number, &loaded).await;
            }
            assert_eq!(cache.entries.len() as u64, most, "of weight {weight}");
        }
    }

    #[tokio::test]
    async fn a_heavy_manifest_wins_a_place_in_a_cache_full_of_light_ones() {
        let cache = Cache::new(1 << 20, Clock::fake()).unwrap();
        for number in 1..=MAX_ENTRIES {
            loads(&cache, number, &parsed(1, false)).await;
        }
        let heavy = parsed(u64::MAX, false);
        for _ in 0..2 {
            let load = async { Ok::<_, Infallible>(heavy.clone()) };
            let Ok(_) = cache.get_or_load(&link(0), load).await;
        }
        assert_eq!(loads(&cache, 0, &heavy).await, 0);
    }
}
