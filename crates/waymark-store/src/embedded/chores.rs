//! The reads and writes of the catalog's work on itself.

use std::{ops::Bound, sync::atomic::Ordering::SeqCst};

use async_trait::async_trait;
use waymark_block::{Cid, Digest};
use waymark_ucan::Did;

use super::{
    EmbeddedCatalog,
    kv::{Kv, Table, meta, under},
    rows::{KeyPart, KeyReader, decode, first, key, record},
    upkeep::Expiring,
};
use crate::{
    IndexRecord, Result, rules,
    tidy::{BATCH, Chore, Hold, Leftover, Stage, Tidy},
};

#[async_trait]
impl Tidy for EmbeddedCatalog {
    async fn leftovers(&self, time: i64, limit: usize) -> Result<Vec<(Digest, Leftover)>> {
        self.with_kv(move |kv| due(kv, time, limit)).await
    }

    async fn lasting(&self, after: Option<Digest>, time: i64) -> Result<Vec<Digest>> {
        self.with_kv(move |kv| lasting(kv, after, time)).await
    }

    async fn stage(&self) -> Result<Stage> {
        Ok(self.record(Table::Meta, meta::UPGRADE.to_vec()).await?.unwrap_or_default())
    }

    async fn holds(&self, index: &Digest) -> Result<Vec<Hold>> {
        let index = index.clone();
        self.with_kv(move |kv| holds(kv, &index)).await
    }

    async fn run_chore(&self, chore: Chore) -> Result<()> {
        let run = |rows: &mut rules::Overlay<'_>| {
            rules::run_chore(rows, chore)?;
            Ok(rows.deleted_slices())
        };
        let deleted = self.committer.run((), run).await?;
        self.pruned.fetch_add(deleted, SeqCst);
        Ok(())
    }

    async fn shed_deleted_slices(&self) -> Result<()> {
        let deleted = self.pruned.load(SeqCst);
        if self.with_kv(move |kv| kv.shed(Table::Slices, deleted)).await? {
            self.pruned.store(0, SeqCst);
        }
        Ok(())
    }
}

fn due(kv: &dyn Kv, time: i64, limit: usize) -> Result<Vec<(Digest, Leftover)>> {
    let mut due = Vec::new();
    let mut rows = kv.scan(Table::Leftovers, under(&[]));
    while due.len() < limit
        && let Some((index, value)) = rows.next().transpose()?
    {
        let leftover: Leftover = decode(&value)?;
        if leftover.due <= time {
            due.push((KeyReader(&index).digest()?, leftover));
        }
    }
    Ok(due)
}

fn lasting(kv: &dyn Kv, after: Option<Digest>, time: i64) -> Result<Vec<Digest>> {
    let start = after.map_or(Bound::Unbounded, |key| Bound::Excluded(key.to_key()));
    let mut keys = Vec::new();
    let mut rows = kv.scan(Table::Replays, (start, Bound::Unbounded));
    while keys.len() < BATCH
        && let Some((key, task)) = rows.next().transpose()?
    {
        let receipt: Option<Expiring> =
            record(kv, Table::Receipts, &decode::<Cid>(&task)?.to_key())?;
        if receipt.is_some_and(|receipt| receipt.expires.is_none_or(|expires| expires > time)) {
            keys.push(KeyReader(&key).digest()?);
        }
    }
    Ok(keys)
}

fn holds(kv: &dyn Kv, index: &Digest) -> Result<Vec<Hold>> {
    let Some(number) = record::<u64>(kv, Table::IndexNumbers, &index.to_key())? else {
        return Ok(Vec::new());
    };
    let mut holds = Vec::new();
    for (space, _) in first::<(Did, i64)>(kv, Table::IndexHolders, &number.to_key(), usize::MAX)? {
        let mut lenders = Vec::new();
        for lender in first::<u64>(kv, Table::Lenders, &key(&[&space, &number]), usize::MAX)? {
            let lender: Option<IndexRecord> = record(kv, Table::Indexes, &lender.to_key())?;
            lenders.extend(lender.map(|lender| lender.digest));
        }
        let tenure = record(kv, Table::Tenures, &key(&[&space, index]))?;
        holds.push(Hold { space, tenure, lenders });
    }
    Ok(holds)
}
