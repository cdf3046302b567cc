//! What entities' reads and writes do to the tables.

use std::collections::HashSet;

use waymark_block::{Block, Cid};
use waymark_manifest::entity::{History, Pi, Version};
use waymark_ucan::Did;

use super::{
    kv::{Get, Kv, Table, under},
    rows::{self, key, record},
    writer::Transaction,
};
use crate::{Conflict, Result, Standing, StoreError, VersionRecord};

pub(super) const COUNT: &[u8] = b"entities";

pub(super) fn standing(rows: &(impl Get + ?Sized), pi: &Pi) -> Result<Standing> {
    // The tip first: its owner was written no later.
    let tip = record(rows, Table::Tips, &key(&[pi]))?;
    Ok(Standing { tip, owner: record(rows, Table::Owners, &key(&[pi]))? })
}

pub(super) fn version(rows: &(impl Get + ?Sized), cid: Cid) -> Result<Option<Version>> {
    let block: Option<Block> = record(rows, Table::Manifests, &key(&[&cid]))?;
    block.map(|block| Version::decode(block).map_err(StoreError::corrupt)).transpose()
}

pub(super) fn count(rows: &(impl Get + ?Sized)) -> Result<u64> {
    Ok(record(rows, Table::Meta, COUNT)?.unwrap_or(0))
}

pub(super) fn tips(
    kv: &dyn Kv,
    after: Option<&Pi>,
    skip: usize,
    limit: usize,
) -> Result<Vec<VersionRecord>> {
    let (start, end) = under(&[]);
    let start = after.map_or(start, |pi| std::ops::Bound::Excluded(key(&[pi])));
    kv.scan(Table::Tips, (start, end))
        .skip(skip)
        .take(limit)
        .map(|row| rows::decode(&row?.1))
        .collect()
}

/// Appends the versions that are new, which came in the index `number`. Returns how many there were.
pub(super) fn advance(
    transaction: &mut Transaction<'_>,
    space: &Did,
    history: &History,
    number: u64,
) -> Result<usize> {
    let (newest, pi) = (history.newest(), &history.newest().manifest().pi);
    let standing = standing(transaction, pi)?;
    let mut new = Vec::new();
    for version in history.versions() {
        if transaction.get(Table::Manifests, &key(&[&version.cid()]))?.is_some() {
            break;
        }
        new.push(version);
    }
    if let Some(oldest) = new.last() {
        standing.admits(space, oldest.manifest())?;
        relink(transaction, pi, standing.tip.as_ref(), newest.manifest().children())?;
        new.iter().try_for_each(|version| keep(transaction, version))?;
        transaction.put(Table::Tips, key(&[pi]), &VersionRecord::from(newest))?;
        transaction.put(Table::Owners, key(&[pi]), space)?;
        if standing.tip.is_none() {
            transaction.put(Table::Meta, COUNT.to_vec(), &(count(transaction)? + 1))?;
        }
    }
    if standing.owner.is_none_or(|owner| owner == *space) {
        pin(transaction, space, number, pi)?;
    }
    Ok(new.len())
}

pub(super) fn keep(transaction: &mut Transaction<'_>, version: &Version) -> Result<()> {
    let listed = VersionRecord::from(version);
    transaction.put(Table::Manifests, key(&[&listed.cid]), version.block())?;
    transaction.put(Table::Versions, key(&[&listed.pi, &listed.ver]), &listed)
}

pub(super) fn pin(
    transaction: &mut Transaction<'_>,
    owner: &Did,
    number: u64,
    pi: &Pi,
) -> Result<()> {
    transaction.put(Table::Pins, key(&[owner, &number]), pi)?;
    transaction.put(Table::EntityIndexes, key(&[pi, &number]), &number)
}

/// Deletes an entity's history, and returns the indexes that it no longer pins.
pub(super) fn forget(transaction: &mut Transaction<'_>, space: &Did, pi: &Pi) -> Result<Vec<u64>> {
    let standing = standing(transaction, pi)?;
    standing.yields_to(space, pi)?;
    relink(transaction, pi, standing.tip.as_ref(), &[])?;
    for version in transaction.records::<VersionRecord>(Table::Versions, &key(&[pi]))? {
        transaction.delete(Table::Manifests, key(&[&version.cid]));
        transaction.delete(Table::Versions, key(&[pi, &version.ver]));
    }
    transaction.delete(Table::Tips, key(&[pi]));
    transaction.put(Table::Meta, COUNT.to_vec(), &count(transaction)?.saturating_sub(1))?;
    let numbers: Vec<u64> = transaction.records(Table::EntityIndexes, &key(&[pi]))?;
    for number in &numbers {
        transaction.delete(Table::Pins, key(&[space, number]));
        transaction.delete(Table::EntityIndexes, key(&[pi, number]));
    }
    Ok(numbers)
}

/// Replaces the children of `tip` with `children`, unless one of the new ones is above `pi`.
fn relink(
    transaction: &mut Transaction<'_>,
    pi: &Pi,
    tip: Option<&VersionRecord>,
    children: &[Pi],
) -> Result<()> {
    let before = tip
        .filter(|tip| tip.children > 0)
        .map(|tip| version(transaction, tip.cid))
        .transpose()?
        .flatten();
    let before: HashSet<&Pi> =
        before.iter().flat_map(|version| version.manifest().children()).collect();
    let after: HashSet<&Pi> = children.iter().collect();
    // Upwards, since an entity has far fewer ancestors than descendants.
    let (mut unvisited, mut seen) =
        (Vec::from_iter((!after.is_subset(&before)).then(|| pi.clone())), HashSet::new());
    while let Some(below) = unvisited.pop() {
        for parent in transaction.records::<Pi>(Table::Parents, &key(&[&below]))? {
            if after.contains(&parent) {
                return Err(StoreError::entity(pi, Conflict::Cycle(parent)));
            }
            unvisited.extend(seen.insert(parent.clone()).then_some(parent));
        }
    }
    before
        .difference(&after)
        .for_each(|child| transaction.delete(Table::Parents, key(&[*child, pi])));
    after
        .difference(&before)
        .try_for_each(|child| transaction.put(Table::Parents, key(&[*child, pi]), pi))
}
