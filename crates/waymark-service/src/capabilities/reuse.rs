//! What a space has already published, so that a new version need not send it again.
//!
//! The answers are advice. An index that rests on them is proven like any other.

use std::collections::{BTreeMap, HashMap};

use ipld_core::{ipld, ipld::Ipld};
use waymark_block::{Cid, Digest, codec};
use waymark_dag::Location;
use waymark_store::{Catalog, IndexRecord};
use waymark_ucan::{Authorized, Did};

use super::Outcome;
use crate::{
    Failure, Fault,
    arguments::{invalid, optional, required},
    bar::Bar,
    health::{Extent, Health},
};

/// Bounds the reads of one call.
const MAX_BLOCKS: usize = 1000;
/// So many of a block's places are looked at when its oldest will not do.
const MAX_PLACES: usize = 64;
/// Bounds the indexes that are looked at for one list.
const MAX_INDEXES: usize = 1000;
/// Bounds those of one root, whose every shard is then looked at.
const MAX_INDEXES_OF_ROOT: usize = 16;

/// `space/block/find`.
pub(super) async fn find_blocks(
    catalog: &dyn Catalog,
    bar: &Bar,
    health: &Health,
    call: &Authorized,
) -> Result<Outcome, Failure> {
    let mut blocks: Vec<Digest> = required(call, "digests")?;
    if blocks.len() > MAX_BLOCKS {
        return Err(invalid("digests", &format!("at most {MAX_BLOCKS} multihashes")).into());
    }
    blocks.sort();
    blocks.dedup();
    blocks.retain(|block| block.inline_content().is_none() && bar.check(block).is_ok());

    let space = call.subject();
    let mut shards = Shards { catalog, bar, health, space, known: HashMap::new() };
    let mut found: BTreeMap<(Digest, u64), Vec<Ipld>> = BTreeMap::new();
    for (block, oldest) in catalog.oldest_places(space, blocks).await? {
        if let Some((place, size)) = shards.sound_place(&block, oldest).await? {
            let slice = ipld!([Ipld::from(block.as_bytes()), place.offset, place.length]);
            found.entry((place.blob, size)).or_default().push(slice);
        }
    }
    let describe = |((shard, size), slices): ((Digest, u64), Vec<Ipld>)| {
        ipld!({
            "digest": Ipld::from(shard.as_bytes()),
            "size": size,
            "slices": slices,
        })
    };
    Ok(Outcome::Read(ipld!({"shards": Vec::from_iter(found.into_iter().map(describe))})))
}

/// `space/index/find`.
pub(super) async fn find_indexes(
    catalog: &dyn Catalog,
    bar: &Bar,
    health: &Health,
    call: &Authorized,
) -> Result<Outcome, Failure> {
    let space = call.subject();
    let mut results = Vec::new();
    match (optional::<Cid>(call, "root")?, optional::<Digest>(call, "blob")?) {
        (Some(root), None) => {
            let mut shards = Shards { catalog, bar, health, space, known: HashMap::new() };
            for index in indexes_of_root(catalog, space, &Digest::of(&root)).await? {
                let state = shards.worst_of(&index.digest).await?.name();
                results
                    .push(ipld!({"index": link(&index)?, "root": index.content, "state": state}));
            }
        }
        (None, Some(blob)) => {
            for index in catalog.dependents(space, &blob).await?.iter().take(MAX_INDEXES) {
                results.push(ipld!({"index": link(index)?, "root": index.content}));
            }
        }
        _ => return Err(invalid("root", "given, or else `blob`, and not both").into()),
    }
    Ok(Outcome::Read(ipld!({"indexes": results})))
}

/// They are found through the root's block, so that other spaces' indexes cannot crowd them out.
async fn indexes_of_root(
    catalog: &dyn Catalog,
    space: &Did,
    root: &Digest,
) -> Result<Vec<IndexRecord>, Fault> {
    let mut indexes = Vec::new();
    for place in catalog.locate(root, Some(space), MAX_INDEXES).await? {
        if Digest::of(&place.index.content) == *root && indexes.len() < MAX_INDEXES_OF_ROOT {
            // One that the space has removed, and that only lends its blocks, is left out.
            indexes.extend(catalog.index(space, &place.index.digest).await?);
        }
    }
    Ok(indexes)
}

fn link(index: &IndexRecord) -> Result<Cid, Fault> {
    index.digest.to_cid(codec::CAR).map_err(Fault::new)
}

/// Whether a new index may rest on a shard. The worst come last.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum State {
    /// It is held here, with this size.
    Sound(u64),
    Elsewhere,
    Damaged,
    Barred,
}

impl State {
    fn name(self) -> &'static str {
        match self {
            Self::Sound(_) => "sound",
            Self::Elsewhere => "elsewhere",
            Self::Damaged => "damaged",
            Self::Barred => "barred",
        }
    }
}

/// Judges each of a space's shards once.
struct Shards<'a> {
    catalog: &'a dyn Catalog,
    bar: &'a Bar,
    health: &'a Health,
    space: &'a Did,
    known: HashMap<Digest, State>,
}

impl Shards<'_> {
    /// A place of `block` in a sound shard, with that shard's size.
    async fn sound_place(
        &mut self,
        block: &Digest,
        oldest: Location,
    ) -> Result<Option<(Location, u64)>, Fault> {
        if let State::Sound(size) = self.state(&oldest.blob).await? {
            return Ok(Some((oldest, size)));
        }
        for place in self.catalog.locate(block, Some(self.space), MAX_PLACES).await? {
            if let State::Sound(size) = self.state(&place.location.blob).await? {
                return Ok(Some((place.location, size)));
            }
        }
        Ok(None)
    }

    async fn worst_of(&mut self, index: &Digest) -> Result<State, Fault> {
        let mut worst = self.state(index).await?;
        for shard in self.catalog.shards(index, i32::MAX as usize).await? {
            worst = worst.max(self.state(&shard).await?);
        }
        Ok(worst)
    }

    async fn state(&mut self, shard: &Digest) -> Result<State, Fault> {
        if let Some(&state) = self.known.get(shard) {
            return Ok(state);
        }
        let state = self.examine(shard).await?;
        self.known.insert(shard.clone(), state);
        Ok(state)
    }

    async fn examine(&self, shard: &Digest) -> Result<State, Fault> {
        match self.bar.check_blob(shard).await.map_err(Failure::from) {
            Ok(()) => {}
            Err(Failure::Refused(_)) => return Ok(State::Barred),
            Err(Failure::Fault(fault)) => return Err(fault),
        }
        Ok(match self.catalog.holding(self.space, shard).await? {
            None => State::Elsewhere,
            Some(_) if self.health.is_damaged(shard, Extent::Size).await? => State::Damaged,
            Some(held) => State::Sound(held.size),
        })
    }
}
