//! The `FORMAT` file of a store's folder. It is read before anything else is opened, so a store
//! of a later release is refused untouched.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::Path,
};

use crate::{Result, StoreError};

/// The version of the layout that this release reads and writes.
pub(crate) const FORMAT_VERSION: u32 = 1;

const FILE: &str = "FORMAT";
const DRAFT: &str = ".draft";

/// Checks that `folder` holds a `kind` store of this format, or makes an empty one of it.
pub(crate) fn claim(folder: &Path, kind: &str) -> Result<()> {
    fs::create_dir_all(folder)?;
    match fs::read(folder.join(FILE)) {
        Ok(found) => check(folder, kind, &String::from_utf8_lossy(&found)),
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            let is_foreign = |entry: fs::DirEntry| {
                entry.file_name() != DRAFT && entry.file_name() != "lost+found"
            };
            if fs::read_dir(folder)?.flatten().any(is_foreign) {
                let reason =
                    "it holds other files and no FORMAT; choose an empty folder".to_owned();
                return Err(StoreError::Format { path: folder.to_owned(), reason });
            }
            write_durably(folder, FILE, &format!("{}\n", label(kind)))?;
            Ok(sync_folder(&folder.join(".."))?)
        }
        Err(error) => Err(error.into()),
    }
}

/// What `FORMAT` holds, for a `kind` store.
pub(crate) fn label(kind: &str) -> String {
    format!("waymark {kind} {FORMAT_VERSION}")
}

/// Refuses the store at `path` unless its `FORMAT`, which holds `found`, is this release's.
pub(crate) fn check(path: &Path, kind: &str, found: &str) -> Result<()> {
    let (found, expected) = (found.trim(), label(kind));
    if found == expected {
        return Ok(());
    }
    let reason = format!("its format is \"{found:.60}\", and this release reads \"{expected}\"");
    Err(StoreError::Format { path: path.to_owned(), reason })
}

/// Replaces the file `name` in `folder`, whole or not at all.
pub(crate) fn write_durably(folder: &Path, name: &str, text: &str) -> io::Result<()> {
    let mut draft = File::create(folder.join(DRAFT))?;
    draft.write_all(text.as_bytes())?;
    draft.sync_all()?;
    fs::rename(folder.join(DRAFT), folder.join(name))?;
    sync_folder(folder)
}

/// Makes the names in `folder` durable. Syncing a file does not cover its name.
pub(crate) fn sync_folder(folder: &Path) -> io::Result<()> {
    File::open(folder)?.sync_all()
}
