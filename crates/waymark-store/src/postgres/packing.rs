//! The reads and writes of the chain's background work.

use std::{ops::RangeInclusive, sync::Arc};

use async_trait::async_trait;
use waymark_block::Digest;
use waymark_ipni::Publisher;
use waymark_ucan::Did;

use super::{PostgresCatalog, foresight::foresee, writer::Hint};
use crate::{
    IndexRecord, Result,
    packable::{Packable, Work},
    packs::Compaction,
    rules,
};

#[async_trait]
impl Packable for PostgresCatalog {
    async fn placed(
        &self,
        places: RangeInclusive<u64>,
        limit: usize,
    ) -> Result<Vec<(Did, IndexRecord)>> {
        let query = "
            SELECT (SELECT space FROM index_holders WHERE number = indexes.number LIMIT 1), record
            FROM indexes
            WHERE sequence BETWEEN $1 AND $2
            ORDER BY sequence, number LIMIT $3";
        self.read(query, (places.start(), places.end(), limit)).await?.all()
    }

    async fn waiting_claims(&self, limit: usize) -> Result<Vec<Digest>> {
        let query = "SELECT digest FROM indexes WHERE claim_waits ORDER BY number LIMIT $1";
        self.read(query, limit).await?.all()
    }

    async fn stale_pack(&self, time: i64) -> Result<Option<u64>> {
        let query = "SELECT sequence FROM packs WHERE stale <= $1 ORDER BY stale, sequence LIMIT 1";
        self.read(query, time).await?.first()
    }

    async fn compaction(&self) -> Result<Compaction> {
        let found: Option<Compaction> =
            self.read("SELECT compaction FROM service", ()).await?.one()?;
        Ok(found.unwrap_or_default())
    }

    async fn work(&self, work: Work, publisher: Arc<Publisher>, now: i64) -> Result<bool> {
        let wanted = foresee(&self.readers, |ahead| ahead.work(&work)).await?;
        let hint = Hint { wanted, ..Hint::default() };
        self.committer.run(hint, move |rows| rules::work(rows, work, &publisher, now)).await
    }
}
