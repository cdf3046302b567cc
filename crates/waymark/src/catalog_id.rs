//! The file in the data folder that says which catalog the key belongs to.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::Path,
};

use anyhow::{Context, Result, ensure};
use waymark_client::files::draft_in;

const FILE: &str = "catalog.id";

/// Fails if the key in `data_dir` is known to belong to a catalog other than `id`.
pub(crate) fn check(data_dir: &Path, id: &str) -> Result<()> {
    ensure!(
        read(data_dir).is_none_or(|known| known == id),
        "this key has another catalog, and a new one would fork its chain; check --store. If that \
         is right, run `waymark repair`, or restore a backup if the catalog is gone. To start anew \
         with new stores, delete {}",
        data_dir.join(FILE).display()
    );
    Ok(())
}

pub(crate) fn save(data_dir: &Path, id: &str) -> Result<()> {
    if read(data_dir).is_some_and(|known| known == id) {
        return Ok(());
    }
    let path = data_dir.join(FILE);
    let write = || -> io::Result<()> {
        let mut draft = draft_in(data_dir)?;
        draft.write_all(id.as_bytes())?;
        draft.as_file().sync_all()?;
        draft.persist(&path)?;
        File::open(data_dir)?.sync_all()
    };
    write().with_context(|| path.display().to_string())
}

/// Release 91dc730 did not sync the file, so a power cut may have left it empty, or full of zeros.
fn read(data_dir: &Path) -> Option<String> {
    let text = fs::read_to_string(data_dir.join(FILE)).ok()?;
    let id = text.trim_matches(|character: char| !character.is_ascii_alphanumeric());
    (!id.is_empty()).then(|| id.to_owned())
}
