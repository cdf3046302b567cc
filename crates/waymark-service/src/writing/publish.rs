//! From an index's name to its place on the chain.

use std::{mem, sync::Arc};

use bytes::Bytes;
use futures_util::future::try_join_all;
use waymark_block::{Block, Digest};
use waymark_dag::VerifiedIndex;
use waymark_store::{Added, Change, Holding, Publication, StoreError, StoredReceipt};
use waymark_ucan::{Authorized, Did};

use super::{Writing, turns::Turn};
use crate::{
    Failure, Fault,
    health::Extent,
    identity::Success,
    proof::{Attempt, Candidate, Means, Proof},
    tasks,
    upkeep::Arrival,
};

/// An index of up to so many slices takes no memory to speak of.
const SMALL_SLICES: usize = 1024;
/// A try is lost only when another write to one of an entity's relatives wins, such as on another node.
const MAX_TRIES: usize = 100;

impl Writing {
    /// Proves `candidate`, and commits it with its advertisement and the receipt of `call`.
    pub(crate) async fn publish(
        &self,
        call: &Authorized,
        candidate: Candidate,
        describe: fn(&Added) -> Success,
    ) -> Result<StoredReceipt, Failure> {
        let candidate = Arc::new(candidate);
        for _ in 0..MAX_TRIES {
            if let Some(receipt) = self.try_publish(call, &candidate, describe).await? {
                return Ok(receipt);
            }
            tracing::debug!("a relative changed meanwhile");
        }
        Err(Fault::new("the entity's relatives changed at every try").into())
    }

    /// Gives nothing if it lost a race for a relative, and then has changed nothing.
    async fn try_publish(
        &self,
        call: &Authorized,
        candidate: &Arc<Candidate>,
        describe: fn(&Added) -> Success,
    ) -> Result<Option<StoredReceipt>, Failure> {
        let space = call.subject();
        let (proof, turn) = self.prove(space, candidate).await?;
        let Proof { index, history, lenders, remote_shards, fetched } = proof;
        // The operator may have ruled during the proof.
        self.gate.check_unbanned(space)?;
        self.bar.check_index(&index).await?;
        let root = index.content();
        let slices = index.slices().len();
        tracing::debug!(%root, slices, shards = index.shards().len(), "proven");
        self.gate.check_implied(call, "content", root.into()).await?;
        // A large index keeps its turn through the commit, since it stays in memory until then.
        // A small one gives it up, so that many can share one sync.
        if slices <= SMALL_SLICES {
            drop(turn);
        }

        let _reservation = match fetched.first() {
            Some((first, _)) => {
                let size = fetched.iter().map(|(_, bytes)| bytes.len() as u64).sum();
                Some(self.reservations.take(space, self.gate.quota(space), first, size).await?)
            }
            None => None,
        };
        let kept = fetched.into_iter().map(|(blob, bytes)| self.keep(call, blob, bytes));
        let (mut changes, arrivals): (Vec<_>, Vec<_>) =
            try_join_all(kept).await?.into_iter().unzip();
        changes.extend(remote_shards.into_iter().map(Change::Remote));
        if lenders != Some(Vec::new()) {
            changes.push(Change::Borrow {
                space: space.clone(),
                index: index.digest().clone(),
                lenders,
            });
        }
        let claim = self.claim_for(&index)?;
        let mut kin = self.kin(call, history.as_ref()).await?;
        changes.extend(mem::take(&mut kin.changes));
        let tally = kin.tally;
        let publication = Publication {
            replay_key: call.replay_key(),
            changes,
            quota: self.gate.quota(space),
            space: space.clone(),
            index,
            history,
            claim,
            publisher: Arc::clone(self.identity.publisher()),
            receipt: self.receipt_signer(call, move |added| tally.add_to(describe(added))),
            now: self.clock.now(),
        };
        let receipt = match self.catalog.publish(publication).await {
            Ok(receipt) => receipt,
            Err(error) => return kin.failed(error).map(|()| None),
        };
        kin.recorded();
        arrivals.into_iter().for_each(Arrival::recorded);
        self.indexers.note_chain_changed();
        tracing::info!(%space, %root, slices, "index added");
        Ok(Some(receipt))
    }

    /// The claim to advertise beside `index`, if claims are advertised.
    pub(super) fn claim_for(&self, index: &VerifiedIndex) -> Result<Option<Block>, Fault> {
        let claim = || self.identity.index_claim(index.digest(), index.content());
        (self.advertise_claims && !index.is_rootless()).then(claim).transpose()
    }

    async fn prove(
        &self,
        space: &Did,
        candidate: &Arc<Candidate>,
    ) -> Result<(Proof, Turn<'_>), Failure> {
        let mut means = self.prover.first_means(candidate);
        loop {
            let turn = self.turns.take(space, means).await;
            tracing::debug!(index = %candidate.digest, "proving");
            let prover = Arc::clone(&self.prover);
            let candidate = Arc::clone(candidate);
            match tasks::blocking(move || prover.prove(&candidate, means)).await?? {
                Attempt::Proven(proof) => return Ok((*proof, turn)),
                Attempt::Needs(more) => means = more,
            }
        }
    }

    /// Hashes the held shards of a published `index`. Adding it again is how a holder makes sure of it.
    pub(crate) async fn check_unchanged(&self, space: &Did, index: &Digest) -> Result<(), Failure> {
        let _turn = self.turns.take(space, Means::first(0)).await;
        for shard in self.catalog.shards(index, i32::MAX as usize).await? {
            if self.catalog.holding(space, &shard).await?.is_some()
                && self.reading.health().is_damaged(&shard, Extent::Whole).await?
            {
                return Err(StoreError::BlobDamaged(shard).into());
            }
        }
        Ok(())
    }

    /// The adds and pieces that wait for their turn.
    pub(crate) fn proofs_waiting(&self) -> usize {
        self.turns.waiting()
    }

    /// Stores a blob that the service fetched or made. Returns the change that makes it the space's.
    pub(super) async fn keep(
        &self,
        call: &Authorized,
        digest: Digest,
        bytes: Bytes,
    ) -> Result<(Change, Arrival), Fault> {
        let size = bytes.len() as u64;
        let mut arrival = self.upkeep.expect(&digest).await?;
        let mut writer = arrival.create().await?;
        writer.append(bytes).await?;
        arrival.put_in_place(writer).await?;
        let holding = Holding { digest, size, cause: call.task(), inserted: self.clock.now() };
        Ok((Change::Hold(call.subject().clone(), holding, arrival.epoch), arrival))
    }
}
