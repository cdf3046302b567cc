//! Fetches and decodes an index and its shard lists.

use std::{
    collections::{BTreeMap, HashMap},
    io::{self, Read},
};

use bytes::{Buf, Bytes};
use waymark_block::{Cid, Digest, codec};

use super::{Holdings, IndexError, READ_BYTES};
use crate::{
    Limits, Oversized, Slice,
    car::{CarError, CarReader},
    index::{self, DecodeError},
};

/// What an index says, before any of it is proven.
#[derive(Debug)]
pub struct Listing {
    /// The root of its DAG. A rootless index has its own CID here.
    pub content: Cid,
    is_rootless: bool,
    pub(super) linked_lists: Vec<Digest>,
    pub(super) is_portable: bool,
    /// The slices of each blob. Lists that name the same blob are merged, so that it is read once.
    pub shards: BTreeMap<Digest, Vec<Slice>>,
}

impl Listing {
    /// Whether it is in Forge's form, which names no root.
    pub fn is_rootless(&self) -> bool {
        self.is_rootless
    }

    /// Its blocks that IPFS clients will not take, if there are any.
    pub fn oversized(&self) -> Option<Oversized> {
        Oversized::in_shards(&self.shards)
    }
}

/// A [`Listing`] in the order of a [`VerifiedIndex`](super::VerifiedIndex), whose methods of the same
/// names say what these are. None of it is proven.
#[derive(Debug)]
#[non_exhaustive]
#[expect(missing_docs, reason = "see above")]
pub struct Layout {
    pub content: Cid,
    pub linked_lists: Vec<Digest>,
    pub is_portable: bool,
    pub shards: Vec<Digest>,
    pub slices: Vec<(Slice, u32)>,
}

impl Listing {
    /// Keeps one slice for each digest, and none for an inline block.
    pub fn lay_out(self) -> Layout {
        let Self { content, linked_lists, is_portable, shards: lists, .. } = self;
        let mut shards = Vec::new();
        let mut slices = Vec::with_capacity(lists.values().map(Vec::len).sum());
        for (position, (blob, list)) in (0..).zip(lists) {
            let hashed = list.into_iter().filter(|slice| slice.digest.inline_content().is_none());
            slices.extend(hashed.map(|slice| (slice, position)));
            shards.push(blob);
        }
        // Clients write each list in order, so a merging sort has little to do.
        if !slices.is_sorted() {
            slices.sort();
        }
        slices.dedup_by(|a, b| a.0.digest == b.0.digest);
        Layout { content, linked_lists, is_portable, shards, slices }
    }
}

/// Reads the index CAR named `index`, and its shard lists.
pub fn list(
    index: &Digest,
    holdings: &impl Holdings,
    limits: &Limits,
) -> Result<Listing, IndexError> {
    let mut bytes_left = limits.index_bytes;
    let mut load = |blob: &Digest, not_found: fn(Digest) -> IndexError| {
        let size = holdings.load(blob, bytes_left)?.ok_or_else(|| not_found(blob.clone()))?;
        let too_large = || IndexError::over(index, "max-index-size", limits.index_bytes);
        bytes_left = bytes_left.checked_sub(size).ok_or_else(too_large)?;
        Ok::<u64, IndexError>(size)
    };
    let size = load(index, IndexError::IndexNotFound)?;
    let (root, mut blocks) = read_archive(index, size, holdings, limits)?;

    let root = index::decode_root(&root, limits.shards).map_err(|error| {
        refusal(error, index, IndexError::over(index, "max-shards", limits.shards as u64))
    })?;
    let mut lists: Vec<Digest> = root.shard_lists.iter().map(Digest::of).collect();
    lists.sort();
    lists.dedup();
    let is_linked = |list: &&Digest| !blocks.contains_key(list) && list.inline_content().is_none();
    holdings.prepare(&mut lists.iter().filter(is_linked))?;

    let mut shards: BTreeMap<Digest, Vec<Slice>> = BTreeMap::new();
    let mut slices_left = limits.slices;
    let mut linked_lists = Vec::new();
    let mut is_portable = true;
    for list in lists {
        is_portable &= blocks.contains_key(&list);
        let bytes = match blocks.remove(&list).or_else(|| list.inline_content()) {
            Some(bundled) => bundled,
            None => {
                linked_lists.push(list.clone());
                holdings.read(&list, 0, load(&list, IndexError::ShardListNotFound)?)?
            }
        };
        let (blob, mut slices, is_all_nested) =
            index::decode_shard_list(&bytes, root.form(), slices_left).map_err(|error| {
                refusal(error, &list, IndexError::over(index, "max-slices", limits.slices as u64))
            })?;
        slices_left -= slices.len();
        is_portable &= is_all_nested && !shards.contains_key(&blob);
        shards.entry(blob).and_modify(|earlier| earlier.append(&mut slices)).or_insert(slices);
    }
    let is_rootless = root.content.is_none();
    let content = match root.content {
        Some(content) => content,
        // No index can hold its own hash, so this is never mistaken for a root that one names.
        None => index.to_cid(codec::CAR).map_err(|_| IndexError::UnknownFormat(index.clone()))?,
    };
    is_portable &= !is_rootless;
    Ok(Listing { content, is_rootless, linked_lists, is_portable, shards })
}

/// The root block's bytes, and the other blocks by digest.
fn read_archive(
    index: &Digest,
    size: u64,
    holdings: &impl Holdings,
    limits: &Limits,
) -> Result<(Bytes, HashMap<Digest, Bytes>), IndexError> {
    let undecodable = |reason: String| IndexError::Decode { digest: index.clone(), reason };
    let from_car = |error: CarError| match error {
        CarError::Io(error) => IndexError::Io(error),
        other => undecodable(other.to_string()),
    };
    let source = BlobStream { holdings, blob: index, offset: 0, size, buffer: Bytes::new() };
    // It is served as it is, to clients that read no padding.
    let mut car = CarReader::new(source, size).map_err(from_car)?.refusing_padding();
    let root = match car.roots() {
        [root] if root.codec() == codec::DAG_CBOR => Digest::of(root),
        _ => return Err(IndexError::UnknownFormat(index.clone())),
    };
    let mut blocks = HashMap::new();
    while let Some(block) = car.next_block().map_err(from_car)? {
        blocks.insert(Digest::of(block.cid()), block.bytes().clone());
        if blocks.len() - 1 > limits.shards {
            return Err(IndexError::over(index, "max-shards", limits.shards as u64));
        }
    }
    let root =
        blocks.remove(&root).ok_or_else(|| undecodable("its root block is missing".to_owned()))?;
    Ok((root, blocks))
}

fn refusal(error: DecodeError, digest: &Digest, too_many: IndexError) -> IndexError {
    match error {
        DecodeError::UnknownFormat => IndexError::UnknownFormat(digest.clone()),
        DecodeError::TooMany => too_many,
        DecodeError::Malformed(error) => {
            IndexError::Decode { digest: digest.clone(), reason: error.to_string() }
        }
    }
}

struct BlobStream<'a, H> {
    holdings: &'a H,
    blob: &'a Digest,
    offset: u64,
    size: u64,
    buffer: Bytes,
}

impl<H: Holdings> Read for BlobStream<'_, H> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.buffer.is_empty() && self.offset < self.size {
            let length = READ_BYTES.min(self.size - self.offset);
            // Only the end of the archive may look like one, not a blob that is cut short on disk.
            let unlike_an_end = |error: io::Error| {
                if error.kind() == io::ErrorKind::UnexpectedEof {
                    io::Error::other(error)
                } else {
                    error
                }
            };
            self.buffer =
                self.holdings.read(self.blob, self.offset, length).map_err(unlike_an_end)?;
            self.offset += length;
        }
        (&mut self.buffer).reader().read(out)
    }
}
