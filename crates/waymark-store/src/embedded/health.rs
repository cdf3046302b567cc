//! Reads of ailing blobs and suspended indexes.

use std::ops::Bound;

use async_trait::async_trait;
use waymark_block::Digest;
use waymark_ucan::Did;

use super::{
    EmbeddedCatalog,
    kv::{Kv, Table, under},
    queries::visible_index,
    rows::{self, KeyPart, KeyReader, first, key, record},
};
use crate::{Ailment, HealthRecords, IndexRecord, Page, Result};

#[async_trait]
impl HealthRecords for EmbeddedCatalog {
    async fn ailments(&self, page: Page<Digest>) -> Result<Vec<Ailment>> {
        self.page(Table::Ailments, Vec::new(), page).await
    }

    async fn ailments_among(&self, blobs: Vec<Digest>) -> Result<Vec<Ailment>> {
        let is_one_row = blobs.len() == 1;
        let read = move |kv: &dyn Kv| {
            let ailment = |blob: &Digest| record(kv, Table::Ailments, &blob.to_key()).transpose();
            blobs.iter().filter_map(ailment).collect()
        };
        if is_one_row { self.briefly(read).await } else { self.with_kv(read).await }
    }

    async fn suspended(&self, page: Page<Digest>) -> Result<Vec<IndexRecord>> {
        self.with_kv(move |kv| indexes(kv, rows::page(kv, Table::Suspended, &[], &page)?)).await
    }

    async fn dependents(&self, space: &Did, blob: &Digest) -> Result<Vec<IndexRecord>> {
        let prefix = key(&[space, blob]);
        self.with_kv(move |kv| indexes(kv, first(kv, Table::Dependents, &prefix, usize::MAX)?))
            .await
    }

    async fn remote_shards(&self, after: Option<Digest>, limit: usize) -> Result<Vec<Digest>> {
        self.with_kv(move |kv| {
            let start = match after {
                Some(blob) => match under(&blob.to_key()).1 {
                    Bound::Excluded(beyond) => Bound::Included(beyond),
                    _ => return Ok(Vec::new()),
                },
                None => Bound::Unbounded,
            };
            let mut shards = Vec::new();
            for row in kv.scan(Table::Remotes, (start, Bound::Unbounded)) {
                if shards.len() == limit {
                    break;
                }
                // A shard has a row for each space, and those rows are neighbours.
                let shard = KeyReader(&row?.0).digest()?;
                if shards.last() != Some(&shard) {
                    shards.push(shard);
                }
            }
            Ok(shards)
        })
        .await
    }
}

fn indexes(kv: &dyn Kv, numbers: Vec<u64>) -> Result<Vec<IndexRecord>> {
    numbers.into_iter().filter_map(|number| visible_index(kv, number, None).transpose()).collect()
}
