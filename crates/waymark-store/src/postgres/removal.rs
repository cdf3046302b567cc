//! What each write that removes does to the tables.

use waymark_block::{Cid, Digest};
use waymark_ipni::Publisher;
use waymark_manifest::entity::Pi;
use waymark_ucan::Did;

use super::{sql::Record, upkeep::BACKUP_LOCK, writes::Tx};
use crate::{
    Conflict, IndexRecord, Removal, Removed, Result, StoreError, StoredReceipt, Unwanted,
    chain::Appender, records::spellings,
};

struct Remover<'a> {
    sql: &'a Tx<'a>,
    publisher: &'a Publisher,
    now: i64,
    space: &'a Did,
    removed: Removed,
}

impl Tx<'_> {
    pub(super) async fn remove(self, removal: Removal) -> Result<StoredReceipt> {
        let Removal { replay_key, space, target, publisher, receipt, now } = removal;
        let mut remover = Remover {
            sql: &self,
            publisher: &publisher,
            now,
            space: &space,
            removed: Removed::default(),
        };
        let unwanted_blobs = match target {
            Unwanted::UnusedBlob(blob) => vec![blob],
            Unwanted::Blob(blob) => {
                remover
                    .drop_indexes(
                        self.all(
                            "SELECT number FROM dependents WHERE space = $1 AND blob = $2",
                            &[&space, &blob],
                        )
                        .await?,
                    )
                    .await?;
                vec![blob]
            }
            Unwanted::Entity(pi) => remover.drop_indexes(self.forget(&space, &pi).await?).await?,
            Unwanted::Content { root, with_blobs } => {
                Some(remover.drop_content(root).await?).filter(|_| with_blobs).unwrap_or_default()
            }
        };
        for blob in unwanted_blobs {
            remover.release_if_unused(&blob).await?;
        }
        let receipt = receipt(&remover.removed)?;
        self.finish(&replay_key, receipt).await
    }

    /// Returns whether the blob's bytes may now be deleted, by this node alone.
    pub(super) async fn begin_reclaim(&self, blob: &Digest) -> Result<bool> {
        self.run(
            "DELETE FROM garbage WHERE blob = $1 AND EXISTS (SELECT FROM holdings WHERE blob = $1)",
            &[blob],
        )
        .await?;
        let claim =
            format!("UPDATE garbage SET claimed = now() WHERE blob = $1 AND {}", is_deletable());
        if self.run(&claim, &[blob]).await? == 0 {
            return Ok(false);
        }
        self.set_epoch(blob, self.epoch(blob).await?.begun().0).await.map(|()| true)
    }

    pub(super) async fn end_reclaim(&self, blob: &Digest) -> Result<()> {
        self.run("DELETE FROM garbage WHERE blob = $1", &[blob]).await?;
        self.set_epoch(blob, self.epoch(blob).await?.ended().0).await
    }

    async fn set_epoch(&self, blob: &Digest, epoch: u64) -> Result<()> {
        self.run(
            "INSERT INTO epochs VALUES ($1, $2) ON CONFLICT (blob) DO UPDATE SET epoch = $2",
            &[blob, &epoch],
        )
        .await
        .map(drop)
    }
}

/// No backup is running, and no node has a claim, which outlasts any deletion with all its retries.
pub(super) fn is_deletable() -> String {
    format!("claimed < now() - interval '5 minutes' AND pg_try_advisory_xact_lock({BACKUP_LOCK})")
}

impl Remover<'_> {
    /// Returns the blobs of the upload and of its indexes.
    async fn drop_content(&mut self, root: Cid) -> Result<Vec<Digest>> {
        let (sql, roots) = (self.sql, spellings(root));
        self.removed.shards = sql
            .all(
                "WITH gone AS (DELETE FROM upload_shards WHERE space = $1 AND root = ANY ($2) RETURNING root, shard) SELECT shard FROM gone ORDER BY root, shard",
                &[self.space, &roots],
            )
            .await?;
        let uploads = sql
            .run("DELETE FROM uploads WHERE space = $1 AND root = ANY ($2)", &[self.space, &roots])
            .await?;
        let numbers: Vec<u64> = sql.all("SELECT number FROM indexes JOIN index_holders USING (number) WHERE space = $1 AND content = $2", &[self.space, &Digest::of(&root)]).await?;
        if uploads == 0 && numbers.is_empty() {
            return Err(StoreError::NotListed(Box::new(root)));
        }
        let mut blobs = self.drop_indexes(numbers).await?;
        blobs.extend(self.removed.shards.iter().map(Digest::of));
        Ok(blobs)
    }

    /// Ends the space's hold on them, and returns the blobs that they depended on.
    async fn drop_indexes(&mut self, mut numbers: Vec<u64>) -> Result<Vec<Digest>> {
        numbers.sort_unstable();
        let (sql, space, mut all_blobs) = (self.sql, self.space, Vec::new());
        for number in numbers {
            let pin: Option<Pi> = sql
                .one(
                    "DELETE FROM index_holders WHERE number = $1 AND space = $2 RETURNING pi",
                    &[&number, space],
                )
                .await?;
            pin.map_or(Ok(()), |pi| Err(StoreError::entity(&pi, Conflict::Pinned)))?;
            let Record::<IndexRecord>(mut index) =
                sql.one("SELECT record FROM indexes WHERE number = $1", &[&number]).await?;
            let mut blobs: Vec<Digest> =
                sql.all("SELECT blob FROM shards WHERE number = $1", &[&number]).await?;
            blobs.push(index.digest.clone());
            sql.run(
                "DELETE FROM dependents WHERE space = $1 AND blob = ANY ($2) AND number = $3",
                &[space, &blobs, &number],
            )
            .await?;
            sql.run("DELETE FROM remotes WHERE space = $1 AND blob = ANY ($2) AND NOT EXISTS (SELECT FROM dependents WHERE space = $1 AND blob = remotes.blob)", &[space, &blobs]).await?;
            sql.run(
                "UPDATE spaces SET slices = slices - $2 WHERE space = $1",
                &[space, &index.slices],
            )
            .await?;
            if !sql
                .one::<bool>(
                    "SELECT EXISTS (SELECT FROM index_holders WHERE number = $1)",
                    &[&number],
                )
                .await?
            {
                let mut appender = Appender::new(self.publisher, sql.head().await?, self.now);
                appender.withdraw(&mut index)?;
                sql.append(appender).await?;
                sql.save_index(number, &index).await?;
            }
            self.removed.indexes.push(index.digest);
            all_blobs.extend(blobs);
        }
        Ok(all_blobs)
    }

    async fn release_if_unused(&mut self, blob: &Digest) -> Result<()> {
        let (sql, space) = (self.sql, self.space);
        if sql
            .one(
                "SELECT EXISTS (SELECT FROM dependents WHERE space = $1 AND blob = $2)",
                &[space, blob],
            )
            .await?
        {
            return Ok(());
        }
        sql.run("DELETE FROM claims WHERE space = $1 AND blob = $2", &[space, blob]).await?;
        if let Some(size) = sql
            .first::<u64>(
                "DELETE FROM holdings WHERE space = $1 AND blob = $2 RETURNING size",
                &[space, blob],
            )
            .await?
        {
            self.removed.bytes += size;
            sql.run("UPDATE spaces SET bytes = bytes - $2 WHERE space = $1", &[space, &size])
                .await?;
            sql.run("INSERT INTO garbage SELECT $1 WHERE NOT EXISTS (SELECT FROM holdings WHERE blob = $1) ON CONFLICT DO NOTHING", &[blob]).await?;
        }
        Ok(())
    }
}
