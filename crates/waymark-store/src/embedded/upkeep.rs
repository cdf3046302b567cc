//! Work on the whole catalog at once: backing it up, restoring it and sweeping it.

use std::{mem, ops::Bound, sync::Arc};

use async_trait::async_trait;
use serde::{Deserialize, de::DeserializeOwned};
use tokio::sync::mpsc;
use waymark_block::Cid;

use super::{
    EmbeddedCatalog, Ordering,
    chain::PUBLISHER,
    export::Export,
    import,
    kv::{Get, Table},
    rows::{decode, key, record},
};
use crate::{
    Result, StoreError,
    backup::{Fact, Facts, Portable, Reprieve},
    error::blocking,
};

/// Bounds one transaction, so that other writes get their turns.
const BATCH_ROWS: usize = 16_384;

#[async_trait]
impl Portable for EmbeddedCatalog {
    async fn export(&self, facts: Facts) -> Result<Reprieve> {
        let (reprieve, kv) = (Arc::clone(&self.backups), Arc::clone(&self.kv));
        // On the writer's thread, so that an engine with no snapshots is kept still.
        let freeze = self.writer.run(move |_| match kv.snapshot() {
            Some(snapshot) => Ok(Some((snapshot, facts))),
            None => Export { rows: &*kv, facts }.run().map(|()| None),
        });
        if let Some((snapshot, facts)) = freeze.await? {
            blocking(move || Export { rows: &*snapshot, facts }.run()).await?;
        }
        Ok(Box::new(reprieve))
    }

    async fn import(&self, mut facts: mpsc::Receiver<Fact>) -> Result<()> {
        if self.record::<String>(Table::Meta, PUBLISHER.to_vec()).await?.is_some() {
            return Err(StoreError::NotEmpty);
        }
        let (mut batch, mut weight) = (Vec::new(), 0);
        while let Some(fact) = facts.recv().await {
            if let Fact::Index(number, ..) = fact {
                self.next_number.fetch_max(number + 1, Ordering::Relaxed);
            }
            let is_last = matches!(fact, Fact::Service { .. });
            weight += import::weight(&fact);
            batch.push(fact);
            if is_last || weight >= BATCH_ROWS {
                let mut batch = mem::take(&mut batch).into_iter();
                self.writer
                    .run(move |rows| batch.try_for_each(|fact| import::put(rows, fact)))
                    .await?;
                weight = 0;
            }
            if is_last {
                return Ok(());
            }
        }
        Err(StoreError::unavailable("the backup ended early"))
    }
}

/// The one field of an allocation or a receipt that a sweep reads.
#[derive(Deserialize)]
struct Expiring {
    expires: Option<i64>,
}

impl EmbeddedCatalog {
    pub(super) async fn delete_expired(&self, allocations: i64, receipts: i64) -> Result<u64> {
        let is_before = |time: i64| move |row: &Expiring| row.expires.is_some_and(|at| at < time);
        let (is_closed, is_old) = (is_before(allocations), is_before(receipts));
        // First, so that no replay key is ever left without its receipt.
        self.delete_where(Table::Replays, move |rows, task: Cid| {
            Ok(record(rows, Table::Receipts, &key(&[&task]))?.as_ref().is_none_or(is_old))
        })
        .await?;
        Ok(self.delete_where(Table::Receipts, move |_, row| Ok(is_old(&row))).await?
            + self.delete_where(Table::Allocations, move |_, row| Ok(is_closed(&row))).await?)
    }

    /// Looks for rows off the writer's thread, and judges each again in the transaction that deletes it.
    async fn delete_where<T: DeserializeOwned>(
        &self,
        table: Table,
        is_doomed: impl Fn(&dyn Get, T) -> Result<bool> + Copy + Send + 'static,
    ) -> Result<u64> {
        let (mut start, mut deleted) = (Some(Bound::Unbounded), 0);
        while let Some(from) = start {
            let search = self.with_kv(move |kv| {
                let (mut doomed, mut last) = (Vec::new(), None);
                for row in kv.scan(table, (from, Bound::Unbounded)).take(BATCH_ROWS) {
                    let (key, value) = row?;
                    doomed.extend(is_doomed(kv, decode(&value)?)?.then(|| key.clone()));
                    last = Some(Bound::Excluded(key));
                }
                Ok((doomed, last))
            });
            let doomed: Vec<Vec<u8>>;
            (doomed, start) = search.await?;
            if !doomed.is_empty() {
                let delete = self.writer.run(move |rows| {
                    for key in doomed {
                        if record(rows, table, &key)?
                            .map_or(Ok(false), |row| is_doomed(rows, row))?
                        {
                            rows.delete(table, key);
                        }
                    }
                    Ok(rows.rows.len() as u64)
                });
                deleted += delete.await?;
            }
        }
        Ok(deleted)
    }
}
