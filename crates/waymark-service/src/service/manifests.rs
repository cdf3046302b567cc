//! Manifests inside published content.

use std::sync::Arc;

use waymark_block::{Cid, Digest, Link};
use waymark_dag::{piece::Commitment, read::ReadError};
use waymark_store::ManifestRecord;

use crate::{ArweaveAnswer, Fault, PublishedManifest, Service};

impl Service {
    /// The manifest that is the file `root`, or the chief one in the folder `root`. It is parsed
    /// once, and kept.
    pub async fn manifest(
        &self,
        root: &Link,
    ) -> Result<Option<Arc<PublishedManifest>>, ReadError<Fault>> {
        self.0.manifests.get(root).await
    }

    /// What the configured Arweave gateway has under a path manifest's `id`.
    pub async fn arweave_file(&self, id: &str) -> Result<ArweaveAnswer, Fault> {
        self.0.manifests.arweave_file(id).await
    }

    /// The manifests in up to `limit` indexes, each list with the `after` that goes on from it.
    pub async fn manifests(
        &self,
        after: u64,
        limit: usize,
    ) -> Result<Vec<(u64, Vec<ManifestRecord>)>, Fault> {
        let bar = &self.0.bar;
        let mut lists = self.0.manifests.list(after, limit).await?;
        for (_, manifests) in &mut lists {
            manifests.retain(|manifest| bar.permits(&manifest.root) && bar.permits(&manifest.cid));
        }
        Ok(lists)
    }

    /// The super-manifests that list `piece`. That is their authors' word, and is not proven.
    pub async fn datasets_of(&self, piece: Commitment) -> Result<Vec<Cid>, Fault> {
        let mut datasets = self.0.manifests.datasets_of(piece).await?;
        datasets.retain(|dataset| self.0.bar.permits(dataset));
        Ok(datasets)
    }

    /// A held blob, and its size, whose commitment the service has itself computed to be `piece`.
    pub async fn piece_blob(&self, piece: &Cid) -> Result<Option<(Digest, u64)>, Fault> {
        self.0.manifests.piece_blob(piece).await
    }
}
