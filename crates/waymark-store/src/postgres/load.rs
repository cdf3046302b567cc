//! Loads a large index's slices and entry chunks before the lock is taken.
//!
//! The transaction stays open, and is handed to the committer with the write. So nobody sees the
//! rows before the commit, and a refusal or a crash leaves none.

use std::pin::pin;

use tokio_postgres::{binary_copy::BinaryCopyInWriter, types::Type};
use waymark_block::Digest;
use waymark_dag::VerifiedIndex;

use super::{
    pool::{Connection, Pool},
    statement::Statement,
    transaction::{PATIENT, Transaction},
};
use crate::{Result, entries, rules::Prepared};

pub(super) struct Load {
    pub(super) index: Digest,
    pub(super) transaction: Transaction,
}

/// Loads nothing if the catalog has the index.
pub(super) async fn load(pool: &Pool, index: &VerifiedIndex) -> Result<(Prepared, Option<Load>)> {
    let mut transaction = Transaction::begin(pool, PATIENT).await?;
    let sql =
        "SELECT nextval('index_numbers') WHERE NOT EXISTS (SELECT FROM indexes WHERE digest = $1)";
    let Some(number) = transaction.run(Statement::new(sql, index.digest())).await?.first()? else {
        transaction.roll_back().await?;
        return Ok((Prepared::Known, None));
    };
    let mut chunks = Vec::new();
    for chunk in entries::chunks(index) {
        let chunk = chunk?;
        let sql = "INSERT INTO chunks (cid, number, bytes) VALUES ($1, $2, $3)";
        transaction.run(Statement::new(sql, (chunk.cid(), number, chunk.bytes()))).await?;
        chunks.push(*chunk.cid());
    }
    let connection = transaction.begun().await?;
    connection.watch(copy_slices(connection, number, index)).await?;
    tracing::debug!(slices = index.slices().len(), "loaded");
    let load = Load { index: index.digest().clone(), transaction };
    Ok((Prepared::Staged { number, chunks }, Some(load)))
}

async fn copy_slices(connection: &Connection, number: u64, index: &VerifiedIndex) -> Result<()> {
    // The driver prepares this, and drops it again within the transaction, as a pooler needs.
    let copy = "COPY slices (digest, number, shard, start, length) FROM STDIN BINARY";
    let types = [Type::BYTEA, Type::INT8, Type::INT4, Type::INT8, Type::INT8];
    let mut rows = pin!(BinaryCopyInWriter::new(connection.client.copy_in(copy).await?, &types));
    for (slice, shard) in index.slices() {
        let [number, start, length] = [number, slice.offset, slice.length].map(u64::cast_signed);
        let shard = shard.cast_signed();
        rows.as_mut().write(&[&slice.digest.as_bytes(), &number, &shard, &start, &length]).await?;
    }
    rows.finish().await?;
    Ok(())
}
