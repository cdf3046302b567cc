//! Manifests inside published content. They are recognised by reading it, so they take no part in
//! a write: an invalid one is published like any other file.

mod allowance;
mod arweave;
mod cache;
mod files;
mod find;
mod gaps;
mod survey;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use serde_json::json;
use tokio::sync::{Mutex, Semaphore};
use waymark_block::{Cid, Digest, Link};
use waymark_dag::{piece::Commitment, read::ReadError};
use waymark_manifest::{Kind, Options, Report};
use waymark_store::{Catalog, ManifestRecord};
use waymark_ucan::Did;

pub use self::arweave::{ArweaveAnswer, ArweaveFile};
use self::{
    allowance::Allowance,
    arweave::Arweave,
    cache::{Cache, Loaded},
    files::PublishedFiles,
    find::{Finds, Found, Read, USUAL_NAME, ours},
};
use crate::{Fault, bar::Bar, basis::Basis, reading::Reading, remote::Remote, tasks};

const MAX_DATASETS: usize = 100;
/// Each load may hold a few times `max-manifest-size` in memory.
const LOADED_AT_ONCE: usize = 4;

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

/// A page of one space's manifests, and what it may lack.
pub(crate) struct SpaceList {
    pub(crate) indexes: Vec<(u64, Vec<ManifestRecord>)>,
    /// Whether some of the space's content has yet to be searched.
    pub(crate) is_behind: bool,
    /// Roots whose search was given up.
    pub(crate) cut_short: Vec<Cid>,
}

/// Finds, parses and lists manifests.
pub(crate) struct Manifests {
    options: Options,
    index_limits: waymark_dag::Limits,
    cache: Cache,
    arweave: Option<Arweave>,
    /// Apart from the slots for proofs, so that readers cannot hold up writers.
    slots: Semaphore,
    /// Two surveys at once would only examine the same indexes twice.
    surveying: Mutex<()>,
    /// The place in the chain up to which held content was examined ahead of a stalled survey.
    overtaken: Mutex<u64>,
    /// Held from the read of a space's gaps to their write.
    noting_gap: Mutex<()>,
    bar: Arc<Bar>,
    reading: Arc<Reading>,
    remote: Arc<Remote>,
    catalog: Arc<dyn Catalog>,
}

impl Manifests {
    pub(crate) fn new(
        basis: &Basis,
        reading: &Arc<Reading>,
        remote: &Arc<Remote>,
    ) -> Result<Self, Fault> {
        let mut options = Options::default();
        options.max_bytes = basis.config.limits.manifest_bytes;
        Ok(Self {
            options,
            index_limits: basis.config.limits.index,
            cache: Cache::new(options.max_bytes, basis.clock.clone())?,
            arweave: Arweave::new(basis)?,
            slots: Semaphore::new(LOADED_AT_ONCE),
            surveying: Mutex::new(()),
            overtaken: Mutex::new(0),
            noting_gap: Mutex::new(()),
            bar: Arc::clone(&basis.bar),
            reading: Arc::clone(reading),
            remote: Arc::clone(remote),
            catalog: Arc::clone(&basis.catalog),
        })
    }

    /// The manifest that is the file `root`, or the chief one in the folder `root`.
    pub(crate) async fn get(&self, root: &Link) -> Read<Option<Arc<PublishedManifest>>> {
        self.bar.check_path(root, "").map_err(ours)?;
        // Before the cache, which is not told of removals.
        if self.reading.oldest_place(&root.digest).await.map_err(ours)?.is_none() {
            self.bar.check_absent(&root.digest).map_err(ours)?;
            return Err(ReadError::Missing(root.clone()));
        }
        self.cache.forget_before(self.bar.edition());
        self.cache.get_or_load(root, self.load(root)).await
    }

    pub(crate) async fn arweave_file(&self, id: &str) -> Result<ArweaveAnswer, Fault> {
        match &self.arweave {
            Some(arweave) => arweave.get(id).await,
            None => Ok(ArweaveAnswer::Absent),
        }
    }

    /// The manifests in up to `limit` indexes, of any space.
    pub(crate) async fn list(
        self: &Arc<Self>,
        after: u64,
        limit: usize,
    ) -> Result<Vec<(u64, Vec<ManifestRecord>)>, Fault> {
        self.catch_up().await;
        Ok(self.catalog.manifests(None, after, limit).await?)
    }

    /// The same of one space, which never waits long for another's content to be searched.
    pub(crate) async fn list_for(
        self: &Arc<Self>,
        space: &Did,
        after: u64,
        limit: usize,
    ) -> Result<SpaceList, Fault> {
        let has_caught_up = self.catch_up_on(space).await;
        Ok(SpaceList {
            indexes: self.catalog.manifests(Some(space), after, limit).await?,
            is_behind: !has_caught_up,
            cut_short: self.gaps_of(space).await?,
        })
    }

    /// The super-manifests that list `piece`.
    pub(crate) async fn datasets_of(
        self: &Arc<Self>,
        piece: Commitment,
    ) -> Result<Vec<Cid>, Fault> {
        self.catch_up().await;
        Ok(self.catalog.datasets_of(piece, MAX_DATASETS).await?)
    }

    /// A held blob, and its size, whose commitment was computed to be `piece`.
    pub(crate) async fn piece_blob(&self, piece: &Cid) -> Result<Option<(Digest, u64)>, Fault> {
        let Some(commitment) = Commitment::of(piece) else { return Ok(None) };
        self.bar.check(&Digest::of(&commitment.to_cid()))?;
        for (blob, sized) in self.catalog.piece_blobs(commitment, MAX_DATASETS).await? {
            self.bar.check(&Digest::of(&sized))?;
            if (*piece == sized || *piece == commitment.to_cid())
                && let Some(size) = self.catalog.blob_size(&blob).await?
            {
                return Ok(Some((blob, size)));
            }
        }
        Ok(None)
    }

    async fn load(&self, root: &Link) -> Read<Loaded> {
        let _slot = self.slots.acquire().await.map_err(ours)?;
        tracing::debug!(%root, "parsing a manifest");
        let Finds { manifests: mut found, folder, .. } = self.find(root).await?;
        let all: Vec<_> = found
            .iter()
            .filter_map(|found| Some((found.name.clone()?, found.link.clone(), found.kind)))
            .collect();
        found.sort_by_key(|found| (found.name.as_deref() != Some(USUAL_NAME), !found.is_index));
        let is_archives = found.first().is_some_and(|chief| chief.kind == Kind::Archives);
        if is_archives {
            let has_index = found.iter().any(|found| found.is_index);
            found.retain(|found| found.kind == Kind::Archives && found.is_index == has_index);
        }
        let names: Vec<String> = found.iter().filter_map(|found| found.name.clone()).collect();
        let (cid, name, bytes) = match found.into_iter().next() {
            None => return Ok(Loaded::default()),
            // Several indexes are as one, and so are several files with no index.
            Some(_) if is_archives && names.len() > 1 => (
                root.clone(),
                None,
                json!({"version": "1.0", "webarchive_index": names}).to_string().into_bytes(),
            ),
            Some(Found { link, name, bytes, .. }) => (link, name, bytes),
        };
        let allowance = Allowance::new(self.kept_bytes());
        let files = PublishedFiles::new(&self.reading, allowance, self.remote.fetcher(), folder);
        let options = self.options;
        let check = move || {
            let report = waymark_manifest::check(
                name.as_deref().unwrap_or_default(),
                &bytes,
                &files,
                options,
            );
            Loaded {
                weight: bytes.len() as u64 + report.weight(),
                may_change: files.may_change(),
                manifest: Some(Arc::new(PublishedManifest { cid, name, report, all })),
            }
        };
        tasks::blocking(check).await.map_err(ours)
    }
}
