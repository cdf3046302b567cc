//! The same random writes under a ration, with packs, repacks and compactions among them.
//!
//! The model knows nothing of packs, so what it says of the chain is left out of the comparison.
//! The chain is judged instead by what indexers would make of it.

use std::collections::BTreeSet;

use fastrand::Rng;
use waymark_block::Digest;

use super::{
    catalog::Model,
    indexer::Indexer,
    reads::Comparison,
    restore,
    state::State,
    world::{INDEXERS, World},
    writes::Draw,
};
use crate::{
    Catalog, Change, IndexRecord, Page, fixtures::*, packs::RETENTION_SECONDS, tend_chain,
};

const WRITES: i64 = 250;
/// Each write takes a second, so the burst is soon spent and then most indexes wait.
const RATE: f64 = 0.15;
const REPACK_AFTER: i64 = 20;

pub(super) async fn keeps_indexers_right(catalog: &impl Inspected, spare: &dyn Catalog, seed: u64) {
    let mut random = Rng::with_seed(seed);
    let world = World::new(&mut random);
    let model = Model::new(catalog.is_shared());
    let signer = publisher(1, INDEXERS[0]);
    for each in [catalog as &dyn Catalog, &model] {
        each.adopt(signer.clone(), 0).await.unwrap();
    }
    catalog.note(vec![Change::Ration(Some(RATE))]).await.unwrap();
    let mut follower = Indexer::default();
    // This one often turns to a new chain without having read the end of the old.
    let mut laggard = Indexer::default();
    let mut packs = BTreeSet::new();
    for now in 0..WRITES {
        let state = model.state().clone();
        let waited = catalog.waiting(usize::MAX).await.unwrap();
        let seeded = random.fork();
        let draw = || {
            Draw { world: &world, state: &state, random: seeded.clone(), now, is_rationed: true }
                .step()
        };
        let context = format!("with TEST_SEED={seed}, at write {now}: {}", draw().describe());
        assert_eq!(draw().run(catalog).await, draw().run(&model).await, "{context}");
        if now % 60 == 59 || now == WRITES - 1 {
            catalog.note(vec![Change::Compact { publisher: signer.clone(), now }]).await.unwrap();
        }
        if random.u8(..3) == 0 {
            tend_chain(catalog, &signer, now, REPACK_AFTER).await.unwrap();
        }
        let mut unforeseen = catalog.take_unforeseen();
        unforeseen.retain(|query| !query.contains("FROM receipts"));
        assert!(unforeseen.is_empty(), "{unforeseen:?} took more round trips, {context}");

        let after = model.state().clone();
        follower.sync(catalog, &advertised_survivors(catalog, &state, &waited).await).await;
        follower.has_all_of(catalog, &after).await;
        if now % 60 == 40 {
            laggard.sync(catalog, &BTreeSet::new()).await;
        }
        let timeline = catalog.timeline(Page::first(1000)).await.unwrap();
        packs.extend(timeline.iter().filter(|index| index.is_packed()).map(IndexRecord::context));
        if now % 10 == 9 {
            require_whole_pages(catalog, timeline).await;
            Comparison {
                catalog,
                model: &model,
                world: &world,
                now: now as u64,
                context: &context,
            }
            .every_read_off_the_chain()
            .await;
        }
    }
    assert!(packs.len() >= 5, "with TEST_SEED={seed}, too few packs were sealed to show anything");

    // In the middle of a compaction.
    restore(catalog, spare).await;
    let state = model.state().clone();
    for each in [catalog as &dyn Catalog, spare] {
        settle(each, WRITES + 1000).await;
        let mut newcomer = Indexer::default();
        newcomer.sync(each, &BTreeSet::new()).await;
        newcomer.has_all_of(each, &state).await;
        assert_eq!(newcomer.found(), live_blocks(&state), "with TEST_SEED={seed}");
    }
    for indexer in [&mut follower, &mut laggard] {
        indexer.sync(catalog, &BTreeSet::new()).await;
        assert_eq!(indexer.found(), live_blocks(&state), "with TEST_SEED={seed}");
    }
    let claimed = state.indexes.iter().filter(|index| index.is_advertised());
    assert_eq!(follower.claims(), claimed.filter(|index| index.record.claim.is_some()).count());

    // A month later the old chains go, and the present one is still whole.
    let places = follower.places(catalog).await;
    settle(catalog, 2 * RETENTION_SECONDS).await;
    let start = catalog.head().await.unwrap().unwrap().start;
    for (cid, place) in places {
        assert_eq!(catalog.chain_block(cid).await.unwrap().is_some(), place > start);
    }
    let mut newcomer = Indexer::default();
    newcomer.sync(catalog, &BTreeSet::new()).await;
    assert_eq!(newcomer.found(), live_blocks(&state));
}

/// Does all the background work, giving the ration as much time as it needs.
async fn settle(catalog: &dyn Catalog, from: i64) {
    let signer = publisher(1, INDEXERS[0]);
    for turn in 0..1000 {
        if !tend_chain(catalog, &signer, from + 20 * turn, REPACK_AFTER).await.unwrap() {
            assert!(!catalog.is_compacting().await.unwrap());
            assert_eq!(catalog.waiting(1).await.unwrap(), []);
            return;
        }
    }
    panic!("the background work never ends");
}

fn live_blocks(state: &State) -> BTreeSet<Digest> {
    let live = state.indexes.iter().filter(|index| index.is_advertised());
    live.flat_map(|index| index.places.keys().cloned()).collect()
}

/// The blocks of the indexes that were live before a step, and are on the chain after it. One that
/// was still waiting before has no claim on a context that another index is leaving.
async fn advertised_survivors(
    catalog: &dyn Catalog,
    before: &State,
    waited: &[IndexRecord],
) -> BTreeSet<Digest> {
    let mut blocks = BTreeSet::new();
    for index in catalog.timeline(Page::first(1000)).await.unwrap() {
        if let Some(at) = before.position(&index.digest)
            && before.indexes[at].is_advertised()
            && waited.iter().all(|waited| waited.digest != index.digest)
        {
            blocks.extend(before.indexes[at].places.keys().cloned());
        }
    }
    blocks
}

/// Short pages must give the whole timeline, each way, and one index for each advertisement.
async fn require_whole_pages(catalog: &dyn Catalog, mut timeline: Vec<IndexRecord>) {
    for backwards in [false, true] {
        let mut paged = Vec::new();
        let mut page = Page { backwards, ..Page::first(2) };
        while let found @ [.., last] = &catalog.timeline(page.clone()).await.unwrap()[..] {
            page.cursor = Some(last.sequence);
            paged.extend_from_slice(found);
        }
        assert_eq!(paged, timeline);
        paged.dedup_by_key(|index| index.sequence);
        let whole = Page { backwards, ..Page::first(1000) };
        assert_eq!(catalog.advertised(whole).await.unwrap(), paged);
        timeline.sort_by_key(|index| std::cmp::Reverse(index.sequence));
    }
}
