//! A file that gets its name only when it is whole.

use std::{
    fs::{self, File, Permissions, TryLockError},
    io,
    os::unix::fs::PermissionsExt,
    path::Path,
};

use sha2::{Digest, Sha256};
use tempfile::NamedTempFile;
use waymark_block::Link;

use crate::files::folder_of;

/// It is deleted when it is dropped. One that a kill left behind is deleted by the next download of
/// the same file, which gives it the same name. A lock tells it from one that is being written.
pub(super) struct Draft<'a> {
    file: NamedTempFile,
    path: &'a Path,
}

impl<'a> Draft<'a> {
    pub(super) fn create(path: &'a Path, content: &Link) -> io::Result<Self> {
        if path.as_os_str().as_encoded_bytes().ends_with(b"/") {
            return Err(io::Error::other("there is no such folder"));
        }
        let mut hasher = Sha256::new();
        hasher.update(content.digest.as_bytes());
        hasher.update(path.file_name().unwrap_or_default().as_encoded_bytes());
        let name = format!(".waymark-{}.part", hex::encode(&hasher.finalize()[..8]));
        let create = || {
            let mut builder = tempfile::Builder::new();
            builder.prefix(&name).rand_bytes(0).permissions(Permissions::from_mode(0o666));
            builder.tempfile_in(folder_of(path))
        };
        let file = match create() {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                remove_abandoned(&folder_of(path).join(&name))?;
                create()?
            }
            created => created?,
        };
        lock(file.as_file())?;
        Ok(Self { file, path })
    }

    pub(super) fn file(&self) -> &File {
        self.file.as_file()
    }

    /// Fails rather than replace anything.
    pub(super) fn finish(self) -> io::Result<()> {
        self.file.persist_noclobber(self.path)?;
        Ok(())
    }
}

fn remove_abandoned(draft: &Path) -> io::Result<()> {
    // Anything but a plain file is not ours, and opening it could hang or lead elsewhere.
    if !draft.symlink_metadata()?.is_file() {
        return Err(io::ErrorKind::AlreadyExists.into());
    }
    let abandoned = File::open(draft)?;
    lock(&abandoned)?;
    fs::remove_file(draft)
}

fn lock(file: &File) -> io::Result<()> {
    match file.try_lock() {
        Err(TryLockError::WouldBlock) => Err(io::Error::other("another download is writing it")),
        // Some network file systems have no locks.
        Ok(()) | Err(TryLockError::Error(_)) => Ok(()),
    }
}
