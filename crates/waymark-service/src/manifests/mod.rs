//! Manifests inside published content. They are recognised by reading it, so they take no part in
//! a write: an invalid one is published like any other file.

mod cache;
mod files;
mod find;
mod survey;

use std::sync::Arc;

pub(crate) use cache::Cache;
use serde_json::json;
use waymark_block::{Cid, Digest, Link};
use waymark_dag::{piece::Commitment, read::ReadError};
use waymark_manifest::{Kind, Options, Report};

use self::{files::PublishedFiles, find::Found};
use crate::{Fault, Service, tasks};

const MAX_DATASETS: usize = 100;
pub(crate) const LOADED_AT_ONCE: usize = 4;

/// The manifest that a CID stands for.
#[derive(Debug)]
#[non_exhaustive]
pub struct PublishedManifest {
    /// The manifest's own file.
    pub cid: Link,
    /// Its name, if it is in a folder.
    pub name: Option<String>,
    /// What it says, and its faults.
    pub report: Report,
    /// The name, CID and kind of every manifest in that folder.
    pub all: Vec<(String, Link, Kind)>,
}

impl Service {
    /// The manifest that is the file `root`, or the chief one in the folder `root`. It is parsed
    /// once, and kept.
    pub async fn manifest(
        &self,
        root: &Link,
    ) -> Result<Option<Arc<PublishedManifest>>, ReadError<Fault>> {
        if self
            .0
            .catalog
            .locate(&root.digest, None, 1)
            .await
            .map_err(|error| ReadError::Source(error.into()))?
            .is_empty()
        {
            return Err(ReadError::Missing(root.clone()));
        }
        self.0
            .manifests
            .get_or_load(root, self.0.config.limits.manifest_bytes, self.load_manifest(root))
            .await
    }

    /// The super-manifests that list `piece`. That is their authors' word, and is not proven.
    pub async fn datasets_of(&self, piece: Commitment) -> Result<Vec<Cid>, Fault> {
        self.catch_up().await;
        Ok(self.0.catalog.datasets_of(piece, MAX_DATASETS).await?)
    }

    /// A held blob, and its size, whose commitment the service has itself computed to be `piece`.
    pub async fn piece_blob(&self, piece: &Cid) -> Result<Option<(Digest, u64)>, Fault> {
        let Some(commitment) = Commitment::of(piece) else { return Ok(None) };
        for (blob, sized) in self.0.catalog.piece_blobs(commitment, MAX_DATASETS).await? {
            if let Some(size) = self
                .blob_size(&blob)
                .await?
                .filter(|_| *piece == sized || *piece == commitment.to_cid())
            {
                return Ok(Some((blob, size)));
            }
        }
        Ok(None)
    }

    async fn load_manifest(&self, root: &Link) -> Result<cache::Loaded, ReadError<Fault>> {
        let _slot = self
            .0
            .manifest_slots
            .acquire()
            .await
            .map_err(|error| ReadError::Source(error.into()))?;
        let (mut found, folder) = self.find_manifests(root).await?;
        let all: Vec<_> = found
            .iter()
            .filter_map(|found| Some((found.name.clone()?, found.link.clone(), found.kind)))
            .collect();
        found
            .sort_by_key(|found| (found.name.as_deref() != Some("manifest.json"), !found.is_index));
        let is_archives = found.first().is_some_and(|chief| chief.kind == Kind::Archives);
        if is_archives {
            let has_index = found.iter().any(|found| found.is_index);
            found.retain(|found| found.kind == Kind::Archives && found.is_index == has_index);
        }
        let names: Vec<String> = found.iter().filter_map(|found| found.name.clone()).collect();
        let (cid, name, bytes) = match found.into_iter().next() {
            None => return Ok(cache::Loaded::default()),
            // Several indexes are as one, and so are several files with no index.
            Some(_) if is_archives && names.len() > 1 => (
                root.clone(),
                None,
                json!({"version": "1.0", "webarchive_index": names}).to_string().into_bytes(),
            ),
            Some(Found { link, name, bytes, .. }) => (link, name, bytes),
        };
        let (files, options) = (PublishedFiles::new(self, folder), self.manifest_options());
        let check = move || {
            let report = waymark_manifest::check(
                name.as_deref().unwrap_or_default(),
                &bytes,
                &files,
                options,
            );
            cache::Loaded {
                weight: bytes.len() as u64 + report.weight(),
                may_change: files.may_change(),
                manifest: Some(Arc::new(PublishedManifest { cid, name, report, all })),
            }
        };
        tasks::blocking(check).await.map_err(|error| ReadError::Source(error.into()))
    }

    fn manifest_options(&self) -> Options {
        let mut options = Options::default();
        options.max_bytes = self.0.config.limits.manifest_bytes;
        options
    }
}
