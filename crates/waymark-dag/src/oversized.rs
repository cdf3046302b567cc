//! Blocks that IPFS clients will not take. An index may list them, and they are served, but only to
//! clients with no such limit.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use waymark_block::{Digest, Link, codec};

use crate::Slice;

/// The largest block that boxo and Helia fetch.
pub const MAX_BLOCK_BYTES: u64 = 2 << 20;

/// The blocks of one index that are over [`MAX_BLOCK_BYTES`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Oversized {
    /// How many there are.
    pub blocks: usize,
    /// The largest, as a raw CID, since an index names no codecs.
    pub largest: String,
    /// Its size.
    pub bytes: u64,
    /// The same in words, with the cure.
    pub message: String,
}

impl Oversized {
    /// Finds them among an index's `slices`. One that `is_shard` is a container, and no block.
    pub(crate) fn among<'a>(
        slices: impl Iterator<Item = &'a Slice>,
        is_shard: impl Fn(&Digest) -> bool,
    ) -> Option<Self> {
        let found: BTreeMap<&Digest, u64> = slices
            .filter(|slice| slice.length > MAX_BLOCK_BYTES)
            .filter(|slice| !is_shard(&slice.digest) && slice.digest.inline_content().is_none())
            .map(|slice| (&slice.digest, slice.length))
            .collect();
        let (&digest, &bytes) = found.iter().max_by_key(|(_, length)| **length)?;
        let largest = Link::new(codec::RAW, digest.clone()).to_string();
        let others = match found.len() {
            1 => String::new(),
            count => format!(" (the largest of {count} such)"),
        };
        let message = format!(
            "block {largest} has {bytes} bytes{others}, and IPFS clients take no block of over \
             {MAX_BLOCK_BYTES}; encode the content again in smaller blocks"
        );
        Some(Self { blocks: found.len(), largest, bytes, message })
    }

    /// The same for the slices of each shard.
    pub(crate) fn in_shards(shards: &BTreeMap<Digest, Vec<Slice>>) -> Option<Self> {
        Self::among(shards.values().flatten(), |digest| shards.contains_key(digest))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::IndexBuilder;

    fn slice(name: &str, length: u64) -> Slice {
        Slice { digest: Digest::sha256(name.as_bytes()), offset: 0, length }
    }

    #[test]
    fn counts_each_block_past_the_limit_once_and_no_shard() {
        let mut index = IndexBuilder::default();
        let [one, other] = ["one", "other"].map(|name| slice(name, 9 << 20));
        index.add(one.digest.clone(), [one.clone(), slice("fits", 2_097_152)]);
        index.add(other.digest.clone(), [other.clone(), one.clone()]);
        assert_eq!(index.oversized(), None);

        index.add(one.digest, [slice("a", 2_097_153), slice("b", 3 << 20)]);
        index.add(other.digest, [slice("a", 2_097_153)]);
        let found = index.oversized().unwrap();
        assert_eq!((found.blocks, found.bytes), (2, 3 << 20));
        assert_eq!(found.largest.parse::<Link>().unwrap().digest, Digest::sha256(b"b"));
    }
}
