//! Transactions whose statements travel together.

use std::{mem, task::Poll, time::Duration};

use deadpool_postgres::Client;
use futures_util::{future::try_join_all, poll};

use super::{
    pool::{Connection, Pool},
    statement::{Answer, Statement},
};
use crate::{Result, StoreError};

/// How long a transaction that holds up no other node may keep the server waiting.
pub(super) const PATIENT: Option<Duration> = Some(Duration::from_secs(60));

/// Dropping it closes its connection, which is what rolls it back.
pub(super) struct Transaction {
    /// Until it is committed.
    connection: Option<Connection>,
    /// Sent ahead of the next statements, in their round trip.
    deferred: Vec<Statement>,
    is_routine: bool,
}

impl Transaction {
    /// Whoever gets a lock must see what its last holder wrote, whatever the database's default.
    pub(super) async fn begin(pool: &Pool, max_idle: Option<Duration>) -> Result<Self> {
        Self::begin_with(pool, "BEGIN ISOLATION LEVEL READ COMMITTED", max_idle).await
    }

    /// Every read sees the same moment.
    pub(super) async fn snapshot(pool: &Pool) -> Result<Self> {
        Self::begin_with(pool, "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY", None).await
    }

    async fn begin_with(
        pool: &Pool,
        begin: &'static str,
        max_idle: Option<Duration>,
    ) -> Result<Self> {
        let deferred = vec![Statement::new(begin, ()), settings(max_idle)];
        Ok(Self { connection: Some(pool.connect().await?), deferred, is_routine: false })
    }

    /// Has the server end the session if it hears nothing for this long.
    pub(super) fn limit_idling(&mut self, max_idle: Option<Duration>) {
        self.defer(settings(max_idle));
    }

    /// For statements that come again and again, and that find each row by its key. They are
    /// prepared, and a plan that was made while a table was small must still suit it once it has grown.
    pub(super) fn make_routine(&mut self) {
        self.is_routine = true;
        self.defer(Statement::new("SET LOCAL enable_seqscan = off", ()));
    }

    pub(super) fn defer(&mut self, statement: Statement) {
        self.deferred.push(statement);
    }

    pub(super) async fn run(&mut self, statement: Statement) -> Result<Answer> {
        Ok(self.run_all(vec![statement]).await?.pop().unwrap_or_default())
    }

    /// Runs them in order, in one round trip. After one fails, the server refuses the rest.
    pub(super) async fn run_all(&mut self, statements: Vec<Statement>) -> Result<Vec<Answer>> {
        let deferred = mem::take(&mut self.deferred);
        let connection = self.connection()?;
        connection.watch(self.pipeline(connection, deferred, statements)).await
    }

    async fn pipeline(
        &self,
        connection: &Connection,
        deferred: Vec<Statement>,
        statements: Vec<Statement>,
    ) -> Result<Vec<Answer>> {
        let all = deferred.iter().chain(&statements);
        let mut prepared = Vec::new();
        if self.is_routine {
            prepared =
                try_join_all(all.clone().map(|statement| connection.prepare(statement))).await?;
        }
        let mut prepared = prepared.into_iter();
        let mut sent = Vec::new();
        for statement in all {
            let mut answer = Box::pin(connection.run(statement, prepared.next().flatten()));
            // One that cannot even be sent must stop the rest, since the last may be the commit.
            let early = match poll!(&mut answer) {
                Poll::Ready(early) => Some(early?),
                Poll::Pending => None,
            };
            sent.push((early, answer));
        }
        let mut answers = Vec::new();
        for (early, answer) in sent {
            answers.push(match early {
                Some(early) => early,
                None => answer.await?,
            });
        }
        Ok(answers.split_off(deferred.len()))
    }

    /// Runs the last statements and commits, in one round trip.
    pub(super) async fn commit(mut self, mut statements: Vec<Statement>) -> Result<Vec<Answer>> {
        statements.push(Statement::new("COMMIT", ()));
        let mut answers = self.run_all(statements).await?;
        answers.pop();
        self.connection = None;
        Ok(answers)
    }

    pub(super) async fn roll_back(mut self) -> Result<()> {
        self.run(Statement::new("ROLLBACK", ())).await?;
        self.connection = None;
        Ok(())
    }

    /// The connection, for what streams. All that was deferred has been run.
    pub(super) async fn begun(&mut self) -> Result<&Connection> {
        self.run_all(Vec::new()).await?;
        self.connection()
    }

    fn connection(&self) -> Result<&Connection> {
        self.connection.as_ref().ok_or_else(|| StoreError::unavailable("the transaction has ended"))
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        if let Some(connection) = self.connection.take() {
            drop(Client::take(connection.client));
        }
    }
}

/// A receipt promises durability, so commits are synchronous. `remote_apply` is stronger still, and
/// is kept. Compiling a query would take longer than running any of ours.
fn settings(max_idle: Option<Duration>) -> Statement {
    let sql = "
        SELECT
            CASE current_setting('synchronous_commit')
                WHEN 'remote_apply' THEN NULL
                ELSE set_config('synchronous_commit', 'on', true)
            END,
            set_config('idle_in_transaction_session_timeout', $1, true),
            set_config('lock_timeout', '15s', true),
            set_config('jit', 'off', true)";
    Statement::new(sql, max_idle.unwrap_or_default().as_millis().to_string())
}
