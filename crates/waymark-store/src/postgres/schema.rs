//! What a node does to a database before it uses it.

use super::{
    pool::Pool, statement::Statement, transaction::Transaction, writer::MAX_IDLE_UNDER_LOCK,
};
use crate::{Result, StoreError};

/// A released migration is never changed. The schema's version is how many have run.
const MIGRATIONS: [&str; 6] = [
    include_str!("migrations/1.sql"),
    include_str!("migrations/2.sql"),
    include_str!("migrations/3.sql"),
    include_str!("migrations/4.sql"),
    include_str!("migrations/5.sql"),
    include_str!("migrations/6.sql"),
];

const MIGRATION_ATTEMPTS: usize = 5;

/// Reads a transaction's settings back, so that nothing between us and the server can drop them.
pub(super) async fn check_settings(pool: &Pool) -> Result<()> {
    let mut transaction = Transaction::begin(pool, MAX_IDLE_UNDER_LOCK).await?;
    // In a round trip of their own, as a group's writes are.
    transaction.begun().await?;
    let query = "
        SELECT current_setting('synchronous_commit'), current_setting('transaction_isolation'),
            current_setting('idle_in_transaction_session_timeout'), current_setting('fsync')";
    let answer = transaction.run(Statement::new(query, ())).await?;
    transaction.roll_back().await?;
    let (commit, isolation, max_idle, fsync): (String, String, String, String) = answer.one()?;
    if !matches!(&*commit, "on" | "remote_apply")
        || isolation != "read committed"
        || max_idle == "0"
    {
        return Err(StoreError::unavailable(format_args!(
            "the database does not keep a transaction's settings: synchronous_commit is {commit}, \
             the isolation is {isolation}, and the idle timeout is {max_idle}; \
             put the pooler in transaction or session mode"
        )));
    }
    if fsync != "on" {
        tracing::warn!("the database has fsync off, so a power cut can lose acknowledged writes");
    }
    Ok(())
}

/// Changing a table that running nodes use can deadlock with their writes. The server then ends one
/// of the two, and if that is the migration it is simply run again.
pub(super) async fn migrate(pool: &Pool) -> Result<()> {
    for _ in 1..MIGRATION_ATTEMPTS {
        match try_migrate(pool).await {
            Err(error @ StoreError::Unavailable(_)) => tracing::debug!(%error, "migrating again"),
            outcome => return outcome,
        }
    }
    try_migrate(pool).await
}

/// All in one transaction, under a lock, so that nodes may start together.
async fn try_migrate(pool: &Pool) -> Result<()> {
    let mut transaction = Transaction::begin(pool, MAX_IDLE_UNDER_LOCK).await?;
    for sql in [
        "SET LOCAL client_min_messages = warning",
        // Another node's migration may be long.
        "SET LOCAL lock_timeout = 0",
        "SELECT pg_advisory_xact_lock(hashtext('waymark migrations'))",
        "CREATE TABLE IF NOT EXISTS migrations (version bigint PRIMARY KEY)",
    ] {
        transaction.defer(Statement::new(sql, ()));
    }
    // Version 3 may be recorded as its negative.
    let newest = Statement::new("SELECT coalesce(max(abs(version)), 0) FROM migrations", ());
    let version: usize = transaction.run(newest).await?.one()?;
    let known = MIGRATIONS.len();
    if version > known {
        return Err(StoreError::Format {
            path: "the database".into(),
            reason: format!("its schema is version {version}, and this release reads {known}"),
        });
    }
    for (version, migration) in (1_i64..).zip(MIGRATIONS).skip(version) {
        transaction.begun().await?.client.batch_execute(migration).await?;
        transaction.defer(Statement::new("INSERT INTO migrations (version) VALUES ($1)", version));
    }
    transaction.commit(Vec::new()).await?;
    Ok(())
}
