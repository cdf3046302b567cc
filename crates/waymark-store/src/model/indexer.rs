//! What an IPNI indexer would make of a catalog's chain, and what must be true of that.

use std::collections::{BTreeMap, BTreeSet};

use waymark_block::{Cid, Digest};
use waymark_ipni::{Advertisement, EntryChunk};

use super::state::State;
use crate::{Catalog, PackRecord, Page, rules::Context};

#[derive(Default)]
pub(super) struct Indexer {
    read: BTreeSet<Cid>,
    /// Every multihash that a context has ever had, since using it again would revive them all.
    entries: BTreeMap<Vec<u8>, BTreeSet<Digest>>,
    in_force: BTreeSet<Vec<u8>>,
}

impl Indexer {
    /// Reads back from the head to what it has read, and applies that from the oldest on.
    /// No multihash of `kept` may be missing in between.
    pub(super) async fn sync(&mut self, catalog: &dyn Catalog, kept: &BTreeSet<Digest>) {
        let mut unread = Vec::new();
        let mut next = catalog.head().await.unwrap().map(|head| head.cid);
        while let Some(cid) = next.filter(|cid| self.read.insert(*cid)) {
            let block = catalog.chain_block(cid).await.unwrap().unwrap();
            unread.push(Advertisement::verify(&block).unwrap());
            next = unread[unread.len() - 1].previous();
        }
        let kept = &self.found() & kept;
        for advertisement in unread.iter().rev() {
            self.apply(catalog, advertisement).await;
            assert!(kept.is_subset(&self.found()), "a survivor was off the chain");
        }
    }

    async fn apply(&mut self, catalog: &dyn Catalog, advertisement: &Advertisement) {
        let context = advertisement.context().to_vec();
        if advertisement.is_removal() {
            self.in_force.remove(&context);
        } else if advertisement.has_entries() {
            let is_pack = PackRecord::place_in(&context).is_some();
            assert!(!is_pack || !self.entries.contains_key(&context), "a context was used again");
            let mut next = Some(advertisement.entries());
            while let Some(cid) = next {
                let chunk = EntryChunk::decode(&catalog.chain_block(cid).await.unwrap().unwrap());
                let EntryChunk { entries, next: rest } = chunk.unwrap();
                self.entries.entry(context.clone()).or_default().extend(entries);
                next = rest;
            }
            self.in_force.insert(context);
        }
    }

    /// The multihashes for which it names our gateway.
    pub(super) fn found(&self) -> BTreeSet<Digest> {
        let contexts = self.in_force.iter().filter(|context| !is_claim(context));
        contexts.flat_map(|context| &self.entries[context]).cloned().collect()
    }

    /// Every advertisement that it has read, with its place.
    pub(super) async fn places(&self, catalog: &dyn Catalog) -> Vec<(Cid, u64)> {
        let mut places = Vec::new();
        for &cid in &self.read {
            places.push((cid, catalog.sequence(cid).await.unwrap().unwrap()));
        }
        places
    }

    pub(super) fn claims(&self) -> usize {
        self.in_force.iter().filter(|context| is_claim(context)).count()
    }

    /// Requires that each live index is waiting, or is in force under the context that its record
    /// names.
    pub(super) async fn has_all_of(&self, catalog: &dyn Catalog, state: &State) {
        let waiting = catalog.waiting(usize::MAX).await.unwrap();
        let timeline = catalog.timeline(Page::first(1000)).await.unwrap();
        assert_eq!(catalog.ration().await.unwrap().waiting, waiting.len() as u64);
        let mut listed = Vec::from_iter(waiting.iter().chain(&timeline).map(|index| &index.digest));
        let live = state.indexes.iter().filter(|index| index.is_advertised());
        let mut live = Vec::from_iter(live.map(|index| &index.record.digest));
        listed.sort();
        live.sort();
        assert_eq!(listed, live, "an index is neither advertised nor waiting");
        for index in &timeline {
            let context = index.context();
            assert!(self.in_force.contains(&context), "{} is off the chain", index.digest);
            let blocks = &state.indexes[state.position(&index.digest).unwrap()].places;
            assert!(blocks.keys().all(|block| self.entries[&context].contains(block)));
        }
    }
}

fn is_claim(context: &[u8]) -> bool {
    matches!(Context::of(context), Context::Claim(_))
}
