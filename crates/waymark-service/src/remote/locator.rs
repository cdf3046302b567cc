//! Gathers the places where one space's blobs are said to be.

use std::{collections::HashMap, sync::Arc};

use bytes::Bytes;
use waymark_block::{Digest, Hasher};
use waymark_store::Source;
use waymark_ucan::{Authorized, Did, Invocation};

use super::{Claim, Remote, SourceError, logged, retrieval::Retrieval, target};
use crate::{Failure, Fault, Refusal, admission::Audience, identity::LOCATION};

/// Bounds the signatures checked and the origins tried for one blob.
const MAX_SOURCES: usize = 8;

pub(crate) struct Locator {
    remote: Arc<Remote>,
    pub(crate) space: Did,
    /// Claims that came with the invocation. Each is checked when its blob is wanted.
    attached: HashMap<Digest, Vec<Invocation>>,
    retrieval: Option<Retrieval>,
}

impl Locator {
    /// With only what the catalog and the operator say.
    pub(crate) fn new(remote: &Arc<Remote>, space: &Did) -> Self {
        Self {
            remote: Arc::clone(remote),
            space: space.clone(),
            attached: HashMap::new(),
            retrieval: None,
        }
    }

    /// With the claims and the retrieval delegation that came with `call`, too.
    pub(crate) async fn for_index(
        remote: &Arc<Remote>,
        call: &Authorized,
        index: &Digest,
    ) -> Result<Self, Failure> {
        let retrieval = Retrieval::check(remote, call, index).await?;
        Ok(Self { retrieval, ..Self::with_claims(remote, call) })
    }

    /// With the claims that came with `call`, and no delegation.
    pub(crate) fn with_claims(remote: &Arc<Remote>, call: &Authorized) -> Self {
        let mut locator = Self::new(remote, call.subject());
        for claim in call.bundle().invocations_of(LOCATION) {
            // The claims that we give out point back here, and clients send them along.
            let is_ours =
                remote.identity.is_own(claim.issuer()) && claim.subject() != call.subject();
            if !is_ours && let Ok(blob) = Claim::blob_of(&claim) {
                locator.attached.entry(blob).or_default().push(claim);
            }
        }
        locator
    }

    /// Whether a shard of the published `index` is now said to be where it was not proven, or has
    /// been found not to give its bytes.
    pub(crate) async fn has_news_of(&self, index: &Digest) -> Result<bool, Fault> {
        if !self.attached.is_empty() {
            return Ok(true);
        }
        let catalog = &self.remote.catalog;
        let shards = catalog.shards(index, self.remote.limits.index.shards).await?;
        let blobs = shards.iter().chain([index]).cloned().collect();
        if !catalog.ailments_among(blobs).await?.is_empty() {
            return Ok(true);
        }
        for shard in shards {
            if let Some(proven) = catalog.remote_blob(&self.space, &shard).await?
                && let Some(claimed) = catalog.claimed_sources(&self.space, &shard).await?.first()
                && proven.sources.first() != Some(claimed)
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The places to try for `blob`, freshest first, and why any claim about it is void.
    pub(crate) async fn sources(&self, blob: &Digest) -> Result<(Vec<Source>, Vec<String>), Fault> {
        let remote = &self.remote;
        let mut found = Vec::new();
        let mut void = Vec::new();
        for token in self.attached.get(blob).into_iter().flatten().take(MAX_SOURCES) {
            let claim = match self.read_claim(token).await {
                Ok(claim) => Ok(claim),
                Err(Failure::Refused(refusal)) => Err(refusal.message().to_owned()),
                Err(Failure::Fault(fault)) => return Err(fault),
            };
            match claim {
                Ok(claim) if claim.space.as_ref().is_none_or(|space| *space == self.space) => {
                    found.extend(claim.sources)
                }
                Ok(_) => void.push(format!(
                    "a claim by {} is neither this space's nor a trusted node's for it",
                    token.subject()
                )),
                Err(reason) => void.push(format!("a claim is void: {reason}")),
            }
        }
        found.extend(remote.catalog.claimed_sources(&self.space, blob).await?);
        if let Some(proven) = remote.catalog.remote_blob(&self.space, blob).await? {
            found.extend(proven.sources);
        }
        found.extend(remote.origins.iter().filter_map(|origin| origin.source(&self.space, blob)));

        let mut sources: Vec<Source> = Vec::new();
        for source in found {
            if sources.len() < MAX_SOURCES
                && !sources
                    .iter()
                    .any(|known| (&known.url, known.offset) == (&source.url, source.offset))
            {
                sources.push(source);
            }
        }
        Ok((sources, void))
    }

    async fn read_claim(&self, token: &Invocation) -> Result<Claim, Failure> {
        let gate = &self.remote.gate;
        let authorized = gate.authorize(token, Audience::Anyone).await?.map_err(Refusal::from)?;
        let claim = Claim::read(&self.remote, &authorized)?;
        if claim.space.is_none() {
            gate.check_implied(&authorized, "space", self.space.as_str().into()).await?;
        }
        Ok(claim)
    }

    /// Fetches an index or shard list whole, and checks it against its digest.
    pub(crate) async fn fetch(
        &self,
        blob: &Digest,
        source: &Source,
        max_bytes: u64,
    ) -> Result<Bytes, SourceError> {
        tracing::debug!(url = logged(source), %blob, "fetching whole");
        let download = match self.retrieval.as_ref().filter(|retrieval| retrieval.index == *blob) {
            Some(retrieval) => retrieval.open(&self.remote, source).await?,
            None => self.remote.fetcher.open(target(source)?, source.offset, source.length).await?,
        };
        let bytes = download.collect(max_bytes).await?;
        if Hasher::check(blob, &bytes).unwrap_or(false) {
            Ok(bytes)
        } else {
            Err(SourceError::Mismatch)
        }
    }
}
