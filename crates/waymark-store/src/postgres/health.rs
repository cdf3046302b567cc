//! Reads of ailing blobs and suspended indexes.

use async_trait::async_trait;
use waymark_block::Digest;
use waymark_ucan::Did;

use super::{PostgresCatalog, statement::Statement};
use crate::{Ailment, HealthRecords, IndexRecord, Page, Result};

/// What a suspended index has in place of a place in the chain. Null would hide its blocks.
pub(super) const SUSPENDED: i64 = -1;

#[async_trait]
impl HealthRecords for PostgresCatalog {
    async fn ailments(&self, page: Page<Digest>) -> Result<Vec<Ailment>> {
        let query = "SELECT record FROM ailments WHERE true";
        self.readers.read(Statement::page(query, "blob", (), &page)).await?.all()
    }

    async fn ailments_among(&self, blobs: Vec<Digest>) -> Result<Vec<Ailment>> {
        let query = "
            SELECT record
            FROM unnest($1) WITH ORDINALITY AS wanted (blob, place) JOIN ailments USING (blob)
            ORDER BY place";
        self.read(query, blobs).await?.all()
    }

    async fn suspended(&self, page: Page<Digest>) -> Result<Vec<IndexRecord>> {
        let query = format!("SELECT record FROM indexes WHERE sequence = {SUSPENDED}");
        self.readers.read(Statement::page(&query, "digest", (), &page)).await?.all()
    }

    async fn dependents(&self, space: &Did, blob: &Digest) -> Result<Vec<IndexRecord>> {
        let query = "
            SELECT record FROM dependents JOIN indexes USING (number)
            WHERE space = $1 AND blob = $2
            ORDER BY number";
        self.read(query, (space, blob)).await?.all()
    }

    async fn remote_shards(&self, after: Option<Digest>, limit: usize) -> Result<Vec<Digest>> {
        let query = "
            SELECT DISTINCT blob FROM remotes
            WHERE blob > coalesce($1, '')
            ORDER BY blob LIMIT $2";
        self.read(query, (after, limit)).await?.all()
    }
}
