//! The part of one proof that concerns blobs which the space does not hold here.

use std::collections::HashMap;

use bytes::Bytes;
use waymark_block::Digest;
use waymark_dag::VerifiedIndex;
use waymark_fetch::FetchError;
use waymark_manifest::entity::History;
use waymark_store::{RemoteBlob, Source};

use super::{Lane, Proof, Prover};
use crate::{
    Failure, Fault, Refusal, RefusalName,
    remote::{Locator, Remote, Scan, SourceError, Spool, shown, target},
};

/// Bounds the open files of one proof.
const MAX_SPOOLS: usize = 64;

pub(super) struct Elsewhere<'a> {
    prover: &'a Prover,
    locator: &'a Locator,
    lane: Lane,
    /// Set when a source was found, which a proof in the local lane may not ask.
    pub(super) needs_network: bool,
    /// Indexes and shard lists, checked against their digests.
    fetched: HashMap<Digest, Bytes>,
    shards: HashMap<Digest, Shard>,
    scan: Option<Scan>,
    failed: Option<Digest>,
}

struct Shard {
    /// Never empty. The first is in use.
    sources: Vec<Source>,
    size: Option<u64>,
    is_proven: bool,
    spool: Option<Spool>,
}

impl<'a> Elsewhere<'a> {
    pub(super) fn new(prover: &'a Prover, locator: &'a Locator, lane: Lane) -> Self {
        Self {
            prover,
            locator,
            lane,
            needs_network: false,
            fetched: HashMap::new(),
            shards: HashMap::new(),
            scan: None,
            failed: None,
        }
    }

    pub(super) fn has(&self, blob: &Digest) -> bool {
        self.shards.contains_key(blob) || self.fetched.contains_key(blob)
    }

    pub(super) async fn load(
        &mut self,
        blob: &Digest,
        max_bytes: u64,
    ) -> Result<Option<u64>, Failure> {
        if let Some(bytes) = self.fetched.get(blob) {
            return Ok(Some(bytes.len() as u64));
        }
        // It will be cached as a blob, and blobs are named by sha2-256.
        let sources = if blob.is_sha256() {
            self.sources(RefusalName::IndexNotFound, blob).await?
        } else {
            Vec::new()
        };
        let mut outcome = Ok(None);
        for source in sources {
            outcome = match self.locator.fetch(blob, &source, max_bytes).await {
                Ok(bytes) => {
                    return Ok(
                        Some(self.fetched.entry(blob.clone()).or_insert(bytes).len() as u64),
                    );
                }
                Err(SourceError::Fetch(FetchError::TooLarge(_))) => {
                    Ok(Some(max_bytes.saturating_add(1)))
                }
                Err(error) => Err(unreadable(RefusalName::IndexNotFound, blob, &source, &error)),
            };
        }
        outcome
    }

    pub(super) async fn size(&mut self, blob: &Digest) -> Result<Option<u64>, Failure> {
        if let Some(bytes) = self.fetched.get(blob) {
            return Ok(Some(bytes.len() as u64));
        }
        if !self.shards.contains_key(blob) {
            let sources = self.sources(RefusalName::ShardNotFound, blob).await?;
            if sources.is_empty() {
                return Ok(None);
            }
            self.shards
                .insert(blob.clone(), Shard { sources, size: None, is_proven: false, spool: None });
        }
        let Prover { blob_bytes: maximum, ref remote, .. } = *self.prover;
        loop {
            let shard = self.shard(blob)?;
            let source = &shard.sources[0];
            let size = match shard.size.or(source.length) {
                Some(known) => Ok(known),
                None => measure(remote, source, maximum).await,
            };
            let failure = match size {
                Ok(size) if size <= maximum => {
                    return Ok(Some(*self.shard(blob)?.size.insert(size)));
                }
                Ok(_) | Err(FetchError::TooLarge(_)) => {
                    self.failed = Some(blob.clone());
                    let message =
                        format!("shard {blob} exceeds the limit max-blob-size of {maximum}");
                    Refusal::new(RefusalName::LimitExceeded, message)
                        .about(blob)
                        .over("max-blob-size", maximum)
                        .into()
                }
                Err(error) => self.fail(blob, error.into()),
            };
            if !self.drop_failed_source() {
                return Err(failure);
            }
        }
    }

    pub(super) async fn scan(
        &mut self,
        blob: &Digest,
        offset: u64,
        length: u64,
    ) -> Result<Bytes, Failure> {
        if self.fetched.contains_key(blob) {
            return self.read(blob, offset, length).await;
        }
        let mut scan = self.resume_scan(blob).await?;
        let bytes = scan.read(offset, length).await.map_err(|error| self.fail(blob, error))?;
        self.scan = Some(scan);
        Ok(bytes)
    }

    pub(super) async fn end_scan(&mut self, blob: &Digest) -> Result<(), Failure> {
        if !self.fetched.contains_key(blob) {
            let spool = self
                .resume_scan(blob)
                .await?
                .finish()
                .await
                .map_err(|error| self.fail(blob, error))?;
            let shard = self.shard(blob)?;
            shard.is_proven = true;
            shard.spool = spool;
        }
        Ok(())
    }

    /// What this returns is not checked: the caller hashes the blocks that it takes from it.
    pub(super) async fn read(
        &mut self,
        blob: &Digest,
        offset: u64,
        length: u64,
    ) -> Result<Bytes, Failure> {
        if let Some(bytes) = self.fetched.get(blob) {
            return Ok(bytes.slice(offset as usize..(offset + length) as usize));
        }
        let remote = &self.prover.remote;
        let shard = self.shard(blob)?;
        let bytes = match &shard.spool {
            Some(spool) => spool.read(offset, length),
            None => {
                let download = async {
                    remote.download(&shard.sources[0], offset, length).await?.collect(length).await
                };
                download.await.map_err(SourceError::from)
            }
        };
        bytes.map_err(|error| self.fail(blob, error))
    }

    /// The failure for a shard that gave other bytes when read again.
    pub(super) fn changed(&mut self, blob: &Digest) -> Failure {
        self.fail(blob, SourceError::Mismatch)
    }

    /// Moves the shard that last failed to its next source, if it has one.
    pub(super) fn drop_failed_source(&mut self) -> bool {
        let failed = self.failed.take().and_then(|blob| self.shards.get_mut(&blob));
        let Some(shard) = failed.filter(|shard| shard.sources.len() > 1) else { return false };
        *shard = Shard {
            sources: shard.sources.split_off(1),
            size: None,
            is_proven: false,
            spool: None,
        };
        true
    }

    pub(super) fn into_proof(
        self,
        index: VerifiedIndex,
        history: Option<History>,
        lenders: Option<Vec<Digest>>,
    ) -> Proof {
        let mut remote_shards = Vec::new();
        for (digest, shard) in self.shards {
            if let Shard { is_proven: true, size: Some(size), sources, .. } = shard {
                let space = self.locator.space.clone();
                remote_shards.push(RemoteBlob { digest, space, size, sources });
            }
        }
        Proof {
            index,
            history,
            lenders,
            remote_shards,
            fetched: self.fetched.into_iter().collect(),
        }
    }

    async fn sources(
        &mut self,
        refusal: RefusalName,
        blob: &Digest,
    ) -> Result<Vec<Source>, Failure> {
        let (sources, void) = self.locator.sources(blob).await?;
        if sources.is_empty() && !void.is_empty() {
            let message = format!("the space does not hold {blob}, and {}", void.join("; "));
            return Err(Refusal::new(refusal, message)
                .about(blob)
                .with("reason", "InvalidLocationClaim")
                .into());
        }
        if !sources.is_empty() && self.lane == Lane::Local {
            self.needs_network = true;
            return Err(Fault::new(format!("{blob} lives elsewhere")).into());
        }
        Ok(sources)
    }

    async fn resume_scan(&mut self, blob: &Digest) -> Result<Scan, Failure> {
        if let Some(scan) = self.scan.take() {
            return Ok(scan);
        }
        let spooled: Vec<u64> = self
            .shards
            .values()
            .filter(|shard| shard.spool.is_some())
            .filter_map(|shard| shard.size)
            .collect();
        let prover = self.prover;
        let shard = self.shard(blob)?;
        let size = shard.size.unwrap_or(0);
        // Only the walk of the DAG reads a shard again, and the spools together are bounded like one blob.
        let may_spool = !prover.policy.allow_partial_dags
            && spooled.len() < MAX_SPOOLS
            && spooled.iter().sum::<u64>() + size <= prover.blob_bytes;
        let start = async {
            let download = prover.remote.download(&shard.sources[0], 0, size).await?;
            let should_spool = may_spool && !download.honours_ranges();
            Scan::new(blob, download, should_spool)
        };
        start.await.map_err(|error| self.fail(blob, error))
    }

    fn shard(&mut self, blob: &Digest) -> Result<&mut Shard, Fault> {
        self.shards
            .get_mut(blob)
            .ok_or_else(|| Fault::new(format!("shard {blob} was read before it was found")))
    }

    fn fail(&mut self, blob: &Digest, error: SourceError) -> Failure {
        self.failed = (!error.is_ours()).then(|| blob.clone());
        match self.shard(blob) {
            Ok(shard) => unreadable(RefusalName::ShardNotFound, blob, &shard.sources[0], &error),
            Err(fault) => fault.into(),
        }
    }
}

/// The size of the blob at `source`, which says only where the blob starts.
async fn measure(remote: &Remote, source: &Source, maximum: u64) -> Result<u64, FetchError> {
    let whole =
        remote.fetcher().size(target(source)?, maximum.saturating_add(source.offset)).await?;
    whole.checked_sub(source.offset).ok_or(FetchError::Truncated)
}

fn unreadable(name: RefusalName, blob: &Digest, source: &Source, error: &SourceError) -> Failure {
    if error.is_ours() {
        return Fault::new(error.clone()).into();
    }
    Refusal::new(name, format!("cannot read {blob} from {}: {error}", shown(source)))
        .about(blob)
        .with("reason", error.name())
        .into()
}
