//! Connections to whichever server is the primary now.
//!
//! Nothing is set or locked for a whole session, since behind a pooler the next transaction may
//! run in another.

use std::sync::Arc;

use deadpool_postgres::{Client, PoolError, TimeoutType};
use futures_util::TryStreamExt;
use tokio_postgres::{RowStream, Statement as Prepared, error::SqlState, types::Type};

use super::{
    advice::explain,
    database::Database,
    statement::{Answer, Statement},
};
use crate::{Result, StoreError};

pub(super) struct Pool {
    pub(super) database: Arc<Database>,
    /// One for each server. The driver would try them in turn by itself, but it waits for ever on
    /// one that takes a connection and then hangs.
    connections: Vec<deadpool_postgres::Pool>,
}

pub(super) struct Connection {
    pub(super) client: Client,
    server: usize,
    database: Arc<Database>,
}

impl Pool {
    pub(super) fn new(database: &Arc<Database>, size: usize) -> Result<Self> {
        let connections =
            (0..database.servers.len()).map(|server| database.connections(server, size));
        Ok(Self {
            database: Arc::clone(database),
            connections: connections.collect::<Result<_>>()?,
        })
    }

    pub(super) async fn connect(&self) -> Result<Connection> {
        let mut failures = Vec::new();
        for server in self.database.in_turn() {
            let name = &self.database.servers[server].name;
            match self.connections[server].get().await {
                Ok(client) => {
                    self.database.settle_on(server);
                    return Ok(Connection { client, server, database: Arc::clone(&self.database) });
                }
                Err(PoolError::Timeout(TimeoutType::Create)) => {
                    failures.push(format!("{name} does not answer"));
                }
                Err(error) => failures.push(format!("{name}: {}", explain(&error))),
            }
        }
        Err(StoreError::unavailable(format_args!("PostgreSQL: {}", failures.join(". "))))
    }

    /// Runs one query, outside any transaction.
    pub(super) async fn read(&self, query: Statement) -> Result<Answer> {
        self.connect().await?.read(query).await
    }
}

impl Connection {
    pub(super) async fn read(&self, query: Statement) -> Result<Answer> {
        self.watch(async { self.run(&query, self.prepare(&query).await?).await }).await
    }

    /// Gives up on `work` if the server hangs.
    pub(super) async fn watch<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        tokio::select! {
            biased;
            outcome = work => outcome,
            hang = self.database.hang_of(self.server) => Err(hang),
        }
    }

    /// For when its server turns out to be a standby, or to be fenced off.
    pub(super) fn read_only(&self) -> StoreError {
        self.database.abandon(self.server, "takes no writes")
    }

    /// Saves the server parsing and planning `statement` each time, unless a pooler is in between.
    /// It takes a round trip the first time.
    pub(super) async fn prepare(&self, statement: &Statement) -> Result<Option<Prepared>> {
        if self.client.statement_cache.size() == 0 {
            return Ok(None);
        }
        let types: Vec<Type> = statement.typed_params().map(|(_, sql_type)| sql_type).collect();
        let prepared = self.client.prepare_typed_cached(&statement.sql, &types).await;
        prepared.map(Some).map_err(|error| self.failure(error))
    }

    /// Sends the statement when it is first polled, and takes one round trip.
    pub(super) async fn run(
        &self,
        statement: &Statement,
        prepared: Option<Prepared>,
    ) -> Result<Answer> {
        let rows = match prepared {
            Some(prepared) => self.client.query_raw(&prepared, &statement.params).await,
            None => self.client.query_typed_raw(&statement.sql, statement.typed_params()).await,
        };
        let rows = rows.map_err(|error| self.failure(error))?;
        rows.try_collect().await.map(Answer).map_err(|error| self.failure(error))
    }

    pub(super) async fn stream(&self, statement: &Statement) -> Result<RowStream> {
        let rows = self.client.query_typed_raw(&statement.sql, statement.typed_params()).await;
        rows.map_err(|error| self.failure(error))
    }

    fn failure(&self, error: tokio_postgres::Error) -> StoreError {
        match error.code() {
            Some(&SqlState::READ_ONLY_SQL_TRANSACTION) => self.read_only(),
            _ => error.into(),
        }
    }
}
