//! Pools of connections, and bringing the schema up to date.

use std::{net::IpAddr, time::Duration};

use deadpool_postgres::{Client, Manager, Pool, Runtime};
use rustls::{ClientConfig, crypto::CryptoProvider};
use rustls_platform_verifier::BuilderVerifierExt;
use tokio_postgres::{
    Config, NoTls,
    config::{Host, SslMode},
};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::sql::Sql;
use crate::{Result, StoreError};

/// A released migration is never changed. The schema's version is how many have run.
const MIGRATIONS: [&str; 2] = [include_str!("migrations/1.sql"), include_str!("migrations/2.sql")];
/// A receipt promises durability, a frozen node must not keep the write lock, and whoever gets that
/// lock must see what its last holder wrote.
const SESSION: &str = r"-c synchronous_commit=on -c idle_in_transaction_session_timeout=60s -c default_transaction_isolation=read\ committed";
const TIMEOUT: Duration = Duration::from_secs(10);

pub(super) fn pool(url: &str, size: usize) -> Result<Pool> {
    // The certificate is always verified, which is what libpq calls verify-full.
    let url = url.replace("sslmode=verify-full", "sslmode=require");
    let mut config: Config = url.parse()?;
    let options = format!("{SESSION} {}", config.get_options().unwrap_or_default());
    config
        .options(options)
        .application_name("waymark")
        .connect_timeout(TIMEOUT)
        .keepalives_idle(TIMEOUT)
        .tcp_user_timeout(3 * TIMEOUT);
    if let (None, Ok(password)) = (config.get_password(), std::env::var("PGPASSWORD")) {
        config.password(password);
    }
    let is_local = |host: &Host| match host {
        Host::Tcp(name) => {
            name == "localhost" || name.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
        }
        Host::Unix(_) => true,
    };
    let manager = match config.get_ssl_mode() {
        SslMode::Disable => Manager::new(config, NoTls),
        SslMode::Prefer if config.get_hosts().iter().all(is_local) => Manager::new(config, NoTls),
        _ => {
            waymark_fetch::install_tls();
            let provider = CryptoProvider::get_default()
                .cloned()
                .ok_or_else(|| StoreError::unavailable("there is no TLS provider"))?;
            config.ssl_mode(SslMode::Require);
            let tls = ClientConfig::builder_with_provider(provider)
                .with_safe_default_protocol_versions()
                .and_then(BuilderVerifierExt::with_platform_verifier);
            Manager::new(
                config,
                MakeRustlsConnect::new(tls.map_err(StoreError::unavailable)?.with_no_client_auth()),
            )
        }
    };
    Pool::builder(manager)
        .max_size(size)
        .runtime(Runtime::Tokio1)
        .wait_timeout(Some(3 * TIMEOUT))
        .create_timeout(Some(TIMEOUT))
        .build()
        .map_err(StoreError::unavailable)
}

/// All in one transaction, under a lock, so that nodes may start together.
pub(super) async fn migrate(mut client: Client) -> Result<()> {
    let sql = Sql(client.transaction().await?);
    sql.0.batch_execute("SET LOCAL client_min_messages = warning; SELECT pg_advisory_xact_lock(hashtext('waymark migrations')); CREATE TABLE IF NOT EXISTS migrations (version bigint PRIMARY KEY)").await?;
    let (version, known): (usize, usize) =
        (sql.one("SELECT coalesce(max(version), 0) FROM migrations", &[]).await?, MIGRATIONS.len());
    if version > known {
        return Err(StoreError::Format {
            path: "the database".into(),
            reason: format!("its schema is version {version}, and this release reads {known}"),
        });
    }
    for (version, migration) in (1_usize..).zip(MIGRATIONS).skip(version) {
        sql.0.batch_execute(migration).await?;
        sql.run("INSERT INTO migrations VALUES ($1)", &[&version]).await?;
    }
    Ok(sql.0.commit().await?)
}
