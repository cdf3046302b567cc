//! Looks through each new index for manifests, after its commit, so that they can be listed.

use std::time::Duration;

use tokio::time::timeout;
use waymark_block::Link;
use waymark_dag::{piece::Commitment, read::ReadError};
use waymark_manifest::{Kind, Manifest, archives::NoFiles};
use waymark_store::{Change, IndexRecord, ManifestRecord, Page};

use crate::{Fault, Service, tasks};

const BATCH: usize = 256;
/// Lets a burst of adds share one pass, and one sync.
const PAUSE: Duration = Duration::from_secs(1);
/// How long a list waits for content that was just added.
const PATIENCE: Duration = Duration::from_secs(10);

impl Service {
    pub(crate) async fn keep_surveying(self) {
        let mut changes = self.announcements_due();
        loop {
            self.clone().survey().await;
            _ = changes.changed().await;
            tokio::time::sleep(PAUSE).await;
        }
    }

    pub(crate) async fn catch_up(&self) {
        if timeout(PATIENCE, tasks::spawn(self.clone().survey())).await.is_err()
            && let Ok(Err(fault)) = timeout(PATIENCE, self.overtake()).await
        {
            tracing::warn!(fault = fault.chain(), "cannot look for manifests");
        }
    }

    /// The survey goes in order, so one slow origin would hide every later manifest. This examines
    /// the content that is held here, and leaves the survey's own place as it is.
    async fn overtake(&self) -> Result<(), Fault> {
        let (catalog, mut reached) = (&self.0.catalog, self.0.overtaken.lock().await);
        *reached = catalog.surveyed().await?.max(*reached);
        while let Some(index) = self.indexes_after(*reached, 1).await?.pop() {
            if self.is_held_here(&index).await?
                && let Ok(Some(change)) = self.examine(&index).await
            {
                catalog.note(vec![change]).await?;
            }
            *reached = index.sequence;
        }
        Ok(())
    }

    async fn is_held_here(&self, index: &IndexRecord) -> Result<bool, Fault> {
        for shard in self.0.catalog.shards(&index.digest, self.0.config.limits.index.shards).await?
        {
            if self.blob_size(&shard).await?.is_none() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    async fn indexes_after(&self, place: u64, limit: usize) -> Result<Vec<IndexRecord>, Fault> {
        Ok(self.0.catalog.timeline(Page { cursor: Some(place), ..Page::first(limit) }).await?)
    }

    async fn survey(self) {
        let (catalog, _alone) = (&self.0.catalog, self.0.surveying.lock().await);
        let survey_all = async {
            loop {
                let indexes = self.indexes_after(catalog.surveyed().await?, BATCH).await?;
                let Some(last) = indexes.last() else { return Ok::<(), Fault>(()) };
                let mut changes = vec![Change::Surveyed(last.sequence)];
                for index in &indexes {
                    // One origin that is down must not hold up every list.
                    match self.examine(index).await {
                        Err(ReadError::Source(fault)) => {
                            tracing::warn!(fault = fault.chain(), root = %index.content, "its manifests are not listed until it is advertised again")
                        }
                        outcome => changes.extend(outcome.ok().flatten()),
                    }
                }
                catalog.note(changes).await?;
            }
        };
        if let Err(fault) = survey_all.await {
            tracing::warn!(fault = fault.chain(), "cannot look for manifests");
        }
    }

    async fn examine(&self, index: &IndexRecord) -> Result<Option<Change>, ReadError<Fault>> {
        let (found, _) = self.find_manifests(&Link::from(&index.content)).await?;
        let (options, content, index) =
            (self.manifest_options(), index.content, index.digest.clone());
        let describe = move || {
            let (mut manifests, mut pieces) = (Vec::new(), Vec::new());
            for found in found {
                let Ok(cid) = found.link.to_cid() else { continue };
                if found.kind == Kind::Dataset
                    && let Some(Manifest::Dataset(dataset)) =
                        waymark_manifest::check("", &found.bytes, &NoFiles, options).manifest
                {
                    pieces.extend(
                        dataset
                            .pieces
                            .iter()
                            .filter_map(|piece| Some((Commitment::of(&piece.piece_cid)?, cid))),
                    );
                }
                manifests.push(ManifestRecord {
                    root: content,
                    cid,
                    name: found.name,
                    kind: found.kind,
                });
            }
            (!manifests.is_empty()).then_some(Change::Recognized { index, manifests, pieces })
        };
        tasks::blocking(describe).await.map_err(|error| ReadError::Source(error.into()))
    }
}
