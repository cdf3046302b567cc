//! Makes a sound catalog of what can be read of a damaged one, which is kept as it is.
//!
//! 1. Every readable row is copied into a scratch catalog, by `fjall` or `sled`.
//! 2. `Mender` makes those rows agree with each other, and with the index blobs.
//! 3. They go through a backup's export and import, which works out every table that follows from others.

mod chain;
mod entities;
mod fjall;
mod indexes;
mod mender;
#[cfg(feature = "sled")]
mod sled;

use std::{
    fs,
    path::{Path, PathBuf},
    sync::Arc,
};

use tokio::sync::mpsc;

use self::mender::Mender;
use super::{
    EmbeddedCatalog, TABLES,
    export::Export,
    fjall_kv::{self, FjallKv},
    kv::{Batch, Kv, Table, meta},
    rows,
};
use crate::{
    BlobStore, Catalog, Result, StoreError,
    error::blocking,
    fact::{Facts, Portable},
    format::{self, Format, sync_folder},
    repair::{Findings, foreign_blobs},
    witness,
};

/// The folder, beside the tables, in which a repair works.
const WORKSHOP: &str = "repairing";
/// Bounds the memory of one write of copied rows.
const BATCH_BYTES: usize = 4 << 20;

/// What differs between engines.
struct Engine {
    kind: &'static str,
    /// Copies the readable rows of the tables in a folder. It changes nothing there.
    copy: fn(&Path, &mut Copier<'_>, &mut Findings) -> Result<()>,
    open: fn(&Path) -> Result<Arc<dyn Kv>>,
    /// The file that the engine locks.
    lock: &'static str,
}

const FJALL: Engine = Engine {
    kind: "fjall-catalog",
    copy: fjall::copy,
    open: |path| Ok(Arc::new(FjallKv::open(path)?)),
    lock: fjall_kv::LOCK,
};

#[cfg(feature = "sled")]
const SLED: Engine = Engine {
    kind: "sled-catalog",
    copy: sled::copy,
    open: |path| Ok(Arc::new(super::sled_kv::SledKv::open(path)?)),
    lock: "db",
};

const ENGINES: &[Engine] = &[
    FJALL,
    #[cfg(feature = "sled")]
    SLED,
];

impl EmbeddedCatalog {
    /// Replaces a lost or damaged `FORMAT` file, if `folder` has an engine's tables. Returns whether it did.
    pub fn mend_format(folder: &Path) -> Result<bool> {
        match ENGINES.iter().find(|engine| folder.join(TABLES).join(engine.lock).is_file()) {
            Some(engine) => Format::mend(folder, engine.kind),
            None => Ok(false),
        }
    }

    /// The first half of a repair, for the catalog in `folder`. Its old tables are moved aside, and
    /// it then stays behind its witness until [`repair`](crate::repair) has had the findings.
    /// `seed` is that of the service's key.
    pub async fn salvage(
        folder: &Path,
        blobs: Arc<dyn BlobStore>,
        seed: [u8; 32],
    ) -> Result<Findings> {
        let engine = engine_of(folder);
        let format = Format::claim(folder, engine.kind, format::CATALOG)?;
        let tables = folder.join(TABLES);
        let _lock = fjall_kv::lock(&tables, engine.lock)?;
        let workshop = folder.join(WORKSHOP);
        if workshop.exists() {
            fs::remove_dir_all(&workshop)?;
        }
        fs::create_dir(&workshop)?;
        let outcome = async {
            let mut findings = rebuild(engine, &tables, &workshop, blobs, seed).await?;
            format.raise_to(format::CATALOG)?;
            findings.original = swap(&tables, &workshop.join(TABLES))?;
            Ok(findings)
        };
        let outcome = outcome.await;
        fs::remove_dir_all(&workshop)?;
        outcome
    }
}

/// Writes rows in batches.
struct Copier<'a> {
    to: &'a dyn Kv,
    batch: Batch,
    bytes: usize,
}

impl Copier<'_> {
    fn put(&mut self, table: Table, key: &[u8], value: &[u8]) -> Result<()> {
        self.batch.insert((table, key.to_vec()), Some(value.to_vec()));
        self.bytes += key.len() + value.len();
        if self.bytes > BATCH_BYTES { self.finish() } else { Ok(()) }
    }

    fn finish(&mut self) -> Result<()> {
        self.bytes = 0;
        self.to.write(std::mem::take(&mut self.batch), false)
    }
}

fn engine_of(folder: &Path) -> &'static Engine {
    let label = fs::read_to_string(folder.join(format::FILE)).unwrap_or_default();
    ENGINES.iter().find(|engine| label.contains(engine.kind)).unwrap_or(&FJALL)
}

/// Leaves sound tables in `workshop`.
async fn rebuild(
    engine: &'static Engine,
    tables: &Path,
    workshop: &Path,
    blobs: Arc<dyn BlobStore>,
    seed: [u8; 32],
) -> Result<Findings> {
    let id = blobs.catalog_id().await?.ok_or_else(foreign_blobs)?;
    let sighting = witness::latest(&*blobs).await?.unwrap_or_default();
    let tables = tables.to_owned();
    let scratch_folder = workshop.join("scratch");
    let new_folder = workshop.join(TABLES);
    let (scratch, new, findings) = blocking(move || {
        let scratch = FjallKv::open(&scratch_folder)?;
        let mut findings = Findings::default();
        let mut copier = Copier { to: &scratch, batch: Batch::new(), bytes: 0 };
        (engine.copy)(&tables, &mut copier, &mut findings)?;
        copier.finish()?;
        Mender::new(&scratch, &*blobs, &mut findings).run(&id, seed, &sighting)?;

        let new = (engine.open)(&new_folder)?;
        new.write([((Table::Meta, meta::ID.to_vec()), Some(rows::encode(&id)?))].into(), true)?;
        Ok((scratch, EmbeddedCatalog::new(new)?, findings))
    })
    .await?;

    let (facts, to_import) = mpsc::channel(8);
    let export = blocking(move || Export { rows: &scratch, facts: Facts(facts) }.run());
    match tokio::join!(export, new.import(to_import)) {
        // Whichever failed first has stopped the other, which then finds the channel closed.
        (Err(error @ StoreError::Corrupt(_)), _) | (_, Err(error)) | (Err(error), _) => Err(error),
        (Ok(()), Ok(())) => new.flush().await.map(|()| findings),
    }
}

/// Returns where the old tables now are, if there were any.
fn swap(tables: &Path, new: &Path) -> Result<Option<PathBuf>> {
    let mut original = None;
    if tables.exists() {
        let aside = |time| tables.with_file_name(format!("before-repair-{time}"));
        original = (witness::now()..).map(aside).find(|path| !path.exists());
    }
    if let Some(original) = &original {
        fs::rename(tables, original)?;
    }
    fs::rename(new, tables)?;
    sync_folder(&tables.join(".."))?;
    Ok(original)
}
