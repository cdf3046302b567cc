//! Private keys on disk: one line of text, in a file that only its owner can read.

use std::{
    fs::{self, DirBuilder, File},
    io::{self, Write},
    os::unix::fs::DirBuilderExt,
    path::Path,
};

use tempfile::NamedTempFile;
use waymark_ucan::Signer;

use crate::{Error, Result};

/// The service's key, in its data folder.
pub const SERVICE_KEY: &str = "service.key";
/// The agent's key, in a profile folder.
pub const AGENT_KEY: &str = "agent.key";

/// Reads the key at `path`.
pub fn load(path: &Path) -> Result<Signer> {
    let text = fs::read_to_string(path).map_err(|error| Error::file(path, error))?;
    Signer::from_secret_text(text.trim_start_matches('\u{feff}'))
        .map_err(|error| Error::file(path, error))
}

/// Reads the key at `path`, first making one if there is no file. Of processes that race to make
/// it, all get the same key.
pub fn load_or_create(path: &Path) -> Result<Signer> {
    if !path.try_exists().map_err(|error| Error::file(path, error))? {
        create(path).map_err(|error| Error::file(path, error))?;
    }
    load(path)
}

/// Whether `folder` is a service's data folder or a profile, and so must never be published.
pub(crate) fn holds_keys(folder: &Path) -> bool {
    [SERVICE_KEY, AGENT_KEY].iter().map(|name| folder.join(name)).any(|path| {
        path.metadata().is_ok_and(|file| file.is_file() && file.len() < 1024) && load(&path).is_ok()
    })
}

fn create(path: &Path) -> io::Result<()> {
    let folder =
        path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    // Temporary files are made with mode 0600.
    let mut draft = NamedTempFile::new_in(folder)?;
    writeln!(draft, "{}", Signer::generate().map_err(io::Error::other)?.to_secret_text())?;
    draft.as_file().sync_all()?;
    match draft.persist_noclobber(path) {
        Err(failed) if failed.error.kind() != io::ErrorKind::AlreadyExists => Err(failed.error),
        _ => File::open(folder)?.sync_all(),
    }
}
