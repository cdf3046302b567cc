//! The driver's errors in words, with the cure where one is known.

use std::error::Error;

use crate::StoreError;

/// The driver, rustls and PgBouncer give these causes only as text.
const CURES: &[(&str, &str)] = &[
    ("UnknownIssuer", "name its authority's certificate with sslrootcert=FILE in the URL"),
    ("not valid for name", "use that name, or sslmode=verify-ca with sslrootcert"),
    ("DecryptError", "check that sslkey is the key of sslcert"),
    ("password missing", "give it in PGPASSWORD, or in the URL"),
    ("failed to lookup address", "check the host, and percent-encode any @, / or ? in a password"),
    ("unknown option", "Waymark has no use for it, so leave it out of the URL"),
    ("option `sslmode`", "use disable, prefer, require, verify-ca or verify-full"),
    ("statement pooling mode", "set PgBouncer's pool_mode to transaction or session"),
    ("lock timeout", "another session holds the row of the table `service`; see pg_stat_activity"),
];

/// The outer error says only "db error".
pub(super) fn explain(error: &(dyn Error + 'static)) -> String {
    let cause = waymark_fetch::root_cause(error).to_string();
    match CURES.iter().find(|(sign, _)| cause.contains(sign)) {
        Some((_, cure)) => format!("{cause}; {cure}"),
        None => cause,
    }
}

impl From<tokio_postgres::Error> for StoreError {
    fn from(error: tokio_postgres::Error) -> Self {
        Self::Unavailable(format!("PostgreSQL: {}", explain(&error)))
    }
}

impl From<deadpool_postgres::PoolError> for StoreError {
    fn from(error: deadpool_postgres::PoolError) -> Self {
        Self::Unavailable(format!("PostgreSQL: {}", explain(&error)))
    }
}
