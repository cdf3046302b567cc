//! How deleting and sweeping stand.

use crate::{Deletions, Fault, Service, Sweep};

impl Service {
    /// The removed blobs whose bytes are still stored.
    pub async fn deletions(&self) -> Result<Deletions, Fault> {
        self.0.upkeep.deletions().await
    }

    /// What this node's last sweep found.
    pub fn last_sweep(&self) -> Sweep {
        self.0.upkeep.last_sweep()
    }

    /// The bytes that uploads may still take before they are refused, if blobs are on a disk.
    pub fn upload_room(&self) -> Result<Option<u64>, Fault> {
        self.0.writing.upload_room()
    }
}
