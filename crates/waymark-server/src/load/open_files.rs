//! How many connections the limit on open files leaves room for.

use rustix::process::{Resource, getrlimit};

const DEFAULT_LIMIT: u64 = 4096;

/// For the catalog, the database, the bucket and peers. Under a low limit they get half of it.
const RESERVED_FILES: u64 = 2048;

/// Its socket, and a blob that it reads or writes.
const FILES_PER_CONNECTION: u64 = 2;

/// How many connections a listener may have, if the operator has `asked` for so many.
pub(super) fn connection_limit(asked: Option<u64>) -> u64 {
    let files = getrlimit(Resource::Nofile).current.unwrap_or(u32::MAX.into());
    let possible = (files - RESERVED_FILES.min(files / 2)) / FILES_PER_CONNECTION;
    if asked.is_some_and(|asked| asked > possible) {
        tracing::warn!(possible, "the limit on open files allows less than --max-connections");
    }
    asked.unwrap_or(DEFAULT_LIMIT).min(possible).max(1)
}
