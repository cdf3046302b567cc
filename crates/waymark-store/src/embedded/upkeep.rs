//! Work on the whole catalog at once: backing it up, restoring it and sweeping it.

use std::{
    ops::Bound,
    sync::{Arc, atomic::Ordering::SeqCst},
};

use async_trait::async_trait;
use serde::Deserialize;
use tokio::sync::mpsc;
use waymark_block::Cid;

use super::{
    EmbeddedCatalog,
    export::Export,
    kv::{Kv, Table, meta},
    rows::{KeyPart, KeyReader, decode, record},
    writer::Engine,
};
use crate::{
    Result, StoreError,
    error::blocking,
    fact::{Batches, Fact, Facts, Portable, Reprieve},
    rules::{self, Expired},
};

/// Counts as a backup under way until it is dropped.
struct RunningBackup(Arc<Engine>);

impl RunningBackup {
    fn start(engine: &Arc<Engine>) -> Self {
        engine.backups.fetch_add(1, SeqCst);
        Self(Arc::clone(engine))
    }

    fn export(&self, facts: Facts) -> Result<()> {
        // Between groups, so that any deletion that was let through is of a blob outside the backup.
        let turn = self.0.turn.lock();
        match self.0.kv.snapshot() {
            Some(snapshot) => {
                drop(turn);
                Export { rows: &*snapshot, facts }.run()
            }
            // An engine with no snapshots is kept still instead.
            None => Export { rows: &*self.0.kv, facts }.run(),
        }
    }
}

impl Drop for RunningBackup {
    fn drop(&mut self) {
        self.0.backups.fetch_sub(1, SeqCst);
    }
}

#[async_trait]
impl Portable for EmbeddedCatalog {
    async fn export(&self, facts: Facts) -> Result<Reprieve> {
        let backup = RunningBackup::start(&self.engine);
        blocking(move || {
            backup.export(facts)?;
            Ok(Box::new(backup) as Reprieve)
        })
        .await
    }

    async fn import(&self, facts: mpsc::Receiver<Fact>) -> Result<()> {
        if self.record::<String>(Table::Meta, meta::PUBLISHER.to_vec()).await?.is_some() {
            return Err(StoreError::NotEmpty);
        }
        let mut batches = Batches::new(facts);
        while let Some(batch) = batches.next().await? {
            for fact in &batch {
                if let Fact::Index(number, ..) = fact {
                    self.engine.next_number.fetch_max(number + 1, SeqCst);
                }
            }
            self.committer.run((), move |rows| rules::restore(rows, batch)).await?;
        }
        Ok(())
    }
}

/// The one field of an allocation or a receipt that a search for expired rows reads.
#[derive(Deserialize)]
pub(super) struct Expiring {
    pub(super) expires: Option<i64>,
}

impl EmbeddedCatalog {
    /// Looks through one of the three tables that expire, and has the rules delete what is found.
    pub(super) async fn sweep(&self, table: Table, before: i64) -> Result<u64> {
        let mut deleted = 0;
        let mut next = Some(Bound::Unbounded);
        while let Some(start) = next {
            let (keys, last) = self.with_kv(move |kv| search(kv, table, start, before)).await?;
            next = last.map(Bound::Excluded);
            if !keys.is_empty() {
                let expired = expired(table, &keys)?;
                let sweep = self.committer.run((), move |rows| rules::sweep(rows, expired, before));
                deleted += sweep.await?;
            }
        }
        Ok(deleted)
    }
}

type Key = Vec<u8>;

/// The keys of the expired rows in one batch, and the last key that was looked at.
fn search(
    kv: &dyn Kv,
    table: Table,
    start: Bound<Key>,
    before: i64,
) -> Result<(Vec<Key>, Option<Key>)> {
    let mut keys = Vec::new();
    let mut last = None;
    for row in kv.scan(table, (start, Bound::Unbounded)).take(Expired::BATCH) {
        let (key, value) = row?;
        let found: Option<Expiring> = match table {
            Table::Replays => record(kv, Table::Receipts, &decode::<Cid>(&value)?.to_key())?,
            _ => Some(decode(&value)?),
        };
        if found.is_none_or(|found| found.expires.is_some_and(|time| time < before)) {
            keys.push(key.clone());
        }
        last = Some(key);
    }
    Ok((keys, last))
}

fn expired(table: Table, keys: &[Key]) -> Result<Expired> {
    let cids = || keys.iter().map(|key| KeyReader(key).cid()).collect::<Result<_>>();
    let digests = || keys.iter().map(|key| KeyReader(key).digest()).collect::<Result<_>>();
    Ok(match table {
        Table::Replays => Expired::Replays(digests()?),
        Table::Receipts => Expired::Receipts(cids()?),
        _ => Expired::Allocations(cids()?),
    })
}
