//! What one try at a proof may use. What it needs shows only on the way, so it starts with little,
//! and queues again for more. No proof then waits while it holds a thread or memory.

/// An index of this size has some 20,000 slices.
const SMALL_INDEX_BYTES: u64 = 1 << 20;
/// A slice takes about 45 bytes of an index, and 290 while it is proven.
const MEMORY_PER_INDEX_BYTE: u64 = 7;
/// So that the largest index is read three times in vain, at most.
const GROWTH: u64 = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Means {
    pub(crate) lane: Lane,
    /// Of the index and its shard lists.
    pub(crate) index_bytes: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Lane {
    /// It reads only blobs that are held here.
    Local,
    /// It may wait on origins, whose pace a space chooses.
    Network,
}

impl Means {
    /// For an index whose own blob is known to have `size` bytes.
    pub(crate) const fn first(size: u64) -> Self {
        let index_bytes = if size > SMALL_INDEX_BYTES { size } else { SMALL_INDEX_BYTES };
        Self { lane: Lane::Local, index_bytes }
    }

    /// An estimate, which is zero for a small index.
    pub(crate) fn memory(self) -> u64 {
        if self.index_bytes <= SMALL_INDEX_BYTES {
            return 0;
        }
        self.index_bytes.saturating_mul(MEMORY_PER_INDEX_BYTE)
    }

    pub(super) fn with_more_memory(self, most_index_bytes: u64) -> Self {
        Self { index_bytes: self.index_bytes.saturating_mul(GROWTH).min(most_index_bytes), ..self }
    }
}
