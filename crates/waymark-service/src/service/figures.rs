//! Figures for monitoring.

use std::collections::BTreeMap;

use waymark_store::DiskSpace;

use crate::{Fault, RefusalName, Service};

impl Service {
    /// The disk that the blobs are on, if they are on one.
    pub fn disk_space(&self) -> Result<Option<DiskSpace>, Fault> {
        self.0.writing.disk_space()
    }

    /// The adds and pieces that wait on this node for their turn to be proven.
    pub fn proofs_waiting(&self) -> usize {
        self.0.writing.proofs_waiting()
    }

    /// The bytes that all spaces hold, as counted within the last minute. A blob counts for each
    /// space that holds it.
    pub async fn held_bytes(&self) -> Result<u64, Fault> {
        self.0.census.held_bytes().await
    }

    /// How many denylists cannot be read, or have a line that is no rule.
    pub fn faulty_denylists(&self) -> usize {
        self.0.denylists.faulty()
    }

    /// How many refusals this node has given under each name.
    pub fn refusals(&self) -> BTreeMap<&'static str, u64> {
        self.0.refusals.by_name()
    }

    /// Counts a refusal that went out in another form than a receipt.
    pub fn count_refusal(&self, name: RefusalName) {
        self.0.refusals.count(name.as_str());
    }
}
