//! Frees the shards of which a space uses little, by moving their live blocks into new ones.
//!
//! Each index that rests on such a shard gets a successor, which is proven before the old one goes.
//! So the content is served throughout, and a run that is cut short loses nothing.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use bytes::Bytes;
use tokio::runtime::Handle;
use waymark_block::{Block, Cid, Digest, Link, codec};
use waymark_dag::{IndexBuilder, Listing, Slice, car, unixfs::BlockSink};

use super::{
    PublishOptions, ShardWriter,
    attempt::new_among,
    pipeline::{SentShard, Wanted},
    reuse::{Place, Reused, Usage},
};
use crate::{
    Agent, Client, Error, Result, UploadState,
    reads::bounded,
    transport::{retried, succeeded},
};

/// Neighbours are fetched together, up to this many bytes.
const MAX_RUN_BYTES: u64 = 8 << 20;
/// Fetching so many dead bytes costs less than another request.
const MAX_GAP_BYTES: u64 = 64 << 10;
/// A CAR has no more than this before a block: its length and its CID.
const MAX_PREFIX_BYTES: u64 = 96;
/// That without the multihash: the length, the version and the codec.
const MAX_FRAMING_BYTES: u64 = 10;
/// A header with one root, without that root's multihash.
const HEADER_BYTES: u64 = 25;

/// What [`Client::repack`] did.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Repacked {
    /// How many shards had their live blocks moved.
    pub shards: usize,
    /// The content that has a new index.
    pub roots: BTreeSet<Cid>,
    /// The bytes of the new shards.
    pub written: u64,
    /// The bytes of the old shards and indexes, which the space no longer holds.
    pub freed: u64,
    /// How many shards would have been repacked, but are needed by an index that cannot be replaced.
    pub left: usize,
}

/// A shard that is used in part.
struct Sparse {
    size: u64,
    usage: Usage,
    live: BTreeSet<Slice>,
    indexes: BTreeSet<Cid>,
}

impl Client {
    /// Repacks every shard of which the space's uploads use less than half.
    pub async fn repack(&self, agent: &Agent) -> Result<Repacked> {
        self.repack_if(agent, |shard| shard.usage.is_sparse()).await
    }

    /// Repacks every shard that has any block of which the space's uploads make no use.
    pub async fn repack_all(&self, agent: &Agent) -> Result<Repacked> {
        self.repack_if(agent, Sparse::has_unused_block).await
    }

    async fn repack_if(&self, agent: &Agent, is_worth_it: fn(&Sparse) -> bool) -> Result<Repacked> {
        let (sparse, left) = self.sparse_shards(agent, is_worth_it).await?;
        if sparse.is_empty() {
            return Ok(Repacked { left, ..Repacked::default() });
        }
        let mut sent = Vec::new();
        let outcome = self.move_blocks(agent, sparse, &mut sent).await;
        Ok(Repacked { left, ..self.undo_if_refused(agent, &new_among(&sent), outcome).await? })
    }

    /// Those that can be freed, and how many cannot.
    async fn sparse_shards(
        &self,
        agent: &Agent,
        is_worth_it: fn(&Sparse) -> bool,
    ) -> Result<(BTreeMap<Digest, Sparse>, usize)> {
        let mut shards = BTreeMap::new();
        for (blob, size) in self.blobs(agent).await? {
            shards.insert(blob, Sparse::unused(size));
        }
        for upload in self.uploads_with_states(agent).await? {
            // Its successor could be refused, and would then stop every repack.
            if upload.state == Some(UploadState::Incomplete) {
                continue;
            }
            for found in self.find_indexes(agent, "root", upload.root.into()).await? {
                if !found.is_sound() {
                    continue;
                }
                for (blob, slices) in self.listing(found.index).await?.shards {
                    let Some(shard) = shards.get_mut(&blob) else { continue };
                    shard.add(found.index, slices);
                    if !is_worth_it(shard) {
                        shards.remove(&blob);
                    }
                }
            }
        }
        let mut sparse = BTreeMap::new();
        let mut left = 0;
        for (blob, shard) in shards {
            if shard.live.is_empty() {
                continue;
            }
            // Any other index, such as an entity's, would keep the shard, and nothing would be freed.
            let resting = self.find_indexes(agent, "blob", blob.as_bytes().into()).await?;
            if resting.iter().all(|found| shard.indexes.contains(&found.index)) {
                sparse.insert(blob, shard);
            } else {
                left += 1;
            }
        }
        Ok((sparse, left))
    }

    async fn move_blocks(
        &self,
        agent: &Agent,
        sparse: BTreeMap<Digest, Sparse>,
        sent: &mut Vec<SentShard>,
    ) -> Result<Repacked> {
        let old_shards = BTreeSet::from_iter(sparse.keys().cloned());
        let indexes: BTreeSet<Cid> =
            sparse.values().flat_map(|shard| &shard.indexes).copied().collect();
        let client = self.clone();
        let copy = move |shards: &mut ShardWriter| client.copy_live(sparse, shards);
        self.store(agent, &PublishOptions::default(), &mut Wanted::All, sent, copy).await?;

        let mut done = Repacked { shards: old_shards.len(), ..Repacked::default() };
        let mut places = HashMap::new();
        for SentShard { whole, slices, .. } in &*sent {
            done.written += whole.length;
            for slice in slices {
                let shard = whole.digest.clone();
                let place = Place { shard, shard_size: whole.length, slice: slice.clone() };
                places.insert(slice.digest.clone(), place);
            }
        }
        for index in indexes {
            let listing = self.listing(index).await?;
            let root = listing.content;
            let successor = with_new_places(listing, &old_shards, &places);
            let successor = self.prove(agent, root, successor, &[], 0, Vec::new()).await?.index;
            let removed = self.replace_index(agent, index, successor).await?;
            // The old index was gone. If that is because its content was removed, it must stay so.
            if removed.indexes.is_empty() && !self.lists_upload(agent, root).await? {
                self.remove(agent, root).await?;
                continue;
            }
            done.freed += removed.size;
            done.roots.insert(root);
        }
        Ok(done)
    }

    /// It blocks. Returns the last block's CID, for the header of the last shard.
    fn copy_live(&self, sparse: BTreeMap<Digest, Sparse>, sink: &mut ShardWriter) -> Result<Cid> {
        let mut last = Cid::default();
        for (shard, Sparse { live, .. }) in sparse {
            let mut live = Vec::from_iter(live);
            live.sort_by_key(|slice| slice.offset);
            for run in runs(&live) {
                let start = run[0].offset.saturating_sub(MAX_PREFIX_BYTES);
                let end = run.iter().map(end_of).max().unwrap_or(start);
                let bytes = Handle::current().block_on(self.read_range(&shard, start, end))?;
                for slice in run {
                    let block = block_at(&bytes, (slice.offset - start) as usize, slice)?;
                    last = *block.cid();
                    sink.put(block)?;
                }
            }
        }
        Ok(last)
    }

    async fn read_range(&self, blob: &Digest, start: u64, end: u64) -> Result<Bytes> {
        if start == end {
            return Ok(Bytes::new());
        }
        let url = self.url(&format!("/blob/{blob}"));
        let range = format!("bytes={start}-{}", end - 1);
        let attempt = || async {
            let answer = self.transport.prompt.get(&url).header("range", &range).send().await?;
            bounded(succeeded(answer).await?, (end - start) as usize).await
        };
        retried(attempt).await
    }
}

impl Sparse {
    fn unused(size: u64) -> Self {
        Self { size, usage: Usage::none_of(size), live: BTreeSet::new(), indexes: BTreeSet::new() }
    }

    /// Whether a gap between its live blocks is longer than a CAR's own framing.
    fn has_unused_block(&self) -> bool {
        let mut live = Vec::from_iter(&self.live);
        live.sort_by_key(|slice| slice.offset);
        let mut end = 0;
        for slice in live {
            let digest = slice.digest.as_bytes().len() as u64;
            let header = if end == 0 { HEADER_BYTES + digest } else { 0 };
            if slice.offset > end + header + digest + MAX_FRAMING_BYTES {
                return true;
            }
            end = end.max(end_of(slice));
        }
        end < self.size
    }

    fn add(&mut self, index: Cid, slices: Vec<Slice>) {
        self.indexes.insert(index);
        // An inline block is in its own CID, and needs no place.
        for slice in slices.into_iter().filter(|slice| slice.digest.inline_content().is_none()) {
            if !self.live.contains(&slice) {
                self.usage.add(&slice);
                self.live.insert(Slice { digest: slice.digest.detached(), ..slice });
            }
        }
    }
}

fn with_new_places(
    listing: Listing,
    old_shards: &BTreeSet<Digest>,
    places: &HashMap<Digest, Place>,
) -> IndexBuilder {
    let mut index = IndexBuilder::default();
    let mut moved = Reused::default();
    for (shard, slices) in listing.shards {
        if !old_shards.contains(&shard) {
            index.add(shard, slices);
            continue;
        }
        for place in slices.iter().filter_map(|slice| places.get(&slice.digest)) {
            moved.add(place.clone(), None);
        }
    }
    moved.add_to(&mut index);
    index
}

/// Groups slices that are in the order of their offsets. No group is empty.
fn runs(slices: &[Slice]) -> impl Iterator<Item = &[Slice]> {
    slices.chunk_by(|one, next| {
        next.offset <= end_of(one).saturating_add(MAX_GAP_BYTES)
            && one.offset / MAX_RUN_BYTES == next.offset / MAX_RUN_BYTES
    })
}

fn end_of(slice: &Slice) -> u64 {
    slice.offset.saturating_add(slice.length)
}

/// The block of `slice`, which starts at `at` in `bytes`. An index names no codecs, so its CID is
/// read from before it. In a blob that is no CAR, it is taken to be raw.
fn block_at(bytes: &Bytes, at: usize, slice: &Slice) -> Result<Block> {
    let wrong = || Error::Protocol(format!("the bytes of {} do not match its hash", slice.digest));
    let own = bytes.get(at..).and_then(|rest| rest.get(..slice.length as usize));
    let own = own.ok_or_else(wrong)?;
    // The version and the codec take up to five bytes, and none in version 0.
    let named = (0..=5).rev().find_map(|more| {
        let start = at.checked_sub(slice.digest.as_bytes().len() + more)?;
        let link = Link::from_bytes(&bytes.slice(start..at)).ok()?;
        let is_prefix = bytes[..at].ends_with(&car::section_prefix(&link, own.len()));
        (is_prefix && link.digest == slice.digest).then_some(link)
    });
    let link = named.unwrap_or_else(|| Link::new(codec::RAW, slice.digest.clone()));
    // A copy, so that a small block does not keep its whole run in memory.
    Block::checked(link.to_cid().map_err(Error::protocol)?, own.to_vec()).map_err(|_| wrong())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_moved_block_keeps_its_codec_and_version() {
        // At this length, a version 0 block's prefix starts as the end of a raw CID does.
        let content = vec![7; 51];
        let codecs = [codec::RAW, codec::DAG_PB, codec::DAG_CBOR, 0x0129];
        let mut blocks = Vec::from(codecs.map(|codec| Block::new(codec, content.clone())));
        blocks.push(blocks[1].clone().into_v0());
        for block in blocks {
            let shard = Bytes::from(car::encode(&[], [&block]).unwrap());
            let slice = Slice { digest: Digest::of(block.cid()), offset: 0, length: 51 };
            assert_eq!(block_at(&shard, shard.len() - 51, &slice).unwrap(), block);
            assert!(block_at(&shard, shard.len() - 52, &slice).is_err());
            let bare = block_at(block.bytes(), 0, &slice).unwrap();
            assert_eq!(bare.cid().codec(), codec::RAW);
        }
    }
}
