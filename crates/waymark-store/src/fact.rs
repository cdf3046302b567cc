//! A catalog's content, apart from how any one engine lays it out. The names here are a format.
//!
//! What the service works out again is left out: indexers' progress, the list of manifests, the
//! ration, the times of removals, and deletions under way. So are logins that wait.

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;
use waymark_block::{Block, Cid, Digest};
use waymark_manifest::entity::Pi;
use waymark_ucan::Did;

use crate::{
    AccountRecord, Ailment, Allocation, Head, Holding, IndexRecord, KeptDelegation, PackRecord,
    RemoteBlob, Result, Ruling, Source, StoreError, StoredReceipt, Upload, Usage,
    packs::Compaction,
    removal::{BlobMark, Tenure},
    tidy::{Leftover, Stage},
};

const SLICES_PER_FACT: usize = 4096;
/// Bounds the memory of one write of an import.
const BATCH_WEIGHT: usize = 16_384;

/// While this is kept, no blob is deleted.
pub(crate) type Reprieve = Box<dyn Send>;

/// It cannot be named outside this crate, which keeps others from implementing a catalog.
#[async_trait]
pub trait Portable {
    /// Sends every fact as of one moment: advertisements first, then holdings in the order of their
    /// blobs, and each other fact after those that it refers to.
    async fn export(&self, facts: Facts) -> Result<Reprieve>;

    /// Takes facts up to [`Fact::Service`], into a catalog that no service has used.
    async fn import(&self, facts: mpsc::Receiver<Fact>) -> Result<()>;
}

/// Where an export goes.
pub struct Facts(pub(crate) mpsc::Sender<Fact>);

/// An index is known by its number, which is only unique.
#[derive(Serialize, Deserialize)]
pub enum Fact {
    Plain(Plain),
    Advertisement(u64, Block),
    /// With its shards, and then its linked shard lists.
    Index(u64, Box<IndexRecord>, Vec<Digest>),
    Chunk(u64, Block),
    Slices(Vec<SliceRow>),
    /// With the entity that pins it, if one does.
    IndexHolder(u64, Did, Option<Pi>),
    Dependent(Did, Digest, u64),
    /// A borrower, and its lender.
    Borrow(Did, u64, u64),
    Tenure(Did, Digest, Tenure),
    BlobMark(Did, Digest, BlobMark),
    Usage(Did, Usage),
    Footprint(Did, u64),
    ReceiptCharge(Cid, (Did, u64)),
    Replay(Digest, Cid),
    SpentKey(Digest, i64),
    Leftover(Digest, Leftover),
    Stage(Stage),
    Revocation(Digest, Did),
    Ruling(Ruling),
    LastWrite(Did, i64),
    Account(AccountRecord),
    Inbox(Did, Vec<KeptDelegation>),
    /// With its owner, and its tip unless it was removed.
    Entity(Pi, Did, Option<u64>),
    Version(Block),
    /// A parent, and its child.
    Child(Pi, Pi),
    Pack(Box<PackRecord>),
    Compaction(Compaction),
    /// When the backup was made.
    Taken(i64),
    /// The last fact.
    Service {
        publisher: Option<String>,
        head: Option<Head>,
        entities: u64,
    },
}

/// The block, the index's number, the shard's position, the offset and the length.
pub(crate) type SliceRow = (Digest, u64, u32, u64, u64);

/// The facts that refer to no index.
#[derive(Serialize, Deserialize)]
pub enum Plain {
    Holding(Did, Holding),
    Allowed(Did),
    Allocation(Box<Allocation>),
    SignedClaim(Block),
    Claim(Did, Digest, Vec<Source>),
    Remote(RemoteBlob),
    Piece(Digest, Cid),
    Ailment(Ailment),
    Upload(Did, Upload, Vec<Cid>),
    Receipt(StoredReceipt),
}

impl Fact {
    /// About how many ordinary rows it weighs.
    fn weight(&self) -> usize {
        match self {
            Self::Slices(slices) => slices.len(),
            Self::Chunk(_, block) | Self::Version(block) => 1 + block.bytes().len() / 1024,
            Self::Inbox(_, kept) => {
                4 + kept.iter().map(|kept| kept.car.len()).sum::<usize>() / 1024
            }
            _ => 4,
        }
    }
}

/// Cuts the facts of an import into writes.
pub(crate) struct Batches {
    facts: mpsc::Receiver<Fact>,
    has_ended: bool,
}

impl Batches {
    pub(crate) fn new(facts: mpsc::Receiver<Fact>) -> Self {
        Self { facts, has_ended: false }
    }

    /// The last one ends in [`Fact::Service`].
    pub(crate) async fn next(&mut self) -> Result<Option<Vec<Fact>>> {
        let mut batch = Vec::new();
        let mut weight = 0;
        while !self.has_ended && weight < BATCH_WEIGHT {
            let Some(fact) = self.facts.recv().await else {
                return Err(StoreError::unavailable("the backup ended early"));
            };
            self.has_ended = matches!(fact, Fact::Service { .. });
            weight += fact.weight();
            batch.push(fact);
        }
        Ok(if batch.is_empty() { None } else { Some(batch) })
    }
}

impl From<Plain> for Fact {
    fn from(plain: Plain) -> Self {
        Self::Plain(plain)
    }
}

impl Facts {
    pub(crate) async fn send(&self, fact: impl Into<Fact>) -> Result<()> {
        self.0.send(fact.into()).await.map_err(abandoned)
    }

    pub(crate) fn send_blocking(&self, fact: impl Into<Fact>) -> Result<()> {
        self.0.blocking_send(fact.into()).map_err(abandoned)
    }
}

/// Adds `row` to `gathered`, and gives them up once they are enough for a fact.
pub(crate) fn emit_slices(gathered: &mut Vec<SliceRow>, row: SliceRow) -> Option<Fact> {
    gathered.push(row);
    (gathered.len() == SLICES_PER_FACT).then(|| Fact::Slices(std::mem::take(gathered)))
}

pub(crate) fn abandoned<E>(_: E) -> StoreError {
    StoreError::unavailable("the other end of the backup has stopped")
}
