//! Reads of entities.

use std::ops::Bound;

use waymark_block::{Block, Cid};
use waymark_manifest::entity::{Pi, Version};

use super::{
    kv::{Get, Kv, Table, meta},
    rows::{KeyPart, decode, record},
};
use crate::{Result, StoreError, VersionRecord, rules::tables::Entity};

pub(super) fn entity(rows: &(impl Get + ?Sized), pi: &Pi) -> Result<Option<Entity>> {
    // The tip first: its owner was written no later.
    let tip = record(rows, Table::Tips, &pi.to_key())?;
    let owner = record(rows, Table::Owners, &pi.to_key())?;
    Ok(owner.map(|owner| Entity { owner, tip }))
}

pub(super) fn version(rows: &(impl Get + ?Sized), cid: Cid) -> Result<Option<Version>> {
    let block: Option<Block> = record(rows, Table::Manifests, &cid.to_key())?;
    block.map(|block| Version::decode(block).map_err(StoreError::corrupt)).transpose()
}

pub(super) fn count(rows: &(impl Get + ?Sized)) -> Result<u64> {
    Ok(record(rows, Table::Meta, meta::ENTITIES)?.unwrap_or(0))
}

pub(super) fn tips(
    kv: &dyn Kv,
    after: Option<&Pi>,
    skip: usize,
    limit: usize,
) -> Result<Vec<VersionRecord>> {
    let start = after.map_or(Bound::Unbounded, |pi| Bound::Excluded(pi.to_key()));
    let rows = kv.scan(Table::Tips, (start, Bound::Unbounded));
    rows.skip(skip).take(limit).map(|row| decode(&row?.1)).collect()
}
