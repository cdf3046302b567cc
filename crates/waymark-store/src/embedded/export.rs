//! Reads the tables as the facts of a backup.

use std::collections::HashSet;

use serde::de::DeserializeOwned;
use waymark_block::{Block, Cid, Digest};
use waymark_manifest::entity::Pi;
use waymark_ucan::Did;

use super::{
    entities,
    kv::{Scan, Table, meta, under},
    rows::{KeyReader, decode, decode_slice, first, key, record},
};
use crate::{
    PackRecord, Result, StoreError, Upload, VersionRecord,
    fact::{Fact, Facts, Plain, emit_slices},
};

pub(super) struct Export<'a> {
    pub(super) rows: &'a dyn Scan,
    pub(super) facts: Facts,
}

impl Export<'_> {
    pub(super) fn run(&self) -> Result<()> {
        self.each(Table::Sequences, |key, sequence: u64| {
            let cid = key.cid()?;
            let bytes = self.rows.get(Table::Advertisements, &cid.to_bytes())?;
            Ok(Fact::Advertisement(sequence, block(cid, bytes.unwrap_or_default())?))
        })?;
        self.each(Table::Holders, |holder, (space, _): (Did, u64)| {
            let holding = record(self.rows, Table::Holdings, &key(&[&space, &holder.digest()?]))?;
            Ok(Plain::Holding(space, holding.ok_or_else(|| StoreError::corrupt("a lost holding"))?))
        })?;
        self.spaces()?;
        self.indexes()?;
        self.entities()?;
        self.each(Table::Packs, |_, pack| Ok(Fact::Pack(pack)))?;
        if let Some(compaction) = record(self.rows, Table::Meta, meta::COMPACTION)? {
            self.facts.send_blocking(Fact::Compaction(compaction))?;
        }
        self.facts.send_blocking(Fact::Service {
            publisher: record(self.rows, Table::Meta, meta::PUBLISHER)?,
            head: record(self.rows, Table::Meta, meta::HEAD)?,
            entities: entities::count(self.rows)?,
        })
    }

    fn spaces(&self) -> Result<()> {
        self.each(Table::Usage, |key, usage| Ok(Fact::Usage(key.did()?, usage)))?;
        self.each(Table::Footprints, |key, bytes| Ok(Fact::Footprint(key.did()?, bytes)))?;
        self.each(Table::ReceiptCharges, |key, charge| {
            Ok(Fact::ReceiptCharge(key.cid()?, charge))
        })?;
        self.each(Table::Allowed, |key, _: Option<()>| Ok(Plain::Allowed(key.did()?)))?;
        self.each(Table::LastWrites, |key, time| Ok(Fact::LastWrite(key.did()?, time)))?;
        self.each(Table::Rulings, |_, ruling| Ok(Fact::Ruling(ruling)))?;
        self.each(Table::Accounts, |_, record| Ok(Fact::Account(record)))?;
        self.each(Table::Inboxes, |key, kept| Ok(Fact::Inbox(key.did()?, kept)))?;
        self.each(Table::Allocations, |_, allocation| Ok(Plain::Allocation(allocation)))?;
        self.each(Table::SignedClaims, |_, claim| Ok(Plain::SignedClaim(claim)))?;
        self.each_row(Table::Claims, |key, sources| {
            let space = key.did()?;
            let sources = decode(&sources)?;
            // A digest that was too long for a key names no blob that could be proven.
            Ok(key.digest().ok().map(|blob| Plain::Claim(space, blob, sources).into()))
        })?;
        self.each(Table::Remotes, |_, blob| Ok(Plain::Remote(blob)))?;
        self.each(Table::Ailments, |_, ailment| Ok(Plain::Ailment(ailment)))?;
        self.each(Table::Pieces, |key, piece| Ok(Plain::Piece(key.digest()?, piece)))?;
        self.each(Table::Uploads, |listed, upload: Upload| {
            let space = listed.did()?;
            let shards = self.all(Table::UploadShards, &key(&[&space, &upload.root]))?;
            Ok(Plain::Upload(space, upload, shards))
        })?;
        self.each(Table::Receipts, |_, receipt| Ok(Plain::Receipt(receipt)))?;
        self.each(Table::SpentKeys, |key, since| Ok(Fact::SpentKey(key.digest()?, since)))?;
        self.each(Table::Replays, |key, task| Ok(Fact::Replay(key.digest()?, task)))?;
        self.each(Table::Revocations, |key, revoker| Ok(Fact::Revocation(key.digest()?, revoker)))
    }

    fn indexes(&self) -> Result<()> {
        // Rows under any other number are only staged.
        let mut committed = HashSet::new();
        self.each(Table::Indexes, |numbered, index| {
            let number = numbered.number()?;
            committed.insert(number);
            Ok(Fact::Index(number, index, self.all::<Digest>(Table::Shards, &key(&[&number]))?))
        })?;
        self.each(Table::IndexHolders, |held, (space, _): (Did, i64)| {
            let number = held.number()?;
            let pin = record(self.rows, Table::Pins, &key(&[&space, &number]))?;
            Ok(Fact::IndexHolder(number, space, pin))
        })?;
        self.each(Table::Dependents, |key, number| {
            Ok(Fact::Dependent(key.did()?, key.digest()?, number))
        })?;
        self.each(Table::Lenders, |key, lender| {
            Ok(Fact::Borrow(key.did()?, key.number()?, lender))
        })?;
        self.each(Table::Tenures, |key, tenure| {
            Ok(Fact::Tenure(key.did()?, key.digest()?, tenure))
        })?;
        self.each(Table::BlobMarks, |key, mark| {
            Ok(Fact::BlobMark(key.did()?, key.digest()?, mark))
        })?;
        self.each(Table::Leftovers, |key, leftover| Ok(Fact::Leftover(key.digest()?, leftover)))?;
        if let Some(stage) = record(self.rows, Table::Meta, meta::UPGRADE)? {
            self.facts.send_blocking(Fact::Stage(stage))?;
        }
        self.each_row(Table::Chunks, |key, bytes| {
            let cid = key.cid()?;
            let number = key.number()?;
            if number < PackRecord::FIRST_CHUNK_OWNER && !committed.contains(&number) {
                return Ok(None);
            }
            Ok(Some(Fact::Chunk(number, block(cid, bytes)?)))
        })?;
        let mut slices = Vec::new();
        self.each_row(Table::Slices, |key, row| {
            let block = key.digest()?;
            let number = key.number()?;
            if !committed.contains(&number) {
                return Ok(None);
            }
            let (shard, offset, length) = decode_slice(&row)?;
            Ok(emit_slices(&mut slices, (block, number, shard, offset, length)))
        })?;
        self.facts.send_blocking(Fact::Slices(slices))
    }

    fn entities(&self) -> Result<()> {
        self.each(Table::Owners, |owned, owner| {
            let pi = owned.pi()?;
            let tip: Option<VersionRecord> = record(self.rows, Table::Tips, &key(&[&pi]))?;
            Ok(Fact::Entity(pi, owner, tip.map(|tip| tip.ver)))
        })?;
        self.each(Table::Manifests, |_, version| Ok(Fact::Version(version)))?;
        self.each(Table::Parents, |key, parent: Pi| Ok(Fact::Child(parent, key.pi()?)))
    }

    fn each<T: DeserializeOwned, F: Into<Fact>>(
        &self,
        table: Table,
        mut read: impl FnMut(&mut KeyReader<'_>, T) -> Result<F>,
    ) -> Result<()> {
        self.each_row(table, |key, value| Ok(Some(read(key, decode(&value)?)?.into())))
    }

    fn each_row(
        &self,
        table: Table,
        mut read: impl FnMut(&mut KeyReader<'_>, Vec<u8>) -> Result<Option<Fact>>,
    ) -> Result<()> {
        for row in self.rows.scan(table, under(&[])) {
            let (key, value) = row?;
            if let Some(fact) = read(&mut KeyReader(&key), value)? {
                self.facts.send_blocking(fact)?;
            }
        }
        Ok(())
    }

    fn all<T: DeserializeOwned>(&self, table: Table, prefix: &[u8]) -> Result<Vec<T>> {
        first(self.rows, table, prefix, usize::MAX)
    }
}

fn block(cid: Cid, bytes: Vec<u8>) -> Result<Block> {
    Block::checked(cid, bytes).map_err(StoreError::corrupt)
}
