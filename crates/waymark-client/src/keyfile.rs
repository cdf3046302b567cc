//! Private keys on disk: one line of text, in a file that only its owner can read.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::PermissionsExt,
    path::Path,
};

use waymark_manifest::text;
use waymark_ucan::Signer;

use crate::{
    Error, Result,
    files::{draft_beside, folder_of},
};

/// The service's key, in its data folder.
pub const SERVICE_KEY: &str = "service.key";
/// The agent's key, in a profile folder.
pub(crate) const AGENT_KEY: &str = "agent.key";

/// Reads the key at `path`.
pub fn load(path: &Path) -> Result<Signer> {
    let bytes = fs::read(path).map_err(|error| Error::file(path, error))?;
    Signer::from_secret_text(&text::decode(&bytes).unwrap_or_default())
        .map_err(|error| Error::file(path, error))
}

/// Reads the key at `path`, first making one if there is no file. Of processes that race to make
/// it, all get the same key.
pub fn load_or_create(path: &Path) -> Result<Signer> {
    if !path.try_exists().map_err(|error| Error::file(path, error))? {
        save(path, &Signer::generate().map_err(|error| Error::file(path, error))?)?;
    }
    load(path)
}

/// Writes `key` to `path`, unless a file is there.
pub fn save(path: &Path, key: &Signer) -> Result<()> {
    let write = || match draft_beside(path, format!("{}\n", key.to_secret_text()).as_bytes())?
        .persist_noclobber(path)
    {
        Err(failed) if failed.error.kind() != io::ErrorKind::AlreadyExists => Err(failed.error),
        _ => File::open(folder_of(path))?.sync_all(),
    };
    write().map_err(|error| Error::file(path, error))
}

/// A warning, if users other than its owner may read the key at `path`.
pub fn exposure(path: &Path) -> Option<String> {
    let mode = path.metadata().ok()?.permissions().mode() & 0o777;
    let path = path.display();
    (mode & 0o044 != 0).then(|| {
        format!(
            "others can read the private key {path}, whose mode is {mode:o}; run: chmod 600 {path}"
        )
    })
}

/// Whether `path` is a private key, or a part of a data folder or profile.
pub(crate) fn is_private(path: &Path) -> bool {
    let real = path.canonicalize().unwrap_or_else(|_| path.to_owned());
    let is_part = |part: &Path| {
        let is_ours = part.file_name().is_some_and(|name| {
            ["acme", "blobs", "catalog", "store.backup", "spaces", "issued"]
                .iter()
                .any(|ours| name == *ours)
        });
        is_ours && part.parent().is_some_and(holds_keys)
    };
    is_key(&real) || holds_keys(&real) || real.ancestors().any(is_part)
}

fn is_key(path: &Path) -> bool {
    path.metadata().is_ok_and(|file| file.is_file() && file.len() < 1024) && load(path).is_ok()
}

/// Whether `folder` is a service's data folder or a profile, and so must never be published.
pub(crate) fn holds_keys(folder: &Path) -> bool {
    [SERVICE_KEY, AGENT_KEY].iter().any(|name| is_key(&folder.join(name)))
}
