//! What a caller hands to the catalog to change it, and what it is told of the outcome.

use std::sync::Arc;

use waymark_block::{Block, Cid, Digest};
use waymark_dag::{VerifiedIndex, piece::Commitment};
use waymark_ipni::Publisher;
use waymark_manifest::entity::{History, Pi};
use waymark_ucan::{Did, TokenId};

use crate::{
    AccountChange, Ailment, Allocation, Epoch, Holding, IndexRecord, IndexerState, ManifestRecord,
    Progress, Relative, RemoteBlob, Result, Ruling, Source, StoreError, StoredReceipt, Usage,
    rulings::Decree,
};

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
    /// Raises [`Catalog::surveyed`](crate::Catalog::surveyed).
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
