//! The servers that a URL names, and which of them this node is using.

use std::{
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use deadpool_postgres::{ClientWrapper, Hook, HookError, Manager, PoolError, Runtime, TimeoutType};
use tokio::time::{sleep, timeout};
use tokio_postgres::{NoTls, types::Type};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::address::{APPLICATION, Address, Server};
use crate::{Result, StoreError};

/// After this a connection is made anew, so that a name which has moved to another server is followed.
const MAX_AGE: Duration = Duration::from_secs(300);
/// How long a request waits for one of a pool's connections.
const MAX_QUEUING: Duration = Duration::from_secs(30);
/// After this long with no answer, a server is asked whether it is there at all.
const SUSPICION: Duration = Duration::from_secs(5);

/// What the pools of one node share.
pub(super) struct Database {
    pub(super) servers: Vec<Server>,
    /// The server to try first.
    current: AtomicUsize,
    tls: Option<MakeRustlsConnect>,
    /// Connections from before this are not used again.
    retired: Mutex<Instant>,
    /// The queries that took a round trip of their own under the lock.
    #[cfg(test)]
    pub(super) unforeseen: Mutex<Vec<&'static str>>,
}

impl Database {
    pub(super) fn at(url: &str) -> Result<Arc<Self>> {
        let Address { servers, tls } = Address::parse(url)?;
        Ok(Arc::new(Self {
            servers,
            current: 0.into(),
            tls: tls.map(|tls| tls.load()).transpose()?.map(MakeRustlsConnect::new),
            retired: Mutex::new(Instant::now()),
            #[cfg(test)]
            unforeseen: Mutex::default(),
        }))
    }

    /// The servers' positions, from the one that last worked on.
    pub(super) fn in_turn(&self) -> impl Iterator<Item = usize> + use<> {
        let count = self.servers.len();
        let first = self.current.load(Relaxed);
        (0..count).map(move |step| (first + step) % count)
    }

    pub(super) fn settle_on(&self, server: usize) {
        if self.current.swap(server, Relaxed) != server {
            tracing::info!(
                server = self.servers[server].name,
                "this is now the database's primary"
            );
        }
    }

    /// For a server that turns out to take no writes, or to hang. New connections look for another.
    pub(super) fn abandon(&self, server: usize, why: &str) -> StoreError {
        let name = &self.servers[server].name;
        tracing::warn!(server = name, "the database {why}; looking for its primary");
        *self.retired.lock().unwrap_or_else(PoisonError::into_inner) = Instant::now();
        StoreError::unavailable(format_args!("PostgreSQL: {name} {why}"))
    }

    /// Ends only if `server` hangs. A statement may rightly take any time, and a frozen server's
    /// machine still keeps its connections alive. So the test is whether it takes a new one.
    pub(super) async fn hang_of(self: &Arc<Self>, server: usize) -> StoreError {
        loop {
            sleep(SUSPICION).await;
            if let Ok(probe) = self.connections(server, 1)
                && let Err(PoolError::Timeout(TimeoutType::Create)) = probe.get().await
            {
                return self.abandon(server, "does not answer");
            }
        }
    }

    /// They run on the runtime that first asks for each.
    pub(super) fn connections(
        self: &Arc<Self>,
        server: usize,
        size: usize,
    ) -> Result<deadpool_postgres::Pool> {
        let Server { config, patience, .. } = &self.servers[server];
        let manager = match self.tls.clone() {
            Some(tls) => Manager::new(config.clone(), tls),
            None => Manager::new(config.clone(), NoTls),
        };
        let database = Arc::clone(self);
        let keep_if_recent = Hook::sync_fn(move |_, metrics| {
            let retired = *database.retired.lock().unwrap_or_else(PoisonError::into_inner);
            if metrics.created < retired || metrics.age() > MAX_AGE {
                return Err(HookError::message("retired"));
            }
            Ok(())
        });
        let patience = *patience;
        let probe = Hook::async_fn(move |client, _| {
            Box::pin(async move {
                let probed = timeout(patience, allow_preparing_if_direct(client)).await;
                probed.map_err(|_| HookError::message("no answer"))?.map_err(HookError::Backend)
            })
        });
        deadpool_postgres::Pool::builder(manager)
            .max_size(size)
            .runtime(Runtime::Tokio1)
            .wait_timeout(Some(MAX_QUEUING))
            .create_timeout(Some(patience))
            .pre_recycle(keep_if_recent)
            .post_create(probe)
            .build()
            .map_err(StoreError::unavailable)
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
