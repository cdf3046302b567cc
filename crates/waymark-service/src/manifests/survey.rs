//! Looks through each new index for manifests, after its commit, so that they can be listed.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::watch,
    time::{sleep, timeout},
};
use waymark_block::Link;
use waymark_dag::{piece::Commitment, read::ReadError};
use waymark_manifest::{Kind, Manifest, archives::NoFiles};
use waymark_store::{Change, IndexRecord, ManifestRecord, Page};
use waymark_ucan::Did;

use super::{
    Manifests,
    find::{Read, ours},
};
use crate::{Fault, tasks};

const BATCH: usize = 256;
/// Bounds the work of one list. Any more are listed once they are packed.
const MAX_WAITING: usize = 1000;
/// Lets a burst of adds share one pass, and one sync.
const PAUSE: Duration = Duration::from_secs(1);
/// How long a list waits for content that was just added.
const PATIENCE: Duration = Duration::from_secs(10);
/// How long a space's list waits for the survey, before it searches that space's content itself.
const BRIEF_PATIENCE: Duration = Duration::from_secs(1);

impl Manifests {
    /// Surveys now, and again after each of the chain's `changes`.
    pub(crate) async fn keep_surveying(self: Arc<Self>, mut changes: watch::Receiver<()>) {
        loop {
            Arc::clone(&self).survey().await;
            if changes.changed().await.is_err() {
                return;
            }
            sleep(PAUSE).await;
        }
    }

    pub(super) async fn catch_up(self: &Arc<Self>) {
        // First, since an index that is sealed meanwhile is then found by the survey.
        if let Ok(Err(fault)) = timeout(PATIENCE, self.examine_waiting()).await {
            tracing::warn!(fault = fault.chain(), "cannot look for manifests");
        }
        // In a task of its own, so that it goes on when this list stops waiting.
        if timeout(PATIENCE, tasks::spawn(Arc::clone(self).survey())).await.is_err()
            && let Ok(Err(fault)) = timeout(PATIENCE, self.overtake()).await
        {
            tracing::warn!(fault = fault.chain(), "cannot look for manifests");
        }
    }

    /// Returns whether all that `space` has published has been searched.
    pub(super) async fn catch_up_on(self: &Arc<Self>, space: &Did) -> bool {
        _ = timeout(BRIEF_PATIENCE, tasks::spawn(Arc::clone(self).survey())).await;
        match timeout(PATIENCE, self.examine_unsurveyed(space)).await {
            Ok(Ok(is_whole)) => is_whole,
            Ok(Err(fault)) => {
                tracing::warn!(fault = fault.chain(), "cannot look for manifests");
                false
            }
            Err(_) => false,
        }
    }

    /// What is held here goes first, since an origin may take all the time that there is.
    async fn examine_unsurveyed(&self, space: &Did) -> Result<bool, Fault> {
        // Anyone may ask, under any DID.
        if self.catalog.usage(space).await?.slices == 0 {
            return Ok(true);
        }
        // First, since an index that is sealed meanwhile is then found on the chain.
        let mut batch = self.catalog.waiting(MAX_WAITING).await?;
        let mut is_whole = batch.len() < MAX_WAITING;
        let mut place = self.catalog.surveyed().await?;
        let mut elsewhere = Vec::new();
        loop {
            for index in batch {
                if self.catalog.index(space, &index.digest).await?.is_none() {
                    continue;
                }
                if self.is_held_here(&index).await? {
                    is_whole &= self.examine_now(&index).await?;
                } else {
                    elsewhere.push(index);
                }
            }
            batch = self.indexes_after(place, BATCH).await?;
            let Some(last) = batch.last() else { break };
            place = last.sequence;
        }
        for index in elsewhere {
            is_whole &= self.examine_now(&index).await?;
        }
        Ok(is_whole)
    }

    /// The survey follows the chain, and so would not find these before their pack is sealed.
    async fn examine_waiting(&self) -> Result<(), Fault> {
        self.examine_held(self.catalog.waiting(MAX_WAITING).await?).await
    }

    /// The survey goes in order, so one slow origin would hide every later manifest. This examines
    /// the content that is held here, and leaves the survey's own place as it is.
    async fn overtake(&self) -> Result<(), Fault> {
        let mut reached = self.overtaken.lock().await;
        *reached = self.catalog.surveyed().await?.max(*reached);
        loop {
            let indexes = self.indexes_after(*reached, 1).await?;
            let Some(place) = indexes.last().map(|index| index.sequence) else { return Ok(()) };
            self.examine_held(indexes).await?;
            *reached = place;
        }
    }

    async fn examine_held(&self, indexes: Vec<IndexRecord>) -> Result<(), Fault> {
        for index in indexes {
            if self.is_held_here(&index).await? {
                self.examine_now(&index).await?;
            }
        }
        Ok(())
    }

    /// Records what `index` has, ahead of the survey. Returns whether it could be read.
    async fn examine_now(&self, index: &IndexRecord) -> Result<bool, Fault> {
        match self.examine(index).await {
            Ok(Some(change)) => self.catalog.note(vec![change]).await?,
            Err(ReadError::Source(_)) => return Ok(false),
            Ok(None) | Err(_) => {}
        }
        Ok(true)
    }

    async fn is_held_here(&self, index: &IndexRecord) -> Result<bool, Fault> {
        for shard in self.catalog.shards(&index.digest, self.index_limits.shards).await? {
            if !self.reading.is_held(&shard).await? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    async fn indexes_after(&self, place: u64, limit: usize) -> Result<Vec<IndexRecord>, Fault> {
        Ok(self.catalog.timeline(Page { cursor: Some(place), ..Page::first(limit) }).await?)
    }

    async fn survey(self: Arc<Self>) {
        let _alone = self.surveying.lock().await;
        if let Err(fault) = self.survey_to_the_end().await {
            tracing::warn!(fault = fault.chain(), "cannot look for manifests");
        }
    }

    async fn survey_to_the_end(&self) -> Result<(), Fault> {
        loop {
            let indexes = self.indexes_after(self.catalog.surveyed().await?, BATCH).await?;
            let Some(last) = indexes.last() else { return Ok(()) };
            // The place moves in the commit that records the finds, so a crash loses none.
            let mut changes = vec![Change::Surveyed(last.sequence)];
            for index in &indexes {
                let mut examined = self.examine(index).await;
                // If our own stores are away, the pass ends here, and the next takes it up. If they
                // are back, the fault has passed.
                if matches!(examined, Err(ReadError::Source(_))) && self.is_held_here(index).await?
                {
                    examined = self.examine(index).await;
                }
                match examined {
                    Ok(found) => changes.extend(found),
                    // One origin that is down must not hold up every list.
                    Err(ReadError::Source(fault)) => tracing::warn!(
                        fault = fault.chain(),
                        root = %index.content,
                        "any manifests in it are not listed until `waymark advertise` is run for it"
                    ),
                    // Content that does not decode has no manifests.
                    Err(_) => {}
                }
            }
            self.catalog.note(changes).await?;
        }
    }

    async fn examine(&self, index: &IndexRecord) -> Read<Option<Change>> {
        if index.is_rootless() {
            return Ok(None);
        }
        let finds = self.find(&Link::from(&index.content)).await?;
        if finds.is_cut_short {
            self.note_gap(index).await.map_err(ours)?;
        }
        let options = self.options;
        let content = index.content;
        let index = index.digest.clone();
        let describe = move || {
            let mut manifests = Vec::new();
            let mut pieces = Vec::new();
            for found in finds.manifests {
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
        tasks::blocking(describe).await.map_err(ours)
    }
}
