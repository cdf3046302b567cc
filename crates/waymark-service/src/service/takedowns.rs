//! What the operator has barred, and what spaces take.

use waymark_block::Link;

use crate::{Fault, Service};

const SPACES_AT_ONCE: usize = 1000;

impl Service {
    /// Fails if `root`, or `path` under it, is [taken down](Fault::is_taken_down). A route that
    /// resolves paths asks this first. Reads of blocks and blobs ask for themselves.
    pub fn check_path(&self, root: &Link, path: &str) -> Result<(), Fault> {
        Ok(self.0.bar.check_path(root, path)?)
    }

    /// The bytes of blobs that spaces hold here. A blob counts once for each space that holds it.
    /// It reads one row for each space.
    pub async fn held_bytes(&self) -> Result<u64, Fault> {
        let mut bytes = 0;
        let mut after = None;
        loop {
            let mut spaces = self.0.catalog.spaces(after, SPACES_AT_ONCE).await?;
            bytes += spaces.iter().map(|record| record.usage.bytes).sum::<u64>();
            if spaces.len() < SPACES_AT_ONCE {
                return Ok(bytes);
            }
            after = spaces.pop().map(|last| last.space);
        }
    }

    /// Reads the denylists now, without waiting for the next look at them. One that cannot be read
    /// keeps its old rules.
    pub async fn reload_denylists(&self) -> Result<(), Fault> {
        self.0.denylists.reload().await
    }
}
