//! Connections to whichever server is the primary now.
//!
//! Nothing is set or locked for a whole session, since behind a pooler the next transaction may
//! run in another.

use std::{
    sync::{Arc, Mutex, PoisonError},
    time::{Duration, Instant},
};

use deadpool_postgres::{Client, ClientWrapper, Hook, HookError, Manager, Runtime};
use futures_util::TryStreamExt;
use tokio_postgres::{
    Config, NoTls, RowStream, Statement as Prepared, error::SqlState, types::Type,
};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{
    address::{APPLICATION, Address, CONNECT_TIMEOUT},
    statement::{Answer, Statement},
};
use crate::{Result, StoreError};

/// After this a connection is made anew, so that a name which has moved to another server is followed.
const MAX_AGE: Duration = Duration::from_secs(300);

/// What the pools of one node share.
pub(super) struct Database {
    config: Config,
    tls: Option<MakeRustlsConnect>,
    /// Connections from before this are not used again.
    retired: Mutex<Instant>,
    /// The queries that took a round trip of their own under the lock.
    #[cfg(test)]
    pub(super) unforeseen: Mutex<Vec<&'static str>>,
}

#[derive(Clone)]
pub(super) struct Pool {
    pub(super) database: Arc<Database>,
    connections: deadpool_postgres::Pool,
}

pub(super) struct Connection {
    pub(super) client: Client,
    database: Arc<Database>,
}

impl Database {
    pub(super) fn at(url: &str) -> Result<Arc<Self>> {
        let Address { config, tls } = Address::parse(url)?;
        let tls = tls.map(|tls| tls.load()).transpose()?.map(MakeRustlsConnect::new);
        Ok(Arc::new(Self {
            config,
            tls,
            retired: Mutex::new(Instant::now()),
            #[cfg(test)]
            unforeseen: Mutex::default(),
        }))
    }

    /// Its connections run on the runtime that first asks for each.
    pub(super) fn pool(self: &Arc<Self>, size: usize) -> Result<Pool> {
        let manager = match self.tls.clone() {
            Some(tls) => Manager::new(self.config.clone(), tls),
            None => Manager::new(self.config.clone(), NoTls),
        };
        let database = Arc::clone(self);
        let keep_if_recent = Hook::sync_fn(move |_, metrics| {
            let retired = *database.retired.lock().unwrap_or_else(PoisonError::into_inner);
            if metrics.created < retired || metrics.age() > MAX_AGE {
                return Err(HookError::message("retired"));
            }
            Ok(())
        });
        let probe = Hook::async_fn(|client, _| {
            Box::pin(async { allow_preparing_if_direct(client).await.map_err(HookError::Backend) })
        });
        // Each host is tried in turn, and a dead one takes its whole timeout.
        let hosts = self.config.get_hosts().len().max(1) as u32;
        let connections = deadpool_postgres::Pool::builder(manager)
            .max_size(size)
            .runtime(Runtime::Tokio1)
            .wait_timeout(Some(3 * CONNECT_TIMEOUT))
            .create_timeout(Some(hosts * CONNECT_TIMEOUT))
            .pre_recycle(keep_if_recent)
            .post_create(probe)
            .build()
            .map_err(StoreError::unavailable)?;
        Ok(Pool { database: Arc::clone(self), connections })
    }

    /// For when the server turns out to take no writes. New connections look for one that does.
    pub(super) fn retire_connections(&self) {
        tracing::warn!("the database has become read-only; looking for its primary");
        *self.retired.lock().unwrap_or_else(PoisonError::into_inner) = Instant::now();
    }
}

/// A prepared statement belongs to a session, so it is safe only with no pooler in between. The
/// server remembers the name that a session started under, and a pooler starts its own sessions.
///
/// A connection has no room for a flag, so the sign is that something has been prepared on it.
async fn allow_preparing_if_direct(client: &ClientWrapper) -> Result<(), tokio_postgres::Error> {
    let probe = "SELECT FROM pg_settings WHERE name = 'application_name' AND reset_val = $1";
    if !client.query_typed(probe, &[(&APPLICATION, Type::TEXT)]).await?.is_empty() {
        client.prepare_cached("SELECT").await?;
    }
    Ok(())
}

impl Pool {
    pub(super) async fn connect(&self) -> Result<Connection> {
        let client = self.connections.get().await?;
        Ok(Connection { client, database: Arc::clone(&self.database) })
    }

    /// Runs one query, outside any transaction.
    pub(super) async fn read(&self, query: Statement) -> Result<Answer> {
        let connection = self.connect().await?;
        connection.run(&query, connection.prepare(&query).await?).await
    }
}

impl Connection {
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
        if error.code() == Some(&SqlState::READ_ONLY_SQL_TRANSACTION) {
            self.database.retire_connections();
        }
        error.into()
    }
}

impl From<tokio_postgres::Error> for StoreError {
    /// The outer error says only "db error".
    fn from(error: tokio_postgres::Error) -> Self {
        Self::Unavailable(format!("PostgreSQL: {}", waymark_fetch::root_cause(&error)))
    }
}

impl From<deadpool_postgres::PoolError> for StoreError {
    fn from(error: deadpool_postgres::PoolError) -> Self {
        Self::Unavailable(format!("PostgreSQL: {}", waymark_fetch::root_cause(&error)))
    }
}
