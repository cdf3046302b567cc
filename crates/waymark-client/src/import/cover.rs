//! Chooses an upload's shards, where other uploads have some of the same blocks.
//!
//! A client writes each block of an upload once, so the upload's own shards do not overlap. A shard
//! that alone has some block must be one of them. Those that overlap it are then probably not, and
//! dropping them leaves the next shard alone with a block. So two versions of a folder come apart
//! even when their shards are cut at different places.

use std::collections::{BTreeSet, HashMap};

use crate::pile::{BlockId, Pile, Reach};

/// How well a shard fits an upload. The worst comes first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fit {
    /// It has other blocks too, or there are signs that it is another's.
    Foreign,
    /// It has nothing else.
    Pure,
}

/// Returns shards that have all the blocks of `reach`. They include the `claimed` ones.
pub(super) fn choose(
    pile: &Pile,
    reach: &Reach,
    claimed: &BTreeSet<usize>,
    is_suspect: impl Fn(usize) -> bool,
    takes_every_fit: bool,
) -> BTreeSet<usize> {
    let mut unclaimed = reach.blocks.clone();
    for (block, _) in claimed.iter().flat_map(|shard| pile.blocks_of(*shard)) {
        unclaimed.remove(&block);
    }
    if unclaimed.is_empty() && !takes_every_fit {
        return claimed.clone();
    }

    let mut choice = Choice::default();
    for &block in &reach.blocks {
        let holders = BTreeSet::from_iter(pile.copies(block).iter().map(|place| place.car));
        for &shard in &holders {
            choice.open.entry(shard).or_default().push(block);
        }
        choice.holders.insert(block, holders);
    }
    let mut fits = HashMap::new();
    for (&shard, blocks) in &choice.open {
        let is_pure = !is_suspect(shard) && pile.blocks_of(shard).nth(blocks.len()).is_none();
        // Of two that fit alike, the one with fewer blocks is dropped first.
        fits.insert(shard, (if is_pure { Fit::Pure } else { Fit::Foreign }, blocks.len(), shard));
    }

    choice.needed.extend(claimed);
    choice.needed.extend(choice.holders.values().filter(|holders| holders.len() == 1).flatten());
    let mut undecided = BTreeSet::from_iter(fits.values().copied());
    if takes_every_fit {
        choice.needed.extend(undecided.iter().filter(|fit| fit.0 == Fit::Pure).map(|fit| fit.2));
    }
    let mut doubtful = undecided.clone();
    doubtful.retain(|fit| fit.0 == Fit::Foreign);
    loop {
        if let Some(shard) = choice.needed.pop() {
            doubtful.extend(choice.take(shard).iter().map(|rival| fits[rival]));
        } else if let Some((.., shard)) = doubtful.pop_first().or_else(|| undecided.pop_first()) {
            choice.drop(shard);
        } else {
            return choice.taken;
        }
    }
}

#[derive(Default)]
struct Choice {
    /// The shards that are neither taken nor dropped, with their blocks of this upload.
    open: HashMap<usize, Vec<BlockId>>,
    /// For each block that no taken shard has, the open shards that have it.
    holders: HashMap<BlockId, BTreeSet<usize>>,
    /// Shards that must be taken before any other is dropped.
    needed: Vec<usize>,
    taken: BTreeSet<usize>,
}

impl Choice {
    /// Returns the shards that overlap it.
    fn take(&mut self, shard: usize) -> BTreeSet<usize> {
        self.taken.insert(shard);
        let blocks = self.open.remove(&shard).unwrap_or_default();
        blocks.iter().filter_map(|block| self.holders.remove(block)).flatten().collect()
    }

    fn drop(&mut self, shard: usize) {
        for block in self.open.remove(&shard).unwrap_or_default() {
            let Some(holders) = self.holders.get_mut(&block) else { continue };
            holders.remove(&shard);
            if holders.len() == 1 {
                self.needed.extend(holders.first());
            }
        }
    }
}
