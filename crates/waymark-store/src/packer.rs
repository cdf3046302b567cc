//! Finds the chain's background work, and hands it to the rules a write at a time.
//!
//! It reads with no lock, so the rules judge all that it finds again. Any number of nodes may run
//! it at once, and a crash loses nothing, since it keeps no state.

use std::{collections::HashMap, ops::RangeInclusive, sync::Arc};

use waymark_block::{Cid, Digest};
use waymark_ipni::{Advertisement, Publisher};
use waymark_ucan::Did;

use crate::{
    Catalog, Result, StoreError,
    packable::{Stretch, Work},
    packs::MAX_PACK_INDEXES,
};

/// Bounds a write that signs or deletes one advertisement for each item.
const BATCH: usize = 1000;

/// Does the next piece of the chain's background work: a pack, claims, or a step of a compaction.
/// Returns whether there was one that could be done now.
///
/// A pack that has had a removed index for `repack_after` seconds is replaced.
pub async fn tend_chain(
    catalog: &dyn Catalog,
    publisher: &Arc<Publisher>,
    now: i64,
    repack_after: i64,
) -> Result<bool> {
    let work = match rationed_work(catalog, now, repack_after).await? {
        Some(work) => Some(work),
        None => compaction_work(catalog, now).await?,
    };
    match work {
        Some(work) => catalog.work(work, Arc::clone(publisher), now).await,
        None => Ok(false),
    }
}

async fn rationed_work(catalog: &dyn Catalog, now: i64, repack_after: i64) -> Result<Option<Work>> {
    let ration = catalog.ration().await?;
    let turns = ration.turns(now);
    if turns == 0 {
        return Ok(None);
    }
    let stale = catalog.stale_pack(now.saturating_sub(repack_after).max(0)).await?;
    if stale.is_some() || ration.waiting > 0 {
        return Ok(Some(Work::Seal { stale, waiting: next_pack(catalog, 0..=0).await? }));
    }
    let claims = catalog.waiting_claims(turns.min(BATCH as u64) as usize).await?;
    Ok(if claims.is_empty() { None } else { Some(Work::Claims(claims)) })
}

async fn compaction_work(catalog: &dyn Catalog, now: i64) -> Result<Option<Work>> {
    let compaction = catalog.compaction().await?;
    if let Some(unsearched) = compaction.unsearched {
        // Indexes first, since a new indexer lacks them until they are on the new chain.
        let start = catalog.head().await?.map_or(0, |head| head.start);
        let indexes = next_pack(catalog, 1..=start).await?;
        if !indexes.is_empty() {
            return Ok(Some(Work::CarryIndexes(indexes)));
        }
        return Ok(Some(Work::CarryRemovals(
            stretch(catalog, unsearched, compaction.too_old).await?,
        )));
    }
    match compaction.retired.first() {
        Some(&(newest, until)) if until <= now => {
            Ok(Some(Work::Forget(stretch(catalog, newest, 0).await?)))
        }
        _ => Ok(None),
    }
}

/// The indexes at `places` that should be packed next. When they need several packs anyway, each
/// space's are kept together, so that what one space removes disturbs few packs.
async fn next_pack(catalog: &dyn Catalog, places: RangeInclusive<u64>) -> Result<Vec<Digest>> {
    let mut indexes = catalog.placed(places, 2 * MAX_PACK_INDEXES).await?;
    // The space that has waited longest goes first, so that none waits for ever.
    let mut ranks: HashMap<Did, usize> = HashMap::new();
    for (rank, (space, _)) in indexes.iter().enumerate() {
        ranks.entry(space.clone()).or_insert(rank);
    }
    indexes.sort_by_cached_key(|(space, _)| ranks.get(space).copied());
    Ok(indexes.into_iter().take(MAX_PACK_INDEXES).map(|(_, index)| index.digest).collect())
}

/// From `newest` back, and no further than the place `floor`.
async fn stretch(catalog: &dyn Catalog, newest: Cid, floor: u64) -> Result<Stretch> {
    let lost = |cid: Cid| StoreError::corrupt(format_args!("advertisement {cid} is lost"));
    let mut place = catalog.sequence(newest).await?.ok_or_else(|| lost(newest))?;
    let mut stretch = Stretch { advertisements: Vec::new(), rest: Some(newest) };
    while stretch.advertisements.len() < BATCH
        && let Some(cid) = stretch.rest
    {
        let block = catalog.chain_block(cid).await?.ok_or_else(|| lost(cid))?;
        let advertisement = Advertisement::verify(&block).map_err(StoreError::corrupt)?;
        stretch.rest = if place > floor + 1 { advertisement.previous() } else { None };
        stretch.advertisements.push((place, cid, advertisement));
        place = place.saturating_sub(1);
    }
    Ok(stretch)
}
