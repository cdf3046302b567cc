//! Makes salvaged rows agree with each other. Where two disagree, the one that keeps more wins.

use std::collections::BTreeMap;

use serde::{Serialize, de::DeserializeOwned};
use tokio::runtime::Handle;
use waymark_block::{Digest, codec};
use waymark_ucan::Did;

use crate::{
    BlobStore, Holding, Result, StoreError, Usage,
    embedded::{
        kv::{Kv, Table, meta, under},
        rows::{KeyPart, KeyReader, decode, encode, key, record},
    },
    repair::{Findings, foreign_blobs},
    witness::{self, Sighting},
};

pub(super) struct Mender<'a> {
    pub(super) kv: &'a dyn Kv,
    pub(super) blobs: &'a dyn BlobStore,
    pub(super) findings: &'a mut Findings,
    /// What each space has been found to take.
    pub(super) usage: BTreeMap<Did, Usage>,
}

impl<'a> Mender<'a> {
    pub(super) fn new(
        kv: &'a dyn Kv,
        blobs: &'a dyn BlobStore,
        findings: &'a mut Findings,
    ) -> Self {
        Self { kv, blobs, findings, usage: BTreeMap::new() }
    }

    /// It blocks.
    pub(super) fn run(mut self, id: &str, seed: [u8; 32], sighting: &Sighting) -> Result<()> {
        self.identity(id, seed, sighting)?;
        self.holdings()?;
        let indexes = self.indexes()?;
        self.entities()?;
        self.chain(&indexes, seed, sighting)?;
        self.clear(Table::Usage, &[])?;
        for (space, usage) in &self.usage {
            self.put(Table::Usage, space.to_key(), usage)?;
        }
        Ok(())
    }

    /// A mistake in the command must not pass for damage.
    fn identity(&mut self, id: &str, seed: [u8; 32], sighting: &Sighting) -> Result<()> {
        let offered = waymark_ipni::peer_id(seed).map_err(StoreError::unavailable)?.to_string();
        let owner: Option<String> = record(self.kv, Table::Meta, meta::PUBLISHER)?;
        // A catalog that lost its ID was given another when it was next opened, but no owner.
        let has_other_id =
            record::<String>(self.kv, Table::Meta, meta::ID)?.is_some_and(|own| own != id);
        if has_other_id && owner.is_some() {
            return Err(foreign_blobs());
        }
        if let Some(stored) =
            owner.or(sighting.publisher.clone()).filter(|stored| *stored != offered)
        {
            return Err(StoreError::WrongIdentity { stored, offered });
        }
        let commits = record(self.kv, Table::Meta, meta::COMMITS)?.unwrap_or(0);
        self.findings.note_commits(commits, sighting);
        self.put(Table::Meta, meta::PUBLISHER.to_vec(), &offered)
    }

    /// Each holding has a row in two tables, and either gives the other.
    fn holdings(&mut self) -> Result<()> {
        self.each(Table::Holders, |row, (space, size): (Did, u64)| {
            let blob = row.digest()?;
            if self.has(Table::Holdings, &key(&[&space, &blob]))? {
                return Ok(());
            }
            self.hold(&space, &blob, size)
        })?;
        let mut usage: BTreeMap<Did, Usage> = BTreeMap::new();
        self.each(Table::Holdings, |row, holding: Holding| {
            let space = row.did()?;
            self.put(Table::Holders, key(&[&holding.digest, &space]), &(&space, holding.size))?;
            usage.entry(space).or_default().bytes += holding.size;
            Ok(())
        })?;
        self.usage = usage;
        Ok(())
    }

    /// Returns whether `space` has `blob`, which one of its indexes needs.
    pub(super) fn supply(&mut self, space: &Did, blob: &Digest) -> Result<bool> {
        if self.has(Table::Holdings, &key(&[space, blob]))?
            || self.has(Table::Remotes, &key(&[blob, space]))?
        {
            return Ok(true);
        }
        let Some(size) = Handle::current().block_on(self.blobs.size(blob))? else {
            return Ok(false);
        };
        self.hold(space, blob, size)?;
        self.usage.entry(space.clone()).or_default().bytes += size;
        Ok(true)
    }

    /// The invocation that added the blob is not known, so the blob's own CID stands for it.
    fn hold(&self, space: &Did, blob: &Digest, size: u64) -> Result<()> {
        let cause = blob.to_cid(codec::RAW).map_err(StoreError::corrupt)?;
        let holding = Holding { digest: blob.clone(), size, cause, inserted: witness::now() };
        self.put(Table::Holdings, key(&[space, blob]), &holding)?;
        self.put(Table::Holders, key(&[blob, space]), &(space, size))
    }

    pub(super) fn each<T: DeserializeOwned>(
        &self,
        table: Table,
        mut visit: impl FnMut(&mut KeyReader<'_>, T) -> Result<()>,
    ) -> Result<()> {
        self.each_row(table, |key, value| visit(key, decode(&value)?))
    }

    pub(super) fn each_row(
        &self,
        table: Table,
        mut visit: impl FnMut(&mut KeyReader<'_>, Vec<u8>) -> Result<()>,
    ) -> Result<()> {
        for row in self.kv.scan(table, under(&[])) {
            let (key, value) = row?;
            visit(&mut KeyReader(&key), value)?;
        }
        Ok(())
    }

    pub(super) fn has(&self, table: Table, key: &[u8]) -> Result<bool> {
        Ok(self.kv.get(table, key)?.is_some())
    }

    pub(super) fn put(&self, table: Table, key: Vec<u8>, value: &impl Serialize) -> Result<()> {
        self.put_bytes(table, key, encode(value)?)
    }

    pub(super) fn put_bytes(&self, table: Table, key: Vec<u8>, bytes: Vec<u8>) -> Result<()> {
        self.kv.write([((table, key), Some(bytes))].into(), false)
    }

    pub(super) fn delete(&self, table: Table, key: Vec<u8>) -> Result<()> {
        self.kv.write([((table, key), None)].into(), false)
    }

    /// Deletes the rows whose keys start with `prefix`.
    pub(super) fn clear(&self, table: Table, prefix: &[u8]) -> Result<()> {
        for row in self.kv.scan(table, under(prefix)) {
            self.delete(table, row?.0)?;
        }
        Ok(())
    }
}
