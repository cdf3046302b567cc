//! Writing files whole or not at all, and off the async threads.

use std::{
    fs::{DirBuilder, File, Permissions},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, FileExt, PermissionsExt},
    path::Path,
    sync::Arc,
};

use bytes::Bytes;
use futures_util::{Stream, stream};
use tempfile::NamedTempFile;

use crate::Result;

/// A synced file of mode 0600 that holds `bytes`, ready to be renamed to `path`.
pub(crate) fn draft_beside(path: &Path, bytes: &[u8]) -> io::Result<NamedTempFile> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder_of(path))?;
    let mut draft = NamedTempFile::new_in(folder_of(path))?;
    draft.write_all(bytes)?;
    draft.as_file().sync_all()?;
    Ok(draft)
}

/// The folder that `path` lies in, which for a bare name is the current one.
pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// A temporary file with the permissions of an ordinary one.
pub fn draft_in(folder: &Path) -> io::Result<NamedTempFile> {
    tempfile::Builder::new().permissions(Permissions::from_mode(0o666)).tempfile_in(folder)
}

pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(io::Error::from)?
}

/// All of `file`, read by position, so that a reading that was abandoned cannot disturb the next.
pub(crate) fn chunks_of(file: &Arc<File>) -> impl Stream<Item = Result<Bytes>> + use<> {
    chunks_before(file, u64::MAX)
}

/// As [`chunks_of`], up to the offset `end`.
pub(crate) fn chunks_before(
    file: &Arc<File>,
    end: u64,
) -> impl Stream<Item = Result<Bytes>> + use<> {
    let next = move |(file, offset): (Arc<File>, u64)| {
        blocking(move || {
            let mut chunk = vec![0; (end - offset).min(1 << 20) as usize];
            let length = file.read_at(&mut chunk, offset)?;
            chunk.truncate(length);
            Ok((length > 0).then(|| (chunk.into(), (file, offset + length as u64))))
        })
    };
    stream::try_unfold((Arc::clone(file), 0), next)
}
