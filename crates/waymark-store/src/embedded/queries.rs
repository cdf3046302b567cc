//! The reads that join tables, and that hide what is only staged.

use std::ops::Bound;

use waymark_block::{Block, Cid, Digest};
use waymark_dag::Location;
use waymark_ucan::{Did, TokenId};

use super::{
    kv::{Get, Kv, Table, under},
    rows::{decode, decode_slice, key, page, record, trailing_number},
};
use crate::{
    IndexRecord, PackRecord, Page, Placement, Result, StoreError, StoredReceipt, removal::Tenure,
};

pub(super) fn chain_block(kv: &dyn Kv, cid: Cid) -> Result<Option<Block>> {
    let checked =
        |bytes: Vec<u8>| Block::checked(cid, bytes).map(Some).map_err(StoreError::corrupt);
    let prefix = key(&[&cid]);
    if let Some(bytes) = kv.get(Table::Advertisements, &prefix)? {
        return checked(bytes);
    }
    for row in kv.scan(Table::Chunks, under(&prefix)) {
        let (chunk_key, bytes) = row?;
        // Withdrawn indexes count: an indexer that is behind still needs their chunks.
        let owner = trailing_number(&chunk_key)?;
        if owner >= PackRecord::FIRST_CHUNK_OWNER
            || kv.get(Table::Indexes, &key(&[&owner]))?.is_some()
        {
            return checked(bytes);
        }
    }
    Ok(None)
}

pub(super) fn replay(
    rows: &(impl Get + ?Sized),
    replay_key: &Digest,
) -> Result<Option<StoredReceipt>> {
    match record::<Cid>(rows, Table::Replays, &key(&[replay_key]))? {
        Some(task) => record(rows, Table::Receipts, &key(&[&task])),
        None => Ok(None),
    }
}

pub(super) fn revocations(kv: &dyn Kv, tokens: &[TokenId]) -> Result<Vec<(TokenId, Did)>> {
    let revocations_of = |token: &TokenId| {
        let token = token.clone();
        kv.scan(Table::Revocations, under(&key(&[token.digest()])))
            .map(move |row| Ok((token.clone(), decode(&row?.1)?)))
    };
    tokens.iter().flat_map(revocations_of).collect()
}

pub(super) fn index(kv: &dyn Kv, space: &Did, index: &Digest) -> Result<Option<IndexRecord>> {
    match record(kv, Table::IndexNumbers, &key(&[index]))? {
        Some(number) => wanted_index(kv, number, Some(space)),
        None => Ok(None),
    }
}

/// As [`visible_index`], unless `holder` has removed it and only lends from it.
pub(super) fn wanted_index(
    kv: &dyn Kv,
    number: u64,
    holder: Option<&Did>,
) -> Result<Option<IndexRecord>> {
    let index = visible_index(kv, number, holder)?;
    if let (Some(space), Some(index)) = (holder, &index)
        && record(kv, Table::Tenures, &key(&[space, &index.digest]))? == Some(Tenure::Lent)
    {
        return Ok(None);
    }
    Ok(index)
}

pub(super) fn locate(
    kv: &dyn Kv,
    block: &Digest,
    space: Option<&Did>,
    limit: usize,
) -> Result<Vec<Placement>> {
    let place = |(slice_key, value): (Vec<u8>, Vec<u8>)| {
        let number = trailing_number(&slice_key)?;
        let Some(index) = visible_index(kv, number, space)? else {
            return Ok(None);
        };
        Ok(Some(Placement { index, location: location(kv, number, block, &value)? }))
    };
    let rows = kv.scan(Table::Slices, under(&key(&[block])));
    rows.filter_map(|row| row.and_then(place).transpose()).take(limit).collect()
}

pub(super) fn oldest_places(
    kv: &dyn Kv,
    space: &Did,
    blocks: Vec<Digest>,
) -> Result<Vec<(Digest, Location)>> {
    let mut places = Vec::new();
    for block in blocks {
        let oldest = locate(kv, &block, Some(space), 1)?.pop();
        places.extend(oldest.map(|place| (block, place.location)));
    }
    Ok(places)
}

pub(super) fn places(
    kv: &dyn Kv,
    index: &Digest,
    blocks: Vec<Digest>,
) -> Result<Vec<(Digest, Location)>> {
    let Some(number) = record::<u64>(kv, Table::IndexNumbers, &key(&[index]))? else {
        return Ok(Vec::new());
    };
    let place = |block: Digest| {
        kv.get(Table::Slices, &key(&[&block, &number]))?
            .map(|row| Ok((block.clone(), location(kv, number, &block, &row)?)))
            .transpose()
    };
    blocks.into_iter().filter_map(|block| place(block).transpose()).collect()
}

fn location(kv: &dyn Kv, number: u64, block: &Digest, row: &[u8]) -> Result<Location> {
    let damaged = || StoreError::corrupt(format!("the slice {block}"));
    let (shard, offset, length) = decode_slice(row)?;
    let blob = record(kv, Table::Shards, &key(&[&number, &shard]))?.ok_or_else(damaged)?;
    Ok(Location { blob, offset, length })
}

pub(super) fn next_blob(kv: &dyn Kv, after: Option<&Digest>) -> Result<Option<(Digest, u64)>> {
    // A space's key starts with its length, which is never this large.
    let start = after.map(|blob| [key(&[blob]), vec![u8::MAX; 2]].concat()).unwrap_or_default();
    let Some((row, value)) =
        kv.scan(Table::Holders, (Bound::Included(start), Bound::Unbounded)).next().transpose()?
    else {
        return Ok(None);
    };
    let (space, size): (Did, u64) = decode(&value)?;
    let blob = row.strip_suffix(&key(&[&space])[..]).unwrap_or_default().to_vec();
    Ok(Some((Digest::new(blob).map_err(StoreError::corrupt)?, size)))
}

pub(super) fn indexes_of(kv: &dyn Kv, digest: &Digest, limit: usize) -> Result<Vec<IndexRecord>> {
    let prefix = key(&[digest]);
    let mut numbers: Vec<u64> =
        page(kv, Table::Contents, &prefix, &Page::<u64> { backwards: true, ..Page::first(limit) })?;
    numbers.extend(record::<u64>(kv, Table::IndexNumbers, &prefix)?);
    numbers
        .iter()
        .filter_map(|number| record(kv, Table::Indexes, &key(&[number])).transpose())
        .collect()
}

/// The index's record, if it is committed, not withdrawn, and `holder`, when given, holds it.
pub(super) fn visible_index(
    kv: &dyn Kv,
    number: u64,
    holder: Option<&Did>,
) -> Result<Option<IndexRecord>> {
    match holder {
        Some(space) if kv.get(Table::IndexHolders, &key(&[&number, space]))?.is_none() => Ok(None),
        _ => Ok(record(kv, Table::Indexes, &key(&[&number]))?
            .filter(|index: &IndexRecord| index.removal.is_none())),
    }
}
