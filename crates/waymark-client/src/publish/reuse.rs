//! The blocks that a space has already, and the shards in which a new index lists them.

use std::{collections::HashMap, mem};

use ipld_core::ipld::Ipld;
use serde::Deserialize;
use waymark_block::{Block, Digest};
use waymark_dag::{IndexBuilder, Slice};

use crate::{Agent, Client, Result};

/// The most blocks that the service takes in one question.
pub(super) const MAX_ASKED: usize = 1000;
/// Room for a header with one root of any size.
pub(super) const HEADER_ROOM: u64 = 128;
/// About what a CAR has before each block.
const PREFIX_BYTES: u64 = 40;
/// More than this of one shard is always reused.
const MAX_SLIGHT_BYTES: u64 = 1 << 20;
/// Bounds the memory of blocks that may yet be sent.
const MAX_HELD_BYTES: u64 = 16 << 20;

/// Where a space has a block.
#[derive(Clone)]
pub(super) struct Place {
    pub(super) shard: Digest,
    pub(super) shard_size: u64,
    pub(super) slice: Slice,
}

/// What one index takes from shards that are stored already.
#[derive(Default)]
pub(super) struct Reused {
    /// In the order in which the content reaches them.
    shares: Vec<Share>,
    positions: HashMap<Digest, usize>,
    held_bytes: u64,
}

struct Share {
    shard: Digest,
    usage: Usage,
    slices: Vec<Slice>,
    /// The blocks themselves, while they are so few that they may be sent after all.
    held: Option<Vec<Block>>,
}

/// How much of a shard some of its blocks take.
#[derive(Clone, Copy)]
pub(super) struct Usage {
    used: u64,
    size: u64,
}

impl Usage {
    pub(super) fn none_of(size: u64) -> Self {
        Self { used: 0, size }
    }

    pub(super) fn add(&mut self, slice: &Slice) {
        self.used = self.used.saturating_add(slice.length).saturating_add(PREFIX_BYTES);
    }

    /// Whether a CAR of just those blocks would have less than half of its size.
    pub(super) fn is_sparse(self) -> bool {
        self.used.saturating_add(HEADER_ROOM) < self.size / 2
    }

    fn is_whole(self) -> bool {
        self.used.saturating_add(HEADER_ROOM) >= self.size
    }
}

impl Reused {
    /// Notes a block. One that comes with its bytes may be [given up](Self::give_up_slight).
    pub(super) fn add(&mut self, Place { shard, shard_size, slice }: Place, block: Option<Block>) {
        let position = *self.positions.entry(shard.clone()).or_insert(self.shares.len());
        if position == self.shares.len() {
            let usage = Usage::none_of(shard_size);
            self.shares.push(Share { shard, usage, slices: Vec::new(), held: Some(Vec::new()) });
        }
        let share = &mut self.shares[position];
        share.usage.add(&slice);
        let has_room = share.usage.used <= MAX_SLIGHT_BYTES
            && self.held_bytes + slice.length <= MAX_HELD_BYTES;
        match (&mut share.held, block) {
            (Some(held), Some(block)) if has_room => {
                self.held_bytes += slice.length;
                held.push(block);
            }
            (held, _) => {
                let released = held.take().unwrap_or_default();
                self.held_bytes -= released.iter().map(|b| b.bytes().len() as u64).sum::<u64>();
            }
        }
        share.slices.push(slice);
    }

    /// Returns up to `budget` bytes of blocks that are better sent again. A shard stays whole for as
    /// long as any index rests on it, and an empty file or a licence is too little reason for that.
    pub(super) fn give_up_slight(&mut self, mut budget: u64) -> Vec<Block> {
        let mut shares = Vec::from_iter(&mut self.shares);
        shares.sort_by_key(|share| share.usage.used);
        let mut blocks = Vec::new();
        for share in shares {
            if let Some(held) = share.held.take()
                && share.usage.is_sparse()
                && share.usage.used <= budget
            {
                budget -= share.usage.used;
                blocks.extend(held);
                share.slices.clear();
            }
        }
        blocks
    }

    pub(super) fn shards(&self) -> impl Iterator<Item = &Digest> {
        self.in_use().map(|share| &share.shard)
    }

    pub(super) fn bytes(&self) -> u64 {
        self.in_use().flat_map(|share| &share.slices).map(|slice| slice.length).sum()
    }

    /// A shard that is used whole is listed whole, so that the same content gets the same index.
    pub(super) fn add_to(&self, index: &mut IndexBuilder) {
        for Share { shard, usage, slices, .. } in self.in_use() {
            let mut slices = slices.clone();
            if usage.is_whole() {
                slices.push(Slice { digest: shard.clone(), offset: 0, length: usage.size });
            }
            slices.sort();
            slices.dedup();
            index.add(shard.clone(), slices);
        }
    }

    fn in_use(&self) -> impl Iterator<Item = &Share> {
        self.shares.iter().filter(|share| !share.slices.is_empty())
    }
}

impl Client {
    /// Where the space has those of up to [`MAX_ASKED`] `blocks` that it has in sound shards.
    pub(super) async fn find_blocks(
        &self,
        agent: &Agent,
        blocks: &[Digest],
    ) -> Result<HashMap<Digest, Place>> {
        #[derive(Deserialize)]
        struct Found {
            shards: Vec<FoundShard>,
        }
        #[derive(Deserialize)]
        struct FoundShard {
            digest: Digest,
            size: u64,
            slices: Vec<(Digest, u64, u64)>,
        }
        let hashed = blocks.iter().filter(|block| block.inline_content().is_none());
        let digests = Vec::from_iter(hashed.map(|block| Ipld::from(block.as_bytes())));
        let mut places = HashMap::new();
        if digests.is_empty() {
            return Ok(places);
        }
        let question = agent.capability("space/block/find").with("digests", digests);
        for shard in self.ask::<Found>(agent, question).await?.shards {
            for (digest, offset, length) in shard.slices {
                let slice = Slice { digest: digest.clone(), offset, length };
                let place = Place { shard: shard.digest.clone(), shard_size: shard.size, slice };
                places.insert(digest, place);
            }
        }
        Ok(places)
    }

    /// Asks again where the blocks of `reused` are. Returns those that the space no longer has.
    pub(super) async fn find_again(
        &self,
        agent: &Agent,
        reused: &mut Reused,
    ) -> Result<Vec<Digest>> {
        let slices = mem::take(reused).shares.into_iter().flat_map(|share| share.slices);
        let blocks = Vec::from_iter(slices.map(|slice| slice.digest));
        let mut lost = Vec::new();
        for batch in blocks.chunks(MAX_ASKED) {
            let places = self.find_blocks(agent, batch).await?;
            for block in batch {
                match places.get(block) {
                    Some(place) => reused.add(place.clone(), None),
                    None => lost.push(block.clone()),
                }
            }
        }
        Ok(lost)
    }
}
