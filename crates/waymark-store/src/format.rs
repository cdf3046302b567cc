//! The `FORMAT` file of a store's folder. It is read before anything else is opened, so a store
//! of a later release is refused untouched.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
};

use crate::{Result, StoreError};

/// The layout in which every store starts.
pub(crate) const FIRST: u32 = 1;
/// Every catalog is raised to this when it is opened. Each version so far has only added tables.
pub(crate) const CATALOG: u32 = 5;

pub(crate) const FILE: &str = "FORMAT";
const DRAFT: &str = ".draft";

/// The format of the store in a folder.
pub(crate) struct Format {
    folder: PathBuf,
    kind: &'static str,
    version: u32,
}

impl Format {
    /// Checks that `folder` holds a `kind` store of a version up to `newest`, or makes an empty one of it.
    pub(crate) fn claim(folder: &Path, kind: &'static str, newest: u32) -> Result<Self> {
        fs::create_dir_all(folder)?;
        let version = match fs::read(folder.join(FILE)) {
            Ok(found) if !is_label(&found) => return Err(damaged(folder, &found)),
            Ok(found) => check(folder, kind, newest, &String::from_utf8_lossy(&found))?,
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                create(folder, kind)?;
                FIRST
            }
            Err(error) => return Err(error.into()),
        };
        Ok(Self { folder: folder.to_owned(), kind, version })
    }

    /// Writes the file anew if it is missing or is no label at all, and returns whether it did.
    /// Opening the store then raises its version.
    pub(crate) fn mend(folder: &Path, kind: &str) -> Result<bool> {
        match fs::read(folder.join(FILE)) {
            Ok(found) if is_label(&found) => return Ok(false),
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error.into()),
            Ok(_) | Err(_) => {}
        }
        write_label(folder, kind, FIRST)?;
        Ok(true)
    }

    /// Call it under the store's lock, and before writing what earlier versions would misread.
    pub(crate) fn raise_to(&self, version: u32) -> Result<()> {
        if self.version < version {
            write_label(&self.folder, self.kind, version)?;
        }
        Ok(())
    }
}

fn create(folder: &Path, kind: &str) -> Result<()> {
    let is_foreign =
        |entry: fs::DirEntry| entry.file_name() != DRAFT && entry.file_name() != "lost+found";
    if fs::read_dir(folder)?.flatten().any(is_foreign) {
        let reason = "it contains other files and no FORMAT; choose an empty folder, \
                      or run `waymark repair` if this one is the service's own"
            .to_owned();
        return Err(StoreError::Format { path: folder.to_owned(), reason });
    }
    write_label(folder, kind, FIRST)?;
    Ok(sync_folder(&folder.join(".."))?)
}

fn write_label(folder: &Path, kind: &str, version: u32) -> io::Result<()> {
    write_durably(folder, FILE, &format!("{}\n", label(kind, version)))
}

/// Whether some release, perhaps a later one, may have written `found`.
fn is_label(found: &[u8]) -> bool {
    let text = String::from_utf8_lossy(found);
    let words = Vec::from_iter(text.split_whitespace());
    matches!(words[..], ["waymark", _, version, ..] if version.starts_with(|c: char| c.is_ascii_digit()))
}

fn damaged(folder: &Path, found: &[u8]) -> StoreError {
    let found = format!("{:.60}", String::from_utf8_lossy(found).trim());
    let reason = format!("its format is {found:?}, which no release writes; run `waymark repair`");
    StoreError::Format { path: folder.to_owned(), reason }
}

/// What `FORMAT` holds, for a `kind` store.
pub(crate) fn label(kind: &str, version: u32) -> String {
    format!("waymark {kind} {version}")
}

/// The version of the store at `path`, whose `FORMAT` holds `found`, unless it is past `newest`.
pub(crate) fn check(path: &Path, kind: &str, newest: u32, found: &str) -> Result<u32> {
    let found = found.trim();
    (FIRST..=newest).find(|&version| found == label(kind, version)).ok_or_else(|| {
        let expected = label(kind, newest);
        let reason =
            format!("its format is \"{found:.60}\", and this release reads \"{expected}\"");
        StoreError::Format { path: path.to_owned(), reason }
    })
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
