//! After a failed write, an engine takes no more until it is opened again.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::Path,
};

/// This file, beside the tables, says that the last process gave up on them.
const SIGN: &str = "failed";
const PROBE_BYTES: usize = 1 << 20;

/// Whether the disk takes writes again, so that a new process would get further than this one.
/// Until then this one is worth keeping, since it still serves reads.
pub(super) fn has_passed(tables: &Path) -> bool {
    let probe = || -> io::Result<()> {
        let mut sign = File::create(tables.with_file_name(SIGN))?;
        let written = sign.write_all(&vec![1; PROBE_BYTES]).and_then(|()| sign.sync_all());
        sign.set_len(0).and(written)
    };
    probe().is_ok()
}

pub(super) fn has_happened(tables: &Path) -> bool {
    tables.with_file_name(SIGN).exists()
}

pub(super) fn forget(tables: &Path) {
    // If it stays, the next start only checks more than it needs to.
    _ = fs::remove_file(tables.with_file_name(SIGN));
}
