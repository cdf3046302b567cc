//! The trait through which everything but blobs' bytes is read and written.

use std::sync::Arc;

use async_trait::async_trait;
use waymark_block::{Block, Cid, Digest};
use waymark_dag::{Location, piece::Commitment};
use waymark_ipni::Publisher;
use waymark_manifest::entity::{Pi, Version};
use waymark_ucan::{Did, TokenId};

use crate::{
    AccountRecords, Allocation, Briefing, Change, Epoch, GiveUp, Head, HealthRecords, Holding,
    IndexRecord, IndexerState, Inquiry, ManifestRecord, Oversight, PackRecord, Page, Placement,
    Progress, Publication, Ration, RemoteBlob, Removal, Result, Source, Standing, StoredReceipt,
    Upload, Usage, VersionRecord, Withdrawal, Write, fact::Portable, packable::Packable,
    tally::Witnessed, tidy::Tidy,
};

/// Everything that Waymark knows, other than blobs' bytes.
///
/// Each write is one transaction, and whatever depends on current state is decided inside it.
/// So a relational database can order the writes of many nodes without any lock in a process.
///
/// Only this crate implements it, so that it can gain methods.
#[async_trait]
pub trait Catalog:
    Portable + Packable + Witnessed + HealthRecords + Oversight + AccountRecords + Tidy + Send + Sync
{
    /// A random name that the catalog keeps for life, so that it is not taken for another.
    fn id(&self) -> &str;

    /// Whether other processes may use it at the same time.
    fn is_shared(&self) -> bool {
        false
    }

    /// Takes or renews a lease of a few seconds, unless another process has it. Returns whether this one does.
    async fn lead(&self) -> Result<bool> {
        Ok(true)
    }

    /// Fails if the catalog does not answer, or is known to take no more writes.
    async fn check_ready(&self) -> Result<()> {
        self.head().await?;
        Ok(())
    }

    /// Ends once the catalog takes no more writes, and a new process would do better.
    async fn needs_restart(&self) {
        std::future::pending().await
    }

    /// Fails if any of the catalog's own files has changed. Writes may go on meanwhile.
    async fn verify_files(&self) -> Result<()> {
        Ok(())
    }

    /// For a clean stop: leaves no row with a journal as its only copy.
    async fn flush(&self) -> Result<()> {
        Ok(())
    }

    /// Whether any space holds a blob or any advertisement is made.
    async fn has_content(&self) -> Result<bool>;

    /// Applies `write` and returns its receipt. If a write with the same replay key has been
    /// applied, returns the receipt of that and changes nothing.
    async fn commit(&self, write: Write) -> Result<StoredReceipt>;

    /// As [`Catalog::commit`], for an index: stores its slices and entry chunks, appends its
    /// advertisement unless the chain has it, and records that the space holds it.
    async fn publish(&self, publication: Publication) -> Result<StoredReceipt>;

    /// As [`Catalog::commit`], for a removal: ends the space's hold on the indexes that depend on
    /// what it removes, withdraws those that no space holds, and lists unheld blobs as garbage.
    async fn remove(&self, removal: Removal) -> Result<StoredReceipt> {
        self.give_up(removal.into()).await
    }

    /// As [`Catalog::remove`], with a receipt that can tell what was kept.
    async fn give_up(&self, removal: GiveUp) -> Result<StoredReceipt>;

    /// Whether `space` has removed `blob`, and holds it only because other content needs it.
    async fn is_only_kept(&self, space: &Did, blob: &Digest) -> Result<bool>;

    /// Applies changes that no task asked for, such as what was learned of an indexer.
    async fn note(&self, changes: Vec<Change>) -> Result<()>;

    /// Deletes the allocations and the receipts that expired before these times. Returns how many.
    async fn expire(&self, allocations: i64, receipts: i64) -> Result<u64>;

    /// Up to `limit` blobs whose bytes wait to be deleted. There are none during a backup.
    async fn garbage(&self, limit: usize) -> Result<Vec<Digest>>;

    /// The blobs whose bytes are still to be deleted, in digest order. Unlike [`Catalog::garbage`],
    /// it has those whose deletion has begun, and those that wait for a backup.
    async fn backlog(&self, after: Option<Digest>, limit: usize) -> Result<Vec<Digest>>;

    /// How many blobs are in [`Catalog::backlog`].
    async fn backlog_size(&self) -> Result<u64>;

    /// Whether `blob` is in [`Catalog::backlog`].
    async fn is_garbage(&self, blob: &Digest) -> Result<bool>;

    /// Starts a new [`Epoch`] of `blob`, unless it is held again. Returns whether to delete it.
    async fn begin_reclaim(&self, blob: &Digest) -> Result<bool>;

    /// Takes `blob` off the backlog, since its bytes are gone or an upload is about to replace them.
    /// If its deletion had begun, a new [`Epoch`] starts.
    async fn end_reclaim(&self, blob: &Digest) -> Result<()>;

    /// What an upload of `blob` must read before it puts its bytes in place.
    async fn epoch(&self, blob: &Digest) -> Result<Epoch>;

    /// An advertisement's place in the chain, from 1.
    async fn sequence(&self, advertisement: Cid) -> Result<Option<u64>>;

    /// Live indexes, by the place of their latest advertisement. A page never ends inside a pack, so
    /// it may pass its limit. Those that wait for a pack, or are suspended, have no place.
    async fn timeline(&self, page: Page<u64>) -> Result<Vec<IndexRecord>>;

    /// As [`Catalog::timeline`], with only the oldest live index of each advertisement.
    async fn advertised(&self, page: Page<u64>) -> Result<Vec<IndexRecord>>;

    /// Up to `limit` of the indexes that wait for a pack, oldest first.
    async fn waiting(&self, limit: usize) -> Result<Vec<IndexRecord>> {
        Ok(self.placed(0..=0, limit).await?.into_iter().map(|(_, index)| index).collect())
    }

    /// The ration of advertisements.
    async fn ration(&self) -> Result<Ration>;

    /// The pack whose advertisement has this place.
    async fn pack(&self, sequence: u64) -> Result<Option<PackRecord>>;

    /// Whether a compaction has begun, and has not yet carried everything to the new chain.
    async fn is_compacting(&self) -> Result<bool> {
        Ok(self.compaction().await?.unsearched.is_some())
    }

    /// Removals, by their places. Those from before format 2, or before a restore, are left out.
    async fn withdrawals(&self, page: Page<u64>) -> Result<Vec<Withdrawal>>;

    /// The advertisement that withdrew a removed or suspended index. There is none while its pack is
    /// still in force, or if it was removed while it waited.
    async fn withdrawal_of(&self, index: &IndexRecord) -> Result<Option<Cid>> {
        match index.withdrawal() {
            Some(_) if index.is_packed() => {
                Ok(self.pack(index.sequence).await?.and_then(|pack| pack.removal))
            }
            removal => Ok(removal.filter(|cid| *cid != Cid::default())),
        }
    }

    /// What was last kept under `name` by [`Change::Memo`].
    async fn memo(&self, name: &str) -> Result<Option<Vec<u8>>>;

    /// Up to `limit` indexes whose root is `digest`, and then the one that is `digest`. Withdrawn ones count.
    /// A rootless index is its own root, and so may come twice.
    async fn indexes_of(&self, digest: &Digest, limit: usize) -> Result<Vec<IndexRecord>>;

    /// Up to `limit` of the spaces that hold `blob` here.
    async fn holders(&self, blob: &Digest, limit: usize) -> Result<Vec<Did>>;

    /// A claim that the service signed and gave out.
    async fn signed_claim(&self, cid: Cid) -> Result<Option<Block>>;

    /// What is known of the indexer `name`.
    async fn indexer(&self, name: &str) -> Result<IndexerState>;

    /// What is known of the advertisement at `sequence`, at the indexer `name`.
    async fn progress(&self, name: &str, sequence: u64) -> Result<Option<Progress>>;

    /// Ties the chain to `publisher`'s key, or fails if it is tied to another. Appends an address
    /// update if the chain gives another address.
    async fn adopt(&self, publisher: Arc<Publisher>, now: i64) -> Result<()>;

    /// The newest advertisement, unless the chain is empty.
    async fn head(&self) -> Result<Option<Head>>;

    /// An advertisement or entry chunk, as it was first stored.
    async fn chain_block(&self, cid: Cid) -> Result<Option<Block>>;

    /// All that decides whether a task runs.
    async fn brief(&self, inquiry: Inquiry) -> Result<Briefing> {
        let Inquiry { space, replay_key, tokens, index } = inquiry;
        let mut briefing = Briefing {
            revocations: self.revocations(&tokens).await?,
            replay: self.replay(&replay_key).await?,
            is_allowed: self.is_allowed(&space).await?,
            ..Briefing::default()
        };
        if let Some(index) = index {
            briefing.index = self.index(&space, &index).await?;
            briefing.index_blob = self.holding(&space, &index).await?;
        }
        Ok(briefing)
    }

    /// The receipt of a write.
    async fn receipt(&self, task: Cid) -> Result<Option<StoredReceipt>>;

    /// The receipt of the write that had `replay_key`.
    async fn replay(&self, replay_key: &Digest) -> Result<Option<StoredReceipt>>;

    /// Who has revoked which of `tokens`.
    async fn revocations(&self, tokens: &[TokenId]) -> Result<Vec<(TokenId, Did)>>;

    /// What `space` takes of its quotas.
    async fn usage(&self, space: &Did) -> Result<Usage>;

    /// The bytes for which the rows of `space` in the catalog are charged.
    async fn footprint(&self, space: &Did) -> Result<u64>;

    /// Where `blob` was last said to be, for `space`.
    async fn claimed_sources(&self, space: &Did, blob: &Digest) -> Result<Vec<Source>>;

    /// Up to `limit` records of `blob` as a shard that lives elsewhere, one for each space.
    async fn remote_blobs(&self, blob: &Digest, limit: usize) -> Result<Vec<RemoteBlob>>;

    /// The record of `blob` as a shard of `space` that lives elsewhere.
    async fn remote_blob(&self, space: &Did, blob: &Digest) -> Result<Option<RemoteBlob>>;

    /// Whether the operator has allowed `space`.
    async fn is_allowed(&self, space: &Did) -> Result<bool>;

    /// The allocation whose `http/put` task is `put`.
    async fn allocation(&self, put: Cid) -> Result<Option<Allocation>>;

    /// The blob, if `space` holds it.
    async fn holding(&self, space: &Did, blob: &Digest) -> Result<Option<Holding>>;

    /// Those of `blobs` that `space` holds, in the order given.
    async fn holdings_among(&self, space: &Did, blobs: Vec<Digest>) -> Result<Vec<Holding>> {
        let mut held = Vec::new();
        for blob in &blobs {
            held.extend(self.holding(space, blob).await?);
        }
        Ok(held)
    }

    /// The blobs of `space`, in digest order.
    async fn holdings(&self, space: &Did, page: Page<Digest>) -> Result<Vec<Holding>>;

    /// The blob's size, if any space holds it.
    async fn blob_size(&self, blob: &Digest) -> Result<Option<u64>>;

    /// The held blob that follows `after` in digest order, and its size.
    async fn next_blob(&self, after: Option<Digest>) -> Result<Option<(Digest, u64)>>;

    /// Those of `blocks` that the one index `index` has, each with where it lies. A withdrawn
    /// index soon has none.
    async fn places(&self, index: &Digest, blocks: Vec<Digest>) -> Result<Vec<(Digest, Location)>>;

    /// Up to `limit` of the shards of `index`, and then its linked shard lists.
    async fn shards(&self, index: &Digest, limit: usize) -> Result<Vec<Digest>>;

    /// The blob's recorded piece commitment.
    async fn piece(&self, blob: &Digest) -> Result<Option<Cid>>;

    /// One upload of `space`.
    async fn upload(&self, space: &Did, root: Cid) -> Result<Option<Upload>>;

    /// The uploads of `space`, in the order of their roots' bytes.
    async fn uploads(&self, space: &Did, page: Page<Cid>) -> Result<Vec<Upload>>;

    /// The shards of one upload, in the order of their bytes.
    async fn upload_shards(&self, space: &Did, root: Cid, page: Page<Cid>) -> Result<Vec<Cid>>;

    /// The place in the chain up to which content has been searched for manifests.
    async fn surveyed(&self) -> Result<u64>;

    /// The manifests in up to `limit` live indexes, each list with the `after` that goes on from
    /// it. With a `space`, only that space's indexes count.
    async fn manifests(
        &self,
        space: Option<&Did>,
        after: u64,
        limit: usize,
    ) -> Result<Vec<(u64, Vec<ManifestRecord>)>>;

    /// Up to `limit` published super-manifests that list `piece`.
    async fn datasets_of(&self, piece: Commitment, limit: usize) -> Result<Vec<Cid>>;

    /// Up to `limit` blobs, held or not, that were proven to be `piece`, each with its recorded piece CID.
    async fn piece_blobs(&self, piece: Commitment, limit: usize) -> Result<Vec<(Digest, Cid)>>;

    /// The owner and tip of `pi`.
    async fn standing(&self, pi: &Pi) -> Result<Standing>;

    /// The version `cid`, if it is in an entity's history.
    async fn version(&self, cid: Cid) -> Result<Option<Version>>;

    /// The versions of `pi`, by number.
    async fn versions(&self, pi: &Pi, page: Page<u64>) -> Result<Vec<VersionRecord>>;

    /// Up to `limit` tips in the order of their PIs, leaving out the first `skip` after `after`.
    async fn tips(
        &self,
        after: Option<Pi>,
        skip: usize,
        limit: usize,
    ) -> Result<Vec<VersionRecord>>;

    /// How many entities there are.
    async fn entity_count(&self) -> Result<u64>;

    /// The index, if `space` has published it and has not removed it since.
    async fn index(&self, space: &Did, index: &Digest) -> Result<Option<IndexRecord>>;

    /// Up to `limit` places of `block`, one for each index that lists it, oldest first. With a
    /// `space`, only that space's indexes count.
    async fn locate(
        &self,
        block: &Digest,
        space: Option<&Did>,
        limit: usize,
    ) -> Result<Vec<Placement>>;

    /// Those of `blocks` that `space` has published, each with the place that its oldest index gives.
    async fn oldest_places(
        &self,
        space: &Did,
        blocks: Vec<Digest>,
    ) -> Result<Vec<(Digest, Location)>> {
        let mut places = Vec::new();
        for block in blocks {
            let oldest = self.locate(&block, Some(space), 1).await?.pop();
            places.extend(oldest.map(|place| (block, place.location)));
        }
        Ok(places)
    }
}
