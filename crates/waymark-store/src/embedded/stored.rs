//! Where the rules' rows are read from. `flush` is the other direction.

use std::sync::atomic::Ordering::SeqCst;

use serde::de::DeserializeOwned;
use waymark_block::{Block, Cid, Digest};
use waymark_manifest::entity::{Pi, Version};
use waymark_ucan::Did;

use super::{
    entities,
    kv::{Table, meta, under},
    rows::{KeyPart, first, key, record, trailing_number},
    timeline,
    writer::Engine,
};
use crate::{
    IndexRecord, Result, StoreError,
    rules::tables::{self, Disposal, Entity, IndexHold, List, Numbered, Read, Set, Stored},
};

impl Stored for Engine {
    fn new_index_number(&self) -> Result<u64> {
        Ok(self.next_number.fetch_add(1, SeqCst))
    }
}

/// Tables whose value is the record under a key.
macro_rules! records {
    ($($rows:ident: $table:ident at |$of:pat_param| $key:expr,)*) => {$(
        impl Read<tables::$rows> for Engine {
            fn read(
                &self,
                $of: &<tables::$rows as tables::Table>::Key,
            ) -> Result<Option<<tables::$rows as tables::Table>::Value>> {
                record(&*self.kv, Table::$table, &$key)
            }
        }
    )*};
}

records! {
    ChainHead: Meta at |()| meta::HEAD,
    ChainOwner: Meta at |()| meta::PUBLISHER,
    Commits: Meta at |()| meta::COMMITS,
    Runs: Meta at |run| meta::run(run),
    EntityCount: Meta at |()| meta::ENTITIES,
    Surveyed: Meta at |()| meta::SURVEYED,
    Rations: Meta at |()| meta::RATION,
    Compactions: Meta at |()| meta::COMPACTION,
    Packs: Packs at |place| place.to_key(),
    Withdrawals: Withdrawals at |place| place.to_key(),
    Receipts: Receipts at |task| task.to_key(),
    Replays: Replays at |replay_key| replay_key.to_key(),
    Usages: Usage at |space| space.to_key(),
    LoginRequests: Meta at |()| meta::LOGIN_REQUESTS,
    Accounts: Accounts at |account| account.to_key(),
    Inboxes: Inboxes at |audience| audience.to_key(),
    Footprints: Footprints at |space| space.to_key(),
    ReceiptCharges: ReceiptCharges at |task| task.to_key(),
    Claims: Claims at |(space, blob)| key(&[space, blob]),
    SpentKeys: SpentKeys at |replay_key| replay_key.to_key(),
    Leftovers: Leftovers at |index| index.to_key(),
    UpgradeStage: Meta at |()| meta::UPGRADE,
    Allocations: Allocations at |put| put.to_key(),
    Holdings: Holdings at |(space, blob)| key(&[space, blob]),
    Remotes: Remotes at |(space, blob)| key(&[blob, space]),
    BlobMarks: BlobMarks at |(space, blob)| key(&[space, blob]),
    Tenures: Tenures at |(space, index)| key(&[space, index]),
    Pieces: Pieces at |blob| blob.to_key(),
    Ailments: Ailments at |blob| blob.to_key(),
    Epochs: Epochs at |blob| blob.to_key(),
    Uploads: Uploads at |(space, root)| key(&[space, root]),
    Versions: Versions at |(pi, ver)| key(&[pi, ver]),
}

/// Sets whose members are the records under a prefix.
macro_rules! lists {
    ($($set:ident: $table:ident under |$of:pat_param| $prefix:expr,)*) => {$(
        impl List<tables::$set> for Engine {
            fn list(
                &self,
                $of: &<tables::$set as Set>::Key,
                limit: usize,
            ) -> Result<Vec<<tables::$set as Set>::Member>> {
                first(&*self.kv, Table::$table, &$prefix, limit)
            }
        }
    )*};
}

lists! {
    UploadShards: UploadShards under |(space, root)| key(&[space, root]),
    Dependents: Dependents under |(space, blob)| key(&[space, blob]),
    ShardUploads: ShardUploads under |(space, blob)| key(&[space, blob]),
    Lenders: Lenders under |(space, borrower)| key(&[space, borrower]),
    Borrowers: Borrowers under |(space, lender)| key(&[space, lender]),
    IndexesOfRoot: Contents under |root| root.to_key(),
    Parents: Parents under |child| child.to_key(),
    EntityIndexes: EntityIndexes under |pi| pi.to_key(),
}

impl Read<tables::Backups> for Engine {
    fn read(&self, (): &()) -> Result<Option<()>> {
        Ok((self.backups.load(SeqCst) > 0).then_some(()))
    }
}

impl Read<tables::RulingCount> for Engine {
    fn read(&self, (): &()) -> Result<Option<u64>> {
        let last = self.kv.scan(Table::Rulings, under(&[])).next_back();
        last.map(|row| trailing_number(&row?.0)).transpose()
    }
}

impl Read<tables::Garbage> for Engine {
    /// The one process deletes one blob at a time, so a deletion that was begun has stopped.
    fn read(&self, blob: &Digest) -> Result<Option<Disposal>> {
        Ok(self.kv.get(Table::Garbage, &blob.to_key())?.and(Some(Disposal::Waiting)))
    }
}

impl Read<tables::Indexes> for Engine {
    fn read(&self, index: &Digest) -> Result<Option<Numbered>> {
        let Some(number) = record::<u64>(&*self.kv, Table::IndexNumbers, &index.to_key())? else {
            return Ok(None);
        };
        let record = record(&*self.kv, Table::Indexes, &number.to_key())?;
        let record = record.ok_or_else(|| StoreError::corrupt("an index has no record"))?;
        Ok(Some(Numbered { number, record }))
    }
}

impl Read<tables::IndexDigests> for Engine {
    fn read(&self, number: &u64) -> Result<Option<Digest>> {
        let index: Option<IndexRecord> = record(&*self.kv, Table::Indexes, &number.to_key())?;
        Ok(index.map(|index| index.digest))
    }
}

impl Read<tables::IndexBlobs> for Engine {
    fn read(&self, number: &u64) -> Result<Option<Vec<Digest>>> {
        first(&*self.kv, Table::Shards, &number.to_key(), usize::MAX).map(Some)
    }
}

impl Read<tables::IndexHolds> for Engine {
    fn read(&self, (number, space): &(u64, Did)) -> Result<Option<IndexHold>> {
        let held: Option<(Did, i64)> =
            record(&*self.kv, Table::IndexHolders, &key(&[number, space]))?;
        let Some((_, since)) = held else { return Ok(None) };
        let pin = record(&*self.kv, Table::Pins, &key(&[space, number]))?;
        Ok(Some(IndexHold { since, pin }))
    }
}

impl Read<tables::Chunks> for Engine {
    fn read(&self, (cid, number): &(Cid, u64)) -> Result<Option<Block>> {
        let bytes = self.kv.get(Table::Chunks, &key(&[cid, number]))?;
        bytes.map(|bytes| Block::checked(*cid, bytes).map_err(StoreError::corrupt)).transpose()
    }
}

impl List<tables::PackMembers> for Engine {
    fn list(&self, &place: &u64, limit: usize) -> Result<Vec<Digest>> {
        let members = timeline::at(&*self.kv, place..=place, limit)?;
        Ok(members.into_iter().map(|(_, index)| index.digest).collect())
    }
}

impl Read<tables::Entities> for Engine {
    fn read(&self, pi: &Pi) -> Result<Option<Entity>> {
        entities::entity(&*self.kv, pi)
    }
}

impl Read<tables::VersionBlocks> for Engine {
    fn read(&self, cid: &Cid) -> Result<Option<Version>> {
        entities::version(&*self.kv, *cid)
    }
}

impl List<tables::BlobHolders> for Engine {
    fn list(&self, blob: &Digest, limit: usize) -> Result<Vec<Did>> {
        self.spaces::<u64>(Table::Holders, &blob.to_key(), limit)
    }
}

impl List<tables::IndexHolders> for Engine {
    fn list(&self, number: &u64, limit: usize) -> Result<Vec<Did>> {
        self.spaces::<i64>(Table::IndexHolders, &number.to_key(), limit)
    }
}

impl Engine {
    /// Of records that are a space and a `T`.
    fn spaces<T: DeserializeOwned>(
        &self,
        table: Table,
        prefix: &[u8],
        limit: usize,
    ) -> Result<Vec<Did>> {
        let pairs: Vec<(Did, T)> = first(&*self.kv, table, prefix, limit)?;
        Ok(pairs.into_iter().map(|(space, _)| space).collect())
    }
}
