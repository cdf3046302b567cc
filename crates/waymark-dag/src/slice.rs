//! The places of bytes in blobs.

use waymark_block::Digest;

/// A run of bytes in a blob, named by its hash.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Slice {
    /// The hash of the bytes.
    pub digest: Digest,
    /// Where they start.
    pub offset: u64,
    /// How many there are.
    pub length: u64,
}

/// Where a block's bytes lie.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Location {
    /// The blob that holds them.
    pub blob: Digest,
    /// Where they start.
    pub offset: u64,
    /// How many there are.
    pub length: u64,
}
