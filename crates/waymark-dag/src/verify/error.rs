//! Why an index is refused.

use std::io;

use waymark_block::{Cid, Digest, Link, UnsupportedHash, codec};

use crate::{Oversized, Slice};

/// Why an index is refused. Each message says what to mend.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages describe the variants")]
#[non_exhaustive]
pub enum IndexError {
    #[error(
        "the space does not hold the index {0}; store it with space/blob/add, or give its location"
    )]
    IndexNotFound(Digest),

    #[error(
        "the shard list {0} is neither in the index nor a blob of the space; bundle it or store it"
    )]
    ShardListNotFound(Digest),

    #[error(
        "the space does not hold the shard {0}; store it with space/blob/add, or give its location"
    )]
    ShardNotFound(Digest),

    #[error("the root of {0} is not a DAG-CBOR index/sharded/dag@0.1")]
    UnknownFormat(Digest),

    #[error("cannot decode {digest}: {reason}")]
    Decode { digest: Digest, reason: String },

    #[error(
        "the index is of {actual}, but the invocation names the content {expected}{}",
        if actual.codec() == codec::CAR { "; if the index names no root, leave `content` out" } else { "" }
    )]
    ContentMismatch { expected: Box<Cid>, actual: Box<Cid> },

    #[error(
        "slice {} at offset {}, length {}, ends past the {size} bytes of shard {shard}",
        slice.digest, slice.offset, slice.length
    )]
    SliceOutOfBounds { shard: Digest, slice: Slice, size: u64 },

    #[error(
        "the {} bytes at offset {} of shard {shard} do not hash to {}; mend the slice's shard, offset or length",
        slice.length, slice.offset, slice.digest
    )]
    SliceMismatch { shard: Digest, slice: Slice },

    #[error("slice {} of shard {shard}: {cause}", slice.digest)]
    UnsupportedHash { shard: Digest, slice: Slice, cause: UnsupportedHash },

    #[error(
        "block {missing}, {}, is neither in the index nor already published by the space",
        parent.as_ref().map_or("the root".to_owned(), |parent| format!("linked from {parent}"))
    )]
    Incomplete { missing: Link, parent: Option<Link> },

    #[error("block {block} is not valid in the codec that its CID names: {reason}")]
    InvalidBlock { block: Link, reason: String },

    #[error("the index {0} lists no slice to advertise")]
    Empty(Digest),

    #[error("{digest} exceeds the limit {limit} of {maximum}")]
    OverLimit { digest: Digest, limit: &'static str, maximum: u64 },

    #[error("{}", .0.message)]
    BlockTooLarge(Oversized),

    /// A proven block was read again, and was different. That is no fault of the index.
    #[error("blob {blob} no longer contains block {block}")]
    Changed { blob: Digest, block: Digest },

    /// The holdings failed, which is no fault of the index.
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl IndexError {
    /// Checks an index's `actual` content against the one that an invocation names, if any.
    /// CID versions 0 and 1 of one block are the same content.
    pub fn check_content(expected: Option<&Cid>, actual: Cid) -> Result<(), Self> {
        match expected {
            Some(expected) if Link::from(expected) != Link::from(&actual) => {
                Err(Self::ContentMismatch {
                    expected: Box::new(*expected),
                    actual: Box::new(actual),
                })
            }
            _ => Ok(()),
        }
    }

    pub(super) fn over(digest: &Digest, limit: &'static str, maximum: u64) -> Self {
        Self::OverLimit { digest: digest.clone(), limit, maximum }
    }
}
