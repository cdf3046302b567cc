//! Moving an entity's tip, and removing an entity.

use std::collections::BTreeSet;

use waymark_manifest::entity::{History, Pi, Version};
use waymark_ucan::Did;

use super::{
    Overlay,
    tables::{
        Entities, Entity, EntityCount, EntityIndexes, IndexHold, IndexHolds, Parents,
        VersionBlocks, Versions,
    },
};
use crate::{Conflict, Result, Standing, StoreError, VersionRecord};

/// Appends the versions that are new, which came in the index `number`. Returns how many there were.
pub(super) fn advance(
    rows: &mut Overlay<'_>,
    space: &Did,
    history: &History,
    number: u64,
    now: i64,
) -> Result<usize> {
    let newest = history.newest();
    let pi = &newest.manifest().pi;
    let standing = standing(rows, pi)?;
    let mut new = Vec::new();
    for version in history.versions() {
        let known = rows.get::<Versions>(&(pi.clone(), version.manifest().ver))?;
        if known.is_some_and(|known| known.cid == version.cid()) {
            break;
        }
        new.push(version);
    }
    if let Some(oldest) = new.last() {
        standing.admits(space, oldest.manifest())?;
        relink(rows, pi, standing.tip.as_ref(), newest.manifest().children())?;
        for version in &new {
            put_version(rows, version);
        }
        let tip = Some(VersionRecord::from(newest));
        rows.put::<Entities>(pi.clone(), Entity { owner: space.clone(), tip });
        if standing.tip.is_none() {
            rows.put::<EntityCount>((), count(rows)? + 1);
        }
    }
    // Another space may publish a version that is already known. It can remove that copy freely.
    if standing.owner.is_none_or(|owner| owner == *space) {
        pin(rows, number, space.clone(), pi.clone(), now);
    }
    Ok(new.len())
}

/// Deletes an entity's history, and returns the indexes that it no longer pins.
pub(super) fn forget(rows: &mut Overlay<'_>, space: &Did, pi: &Pi) -> Result<BTreeSet<u64>> {
    let standing = standing(rows, pi)?;
    standing.yields_to(space, pi)?;
    relink(rows, pi, standing.tip.as_ref(), &[])?;
    for ver in 1..=standing.tip.map_or(0, |tip| tip.ver) {
        if let Some(version) = rows.get::<Versions>(&(pi.clone(), ver))? {
            rows.delete::<VersionBlocks>(version.cid);
            rows.delete::<Versions>((pi.clone(), ver));
        }
    }
    rows.put::<Entities>(pi.clone(), Entity { owner: space.clone(), tip: None });
    rows.put::<EntityCount>((), count(rows)?.saturating_sub(1));

    let numbers = rows.members::<EntityIndexes>(pi)?;
    for &number in &numbers {
        rows.remove::<EntityIndexes>(pi.clone(), number);
        if let Some(hold) = rows.get::<IndexHolds>(&(number, space.clone()))? {
            rows.put::<IndexHolds>((number, space.clone()), IndexHold { pin: None, ..hold });
        }
    }
    Ok(numbers)
}

pub(super) fn put_version(rows: &mut Overlay<'_>, version: &Version) {
    let record = VersionRecord::from(version);
    rows.put::<VersionBlocks>(record.cid, version.clone());
    rows.put::<Versions>((record.pi.clone(), record.ver), record);
}

/// Ties the owner's hold on an index to its entity.
pub(super) fn pin(rows: &mut Overlay<'_>, number: u64, owner: Did, pi: Pi, now: i64) {
    rows.insert::<EntityIndexes>(pi.clone(), number);
    rows.put::<IndexHolds>((number, owner), IndexHold { since: now, pin: Some(pi) });
}

/// Replaces the children of `tip` with `children`, unless that would make a cycle.
fn relink(
    rows: &mut Overlay<'_>,
    pi: &Pi,
    tip: Option<&VersionRecord>,
    children: &[Pi],
) -> Result<()> {
    let tip = match tip {
        Some(tip) if tip.children > 0 => rows.get::<VersionBlocks>(&tip.cid)?,
        _ => None,
    };
    let before: BTreeSet<&Pi> = tip.iter().flat_map(|tip| tip.manifest().children()).collect();
    let after: BTreeSet<&Pi> = children.iter().collect();
    if !after.is_subset(&before) {
        refuse_cycle(rows, pi, &after)?;
    }
    for &child in before.difference(&after) {
        rows.remove::<Parents>(child.clone(), pi.clone());
    }
    for &child in after.difference(&before) {
        rows.insert::<Parents>(child.clone(), pi.clone());
    }
    Ok(())
}

/// Searches upwards, since an entity has far fewer ancestors than descendants.
fn refuse_cycle(rows: &Overlay<'_>, pi: &Pi, children: &BTreeSet<&Pi>) -> Result<()> {
    let mut unvisited = vec![pi.clone()];
    let mut seen = BTreeSet::new();
    while let Some(below) = unvisited.pop() {
        for parent in rows.members::<Parents>(&below)? {
            if children.contains(&parent) {
                return Err(StoreError::entity(pi, Conflict::Cycle(parent)));
            }
            if seen.insert(parent.clone()) {
                unvisited.push(parent);
            }
        }
    }
    Ok(())
}

fn standing(rows: &Overlay<'_>, pi: &Pi) -> Result<Standing> {
    Ok(Entity::standing(rows.get::<Entities>(pi)?))
}

fn count(rows: &Overlay<'_>) -> Result<u64> {
    Ok(rows.get::<EntityCount>(&())?.unwrap_or(0))
}
