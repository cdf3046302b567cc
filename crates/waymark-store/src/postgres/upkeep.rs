//! Work on the whole catalog at once: backing it up, restoring it and sweeping it.

use async_trait::async_trait;
use bytes::Bytes;
use deadpool_postgres::Client;
use tokio::sync::mpsc;
use waymark_block::{Block, Cid, Digest};
use waymark_manifest::entity::Version;
use waymark_ucan::Did;

use super::{
    PostgresCatalog, holding, locked,
    sql::{Columns, Record, Sql},
    upload,
    writes::Tx,
};
use crate::{
    Quota, Result, StoreError, Usage,
    backup::{Fact, Facts, Plain, Portable, Reprieve, emit_slices},
};

/// The advisory lock that backups share, and that a deletion needs alone.
pub(super) const BACKUP_LOCK: &str = "hashtext('waymark backups')";

/// Closes its connection, which is what frees the session's lock.
struct Session(Option<Client>);

impl Drop for Session {
    fn drop(&mut self) {
        drop(self.0.take().map(Client::take));
    }
}

#[async_trait]
impl Portable for PostgresCatalog {
    async fn export(&self, facts: Facts) -> Result<Reprieve> {
        let mut session = Session(None);
        let client = session.0.insert(self.readers.get().await?);
        // Before the snapshot, so that no blob in it can go.
        client.batch_execute(&format!("SELECT pg_advisory_lock_shared({BACKUP_LOCK})")).await?;
        let sql = Sql(client.transaction().await?);
        sql.0.batch_execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL idle_in_transaction_session_timeout = 0").await?;
        Export { sql: &sql, facts }.run().await?;
        { sql }.0.commit().await?;
        Ok(Box::new(session))
    }

    async fn import(&self, mut facts: mpsc::Receiver<Fact>) -> Result<()> {
        let mut client = self.writers.get().await?;
        let sql = locked(&mut client).await?;
        if sql.one("SELECT publisher IS NOT NULL FROM service", &[]).await? {
            return Err(StoreError::NotEmpty);
        }
        while let Some(fact) = facts.recv().await {
            let is_last = matches!(fact, Fact::Service { .. });
            sql.import(fact).await?;
            if is_last {
                sql.run("SELECT setval('index_numbers', max(number)) FROM indexes", &[]).await?;
                return Ok(sql.0.commit().await?);
            }
        }
        Err(StoreError::unavailable("the backup ended early"))
    }
}

impl PostgresCatalog {
    pub(super) async fn delete_expired(&self, allocations: i64, receipts: i64) -> Result<u64> {
        let receipts_go = "WITH doomed AS (SELECT task FROM receipts WHERE expires < $1 LIMIT 1000), replayed AS (DELETE FROM replays WHERE task IN (TABLE doomed)) DELETE FROM receipts WHERE task IN (TABLE doomed)";
        let allocations_go = "DELETE FROM allocations WHERE put IN (SELECT put FROM allocations WHERE expires < $1 LIMIT 1000)";
        let mut deleted = 0;
        for (statement, before) in [(receipts_go, receipts), (allocations_go, allocations)] {
            loop {
                let mut client = self.writers.get().await?;
                let sql = locked(&mut client).await?;
                let rows = sql.run(statement, &[&before]).await?;
                sql.0.commit().await?;
                deleted += rows;
                if rows == 0 {
                    break;
                }
            }
        }
        Ok(deleted)
    }
}

struct Export<'a> {
    sql: &'a Tx<'a>,
    facts: Facts,
}

impl Export<'_> {
    async fn run(&self) -> Result<()> {
        self.each("SELECT sequence, cid, bytes FROM advertisements", |(sequence, stored)| {
            Ok(Fact::Advertisement(sequence, block(stored)?))
        })
        .await?;
        self.each(
            "SELECT space, blob, size, cause, inserted FROM holdings ORDER BY blob",
            |(space, held)| Ok(Plain::Holding(space, holding(held))),
        )
        .await?;
        self.spaces().await?;
        self.indexes().await?;
        self.each("SELECT pi, owner, tip FROM entities", |(pi, owner, tip)| {
            Ok(Fact::Entity(pi, owner, tip))
        })
        .await?;
        self.each("SELECT cid, bytes FROM versions", |stored| block(stored).map(Fact::Version))
            .await?;
        self.each("SELECT parent, child FROM children", |(parent, child)| {
            Ok(Fact::Child(parent, child))
        })
        .await?;
        self.each(
            "SELECT publisher, head, entities FROM service",
            |(publisher, head, entities): (_, Option<Record<_>>, _)| {
                Ok(Fact::Service { publisher, head: head.map(|head| head.0), entities })
            },
        )
        .await
    }

    async fn spaces(&self) -> Result<()> {
        self.each("SELECT space, bytes, slices FROM spaces", |(space, bytes, slices)| {
            Ok(Fact::Usage(space, Usage { bytes, slices }))
        })
        .await?;
        self.each("SELECT space FROM spaces WHERE is_allowed", |space: Did| {
            Ok(Plain::Allowed(space))
        })
        .await?;
        self.each("SELECT record FROM allocations", |Record(allocation)| {
            Ok(Plain::Allocation(allocation))
        })
        .await?;
        self.each("SELECT cid, bytes FROM signed_claims", |stored| {
            block(stored).map(Plain::SignedClaim)
        })
        .await?;
        self.each("SELECT space, blob, record FROM claims", |(space, blob, Record(sources))| {
            Ok(Plain::Claim(space, blob, sources))
        })
        .await?;
        self.each("SELECT record FROM remotes", |Record(blob)| Ok(Plain::Remote(blob))).await?;
        self.each("SELECT blob, piece FROM pieces", |(blob, piece)| Ok(Plain::Piece(blob, piece)))
            .await?;
        let uploads = "SELECT space, root, inserted, updated, array(SELECT shard FROM upload_shards WHERE (space, root) = (uploads.space, uploads.root)) FROM uploads";
        self.each(uploads, |(space, listed, shards)| {
            Ok(Plain::Upload(space, upload(listed), shards))
        })
        .await?;
        self.each("SELECT record FROM receipts", |Record(receipt)| Ok(Plain::Receipt(receipt)))
            .await?;
        self.each("SELECT key, task FROM replays", |(key, task)| Ok(Fact::Replay(key, task)))
            .await?;
        self.each("SELECT token, revoker FROM revocations", |(token, revoker)| {
            Ok(Fact::Revocation(token, revoker))
        })
        .await
    }

    async fn indexes(&self) -> Result<()> {
        let indexes = "SELECT number, record, array(SELECT blob FROM shards WHERE number = indexes.number ORDER BY position) FROM indexes";
        self.each(indexes, |(number, Record(index), blobs)| Ok(Fact::Index(number, index, blobs)))
            .await?;
        self.each("SELECT number, space, pi FROM index_holders", |(number, space, pin)| {
            Ok(Fact::IndexHolder(number, space, pin))
        })
        .await?;
        self.each("SELECT space, blob, number FROM dependents", |(space, blob, number)| {
            Ok(Fact::Dependent(space, blob, number))
        })
        .await?;
        self.each("SELECT number, cid, bytes FROM chunks", |(number, stored)| {
            Ok(Fact::Chunk(number, block(stored)?))
        })
        .await?;
        let mut slices = Vec::new();
        self.each_row(
            "SELECT digest, number, shard::bigint, start, length FROM slices",
            |(block, number, shard, (offset, length)): (Digest, u64, u64, _)| {
                Ok(emit_slices(&mut slices, (block, number, shard as u32, offset, length)))
            },
        )
        .await?;
        self.facts.send(Fact::Slices(slices)).await
    }

    async fn each<T: Columns, F: Into<Fact>>(
        &self,
        query: &str,
        read: impl Fn(T) -> Result<F> + Send,
    ) -> Result<()> {
        self.each_row(query, move |row| Ok(Some(read(row)?.into()))).await
    }

    async fn each_row<T: Columns>(
        &self,
        query: &str,
        mut read: impl FnMut(T) -> Result<Option<Fact>> + Send,
    ) -> Result<()> {
        use futures_util::TryStreamExt;

        let mut rows = std::pin::pin!(self.sql.0.query_raw(query, [0_i64; 0]).await?);
        while let Some(row) = rows.try_next().await? {
            let fact = read(T::read(&row, &mut 0)?)?;
            if let Some(fact) = fact {
                self.facts.send(fact).await?;
            }
        }
        Ok(())
    }
}

fn block((cid, bytes): (Cid, Bytes)) -> Result<Block> {
    Block::checked(cid, bytes).map_err(StoreError::corrupt)
}

impl Tx<'_> {
    async fn import(&self, fact: Fact) -> Result<()> {
        let inserted = match fact {
            Fact::Plain(plain) => {
                return self.apply_all(plain.into_changes(), Quota::default()).await;
            }
            Fact::Index(number, index, blobs) => {
                self.save_shards(number, &blobs).await?;
                return self.save_index(number, &index).await;
            }
            Fact::Chunk(number, chunk) => return self.save_chunk(number, &chunk).await,
            Fact::Slices(slices) => return self.copy_slices(slices).await,
            Fact::Usage(space, usage) => return self.set_usage(&space, usage).await,
            Fact::Version(block) => {
                return self
                    .save_version(&Version::decode(block).map_err(StoreError::corrupt)?)
                    .await;
            }
            Fact::Advertisement(sequence, block) => {
                self.run(
                    "INSERT INTO advertisements VALUES ($1, $2, $3)",
                    &[&sequence, block.cid(), block.bytes()],
                )
                .await
            }
            Fact::IndexHolder(number, space, pin) => {
                self.run("INSERT INTO index_holders VALUES ($1, $2, $3)", &[&number, &space, &pin])
                    .await
            }
            Fact::Dependent(space, blob, number) => {
                self.run("INSERT INTO dependents VALUES ($1, $2, $3)", &[&space, &blob, &number])
                    .await
            }
            Fact::Replay(key, task) => {
                self.run("INSERT INTO replays VALUES ($1, $2)", &[&key, &task]).await
            }
            Fact::Revocation(token, revoker) => {
                self.run("INSERT INTO revocations VALUES ($1, $2)", &[&token, &revoker]).await
            }
            Fact::Entity(pi, owner, tip) => {
                self.run("INSERT INTO entities VALUES ($1, $2, $3)", &[&pi, &owner, &tip]).await
            }
            Fact::Child(parent, child) => {
                self.run("INSERT INTO children VALUES ($1, $2)", &[&parent, &child]).await
            }
            Fact::Service { publisher, head, entities } => {
                if let Some(head) = head {
                    self.run("UPDATE service SET head = $1", &[&Record(head)]).await?;
                }
                self.run(
                    "UPDATE service SET publisher = $1, entities = $2",
                    &[&publisher, &entities],
                )
                .await
            }
        };
        inserted.map(drop)
    }
}
