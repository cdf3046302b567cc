//! Puts every question to a catalog and to the model, and requires the same answers.

use std::fmt::Debug;

use waymark_block::{Cid, Digest};
use waymark_manifest::entity::Pi;
use waymark_ucan::Did;

use super::{
    catalog::Model,
    world::{INDEXERS, PIECES, World},
};
use crate::{fixtures::*, tally::Witnessed, tidy::Tidy, *};

/// What of an index's record is compared.
type Shown = fn(IndexRecord) -> IndexRecord;

/// More than any list here holds.
const ALL: usize = 1000;

pub(super) struct Comparison<'a> {
    pub(super) catalog: &'a dyn Catalog,
    pub(super) model: &'a Model,
    pub(super) world: &'a World,
    /// The last task that may have run.
    pub(super) now: u64,
    /// Says how to get here again.
    pub(super) context: &'a str,
}

/// `$shown` takes out of an answer what the catalogs are free to differ in.
macro_rules! same {
    ($both:ident . $read:ident ($($argument:expr),*)) => {
        same!($both.$read($($argument),*), |answer| answer)
    };
    ($both:ident . $read:ident ($($argument:expr),*), $shown:expr) => {{
        let found = $both.catalog.$read($($argument),*).await.map($shown).unwrap();
        let expected = $both.model.$read($($argument),*).await.map($shown).unwrap();
        assert_eq!(
            format!("{found:?}"),
            format!("{expected:?}"),
            "{}{:?} differs from the model's, {}",
            stringify!($read),
            ($(&$argument,)*),
            $both.context,
        );
    }};
}

impl Comparison<'_> {
    pub(super) async fn every_read(&self) {
        self.chain().await;
        self.the_rest(|index| index).await;
    }

    /// Leaves out where on the chain anything is.
    pub(super) async fn every_read_off_the_chain(&self) {
        self.the_rest(off_the_chain).await;
    }

    async fn the_rest(&self, shown: Shown) {
        self.tasks().await;
        self.blobs().await;
        self.spaces(shown).await;
        self.indexes(shown).await;
        self.health(shown).await;
        self.entities().await;
        self.findings().await;
    }

    async fn chain(&self) {
        same!(self.check_ready());
        same!(self.has_content());
        same!(self.head());
        let chain = self.model.state().chain.clone();
        // The newest few, and an older one in its turn.
        let older = chain.get(self.now as usize % chain.len().max(1));
        for (head, _) in chain.iter().rev().take(8).chain(older) {
            same!(self.sequence(head.cid));
            same!(self.chain_block(head.cid));
        }
        for page in pages(chain.len() as u64 / 2) {
            same!(self.timeline(page.clone()));
            same!(self.advertised(page.clone()));
            same!(self.withdrawals(page.clone()));
        }
        same!(self.ration());
        same!(self.waiting(ALL));
        same!(self.is_compacting());
        let indexes = self.model.state().indexes.clone();
        for index in indexes {
            same!(self.withdrawal_of(&index.record));
        }
    }

    async fn tasks(&self) {
        let older = (0..self.now).filter(|task| task % 16 == self.now % 16);
        for task in older.chain(self.now.saturating_sub(8)..=self.now) {
            same!(self.receipt(*block(task).cid()));
            same!(self.replay(&digest(task)));
        }
        for number in 0..3 {
            same!(self.allocation(*block(number).cid()));
            same!(self.signed_claim(*block(number).cid()));
        }
        same!(self.decrees(), sorted);
        same!(self.rulings(0));
        same!(self.rulings(2));
        same!(self.revocations(&self.world.tokens[..2]), sorted);
        same!(self.revocations(&self.world.tokens[2..]), sorted);
    }

    async fn blobs(&self) {
        same!(self.garbage(ALL), sorted);
        same!(self.garbage(1), |some| some.len());
        same!(self.backlog(None::<Digest>, ALL));
        same!(self.backlog_size());
        same!(self.next_blob(None::<Digest>));
        for (blob, _) in &self.world.blobs {
            same!(self.backlog(Some(blob.clone()), 2));
            same!(self.is_garbage(blob));
            same!(self.next_blob(Some(blob.clone())));
            same!(self.blob_size(blob));
            same!(self.epoch(blob));
            same!(self.piece(blob));
            same!(self.holders(blob, ALL), sorted);
            same!(self.remote_blobs(blob, ALL), sorted);
        }
        let shared = &self.world.contents[0].blobs[0].0;
        same!(self.holders(shared, 1), |some| some.len());
        same!(self.remote_blobs(shared, 1), |some| some.len());
    }

    async fn spaces(&self, shown: Shown) {
        let world = self.world;
        let blobs: Vec<Digest> = world.blobs.iter().rev().map(|(blob, _)| blob.clone()).collect();
        for space in &world.spaces {
            same!(self.usage(space));
            same!(self.footprint(space));
            same!(self.is_allowed(space));
            same!(self.holdings_among(space, blobs.clone()));
            for blob in &blobs {
                same!(self.holding(space, blob));
                same!(self.is_only_kept(space, blob));
                same!(self.claimed_sources(space, blob));
                same!(self.remote_blob(space, blob));
            }
            for page in pages(blobs[blobs.len() / 2].clone()) {
                same!(self.holdings(space, page.clone()));
            }
            for page in pages(world.roots[0]) {
                same!(self.uploads(space, page.clone()));
            }
            for &root in &world.roots {
                same!(self.upload(space, root));
                for page in pages::<Cid>(blobs[0].to_cid(0x0181).unwrap()) {
                    same!(self.upload_shards(space, root, page.clone()));
                }
            }
            let mut inquiry = Inquiry::new(space.clone(), digest(self.now), world.tokens.clone());
            for index in [None, Some(&world.contents[self.now as usize % 6].index)] {
                inquiry.index = index.cloned();
                same!(self.brief(inquiry.clone()), |mut briefing| {
                    briefing.revocations = sorted(briefing.revocations);
                    briefing.index = briefing.index.map(shown);
                    briefing
                });
            }
        }
    }

    async fn indexes(&self, shown: Shown) {
        let world = self.world;
        let records = |found: Vec<IndexRecord>| Vec::from_iter(found.into_iter().map(shown));
        let places = |found: Vec<Placement>| {
            Vec::from_iter(found.into_iter().map(|at| (shown(at.index), at.location)))
        };
        for content in world.all_contents() {
            same!(self.indexes_of(&content.index, 0), records);
            same!(self.shards(&content.index, ALL));
            for space in &world.spaces {
                same!(self.index(space, &content.index), |index| index.map(shown));
            }
        }
        for content in &world.contents {
            same!(self.shards(&content.index, 1));
            // A large index has its slices put back ahead of a commit that may then be refused.
            let is_large = content.blobs[0].1 > 8 * rules::MAX_INLINE_SLICES as u64;
            if !is_large || !self.model.holds(&content.index).await.unwrap().is_empty() {
                same!(self.places(&content.index, world.blocks()));
            }
            same!(self.holds(&content.index), sorted);
            for chunk in &content.chunks {
                same!(self.chain_block(*chunk));
            }
        }
        for space in &world.spaces {
            same!(self.oldest_places(space, Vec::from_iter(world.blocks())));
        }
        for block in &world.blocks() {
            same!(self.indexes_of(block, 2), records);
            same!(self.locate(block, None::<&Did>, ALL), places);
            same!(self.locate(block, None::<&Did>, 1), places);
            for space in &world.spaces {
                same!(self.locate(block, Some(space), 2), places);
            }
        }
    }

    async fn health(&self, shown: Shown) {
        let world = self.world;
        let records = |found: Vec<IndexRecord>| Vec::from_iter(found.into_iter().map(shown));
        let blobs: Vec<Digest> = world.blobs.iter().map(|(blob, _)| blob.clone()).collect();
        let blob = &blobs[self.now as usize % blobs.len()];
        same!(self.ailments_among(blobs.clone()));
        same!(self.remote_shards(None::<Digest>, ALL));
        same!(self.remote_shards(Some(blob.clone()), 2));
        for page in pages(blob.clone()) {
            same!(self.ailments(page.clone()));
            same!(self.suspended(page.clone()), records);
        }
        for space in &world.spaces {
            same!(self.dependents(space, blob), records);
        }
    }

    async fn entities(&self) {
        let world = self.world;
        same!(self.entity_count());
        same!(self.tips(None::<Pi>, 0, ALL));
        same!(self.tips(Some(world.pis[0].clone()), 0, 1));
        same!(self.tips(Some(world.pis[0].clone()), 1, ALL));
        for pi in &world.pis {
            same!(self.standing(pi));
            for page in pages(2) {
                same!(self.versions(pi, page.clone()));
            }
        }
        for (content, _) in &world.versions {
            same!(self.version(content.root));
        }
    }

    /// What the background work has noted.
    async fn findings(&self) {
        same!(self.surveyed());
        for name in INDEXERS {
            same!(self.indexer(name));
            same!(self.memo(name));
            same!(self.progress(name, 0));
            same!(self.progress(name, 1));
        }
        for piece in PIECES {
            same!(self.datasets_of(piece, ALL));
            same!(self.datasets_of(piece, 2));
            same!(self.piece_blobs(piece, ALL), sorted);
        }
        for space in self.world.spaces.iter().map(Some).chain([None]) {
            let found = manifests(self.catalog, space).await;
            assert_eq!(found, manifests(self.model, space).await, "{}", self.context);
        }
    }
}

/// Keeps only whether it is live, and why it is suspended.
pub(super) fn off_the_chain(mut index: IndexRecord) -> IndexRecord {
    let removal = index.removal.and(Some(Cid::default()));
    let suspension =
        index.suspension.take().map(|why| Suspension { withdrawal: Cid::default(), ..why });
    index.start_afresh();
    IndexRecord { removal, suspension, advertised: 0, waiting_claim: None, ..index }
}

/// All of them, page by page. A cursor means something only to the catalog that gave it.
async fn manifests(catalog: &dyn Catalog, space: Option<&Did>) -> Vec<Vec<ManifestRecord>> {
    let mut all = Vec::new();
    let mut after = 0;
    while let page @ [.., (last, _)] = &catalog.manifests(space, after, 2).await.unwrap()[..] {
        after = *last;
        all.extend(page.iter().map(|(_, manifests)| manifests.clone()));
    }
    all
}

/// The whole list, and a short page each way from `cursor`.
fn pages<K: Clone>(cursor: K) -> [Page<K>; 3] {
    let onwards = Page { cursor: Some(cursor), ..Page::first(2) };
    [Page::first(ALL), onwards.clone(), Page { backwards: true, ..onwards }]
}

fn sorted<T: Debug>(mut items: Vec<T>) -> Vec<T> {
    items.sort_by_cached_key(|item| format!("{item:?}"));
    items
}
