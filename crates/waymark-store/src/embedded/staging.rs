//! Writes a large index's slices and entry chunks ahead of its commit.
//!
//! The rows carry the index's number, and readers skip numbers that are not in
//! [`Table::Indexes`], so the commit shows them all by adding one row. Until then
//! [`Table::Staged`] lists the chunks, and the chunks list the slices, so they can be undone.

use waymark_block::Block;
use waymark_dag::{Slice, VerifiedIndex};
use waymark_ipni::EntryChunk;

use super::{
    kv::{Batch, Kv, Table, meta, under},
    rows::{self, KeyReader, encode_slice, key},
};
use crate::{Result, StoreError, entries, fault, rules::Prepared};

pub(super) fn stage(kv: &dyn Kv, number: u64, index: &VerifiedIndex) -> Result<Prepared> {
    let mut chunks = Vec::new();
    let mut stage_chunks = || {
        for chunk in entries::chunks(index) {
            let chunk = chunk?;
            let cid = chunk.cid();
            let row = ((Table::Chunks, key(&[cid, &number])), Some(chunk.bytes().to_vec()));
            let marker = ((Table::Staged, key(&[&number, cid])), Some(rows::encode(cid)?));
            fault::step("before staging a chunk")?;
            kv.write(Batch::from([row, marker]), false)?;
            chunks.push(*cid);
        }
        Ok(())
    };
    let mut slices = index.slices().iter().map(|(Slice { digest, offset, length }, shard)| {
        (key(&[digest, &number]), encode_slice(*shard, *offset, *length))
    });
    kv.load(Table::Slices, &mut slices, &mut stage_chunks)?;
    fault::step("after staging slices")?;
    Ok(Prepared::Staged { number, chunks })
}

/// Deletes what was staged and not committed: under one `number`, or under all.
pub(super) fn discard(kv: &dyn Kv, number: Option<u64>) -> Result<()> {
    let prefix = number.map(|number| key(&[&number])).unwrap_or_default();
    for row in kv.scan(Table::Staged, under(&prefix)) {
        let marker = row?.0;
        let mut parts = KeyReader(&marker);
        let number = parts.number()?;
        let cid = parts.cid()?;
        let chunk_key = key(&[&cid, &number]);
        let bytes = kv.get(Table::Chunks, &chunk_key)?.unwrap_or_default();
        let chunk = Block::checked(cid, bytes).map_err(StoreError::corrupt)?;
        let entries = EntryChunk::decode(&chunk).map_err(StoreError::corrupt)?.entries;
        let slices = entries.iter().map(|digest| (Table::Slices, key(&[digest, &number])));
        let doomed = slices.chain([(Table::Chunks, chunk_key), (Table::Staged, marker)]);
        let spent = ((Table::Meta, [meta::DISCARDED, &key(&[&number])].concat()), Some(Vec::new()));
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
    Ok(last(Table::Indexes, &[])?.max(last(Table::Meta, meta::DISCARDED)?) + 1)
}
