//! Imports files: stores each upload's shards as they are, then adds its index and lists it.

use std::{
    collections::BTreeSet,
    fs::File,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    thread::available_parallelism,
};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use waymark_block::Link;
use waymark_dag::IndexBuilder;

use super::{
    ImportEvent, ImportOptions, ImportOutcome, ImportReport, Imported,
    plan::{Planned, Shards, plan},
    survey,
};
use crate::{
    Agent, Client, Error, Published, Result, UploadState,
    files::{blocking, chunks_before},
};

/// Each reader holds one block in memory, and more of them would only make a disk seek.
const MAX_READERS: usize = 4;
/// Past so many look-ups of missing blocks, the proof is left to judge.
const MAX_LOOK_UPS: usize = 100;

impl Client {
    /// Imports the uploads whose shards are the files at, or under, `paths`. It goes on past an
    /// upload that it cannot import, so see [`ImportReport::is_whole`].
    pub async fn import(
        &self,
        agent: &Agent,
        paths: &[PathBuf],
        options: ImportOptions,
    ) -> Result<ImportReport> {
        let (shards, planned, mut report) = read_and_plan(paths.to_vec(), &options).await?;
        let shards = Arc::new(shards);
        let has_gaps = planned.iter().any(|planned| !planned.upload.missing.is_empty());
        let may_be_partial = has_gaps && self.allows_partial_dags(agent).await;
        let count = planned.len();
        let mut is_away = false;
        for (Planned { mut upload, shards: own }, number) in planned.into_iter().zip(1..) {
            if !is_away && matches!(upload.outcome, ImportOutcome::NotTried) {
                let bytes = own.iter().map(|shard| shards.facts[*shard].whole.length).sum();
                (options.observer)(ImportEvent::Starting { number, of: count, bytes: Some(bytes) });
                match self.are_published(&upload.missing).await {
                    Ok(false) if !may_be_partial => upload.outcome = ImportOutcome::Incomplete,
                    Ok(_) => {
                        let verdict =
                            self.store_shards(agent, &shards, &own, &mut upload, &options).await;
                        self.settle(agent, &mut upload, verdict).await;
                    }
                    Err(error) => upload.outcome = ImportOutcome::Failed(error),
                }
                is_away = upload.has_lost_the_service();
            }
            report.uploads.push(upload);
        }
        Ok(report)
    }

    /// Only the service can tell whether the space had the blocks that the source lacked. If it does
    /// not say so, they count as missing.
    pub(super) async fn settle(
        &self,
        agent: &Agent,
        upload: &mut Imported,
        verdict: Result<Published>,
    ) {
        let mut has_gaps = !upload.missing.is_empty();
        if has_gaps && verdict.is_ok() {
            let listed = self.uploads_with_states(agent).await.unwrap_or_default();
            has_gaps = !listed.iter().any(|listed| {
                listed.root == upload.root && listed.state == Some(UploadState::Published)
            });
        }
        upload.settle(verdict, has_gaps);
    }

    /// Whether the service has `blocks`, so that the space may be able to borrow them.
    async fn are_published(&self, blocks: &[Link]) -> Result<bool> {
        for block in blocks.iter().take(MAX_LOOK_UPS) {
            if self.locate(block).await?.is_empty() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    async fn store_shards(
        &self,
        agent: &Agent,
        shards: &Arc<Shards>,
        own: &BTreeSet<usize>,
        upload: &mut Imported,
        options: &ImportOptions,
    ) -> Result<Published> {
        let root = upload.root;
        let walked = Arc::clone(shards);
        // It is walked again here, so that only one upload's blocks are listed at a time.
        let reach = blocking(move || walked.pile.reach(&root)).await?;
        let mut digests = Vec::new();
        let mut new_shards = Vec::new();
        let send_and_prove = async {
            let mut index = IndexBuilder::default();
            for &shard in own {
                let whole = &shards.facts[shard].whole;
                if self.send_shard(agent, shards, shard, options).await? {
                    upload.sent += whole.length;
                    new_shards.push(whole.digest.clone());
                }
                let slices = shards.pile.slices(shard, &reach);
                index.add(whole.digest.clone(), slices.into_iter().chain([whole.clone()]));
                digests.push(whole.digest.clone());
            }
            self.prove(agent, root, index, &digests, reach.blocks.len(), Vec::new()).await
        };
        let proven = send_and_prove.await;
        let proven = self.undo_if_refused(agent, &new_shards, proven).await?;
        self.list_upload(agent, proven, &digests, &drop).await
    }

    /// Returns whether the space lacked it.
    async fn send_shard(
        &self,
        agent: &Agent,
        shards: &Shards,
        shard: usize,
        options: &ImportOptions,
    ) -> Result<bool> {
        let path = &shards.pile.cars()[shard].path;
        let whole = &shards.facts[shard].whole;
        let file = Arc::new(File::open(path).map_err(|error| Error::file(path, error))?);
        // A second attempt reports only what takes it past the first.
        let furthest = Arc::new(AtomicU64::new(0));
        let attempt = || {
            let observer = Arc::clone(&options.observer);
            let furthest = Arc::clone(&furthest);
            let mut sent = 0;
            let report = move |chunk: &Bytes| {
                sent += chunk.len() as u64;
                let gain = sent.saturating_sub(furthest.fetch_max(sent, Relaxed));
                observer(ImportEvent::Advanced(gain));
            };
            reqwest::Body::wrap_stream(chunks_before(&file, whole.length).inspect_ok(report))
        };
        let is_new =
            self.add_blob_with_retries(agent, &whole.digest, whole.length, attempt).await?;
        if !is_new {
            (options.observer)(ImportEvent::Advanced(whole.length));
        }
        Ok(is_new)
    }
}

async fn read_and_plan(
    paths: Vec<PathBuf>,
    options: &ImportOptions,
) -> Result<(Shards, Vec<Planned>, ImportReport)> {
    let mut report = ImportReport::default();
    let list = move || Ok((survey::list(&paths, &mut report.files)?, report));
    let (candidates, mut report) = blocking(list).await?;
    (options.observer)(ImportEvent::Reading(candidates.iter().map(|file| file.size).sum()));

    let examine = |candidate: survey::Candidate| {
        let observer = Arc::clone(&options.observer);
        blocking(move || Ok(candidate.examine(|bytes| observer(ImportEvent::Advanced(bytes)))))
    };
    let readers = available_parallelism().map_or(1, usize::from).min(MAX_READERS);
    let found = stream::iter(candidates).map(examine).buffered(readers).try_collect().await?;

    let wanted = options.roots.clone();
    blocking(move || {
        let (shards, planned) = plan(found, &wanted, &mut report.files)?;
        report.files.sort_by(|a, b| a.path.cmp(&b.path));
        Ok((shards, planned, report))
    })
    .await
}
