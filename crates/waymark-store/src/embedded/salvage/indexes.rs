//! Gives each index the rows that it has lost. Its blob determines all of them but its holders.

use std::collections::{BTreeMap, BTreeSet};

use waymark_block::{Block, Cid, Digest};
use waymark_ipni::EntryChunk;
use waymark_ucan::Did;

use super::mender::Mender;
use crate::{
    IndexRecord, Result, StoreError,
    embedded::{
        kv::{Table, load_in_batches},
        rows::{KeyPart, decode_slice, encode_slice, first, key},
    },
    entries,
    repair::read_index,
    tidy::Leftover,
    witness,
};

/// What is left of one index.
#[derive(Default)]
struct Remains {
    digest: Option<Digest>,
    record: Option<IndexRecord>,
    holders: BTreeSet<Did>,
    /// Those that its holders are known to need for it.
    needed: BTreeSet<Digest>,
    slices: u64,
    /// How many shards its slices lie in, at least.
    shards: usize,
}

impl Mender<'_> {
    /// Returns the records that stay.
    pub(super) fn indexes(&mut self) -> Result<Vec<IndexRecord>> {
        let mut kept = Vec::new();
        for (number, remains) in self.remains()? {
            match self.index(number, &remains)? {
                Some(record) => {
                    self.put(Table::Indexes, number.to_key(), &record)?;
                    kept.push(record);
                }
                None => self.forget_index(number, &remains)?,
            }
        }
        self.each(Table::Lenders, |row, lender: u64| {
            let whole_key = row.0.to_vec();
            let space = row.did()?;
            let holds = |number: u64| self.has(Table::IndexHolders, &key(&[&number, &space]));
            if holds(row.number()?)? && holds(lender)? {
                Ok(())
            } else {
                self.delete(Table::Lenders, whole_key)
            }
        })?;
        Ok(kept)
    }

    fn remains(&self) -> Result<BTreeMap<u64, Remains>> {
        let mut all: BTreeMap<u64, Remains> = BTreeMap::new();
        self.each(Table::IndexNumbers, |row, number| {
            all.entry(number).or_default().digest = Some(row.digest()?);
            Ok(())
        })?;
        self.each(Table::Indexes, |row, record: IndexRecord| {
            let remains = all.entry(row.number()?).or_default();
            remains.digest = Some(record.digest.clone());
            remains.record = Some(record);
            Ok(())
        })?;
        self.each(Table::IndexHolders, |row, (space, _): (Did, i64)| {
            all.entry(row.number()?).or_default().holders.insert(space);
            Ok(())
        })?;
        self.each(Table::Dependents, |row, number| {
            let remains = all.entry(number).or_default();
            remains.holders.insert(row.did()?);
            remains.needed.insert(row.digest()?);
            Ok(())
        })?;
        self.each_row(Table::Slices, |row, place| {
            row.digest()?;
            if let Some(remains) = all.get_mut(&row.number()?) {
                remains.slices += 1;
                remains.shards = remains.shards.max(decode_slice(&place)?.0 as usize + 1);
            }
            Ok(())
        })?;
        Ok(all)
    }

    /// Returns its record, unless too little is left of it.
    fn index(&mut self, number: u64, remains: &Remains) -> Result<Option<IndexRecord>> {
        let mut record = match (&remains.record, &remains.digest) {
            (Some(record), _) if self.is_whole(number, record, remains)? => record.clone(),
            (_, None) => return Ok(None),
            (known, Some(digest)) => match self.rebuild(number, digest)? {
                Some(rebuilt) => known.clone().unwrap_or(rebuilt),
                None => return Ok(None),
            },
        };
        if remains.holders.is_empty() {
            if remains.record.is_none() || record.removal.is_none() {
                return Ok(None);
            }
            // None of its slices is relied on, and any that are left are deleted.
            self.put(Table::Leftovers, record.digest.to_key(), &Leftover::of(&record, 0, 0))?;
            return Ok(Some(record));
        }
        self.delete(Table::Leftovers, record.digest.to_key())?;
        if remains.record.is_none() || record.removal.is_some() {
            // A place on the old chain, from which a compaction carries it to the new.
            record.start_afresh();
            record.sequence = 1;
            record.advertised = witness::now();
        }
        let mut blobs: Vec<Digest> = first(self.kv, Table::Shards, &number.to_key(), usize::MAX)?;
        blobs.push(record.digest.clone());
        for space in &remains.holders {
            self.put(Table::IndexHolders, key(&[&number, space]), &(space, 0))?;
            self.usage.entry(space.clone()).or_default().slices += record.slices;
            for blob in &blobs {
                self.put(Table::Dependents, key(&[space, blob, &number]), &number)?;
                if !self.supply(space, blob)? {
                    self.findings.unsupplied.push((space.clone(), blob.clone()));
                }
            }
        }
        Ok(Some(record))
    }

    fn is_whole(&self, number: u64, record: &IndexRecord, remains: &Remains) -> Result<bool> {
        let blobs: Vec<Digest> = first(self.kv, Table::Shards, &number.to_key(), usize::MAX)?;
        let listed: BTreeSet<&Digest> = blobs.iter().chain([&record.digest]).collect();
        // The rows are in the order of their positions, so a gap would leave the last one further on.
        let last = (blobs.len() as u32).saturating_sub(1);
        let has_no_gap = self.has(Table::Shards, &key(&[&number, &last]))?
            && !self.has(Table::Shards, &key(&[&number, &(last + 1)]))?;
        Ok((remains.slices == record.slices || remains.holders.is_empty())
            && has_no_gap
            && blobs.len() >= remains.shards
            && remains.needed.iter().all(|blob| listed.contains(blob))
            && self.has_chunks(record.first_chunk, number)?)
    }

    /// Whether all the chunks from `first` on are stored under `owner`.
    pub(super) fn has_chunks(&self, first: Cid, owner: u64) -> Result<bool> {
        let mut next = Some(first);
        while let Some(cid) = next {
            let bytes = self.kv.get(Table::Chunks, &key(&[&cid, &owner]))?.unwrap_or_default();
            let Ok(block) = Block::checked(cid, bytes) else { return Ok(false) };
            next = EntryChunk::decode(&block).map_err(StoreError::corrupt)?.next;
        }
        Ok(true)
    }

    /// Writes its shards, slices and chunks, and returns a new record of it, if its blob is sound.
    fn rebuild(&mut self, number: u64, digest: &Digest) -> Result<Option<IndexRecord>> {
        let Some(layout) = read_index(self.blobs, digest)? else { return Ok(None) };
        self.clear(Table::Shards, &number.to_key())?;
        for (position, blob) in (0_u32..).zip(layout.shards.iter().chain(&layout.linked_lists)) {
            self.put(Table::Shards, key(&[&number, &position]), blob)?;
        }
        let mut slices = layout.slices.iter().map(|(slice, shard)| {
            (key(&[&slice.digest, &number]), encode_slice(*shard, slice.offset, slice.length))
        });
        load_in_batches(self.kv, Table::Slices, &mut slices)?;
        let mut chunks = Vec::new();
        for chunk in entries::chunks_of(&layout.slices, |(slice, _)| slice.digest.clone()) {
            let chunk = chunk?;
            self.put_bytes(Table::Chunks, key(&[chunk.cid(), &number]), chunk.bytes().to_vec())?;
            chunks.push(*chunk.cid());
        }
        self.findings.rebuilt += 1;
        entries::record_of(digest, layout.content, layout.is_portable, &layout.slices, &chunks)
            .map(Some)
    }

    /// An export leaves out the slices and chunks of a number that has no record.
    fn forget_index(&mut self, number: u64, remains: &Remains) -> Result<()> {
        self.delete(Table::Indexes, number.to_key())?;
        self.clear(Table::IndexHolders, &number.to_key())?;
        for space in &remains.holders {
            self.delete(Table::Pins, key(&[space, &number]))?;
            if let Some(digest) = &remains.digest {
                self.delete(Table::Tenures, key(&[space, digest]))?;
            }
            for blob in &remains.needed {
                self.delete(Table::Dependents, key(&[space, blob, &number]))?;
            }
        }
        let was_live = remains.record.as_ref().is_some_and(|record| record.removal.is_none());
        if was_live || !remains.holders.is_empty() {
            self.findings.lost.push(match (&remains.record, &remains.digest) {
                (Some(record), _) => format!("index {} of {}", record.digest, record.content),
                (None, Some(digest)) => format!("index {digest}"),
                (None, None) => "an index whose name is lost too".to_owned(),
            });
        }
        Ok(())
    }
}
