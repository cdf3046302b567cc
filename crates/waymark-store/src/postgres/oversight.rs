//! What the operator reads and removes.

use async_trait::async_trait;
use waymark_ucan::Did;

use super::{PostgresCatalog, foresight::foresee, statement::Statement, writer::Hint};
use crate::{
    Oversight, Page, Result, Ruling, SpaceRecord, Usage,
    oversight::{Eviction, Taken},
    rules,
};

const SPACES: &str = "SELECT space, is_allowed, bytes, slices, footprint, last_write FROM spaces";

type SpaceRow = (Did, bool, Usage, u64, Option<i64>);

#[async_trait]
impl Oversight for PostgresCatalog {
    async fn rulings(&self, known: u64) -> Result<Vec<Ruling>> {
        let query = "SELECT record FROM rulings WHERE number > $1 ORDER BY number";
        self.read(query, known).await?.all()
    }

    async fn spaces(&self, after: Option<Did>, limit: usize) -> Result<Vec<SpaceRecord>> {
        let page = Page { cursor: after, ..Page::first(limit) };
        let query = Statement::page(&format!("{SPACES} WHERE true"), "space", (), &page);
        Ok(self.readers.read(query).await?.all()?.into_iter().map(describe).collect())
    }

    async fn space(&self, space: &Did) -> Result<SpaceRecord> {
        let row = self.read(format!("{SPACES} WHERE space = $1"), space).await?.first()?;
        Ok(describe(row.unwrap_or_else(|| (space.clone(), false, Usage::default(), 0, None))))
    }

    async fn evict(&self, eviction: Eviction) -> Result<Taken> {
        let Eviction { space, target, .. } = &eviction;
        let wanted = foresee(&self.readers, |ahead| ahead.removal(space, target)).await?;
        let hint = Hint { wanted, ..Hint::default() };
        self.committer.run(hint, |rows| rules::evict(rows, eviction)).await
    }
}

fn describe((space, is_allowed, usage, footprint, last_write): SpaceRow) -> SpaceRecord {
    SpaceRecord { space, is_allowed, usage, footprint, last_write }
}
