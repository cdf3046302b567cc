use std::sync::Arc;

use async_trait::async_trait;
use waymark_block::{Block, Cid, Digest};
use waymark_dag::{Location, VerifiedIndex, piece::Commitment};
use waymark_ipni::Publisher;
use waymark_manifest::entity::{History, Pi, Version};
use waymark_ucan::{Did, TokenId};

use crate::{
    AccountChange, AccountRecords, Ailment, Allocation, Briefing, Epoch, GiveUp, Head,
    HealthRecords, Holding, IndexRecord, IndexerState, Inquiry, ManifestRecord, Oversight,
    PackRecord, Placement, Progress, Ration, Relative, RemoteBlob, Result, Ruling, Source,
    Standing, StoreError, StoredReceipt, Upload, Usage, VersionRecord, Withdrawal,
    backup::Portable,
    chores::Tidy,
    packer::Packable,
    witness::{Decree, Witnessed},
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

/// The effect of one successful task.
#[derive(Debug, Clone)]
pub struct Write {
    /// What a replay of the task would have in common with it.
    pub replay_key: Digest,
    /// What changes.
    pub changes: Vec<Change>,
    /// What the changes must leave their space within.
    pub quota: Quota,
    /// The task's receipt.
    pub receipt: StoredReceipt,
}

/// The most that one space may take. By default there is no bound.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct Quota {
    /// Bytes of blobs held here. The space's rows in the catalog may take as much again.
    pub bytes: Option<u64>,
    /// Slices of published indexes.
    pub slices: Option<u64>,
}

impl Quota {
    /// `usage` with `more` added, unless what is added takes it past the quota.
    pub fn charge(self, usage: Usage, more: Usage) -> Result<Usage> {
        let add = |used: u64, more: u64, maximum: Option<u64>, limit: &'static str| match maximum {
            Some(maximum) if more > 0 && used.saturating_add(more) > maximum => {
                Err(StoreError::OverQuota { limit, maximum })
            }
            _ => Ok(used.saturating_add(more)),
        };
        Ok(Usage {
            bytes: add(usage.bytes, more.bytes, self.bytes, "max-space-bytes")?,
            slices: add(usage.slices, more.slices, self.slices, "max-space-slices")?,
        })
    }
}

/// One change to the catalog.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Change {
    /// Sets whether the operator allows a space.
    Allow(Did, bool),
    /// Lets a blob be uploaded.
    Allocate(Box<Allocation>),
    /// Records that a space holds a blob, whose bytes were put in place in that epoch. The first
    /// record stays.
    Hold(Did, Holding, Epoch),
    /// Lists a blob as garbage, which is deleted unless a space holds it by then.
    Orphan(Digest),
    /// Keeps a claim that the service signed.
    SignedClaim(Block),
    /// Advertises a live index again. A packed one has its whole pack replaced, at the ration's next turn.
    Advertise {
        /// The index's digest.
        index: Digest,
        /// Signs the advertisement.
        publisher: Arc<Publisher>,
        /// The time.
        now: i64,
    },
    /// Repeats the withdrawal of a removed or suspended index, or hastens that of its pack.
    WithdrawAgain {
        /// The index's digest.
        index: Digest,
        /// Signs the advertisement.
        publisher: Arc<Publisher>,
        /// The time.
        now: i64,
    },
    /// Withdraws a context that is not in force here, such as one from before a restore.
    Withdraw {
        /// Its ID.
        context: Vec<u8>,
        /// Signs the advertisement.
        publisher: Arc<Publisher>,
        /// The time.
        now: i64,
    },
    /// Appends an advertisement that only gives the address, unless the chain is empty.
    Nudge {
        /// Signs it.
        publisher: Arc<Publisher>,
        /// The time.
        now: i64,
    },
    /// Starts a new chain, unless a compaction is under way. [`tend_chain`](crate::tend_chain) fills it.
    Compact {
        /// Signs its first advertisement.
        publisher: Arc<Publisher>,
        /// The time.
        now: i64,
    },
    /// Sets how many advertisements may be appended a second, for all nodes.
    Ration(Option<f64>),
    /// Keeps state of the service's own under a name. Backups leave it out.
    Memo(String, Vec<u8>),
    /// Replaces what is known of the named indexer.
    Indexer(String, IndexerState),
    /// Replaces what is known of the advertisement at a place in the chain, at the named indexer.
    Progress(String, u64, Progress),
    /// Records where a blob is said to be, for a space. It replaces what was said before.
    Claim(Did, Digest, Vec<Source>),
    /// Records that a blob does not give its bytes. An earlier record keeps its time.
    Ailing(Ailment),
    /// Records that it gives them again. So do [`Change::Hold`] and [`Change::Remote`].
    Recovered(Digest),
    /// Withdraws an index from the chain while spaces still hold it, unless `blob` has recovered.
    Suspend {
        /// The index's digest.
        index: Digest,
        /// The blob that ails.
        blob: Digest,
        /// A block of the index that lies there, and has no other source.
        block: Digest,
        /// Signs the advertisement.
        publisher: Arc<Publisher>,
        /// The time.
        now: i64,
    },
    /// Puts a suspended index back on the chain. So does publishing it again.
    Resume {
        /// The index's digest.
        index: Digest,
        /// Signs the advertisement.
        publisher: Arc<Publisher>,
        /// The time.
        now: i64,
    },
    /// Records where a shard was proven.
    Remote(RemoteBlob),
    /// Records that a delegation is revoked, and by whom.
    Revoke(TokenId, Did),
    /// Charges a space for one revocation. It is never refused, since the ledger has the revocation
    /// by then: ask [`Quota::check_revocation`] first.
    ChargeRevocation(Did),
    /// Puts an entry of the ledger back in force.
    Reinstate(Decree),
    /// Records a blob's piece commitment. The first record stays.
    Piece(Digest, Cid),
    /// Records the manifests in an index's content.
    Recognized {
        /// The index's digest.
        index: Digest,
        /// The manifests.
        manifests: Vec<ManifestRecord>,
        /// Each piece that one of them lists, with that one's CID.
        pieces: Vec<(Commitment, Cid)>,
    },
    /// Raises [`Catalog::surveyed`].
    Surveyed(u64),
    /// Lists an upload, or adds shards to one that is listed.
    Upload {
        /// Whose it is.
        space: Did,
        /// The content's root.
        root: Cid,
        /// The shards to add.
        shards: Vec<Cid>,
        /// The time.
        now: i64,
    },
    /// Stores the receipt of another task, unless it has one.
    Receipt(StoredReceipt),
    /// Records what the proof of a space's index found. In a [`Publication`] it follows the index.
    Borrow {
        /// Whose index it is.
        space: Did,
        /// The index's digest.
        index: Digest,
        /// The space's other indexes in which the DAG has blocks, or `None` if it need not be whole.
        lenders: Option<Vec<Digest>>,
    },
    /// Lists a decision of the operator's.
    Rule(Ruling),
    /// Changes what logins rest on.
    Account(Box<AccountChange>),
    /// Publishes a version of another entity. In a [`Publication`] it comes after the index.
    Publish(Arc<Relative>),
}

/// An index to put on the chain.
pub struct Publication {
    /// As in a [`Write`].
    pub replay_key: Digest,
    /// What else changes in the same transaction.
    pub changes: Vec<Change>,
    /// What the space must be left within.
    pub quota: Quota,
    /// Who adds it.
    pub space: Did,
    /// The index.
    pub index: VerifiedIndex,
    /// The entity versions that it carries, ending in its root. The new ones move the tip.
    pub history: Option<History>,
    /// A signed index claim to advertise beside it.
    pub claim: Option<Block>,
    /// Signs the advertisement, once its place in the chain is known.
    pub publisher: Arc<Publisher>,
    /// Signs the task's receipt.
    pub receipt: SignReceipt<Added>,
    /// The time.
    pub now: i64,
}

/// What a [`Publication`] did.
#[derive(Debug, Clone)]
pub struct Added {
    /// The index.
    pub index: IndexRecord,
    /// How many versions it added to an entity.
    pub versions: usize,
}

/// Something that a space gives up.
pub struct Removal {
    /// As in a [`Write`].
    pub replay_key: Digest,
    /// Who gives it up.
    pub space: Did,
    /// What.
    pub target: Unwanted,
    /// Signs the removal advertisements.
    pub publisher: Arc<Publisher>,
    /// Signs the task's receipt.
    pub receipt: SignReceipt<Removed>,
    /// The time.
    pub now: i64,
}

/// What a [`Removal`] is of.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Unwanted {
    /// An entity, and the indexes and blobs of its versions.
    Entity(Pi),
    /// A blob, unless an index or an upload of the space needs it.
    UnusedBlob(Digest),
    /// A blob, the indexes that need it, and those that borrow from them.
    Blob(Digest),
    /// A blob and the indexes that need it, as long as no other content is harmed. A blob that an
    /// upload shares with other content, or that is borrowed from, goes when nothing needs it.
    UnsharedBlob(Digest),
    /// An upload, the indexes of its root, and the blobs of both, each as a [`Unwanted::Blob`].
    AllOf(Cid),
    /// An upload, and the indexes of its root.
    Content {
        /// The root.
        root: Cid,
        /// Also the blobs of both, each as soon as nothing else in the space needs it.
        with_blobs: bool,
    },
    /// As [`Unwanted::Content`] with its blobs, and also rootless indexes with theirs.
    WithRootless {
        /// The root.
        root: Cid,
        /// The indexes that hold its DAG and do not name it.
        indexes: Vec<Digest>,
        /// Keeps nothing, as [`Unwanted::AllOf`].
        is_forced: bool,
    },
    /// An index, and those of its blobs that its successor lacks. An upload of their root then lists
    /// the successor's shards in place of those blobs.
    Replaced {
        /// The index that goes.
        index: Digest,
        /// Another index of the same root, which the space must hold.
        successor: Digest,
    },
}

/// What a [`Removal`] took from its space.
#[derive(Debug, Clone, Default)]
pub struct Removed {
    /// The bytes of the blobs.
    pub bytes: u64,
    /// The indexes.
    pub indexes: Vec<Digest>,
    /// The shards that the upload listed.
    pub shards: Vec<Cid>,
}

/// Signs a receipt inside the transaction, where its outcome is known.
pub type SignReceipt<T> = Box<dyn FnOnce(&T) -> Result<StoredReceipt> + Send>;

/// Part of an ordered list.
#[derive(Debug, Clone)]
pub struct Page<K> {
    /// The key to go on from, which is itself left out.
    pub cursor: Option<K>,
    /// Whether to go towards smaller keys. Results then come largest first.
    pub backwards: bool,
    /// The most results to return.
    pub limit: usize,
}

impl<K> Page<K> {
    /// The start of a list.
    pub fn first(limit: usize) -> Self {
        Self { cursor: None, backwards: false, limit }
    }
}
