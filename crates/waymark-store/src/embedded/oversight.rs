//! What the operator reads and removes.

use std::{collections::BTreeSet, ops::Bound};

use async_trait::async_trait;
use waymark_ucan::Did;

use super::{
    EmbeddedCatalog,
    kv::{Kv, Table},
    rows::{KeyPart, KeyReader, record},
};
use crate::{
    Oversight, Page, Result, Ruling, SpaceRecord,
    oversight::{Eviction, Taken},
    rules,
};

/// A space is known if it has a row in any of these.
const BY_SPACE: [Table; 4] = [Table::Allowed, Table::Usage, Table::Footprints, Table::LastWrites];

#[async_trait]
impl Oversight for EmbeddedCatalog {
    async fn rulings(&self, known: u64) -> Result<Vec<Ruling>> {
        let page = Page { cursor: Some(known), ..Page::first(usize::MAX) };
        self.page(Table::Rulings, Vec::new(), page).await
    }

    async fn spaces(&self, after: Option<Did>, limit: usize) -> Result<Vec<SpaceRecord>> {
        let start = after.map_or(Bound::Unbounded, |space| Bound::Excluded(space.to_key()));
        self.with_kv(move |kv| {
            let mut keys = BTreeSet::new();
            for table in BY_SPACE {
                for row in kv.scan(table, (start.clone(), Bound::Unbounded)).take(limit) {
                    keys.insert(row?.0);
                }
            }
            keys.iter().take(limit).map(|key| describe(kv, KeyReader(key).did()?)).collect()
        })
        .await
    }

    async fn space(&self, space: &Did) -> Result<SpaceRecord> {
        let space = space.clone();
        self.briefly(move |kv| describe(kv, space)).await
    }

    async fn evict(&self, eviction: Eviction) -> Result<Taken> {
        self.committer.run((), |rows| rules::evict(rows, eviction)).await
    }
}

fn describe(kv: &dyn Kv, space: Did) -> Result<SpaceRecord> {
    let key = space.to_key();
    Ok(SpaceRecord {
        space,
        is_allowed: kv.get(Table::Allowed, &key)?.is_some(),
        usage: record(kv, Table::Usage, &key)?.unwrap_or_default(),
        footprint: record(kv, Table::Footprints, &key)?.unwrap_or(0),
        last_write: record(kv, Table::LastWrites, &key)?,
    })
}
