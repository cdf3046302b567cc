//! Shards that no known root reaches, and the roots that their links suggest.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use waymark_block::Link;
use waymark_dag::{can_link, links_of};

use crate::{Result, pile::Pile};

/// Shards that link to each other.
pub(super) struct Group {
    pub(super) shards: Vec<usize>,
    /// Their one block that nothing links. A set that lacks its last shard mostly has many, and so none.
    pub(super) top: Option<Link>,
}

pub(super) fn groups(pile: &Pile, loose: &BTreeSet<usize>) -> Result<Vec<Group>> {
    let mut neighbours: BTreeMap<usize, BTreeSet<usize>> = BTreeMap::new();
    let mut linked = HashSet::new();
    let mut reader = pile.reader();
    for &shard in loose {
        neighbours.entry(shard).or_default();
        for (node, entry) in pile.blocks_of(shard).filter(|(_, entry)| can_link(entry.link.codec)) {
            let block = reader.read(pile.copies(node)[0])?;
            for child in links_of(entry.link.codec, block.bytes()).unwrap_or_default() {
                let Some(child) = pile.find(&child.digest) else { continue };
                linked.insert(child);
                // A block that several shards have, such as an empty file, does not tie them together.
                if let [first, .., last] | [first @ last] = pile.copies(child)
                    && first.car == last.car
                    && loose.contains(&first.car)
                {
                    neighbours.entry(shard).or_default().insert(first.car);
                    neighbours.entry(first.car).or_default().insert(shard);
                }
            }
        }
    }

    let mut groups = Vec::new();
    while let Some((first, near)) = neighbours.pop_first() {
        let mut shards = vec![first];
        let mut unvisited = Vec::from_iter(near);
        while let Some(shard) = unvisited.pop() {
            if let Some(near) = neighbours.remove(&shard) {
                shards.push(shard);
                unvisited.extend(near);
            }
        }
        let blocks = shards.iter().flat_map(|shard| pile.blocks_of(*shard));
        let tops = Vec::from_iter(blocks.filter(|(block, _)| !linked.contains(block)).take(2));
        let top = if let [(_, top)] = tops[..] { Some(top.link.clone()) } else { None };
        groups.push(Group { shards, top });
    }
    Ok(groups)
}
