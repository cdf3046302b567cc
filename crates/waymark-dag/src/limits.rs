//! How large an index, and a block that is read for its links, may be.

/// Bounds on the work and memory that one index can take.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Limits {
    /// Bytes of the index CAR and its linked shard lists, all of which are held in memory.
    pub index_bytes: u64,
    /// Slices in the index. Bounds memory and the size of the advertisement.
    pub slices: usize,
    /// Shard lists in the index. Bounds look-ups and the size of the commit.
    pub shards: usize,
    /// How many times over a blob's slices may cover it. Bounds hashing.
    pub coverage: u64,
    /// Slices that may share one byte. Each holds a hash state while the byte is read.
    pub overlap: usize,
    /// Bytes in a block that is read for its links, which is held in memory.
    pub node_bytes: u64,
    /// Nesting in a block that is read for its links. Protects the stack.
    pub nesting: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            index_bytes: 512 << 20,
            slices: 10_000_000,
            shards: 100_000,
            coverage: 8,
            overlap: 1024,
            node_bytes: 64 << 20,
            nesting: 128,
        }
    }
}
