//! Every write that a task asks for. Each is one commit, which holds the task's receipt too.

mod blobs;
mod kin;
mod pieces;
mod publish;
mod reservations;
mod revocations;
mod rootless;
#[cfg(test)]
mod tests;
mod turns;

use std::sync::Arc;

use quick_cache::sync::Cache;
use tokio::sync::Mutex;
use waymark_block::{Cid, Digest};
use waymark_store::{
    BlobStore, Catalog, Change, GiveUp, GivenUp, IndexRecord, SignReceipt, StoreError,
    StoredReceipt, Unwanted, Write, witness,
};
use waymark_ucan::Authorized;

pub(crate) use self::blobs::Room;
use self::{kin::KinLocks, reservations::Reservations, turns::Turns};
use crate::{
    Failure,
    admission::Gate,
    bar::Bar,
    basis::Basis,
    clock::Clock,
    identity::{Identity, Success, Ticket},
    indexers::Indexers,
    proof::Prover,
    reading::Reading,
    remote::Remote,
    upkeep::Upkeep,
};

const MAX_CACHED_PIECES: usize = 4096;

/// Takes blobs, proves and publishes indexes, removes, and commits what handlers decide.
pub(crate) struct Writing {
    blob_bytes: u64,
    advertise_claims: bool,
    prover: Arc<Prover>,
    /// One for each index or piece that is being proven. They bound memory and threads.
    turns: Turns,
    /// Commitments that were computed but perhaps not recorded, since a refusal stores nothing.
    /// Without them, each wrong offer from a stranger would hash a whole blob again.
    pieces: Cache<Digest, Cid>,
    reservations: Reservations,
    /// Held from a revocation's check for room to its commit.
    revoking: Mutex<()>,
    kin_locks: KinLocks,
    gate: Arc<Gate>,
    bar: Arc<Bar>,
    reading: Arc<Reading>,
    indexers: Arc<Indexers>,
    upkeep: Arc<Upkeep>,
    clock: Clock,
    identity: Arc<Identity>,
    catalog: Arc<dyn Catalog>,
    blobs: Arc<dyn BlobStore>,
}

impl Writing {
    pub(crate) fn new(
        basis: &Basis,
        gate: &Arc<Gate>,
        remote: &Arc<Remote>,
        reading: &Arc<Reading>,
        indexers: &Arc<Indexers>,
        upkeep: &Arc<Upkeep>,
    ) -> Self {
        let limits = &basis.config.limits;
        Self {
            blob_bytes: limits.blob_bytes,
            advertise_claims: basis.config.advertise_claims,
            prover: Arc::new(Prover::new(basis, remote, reading.health())),
            turns: Turns::new(limits),
            pieces: Cache::new(MAX_CACHED_PIECES),
            reservations: Reservations::new(basis),
            revoking: Mutex::new(()),
            kin_locks: KinLocks::default(),
            gate: Arc::clone(gate),
            bar: Arc::clone(&basis.bar),
            reading: Arc::clone(reading),
            indexers: Arc::clone(indexers),
            upkeep: Arc::clone(upkeep),
            clock: basis.clock.clone(),
            identity: Arc::clone(&basis.identity),
            catalog: Arc::clone(&basis.catalog),
            blobs: Arc::clone(&basis.blobs),
        }
    }

    /// Commits `changes` with the receipt of `call`. If a twin of the call got there first, this
    /// changes nothing and returns the twin's receipt.
    pub(crate) async fn commit(
        &self,
        call: &Authorized,
        success: Success,
        changes: Vec<Change>,
    ) -> Result<StoredReceipt, Failure> {
        let count = changes.len();
        self.bar.check_changes(&changes)?;
        witness::record(&*self.blobs, &changes).await?;
        let write = Write {
            replay_key: call.replay_key(),
            changes,
            quota: self.gate.quota(call.subject()),
            receipt: self.identity.sign(Ticket::of(call), success)?,
        };
        let receipt = self.catalog.commit(write).await?;
        tracing::debug!(changes = count, "committed");
        Ok(receipt)
    }

    /// Puts `indexes` at the end of the chain again, or their removals if they are withdrawn.
    pub(crate) async fn advertise(
        &self,
        call: &Authorized,
        success: Success,
        indexes: Vec<IndexRecord>,
    ) -> Result<StoredReceipt, Failure> {
        let changes = indexes.into_iter().map(|record| {
            let is_withdrawn = record.is_withdrawn();
            let index = record.digest;
            let publisher = Arc::clone(self.identity.publisher());
            let now = self.clock.now();
            if is_withdrawn {
                Change::WithdrawAgain { index, publisher, now }
            } else {
                Change::Advertise { index, publisher, now }
            }
        });
        let receipt = self.commit(call, success, changes.collect()).await?;
        self.indexers.note_chain_changed();
        Ok(receipt)
    }

    /// Puts a removal of `context` on the chain, unless it is in force here.
    pub(crate) async fn withdraw(
        &self,
        call: &Authorized,
        success: Success,
        context: Vec<u8>,
    ) -> Result<StoredReceipt, Failure> {
        let publisher = Arc::clone(self.identity.publisher());
        let change = Change::Withdraw { context, publisher, now: self.clock.now() };
        let receipt = self.commit(call, success, vec![change]).await?;
        self.indexers.note_chain_changed();
        Ok(receipt)
    }

    /// Takes `target` from the subject of `call`, and starts to delete the bytes that nobody holds any more.
    pub(crate) async fn remove(
        &self,
        call: &Authorized,
        target: Unwanted,
        describe: impl FnOnce(&GivenUp) -> Success + Send + 'static,
    ) -> Result<StoredReceipt, Failure> {
        let removal = GiveUp {
            replay_key: call.replay_key(),
            space: call.subject().clone(),
            target,
            publisher: Arc::clone(self.identity.publisher()),
            receipt: self.receipt_signer(call, describe),
            now: self.clock.now(),
        };
        let receipt = self.catalog.give_up(removal).await?;
        tracing::debug!("removal committed");
        self.indexers.note_chain_changed();
        // After the commit, so that a crash can leave bytes that nothing names, and never the reverse.
        self.upkeep.reclaim_soon();
        Ok(receipt)
    }

    /// Signs the receipt of `call` inside its transaction, where the outcome is known.
    fn receipt_signer<T>(
        &self,
        call: &Authorized,
        describe: impl FnOnce(&T) -> Success + Send + 'static,
    ) -> SignReceipt<T> {
        let identity = Arc::clone(&self.identity);
        let ticket = Ticket::of(call);
        Box::new(move |outcome| {
            identity
                .sign(ticket, describe(outcome))
                .map_err(|fault| StoreError::unavailable(fault.chain()))
        })
    }
}
