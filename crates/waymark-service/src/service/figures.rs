//! Figures for monitoring.

use std::collections::BTreeMap;

use waymark_store::DiskSpace;

use crate::{Fault, RefusalName, Service};

impl Service {
    /// The disk that the blobs are on, if they are on one.
    pub fn disk_space(&self) -> Result<Option<DiskSpace>, Fault> {
        self.0.writing.disk_space()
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
