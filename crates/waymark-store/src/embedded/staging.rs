//! Writes an index's slices and entry chunks ahead of its commit, one chunk to a batch.
//!
//! The rows carry the index's number, and readers skip numbers that are not in
//! [`Table::Indexes`], so the commit shows them all by adding one row. Until then
//! [`Table::Staged`] lists the chunks, and the chunks list the slices, so they can be undone.

use waymark_block::{Block, Cid, put_varint};
use waymark_dag::{Slice, VerifiedIndex};
use waymark_ipni::EntryChunk;

use super::{
    kv::{Batch, Kv, Table, under},
    rows::{self, key, trailing_number},
};
use crate::{IndexRecord, Result, StoreError, chain};

/// An index this small goes into its commit whole.
const MAX_UNSTAGED_SLICES: usize = 1024;

pub(super) struct Prepared {
    pub(super) record: IndexRecord,
    pub(super) was_staged: bool,
    /// What the commit must write, beside the index's record and advertisement.
    pub(super) remainder: Batch,
}

pub(super) fn prepare(kv: &dyn Kv, number: u64, index: &VerifiedIndex) -> Result<Prepared> {
    let slices = index.slices();
    let was_staged = slices.len() > MAX_UNSTAGED_SLICES;
    let mut remainder = Batch::new();
    let mut chunks = Vec::new();
    for chunk in chain::chunks(index) {
        let (chunk, part) = chunk?;
        let mut batch = chunk_rows(number, &chunk, part);
        if was_staged {
            let marker = (Table::Staged, key(&[&number, chunk.cid()]));
            batch.insert(marker.clone(), Some(rows::encode(chunk.cid())?));
            kv.write(batch, false)?;
            remainder.insert(marker, None);
        } else {
            remainder.append(&mut batch);
        }
        chunks.push(*chunk.cid());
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
        let (marker, cid) = row?;
        let (number, cid): (u64, Cid) =
            (trailing_number(marker.get(..8).unwrap_or_default())?, rows::decode(&cid)?);
        let chunk_key = key(&[&cid, &number]);
        let bytes = kv.get(Table::Chunks, &chunk_key)?.unwrap_or_default();
        let chunk = Block::checked(cid, bytes).map_err(StoreError::corrupt)?;
        let entries = EntryChunk::decode(&chunk).map_err(StoreError::corrupt)?.entries;
        let slices = entries.iter().map(|digest| (Table::Slices, key(&[digest, &number])));
        let doomed = slices.chain([(Table::Chunks, chunk_key), (Table::Staged, marker)]);
        kv.write(doomed.map(|row| (row, None)).collect(), false)?;
    }
    Ok(())
}

fn chunk_rows(number: u64, chunk: &Block, slices: &[(Slice, u32)]) -> Batch {
    let slice_row = |(slice, shard): &(Slice, u32)| {
        let mut value = Vec::new();
        for field in [u64::from(*shard), slice.offset, slice.length] {
            put_varint(&mut value, field);
        }
        ((Table::Slices, key(&[&slice.digest, &number])), Some(value))
    };
    let chunk_row = ((Table::Chunks, key(&[chunk.cid(), &number])), Some(chunk.bytes().to_vec()));
    slices.iter().map(slice_row).chain([chunk_row]).collect()
}
