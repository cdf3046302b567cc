//! Which part of a list to read from the catalog.

/// Part of an ordered list.
#[derive(Debug, Clone)]
pub struct Page<K> {
    /// The key to go on from, which is itself left out.
    pub cursor: Option<K>,
    /// Whether to go towards smaller keys. Results then come largest first.
    pub backwards: bool,
    /// The most results to return.
    pub limit: usize,
}

impl<K> Page<K> {
    /// The start of a list.
    pub fn first(limit: usize) -> Self {
        Self { cursor: None, backwards: false, limit }
    }
}
