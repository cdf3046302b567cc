//! Proves an index against what one space has, here and elsewhere.

mod elsewhere;
mod history;
mod holdings;
mod means;
mod own;

use std::sync::Arc;

use bytes::Bytes;
use waymark_block::{Cid, Digest};
use waymark_dag::{IndexError, Policy, VerifiedIndex};
use waymark_manifest::entity::History;
use waymark_store::{BlobStore, Catalog, Holding, RemoteBlob};

use self::{
    elsewhere::Elsewhere,
    holdings::{SpaceHoldings, unwrap_failure},
};
pub(crate) use self::{
    means::{Lane, Means},
    own::Packed,
};
use crate::{
    Failure,
    basis::Basis,
    health::Health,
    remote::{Locator, Remote},
    rulings::Rulings,
};

/// How many times a proof starts over, when a source that was proven fails in the walk of the DAG.
const MAX_RESTARTS: usize = 3;

/// What every proof needs. It changes nothing, but for marking a blob that it finds damaged.
pub(crate) struct Prover {
    policy: Policy,
    blob_bytes: u64,
    remote: Arc<Remote>,
    health: Arc<Health>,
    rulings: Arc<Rulings>,
    catalog: Arc<dyn Catalog>,
    blobs: Arc<dyn BlobStore>,
}

/// An index that a space wants published.
pub(crate) struct Candidate {
    pub(crate) digest: Digest,
    /// The root that it must have, if the invocation names one.
    pub(crate) content: Option<Cid>,
    /// The space's hold on the index's own blob, as it was when the invocation was let in.
    pub(crate) holding: Option<Holding>,
    pub(crate) locator: Locator,
}

/// A proven index, and what its proof found elsewhere.
pub(crate) struct Proof {
    pub(crate) index: VerifiedIndex,
    pub(crate) history: Option<History>,
    /// The space's other indexes in which the DAG has blocks, or `None` if it need not be whole.
    pub(crate) lenders: Option<Vec<Digest>>,
    pub(crate) remote_shards: Vec<RemoteBlob>,
    /// The index and shard lists that were fetched, to be cached.
    pub(crate) fetched: Vec<(Digest, Bytes)>,
}

/// How a try at a proof ended, if it was not refused.
pub(crate) enum Attempt {
    Proven(Box<Proof>),
    Needs(Means),
}

impl Prover {
    pub(crate) fn new(basis: &Basis, remote: &Arc<Remote>, health: &Arc<Health>) -> Self {
        let mut policy = Policy::default();
        policy.limits = basis.config.limits.index;
        policy.allow_partial_dags = basis.config.allow_partial_dags;
        policy.refuse_oversized_blocks = basis.config.refuse_oversized_blocks;
        policy.is_exempt_root = Some(history::is_exempt);
        Self {
            policy,
            blob_bytes: basis.config.limits.blob_bytes,
            remote: Arc::clone(remote),
            health: Arc::clone(health),
            rulings: Arc::clone(&basis.rulings),
            catalog: Arc::clone(&basis.catalog),
            blobs: Arc::clone(&basis.blobs),
        }
    }

    /// What the first try at `candidate` gets.
    pub(crate) fn first_means(&self, candidate: &Candidate) -> Means {
        let size = candidate.holding.as_ref().map_or(0, |holding| holding.size);
        Means::first(size.min(self.policy.limits.index_bytes))
    }

    /// It blocks on the runtime, so it must be called on one of the runtime's blocking threads.
    pub(crate) fn prove(&self, candidate: &Candidate, means: Means) -> Result<Attempt, Failure> {
        let Candidate { digest, content, holding, locator } = candidate;
        let elsewhere = Elsewhere::new(self, locator, means.lane);
        let holdings = SpaceHoldings::new(self, locator.space.clone(), elsewhere)
            .knowing(digest, holding.as_ref());
        let most_index_bytes = self.policy.limits.index_bytes;
        let mut policy = self.policy;
        policy.limits.index_bytes = means.index_bytes.min(most_index_bytes);
        let mut restarts = 0;
        loop {
            let failure = match waymark_dag::verify(digest, content.as_ref(), &holdings, &policy) {
                Ok(index) => match history::read(&index, &holdings, policy.limits.node_bytes) {
                    Ok(history) => {
                        let lenders = Vec::from_iter(holdings.lenders.take());
                        let lenders = (!policy.allow_partial_dags).then_some(lenders);
                        let elsewhere = holdings.elsewhere.into_inner();
                        let proof = elsewhere.into_proof(index, history, lenders);
                        return Ok(Attempt::Proven(Box::new(proof)));
                    }
                    Err(failure) => failure,
                },
                Err(IndexError::OverLimit { limit: "max-index-size", .. })
                    if means.index_bytes < most_index_bytes =>
                {
                    return Ok(Attempt::Needs(means.with_more_memory(most_index_bytes)));
                }
                // The walk is tried first, so that this space's whole DAGs still keep their lenders.
                Err(IndexError::Incomplete { .. })
                    if !policy.allow_partial_dags
                        && self.rulings.allows_partial_dags(&locator.space) =>
                {
                    policy.allow_partial_dags = true;
                    continue;
                }
                Err(IndexError::Io(error)) => unwrap_failure(error),
                Err(IndexError::Changed { blob, .. }) if holdings.is_elsewhere(&blob) => {
                    holdings.elsewhere.borrow_mut().changed(&blob)
                }
                Err(other) => {
                    let mismatched = mismatched_blob(&other);
                    return Err(holdings.blame(other.into(), mismatched));
                }
            };
            if holdings.elsewhere.borrow().needs_network {
                return Ok(Attempt::Needs(Means { lane: Lane::Network, ..means }));
            }
            restarts += 1;
            if restarts > MAX_RESTARTS || !holdings.elsewhere.borrow_mut().drop_failed_source() {
                return Err(holdings.blame(failure, None));
            }
            tracing::debug!(restarts, "proving again from another source");
        }
    }
}

/// The blob whose bytes did not hash to what was said of them, if that is the error.
fn mismatched_blob(error: &IndexError) -> Option<Digest> {
    match error {
        IndexError::SliceMismatch { shard: blob, .. } | IndexError::Changed { blob, .. } => {
            Some(blob.clone())
        }
        _ => None,
    }
}
