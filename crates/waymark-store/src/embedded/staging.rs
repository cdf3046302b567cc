//! Writes an index's slices and entry chunks ahead of its commit.
//!
//! The rows carry the index's number, and readers skip numbers that are not in
//! [`Table::Indexes`], so the commit shows them all by adding one row. Until then
//! [`Table::Staged`] lists the chunks, and the chunks list the slices, so they can be undone.

use waymark_block::{Block, Cid};
use waymark_dag::{Slice, VerifiedIndex};
use waymark_ipni::EntryChunk;

use super::{
    kv::{Batch, Kv, Table, under},
    rows::{self, KeyReader, encode_slice, key},
};
use crate::{IndexRecord, Result, StoreError, chain, fault};

/// An index this small goes into its commit whole.
pub(super) const MAX_UNSTAGED_SLICES: usize = 1024;
/// The highest number whose rows were discarded.
const DISCARDED: &[u8] = b"discarded";

pub(super) struct Prepared {
    pub(super) record: IndexRecord,
    pub(super) was_staged: bool,
    /// What the commit must write, beside the index's record and advertisement.
    pub(super) remainder: Batch,
}

pub(super) fn prepare(kv: &dyn Kv, number: u64, index: &VerifiedIndex) -> Result<Prepared> {
    let was_staged = index.slices().len() > MAX_UNSTAGED_SLICES;
    let (mut remainder, mut chunks) = (Batch::new(), Vec::new());
    let mut keep_chunks = || {
        chain::chunks(index).try_for_each(|chunk| {
            let chunk = chunk?;
            let row = ((Table::Chunks, key(&[chunk.cid(), &number])), Some(chunk.bytes().to_vec()));
            if was_staged {
                let marker = (Table::Staged, key(&[&number, chunk.cid()]));
                fault::step("before staging a chunk")?;
                kv.write([row, (marker.clone(), Some(rows::encode(chunk.cid())?))].into(), false)?;
                remainder.insert(marker, None);
            } else {
                remainder.extend([row]);
            }
            chunks.push(*chunk.cid());
            Ok(())
        })
    };
    let mut slices = index.slices().iter().map(|(Slice { digest, offset, length }, shard)| {
        (key(&[digest, &number]), encode_slice(*shard, *offset, *length))
    });
    if was_staged {
        kv.load(Table::Slices, &mut slices, &mut keep_chunks)?;
        fault::step("after staging slices")?;
    } else {
        keep_chunks()?;
        remainder.extend(slices.map(|(key, row)| ((Table::Slices, key), Some(row))));
    }
    for (position, blob) in (0_u32..).zip(index.shards().iter().chain(index.linked_lists())) {
        remainder.insert((Table::Shards, key(&[&number, &position])), Some(rows::encode(blob)?));
    }
    Ok(Prepared { record: chain::unadvertised(index, &chunks)?, was_staged, remainder })
}

/// Deletes what was staged and not committed: under one `number`, or under all.
pub(super) fn discard(kv: &dyn Kv, number: Option<u64>) -> Result<()> {
    let prefix = number.map(|number| key(&[&number])).unwrap_or_default();
    for row in kv.scan(Table::Staged, under(&prefix)) {
        let marker = row?.0;
        let mut parts = KeyReader(&marker);
        let (number, cid): (u64, Cid) = (parts.number()?, parts.cid()?);
        let chunk_key = key(&[&cid, &number]);
        let bytes = kv.get(Table::Chunks, &chunk_key)?.unwrap_or_default();
        let chunk = Block::checked(cid, bytes).map_err(StoreError::corrupt)?;
        let entries = EntryChunk::decode(&chunk).map_err(StoreError::corrupt)?.entries;
        let slices = entries.iter().map(|digest| (Table::Slices, key(&[digest, &number])));
        let doomed = slices.chain([(Table::Chunks, chunk_key), (Table::Staged, marker)]);
        let spent = ((Table::Meta, [DISCARDED, &key(&[&number])].concat()), Some(Vec::new()));
        kv.write(doomed.map(|row| (row, None)).chain([spent]).collect(), false)?;
    }
    Ok(())
}

/// The first number that no index has had. A discarded one is never given again: loaded rows go
/// past the journal, whose replay could then hide them behind the old deletions.
pub(super) fn next_number(kv: &dyn Kv) -> Result<u64> {
    let last = |table: Table, prefix: &[u8]| {
        let row = kv.scan(table, under(prefix)).next_back().transpose()?;
        row.map_or(Ok(0), |(key, _)| rows::trailing_number(&key))
    };
    Ok(last(Table::Indexes, &[])?.max(last(Table::Meta, DISCARDED)?) + 1)
}
