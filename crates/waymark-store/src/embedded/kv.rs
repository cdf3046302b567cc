//! The little that the embedded catalog needs from an ordered key-value engine.

use std::{collections::BTreeMap, ops::Bound, path::Path, sync::Arc};

use crate::Result;

/// The catalog's tables. `‖` joins the parts of a key, and an index's number is a big-endian u64.
/// Digests and CIDs delimit themselves; a space is its binary DID behind a two-byte length.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Table {
    /// See [`meta`].
    Meta,
    /// task → `StoredReceipt`
    Receipts,
    /// replay key → task
    Replays,
    /// token ID ‖ revoker → revoker
    Revocations,
    /// space → `Usage`
    Usage,
    /// space ‖ blob → list of `Source`
    Claims,
    /// blob ‖ space → `RemoteBlob`
    Remotes,
    /// space → null
    Allowed,
    /// put task → `Allocation`
    Allocations,
    /// space ‖ blob → `Holding`
    Holdings,
    /// blob ‖ space → the space and the size
    Holders,
    /// blob → piece CID
    Pieces,
    /// space ‖ root → `Upload`
    Uploads,
    /// space ‖ root ‖ shard → shard
    UploadShards,
    /// CID → the advertisement's bytes
    Advertisements,
    /// CID ‖ number → the entry chunk's bytes. A pack's number is 2^62 more than its place.
    Chunks,
    /// number → `IndexRecord`. Rows under a number are invisible until it is here.
    Indexes,
    /// index digest → number
    IndexNumbers,
    /// number ‖ space → the space and the time
    IndexHolders,
    /// number ‖ position (big-endian u32) → blob: the shards, then any linked shard lists
    Shards,
    /// digest ‖ number → varints: shard position, offset, length
    Slices,
    /// number ‖ chunk CID → the CID, for each chunk written ahead of its commit
    Staged,
    /// blob → blob, while its bytes wait to be deleted
    Garbage,
    /// blob → `Epoch`
    Epochs,
    /// space ‖ blob ‖ number → number, for each blob that an index of the space needs
    Dependents,
    /// the root's digest ‖ number → number
    Contents,
    /// place in the chain → the place and the number, for each live index's latest advertisement.
    /// In a pack, or at place 0 while it waits for one, the key also ends in the number.
    Timeline,
    /// advertisement → its place in the chain
    Sequences,
    /// CID → a claim that the service signed
    SignedClaims,
    /// the hash of an indexer's name → `IndexerState`
    Indexers,
    /// that hash ‖ place in the chain → `Progress`
    Progress,
    /// PI → the space that created it
    Owners,
    /// PI → `VersionRecord`
    Tips,
    /// PI ‖ version number → `VersionRecord`
    Versions,
    /// CID → the block of a version
    Manifests,
    /// child ‖ parent → parent, as tips have it
    Parents,
    /// PI ‖ number → number, for each of the owner's indexes whose root is a version
    EntityIndexes,
    /// owner ‖ number → PI, for the same
    Pins,
    /// number → list of `ManifestRecord`
    Recognized,
    /// commitment ‖ manifest ‖ number → manifest
    PieceDatasets,
    /// commitment ‖ blob → the blob and its piece CID
    PieceBlobs,
    /// place in the chain → `PackRecord`
    Packs,
    /// time ‖ place → both, for each pack that waits to be replaced
    StalePacks,
    /// number → index digest, while its claim waits for the ration
    WaitingClaims,
    /// place in the chain → `Withdrawal`
    Withdrawals,
    /// the hash of a name → bytes
    Memos,
    /// blob → `Ailment`
    Ailments,
    /// index digest → number, while the index is suspended
    Suspended,
    /// space → the bytes for which its rows are charged
    Footprints,
    /// task → a space, and the bytes for which the receipt is charged to it
    ReceiptCharges,
    /// replay key → when a sweep first saw its receipt, which never expires
    SpentKeys,
    /// index digest → `Leftover`
    Leftovers,
    /// space ‖ blob → `BlobMark`
    BlobMarks,
    /// space ‖ index digest → `Tenure`
    Tenures,
    /// space ‖ blob ‖ root → root, for each upload that lists the blob
    ShardUploads,
    /// space ‖ borrower's number ‖ lender's number → the lender's
    Lenders,
    /// space ‖ lender's number ‖ borrower's number → the borrower's
    Borrowers,
    /// number → `Ruling`
    Rulings,
    /// space → the time
    LastWrites,
    /// account → `AccountRecord`
    Accounts,
    /// audience → its `KeptDelegation`s
    Inboxes,
}

/// The keys of [`Table::Meta`].
pub(super) mod meta {
    /// → text
    pub(crate) const ID: &[u8] = b"id";
    /// → `Head`
    pub(crate) const HEAD: &[u8] = b"head";
    /// → the peer ID that signs the chain
    pub(crate) const PUBLISHER: &[u8] = b"publisher";
    /// → `Stage`
    pub(crate) const UPGRADE: &[u8] = b"upgrade";
    /// → `Ration`
    pub(crate) const RATION: &[u8] = b"ration";
    /// → `Compaction`
    pub(crate) const COMPACTION: &[u8] = b"compaction";
    /// → how many there are
    pub(crate) const ENTITIES: &[u8] = b"entities";
    /// → a place in the chain
    pub(crate) const SURVEYED: &[u8] = b"surveyed";
    /// ‖ number → nothing, for each number whose staged rows were discarded
    pub(crate) const DISCARDED: &[u8] = b"discarded";
    /// → how many there have been
    pub(crate) const COMMITS: &[u8] = b"commits";
    /// → the `LoginRequest`s
    pub(crate) const LOGIN_REQUESTS: &[u8] = b"login requests";

    /// → the run's last commit
    pub(crate) fn run(name: &str) -> Vec<u8> {
        format!("run {name}").into_bytes()
    }
}

impl Table {
    /// Every table in declaration order, with its name on disk. Add new ones at the end: fjall
    /// numbers them in this order, which a repair relies on if the names are lost.
    pub(super) const ALL: &[(Self, &str)] = &[
        (Self::Meta, "meta"),
        (Self::Receipts, "receipts"),
        (Self::Replays, "replays"),
        (Self::Revocations, "revocations"),
        (Self::Usage, "usage"),
        (Self::Claims, "claims"),
        (Self::Remotes, "remotes"),
        (Self::Allowed, "allowed"),
        (Self::Allocations, "allocations"),
        (Self::Holdings, "holdings"),
        (Self::Holders, "holders"),
        (Self::Pieces, "pieces"),
        (Self::Uploads, "uploads"),
        (Self::UploadShards, "upload_shards"),
        (Self::Advertisements, "advertisements"),
        (Self::Chunks, "chunks"),
        (Self::Indexes, "indexes"),
        (Self::IndexNumbers, "index_numbers"),
        (Self::IndexHolders, "index_holders"),
        (Self::Shards, "shards"),
        (Self::Slices, "slices"),
        (Self::Staged, "staged"),
        (Self::Garbage, "garbage"),
        (Self::Epochs, "epochs"),
        (Self::Dependents, "dependents"),
        (Self::Contents, "contents"),
        (Self::Timeline, "timeline"),
        (Self::Sequences, "sequences"),
        (Self::SignedClaims, "signed_claims"),
        (Self::Indexers, "indexers"),
        (Self::Progress, "progress"),
        (Self::Owners, "owners"),
        (Self::Tips, "tips"),
        (Self::Versions, "versions"),
        (Self::Manifests, "manifests"),
        (Self::Parents, "parents"),
        (Self::EntityIndexes, "entity_indexes"),
        (Self::Pins, "pins"),
        (Self::Recognized, "recognized"),
        (Self::PieceDatasets, "piece_datasets"),
        (Self::PieceBlobs, "piece_blobs"),
        (Self::Packs, "packs"),
        (Self::StalePacks, "stale_packs"),
        (Self::WaitingClaims, "waiting_claims"),
        (Self::Withdrawals, "withdrawals"),
        (Self::Memos, "memos"),
        (Self::Ailments, "ailments"),
        (Self::Suspended, "suspended"),
        (Self::Footprints, "footprints"),
        (Self::ReceiptCharges, "receipt_charges"),
        (Self::SpentKeys, "spent_keys"),
        (Self::Leftovers, "leftovers"),
        (Self::BlobMarks, "blob_marks"),
        (Self::Tenures, "tenures"),
        (Self::ShardUploads, "shard_uploads"),
        (Self::Lenders, "lenders"),
        (Self::Borrowers, "borrowers"),
        (Self::Rulings, "rulings"),
        (Self::LastWrites, "last_writes"),
        (Self::Accounts, "accounts"),
        (Self::Inboxes, "inboxes"),
    ];
}

/// Rows to write together. `None` deletes.
pub(super) type Batch = BTreeMap<(Table, Vec<u8>), Option<Vec<u8>>>;

pub(super) type KeyRange = (Bound<Vec<u8>>, Bound<Vec<u8>>);

pub(super) type Rows<'a> = Box<dyn DoubleEndedIterator<Item = Result<(Vec<u8>, Vec<u8>)>> + 'a>;

/// Point reads. They see a batch whole or not at all.
pub(super) trait Get {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>>;
}

pub(super) trait Scan: Get + Send + Sync {
    /// The rows in `range`, in key order.
    fn scan(&self, table: Table, range: KeyRange) -> Rows<'_>;
}

/// New rows, in key order.
pub(super) type Sorted<'a> = &'a mut dyn ExactSizeIterator<Item = (Vec<u8>, Vec<u8>)>;

pub(super) type First<'a> = &'a mut (dyn FnMut() -> Result<()> + Send);

pub(super) trait Kv: Scan {
    /// Where its files are.
    fn folder(&self) -> &Path;

    /// Applies `batch` atomically. With `sync`, it and every earlier batch are durable before it
    /// can be read.
    fn write(&self, batch: Batch, sync: bool) -> Result<()>;

    /// Adds many rows, in no one batch. It also runs `first`, perhaps at the same time, and no row
    /// is durable before what that writes.
    fn load(&self, table: Table, rows: Sorted<'_>, first: First<'_>) -> Result<()> {
        first()?;
        load_in_batches(self, table, rows)
    }

    /// Called now and then while nothing is being committed.
    fn rest(&self) {}

    /// Writes out every row whose only copy is in a journal.
    fn flush(&self) -> Result<()> {
        Ok(())
    }

    /// Whether a write has failed, after which the engine takes no more. It may wait for a sync.
    fn is_dead(&self) -> bool {
        false
    }

    /// Fails if any of its files is damaged.
    fn verify(&self) -> Result<()> {
        for &(table, _) in Table::ALL {
            for row in self.scan(table, under(&[])) {
                row?;
            }
        }
        Ok(())
    }

    /// Rewrites `table` without its deleted rows, if that is worth it. Writes go on meanwhile.
    fn shed(&self, _table: Table, _deleted: usize) -> Result<bool> {
        Ok(false)
    }

    /// The tables as they are now, if the engine can keep that while writes go on.
    fn snapshot(&self) -> Option<Arc<dyn Scan>> {
        None
    }

    /// Whether a read may have to wait for another thread's sync.
    fn reads_wait(&self) -> bool {
        true
    }
}

pub(super) fn load_in_batches(
    kv: &(impl Kv + ?Sized),
    table: Table,
    rows: Sorted<'_>,
) -> Result<()> {
    while rows.len() > 0 {
        let batch = rows.take(16_384).map(|(key, value)| ((table, key), Some(value)));
        kv.write(batch.collect(), false)?;
    }
    Ok(())
}

/// The keys that start with `prefix`.
pub(super) fn under(prefix: &[u8]) -> KeyRange {
    let end = prefix.iter().rposition(|&byte| byte != u8::MAX).map(|last| {
        let mut end = prefix[..=last].to_vec();
        end[last] += 1;
        end
    });
    (Bound::Included(prefix.to_vec()), end.map_or(Bound::Unbounded, Bound::Excluded))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_that_ends_in_ff_carries() {
        assert_eq!(under(&[1, 0xff]).1, Bound::Excluded(vec![2]));
        assert_eq!(under(&[0xff]).1, Bound::Unbounded);
    }

    #[test]
    fn tables_are_listed_in_declaration_order() {
        assert!(
            Table::ALL.iter().enumerate().all(|(position, table)| table.0 as usize == position)
        );
    }
}
