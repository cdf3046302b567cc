//! What the operator has barred.

use waymark_block::Link;

use crate::{Fault, Service};

impl Service {
    /// Fails if `root`, or `path` under it, is [taken down](Fault::is_taken_down). A route that
    /// resolves paths asks this first. Reads of blocks and blobs ask for themselves.
    pub fn check_path(&self, root: &Link, path: &str) -> Result<(), Fault> {
        Ok(self.0.bar.check_path(root, path)?)
    }

    /// Reads the denylists now, without waiting for the next look at them. One that cannot be read
    /// keeps its old rules.
    pub async fn reload_denylists(&self) -> Result<(), Fault> {
        self.0.denylists.reload().await
    }
}
