//! Reads of live indexes by their places in the chain, and the chain's background work.

use std::{
    ops::{Bound, RangeInclusive},
    sync::Arc,
};

use async_trait::async_trait;
use waymark_block::Digest;
use waymark_ipni::Publisher;
use waymark_ucan::Did;

use super::{
    EmbeddedCatalog,
    kv::{Kv, Table, meta},
    queries::visible_index,
    rows::{KeyPart, decode, first, key},
};
use crate::{
    IndexRecord, Page, Result,
    packable::{Packable, Work},
    packs::Compaction,
    rules,
};

/// The row of a live index in [`Table::Timeline`]. An index with an advertisement of its own needs
/// no number to tell it apart.
pub(super) fn timeline_key(number: u64, index: &IndexRecord) -> Vec<u8> {
    if index.is_packed() || index.is_waiting() {
        key(&[&index.sequence, &number])
    } else {
        index.sequence.to_key()
    }
}

/// The indexes of one advertisement after another, until there are `page.limit`. Of each
/// advertisement it takes up to `each`.
pub(super) fn page(kv: &dyn Kv, page: &Page<u64>, each: usize) -> Result<Vec<IndexRecord>> {
    let mut records = Vec::new();
    let mut cursor = page.cursor;
    while records.len() < page.limit {
        let Some(place) = next_place(kv, cursor, page.backwards)? else { break };
        records.extend(at(kv, place..=place, each)?.into_iter().map(|(_, index)| index));
        cursor = Some(place);
    }
    Ok(records)
}

fn next_place(kv: &dyn Kv, cursor: Option<u64>, backwards: bool) -> Result<Option<u64>> {
    let row = if backwards {
        let end = cursor.map_or(Bound::Unbounded, |place| Bound::Excluded(place.max(1).to_key()));
        kv.scan(Table::Timeline, (Bound::Included(1_u64.to_key()), end)).next_back()
    } else {
        let start = cursor.unwrap_or(0).saturating_add(1);
        kv.scan(Table::Timeline, (Bound::Included(start.to_key()), Bound::Unbounded)).next()
    };
    let Some((_, row)) = row.transpose()? else { return Ok(None) };
    let (place, _): (u64, u64) = decode(&row)?;
    Ok(Some(place))
}

/// Up to `limit` of the live indexes at `places`, with their numbers.
pub(super) fn at(
    kv: &dyn Kv,
    places: RangeInclusive<u64>,
    limit: usize,
) -> Result<Vec<(u64, IndexRecord)>> {
    let start = Bound::Included(places.start().to_key());
    let end = Bound::Excluded(places.end().saturating_add(1).to_key());
    let mut indexes = Vec::new();
    for row in kv.scan(Table::Timeline, (start, end)) {
        if indexes.len() == limit {
            break;
        }
        let (place, number): (u64, u64) = decode(&row?.1)?;
        // An index may move or go between the two reads.
        if let Some(index) = visible_index(kv, number, None)?
            && index.sequence == place
            && !index.is_withdrawn()
        {
            indexes.push((number, index));
        }
    }
    Ok(indexes)
}

#[async_trait]
impl Packable for EmbeddedCatalog {
    async fn placed(
        &self,
        places: RangeInclusive<u64>,
        limit: usize,
    ) -> Result<Vec<(Did, IndexRecord)>> {
        self.with_kv(move |kv| {
            let mut held = Vec::new();
            for (number, index) in at(kv, places, limit)? {
                let mut holders: Vec<(Did, i64)> =
                    first(kv, Table::IndexHolders, &number.to_key(), 1)?;
                held.extend(holders.pop().map(|(space, _)| (space, index)));
            }
            Ok(held)
        })
        .await
    }

    async fn waiting_claims(&self, limit: usize) -> Result<Vec<Digest>> {
        self.page(Table::WaitingClaims, Vec::new(), Page::<u64>::first(limit)).await
    }

    async fn stale_pack(&self, time: i64) -> Result<Option<u64>> {
        let mut oldest: Vec<(i64, u64)> =
            self.page(Table::StalePacks, Vec::new(), Page::<u64>::first(1)).await?;
        Ok(oldest.pop().filter(|(since, _)| *since <= time).map(|(_, place)| place))
    }

    async fn compaction(&self) -> Result<Compaction> {
        Ok(self.record(Table::Meta, meta::COMPACTION.to_vec()).await?.unwrap_or_default())
    }

    async fn work(&self, work: Work, publisher: Arc<Publisher>, now: i64) -> Result<bool> {
        self.committer.run((), move |rows| rules::work(rows, work, &publisher, now)).await
    }
}
