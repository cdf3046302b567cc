//! Work on the whole catalog at once: backing it up, restoring it and sweeping it.

use std::sync::Arc;

use async_trait::async_trait;
use tokio::sync::mpsc;
use waymark_block::Cid;

use super::{
    PostgresCatalog,
    export::Export,
    pool::Pool,
    statement::Statement,
    stored::BACKUP_LOCK,
    transaction::Transaction,
    writer::{Hint, Writer},
};
use crate::{
    Result,
    error::blocking,
    fact::{Batches, Fact, Facts, Portable, Reprieve},
    rules::{self, Expired},
};

#[async_trait]
impl Portable for PostgresCatalog {
    async fn export(&self, facts: Facts) -> Result<Reprieve> {
        // Its own connections, since a backup keeps them for long.
        let pool = Pool::new(&self.readers.database, 2)?;
        // The lock comes before the snapshot, so that no blob in the snapshot can go. It lasts as
        // long as its transaction, which is the only way to keep a session behind a pooler.
        let mut reprieve = Transaction::begin(&pool, None).await?;
        let lock = format!("SELECT pg_advisory_xact_lock_shared({BACKUP_LOCK})");
        reprieve.run(Statement::new(lock, ())).await?;

        let mut snapshot = Transaction::snapshot(&pool).await?;
        Export { connection: snapshot.begun().await?, facts }.run().await?;
        snapshot.roll_back().await?;
        Ok(Box::new(reprieve))
    }

    async fn import(&self, facts: mpsc::Receiver<Fact>) -> Result<()> {
        let database = Arc::clone(&self.readers.database);
        blocking(move || Writer::new(&database)?.import(Batches::new(facts))).await
    }
}

impl PostgresCatalog {
    /// Has the rules delete what `query` finds to have expired `before` that time.
    pub(super) async fn sweep(
        &self,
        query: &'static str,
        as_expired: fn(Vec<Cid>) -> Expired,
        before: i64,
    ) -> Result<u64> {
        let mut deleted = 0;
        loop {
            let keys: Vec<Cid> = self.read(query, (before, Expired::BATCH)).await?.all()?;
            if keys.is_empty() {
                return Ok(deleted);
            }
            let expired = as_expired(keys);
            let hint = Hint::of(|ahead| ahead.sweep(&expired));
            match self.committer.run(hint, move |rows| rules::sweep(rows, expired, before)).await? {
                // The query would only find the same rows again.
                0 => return Ok(deleted),
                more => deleted += more,
            }
        }
    }
}
