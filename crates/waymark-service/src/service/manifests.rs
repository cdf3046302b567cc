//! Manifests inside published content.

use waymark_store::ManifestRecord;

use crate::{Fault, Service};

impl Service {
    /// The manifests in up to `limit` indexes, each list with the `after` that goes on from it.
    pub async fn manifests(
        &self,
        after: u64,
        limit: usize,
    ) -> Result<Vec<(u64, Vec<ManifestRecord>)>, Fault> {
        self.catch_up().await;
        Ok(self.0.catalog.manifests(None, after, limit).await?)
    }
}
