//! The catalog's rows, as the rules see them. How they are stored is up to each backend.

use std::collections::BTreeMap;

use waymark_block::{Block, Cid, Digest};
use waymark_dag::piece::Commitment;
use waymark_manifest::entity::{Pi, Version};
use waymark_ucan::Did;

use crate::{
    AccountRecord, Ailment, Allocation, Epoch, Head, Holding, IndexRecord, IndexerState,
    KeptDelegation, LoginRequest, ManifestRecord, PackRecord, Progress, Ration, RemoteBlob, Result,
    Ruling, Source, Standing, StoredReceipt, Upload, Usage, VersionRecord, Withdrawal,
    packs::Compaction,
    removal::{BlobMark, Tenure},
    tidy::{Leftover, Stage},
};

/// All that the rules ask of a backend: the rows as they were before the group that is being judged.
pub(crate) trait Stored:
    Read<ChainHead>
    + Read<ChainOwner>
    + Read<Commits>
    + Read<Runs>
    + Read<Rations>
    + Read<Compactions>
    + Read<Packs>
    + Read<Withdrawals>
    + Read<Chunks>
    + Read<EntityCount>
    + Read<Surveyed>
    + Read<Backups>
    + Read<Receipts>
    + Read<Replays>
    + Read<Usages>
    + Read<RulingCount>
    + Read<LoginRequests>
    + Read<Accounts>
    + Read<Inboxes>
    + Read<Allocations>
    + Read<Holdings>
    + Read<Remotes>
    + Read<Pieces>
    + Read<Ailments>
    + Read<Garbage>
    + Read<Epochs>
    + Read<Uploads>
    + Read<Indexes>
    + Read<IndexDigests>
    + Read<IndexBlobs>
    + Read<IndexHolds>
    + Read<Footprints>
    + Read<ReceiptCharges>
    + Read<Claims>
    + Read<Leftovers>
    + Read<SpentKeys>
    + Read<UpgradeStage>
    + Read<Tenures>
    + Read<BlobMarks>
    + Read<Entities>
    + Read<Versions>
    + Read<VersionBlocks>
    + List<BlobHolders>
    + List<UploadShards>
    + List<IndexHolders>
    + List<Dependents>
    + List<ShardUploads>
    + List<Lenders>
    + List<Borrowers>
    + List<IndexesOfRoot>
    + List<PackMembers>
    + List<Parents>
    + List<EntityIndexes>
{
    /// A number that no index has had.
    fn new_index_number(&self) -> Result<u64>;
}

pub(crate) trait Read<T: Table> {
    fn read(&self, key: &T::Key) -> Result<Option<T::Value>>;
}

pub(crate) trait List<S: Set> {
    /// Any `limit` of the members, in any order.
    fn list(&self, key: &S::Key, limit: usize) -> Result<Vec<S::Member>>;
}

/// Has at most one value under a key.
pub(crate) trait Table {
    type Key: Ord;
    type Value: Clone;

    fn edits(changes: &Changes) -> &Edits<Self::Key, Self::Value>;
    fn edits_mut(changes: &mut Changes) -> &mut Edits<Self::Key, Self::Value>;
}

/// Has any number of members under a key.
pub(crate) trait Set {
    type Key: Ord;
    type Member: Ord + Clone;

    fn edits(changes: &Changes) -> &SetEdits<Self::Key, Self::Member>;
    fn edits_mut(changes: &mut Changes) -> &mut SetEdits<Self::Key, Self::Member>;
}

/// Each row's last value. `None` deletes it.
pub(crate) type Edits<K, V> = BTreeMap<K, Option<V>>;
/// Whether each member that was touched is now in its set.
pub(crate) type SetEdits<K, M> = BTreeMap<K, BTreeMap<M, bool>>;

/// Makes a type that names each table and set, and a field of [`Changes`] for it.
macro_rules! declare {
    (
        tables { $($(#[$about:meta])* $table:ident in $rows:ident: $key:ty => $value:ty,)* }
        sets { $($(#[$set_about:meta])* $set:ident in $members:ident: $set_key:ty => $member:ty,)* }
    ) => {
        /// What some writes change. A backend stores it whole or not at all.
        #[derive(Default)]
        pub(crate) struct Changes {
            $(pub(crate) $rows: Edits<$key, $value>,)*
            $(pub(crate) $members: SetEdits<$set_key, $member>,)*
        }

        impl Changes {
            /// How many rows they touch.
            pub(crate) fn len(&self) -> usize {
                0 $(+ self.$rows.len())* $(+ self.$members.values().map(BTreeMap::len).sum::<usize>())*
            }

            pub(crate) fn absorb(&mut self, later: Self) {
                $(self.$rows.extend(later.$rows);)*
                $(for (key, members) in later.$members {
                    self.$members.entry(key).or_default().extend(members);
                })*
            }
        }

        $(
            $(#[$about])*
            pub(crate) enum $table {}

            impl Table for $table {
                type Key = $key;
                type Value = $value;

                fn edits(changes: &Changes) -> &Edits<$key, $value> {
                    &changes.$rows
                }

                fn edits_mut(changes: &mut Changes) -> &mut Edits<$key, $value> {
                    &mut changes.$rows
                }
            }
        )*

        $(
            $(#[$set_about])*
            pub(crate) enum $set {}

            impl Set for $set {
                type Key = $set_key;
                type Member = $member;

                fn edits(changes: &Changes) -> &SetEdits<$set_key, $member> {
                    &changes.$members
                }

                fn edits_mut(changes: &mut Changes) -> &mut SetEdits<$set_key, $member> {
                    &mut changes.$members
                }
            }
        )*
    };
}

declare! {
    tables {
        ChainHead in head: () => Head,
        /// The peer ID that signs the chain.
        ChainOwner in chain_owner: () => String,
        /// How many commits there have been. The committer writes this and the next, and no rule does.
        Commits in commits: () => u64,
        /// The last commit of each process that has written.
        Runs in runs: String => u64,
        EntityCount in entity_count: () => u64,
        Surveyed in surveyed: () => u64,
        /// Has a row while a backup runs. No rule writes it.
        Backups in backups: () => (),
        UpgradeStage in upgrade_stage: () => Stage,
        Rations in ration: () => Ration,
        Compactions in compaction: () => Compaction,
        /// These three are by their places in the chain.
        Advertisements in advertisements: (u64, Cid) => Block,
        Packs in packs: u64 => PackRecord,
        Withdrawals in withdrawals: u64 => Withdrawal,
        SignedClaims in signed_claims: Cid => Block,

        Receipts in receipts: Cid => StoredReceipt,
        /// The task of the write that had a replay key.
        Replays in replays: Digest => Cid,
        /// The replay keys of receipts that never expire, each with when a sweep first saw it. They
        /// outlive those receipts.
        SpentKeys in spent_keys: Digest => i64,
        /// Whether the operator allows a space.
        Allowed in allowed: Did => bool,
        Usages in usages: Did => Usage,
        LastWrites in last_writes: Did => i64,
        /// By their numbers, from 1.
        Rulings in rulings: u64 => Ruling,
        /// The last key of `Rulings`.
        RulingCount in ruling_count: () => u64,
        /// The bytes for which a space's rows are charged.
        Footprints in footprints: Did => u64,
        /// Who pays how much for a large receipt, by its task.
        ReceiptCharges in receipt_charges: Cid => (Did, u64),

        LoginRequests in login_requests: () => Vec<LoginRequest>,
        Accounts in accounts: Did => AccountRecord,
        /// By the audience of the delegations.
        Inboxes in inboxes: Did => Vec<KeptDelegation>,

        /// By their put tasks.
        Allocations in allocations: Cid => Allocation,
        Holdings in holdings: (Did, Digest) => Holding,
        BlobMarks in blob_marks: (Did, Digest) => BlobMark,
        /// Where a space's blob is said to be.
        Claims in claims: (Did, Digest) => Vec<Source>,
        Remotes in remotes: (Did, Digest) => RemoteBlob,
        Pieces in pieces: Digest => Cid,
        Ailments in ailments: Digest => Ailment,
        Garbage in garbage: Digest => Disposal,
        Epochs in epochs: Digest => Epoch,
        Uploads in uploads: (Did, Cid) => Upload,

        /// A withdrawn index keeps its rows, but for its slices.
        Indexes in indexes: Digest => Numbered,
        /// `Indexes`, from the other side.
        IndexDigests in index_digests: u64 => Digest,
        /// An index's shards, and then its linked shard lists.
        IndexBlobs in index_blobs: u64 => Vec<Digest>,
        IndexHolds in index_holds: (u64, Did) => IndexHold,
        /// Has no row for a usual hold.
        Tenures in tenures: (Did, Digest) => Tenure,
        Chunks in chunks: (Cid, u64) => Block,
        Slices in slices: (Digest, u64) => Place,
        /// By the digest of the withdrawn index.
        Leftovers in leftovers: Digest => Leftover,
        /// The manifests in an index's content.
        Recognized in recognized: u64 => Vec<ManifestRecord>,

        Entities in entities: Pi => Entity,
        /// `VersionBlocks`, by entity and number.
        Versions in versions: (Pi, u64) => VersionRecord,
        VersionBlocks in version_blocks: Cid => Version,

        Memos in memos: String => Vec<u8>,
        Indexers in indexers: String => IndexerState,
        /// By an indexer's name and a place in the chain.
        Progresses in progresses: (String, u64) => Progress,
    }
    sets {
        /// Who has revoked a token.
        Revocations in revocations: Digest => Did,
        /// `Holdings`, by blob.
        BlobHolders in blob_holders: Digest => Did,
        UploadShards in upload_shards: (Did, Cid) => Cid,
        /// The roots of a space's uploads that list a blob.
        ShardUploads in shard_uploads: (Did, Digest) => Cid,
        /// The other indexes of a space in which the DAG of this one has blocks.
        Lenders in lenders: (Did, u64) => u64,
        /// `Lenders`, from the other side.
        Borrowers in borrowers: (Did, u64) => u64,
        /// `IndexHolds`, by index.
        IndexHolders in index_holders: u64 => Did,
        /// The indexes of a space that need a blob. An index needs its own CAR too.
        Dependents in dependents: (Did, Digest) => u64,
        /// `Indexes`, by their roots' digests.
        IndexesOfRoot in indexes_of_root: Digest => u64,
        /// The live `Indexes`, by the places of their packs.
        PackMembers in pack_members: u64 => Digest,
        /// Each dataset that lists a piece, with an index that carries it.
        PieceDatasets in piece_datasets: Commitment => (Cid, u64),
        /// The entities whose tips have this child.
        Parents in parents: Pi => Pi,
        /// The owner's `IndexHolds`, by their pins.
        EntityIndexes in entity_indexes: Pi => u64,
    }
}

/// An index. Other rows refer to it by its number, which is short, and higher for a later index.
#[derive(Clone)]
pub(crate) struct Numbered {
    pub(crate) number: u64,
    pub(crate) record: IndexRecord,
}

/// One space's hold on an index.
#[derive(Clone)]
pub(crate) struct IndexHold {
    pub(crate) since: i64,
    /// The space's entity of which the index carries a version. Then it goes only with the entity.
    pub(crate) pin: Option<Pi>,
}

/// Where a block lies.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    /// A position in the index's [`IndexBlobs`].
    pub(crate) shard: u32,
    pub(crate) offset: u64,
    pub(crate) length: u64,
}

/// It outlives its versions, so that a PI never changes hands.
#[derive(Clone)]
pub(crate) struct Entity {
    pub(crate) owner: Did,
    pub(crate) tip: Option<VersionRecord>,
}

/// How far the deletion of an unheld blob has come.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Disposal {
    Waiting,
    /// A process is deleting it. A second must not, since the slower could take a new copy. The
    /// backend turns this back into `Waiting` once that process cannot still be at work.
    Begun,
}

impl Entity {
    pub(crate) fn standing(entity: Option<Self>) -> Standing {
        match entity {
            Some(Self { owner, tip }) => Standing { owner: Some(owner), tip },
            None => Standing::default(),
        }
    }
}
