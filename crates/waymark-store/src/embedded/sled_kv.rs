//! The embedded catalog's tables, in sled.

use std::{
    collections::HashSet,
    fs::{self, File},
    io,
    ops::Bound,
    path::{Path, PathBuf},
    sync::{Mutex, PoisonError, RwLock, RwLockReadGuard},
};

use super::kv::{Batch, Get, KeyRange, Kv, Rows, Scan, Table, under};
use crate::{Result, StoreError, error::is_from_damage, format::sync_folder};

const CACHE_BYTES: u64 = 128 << 20;

/// Every table is in one tree, behind its name, since only there is a batch atomic.
pub(super) struct SledKv {
    tree: sled::Db,
    /// sled shows a batch before it is synced, so readers wait here until it is. After a failed
    /// write it holds `false`, since what they would see may not be durable.
    is_sound: RwLock<bool>,
    folder: PathBuf,
    /// The files of large pages that are known to be durable.
    synced: Mutex<HashSet<PathBuf>>,
}

impl SledKv {
    pub(super) fn open(path: &Path) -> Result<Self> {
        let tree =
            sled::Config::new().path(path).cache_capacity(CACHE_BYTES).open().map_err(|error| {
                match error {
                    sled::Error::Io(error)
                        if error.kind() == io::ErrorKind::Other
                            && error.to_string().contains("acquire lock") =>
                    {
                        StoreError::Locked(path.to_owned())
                    }
                    other => failure(other),
                }
            })?;
        Ok(Self {
            tree,
            is_sound: RwLock::new(true),
            folder: path.to_owned(),
            synced: Mutex::default(),
        })
    }

    /// On Linux sled's own flush leaves data in the disk's cache, and nowhere does it sync the
    /// files in which it keeps large pages.
    fn sync(&self) -> sled::Result<()> {
        self.tree.flush()?;
        let pages = self.folder.join("blobs");
        let mut synced = self.synced.lock().unwrap_or_else(PoisonError::into_inner);
        let present: HashSet<PathBuf> =
            fs::read_dir(&pages)?.map(|entry| Ok(entry?.path())).collect::<io::Result<_>>()?;
        for page in present.difference(&synced) {
            match File::open(page) {
                Ok(file) => file.sync_all()?,
                // sled has replaced it meanwhile.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => return Err(error.into()),
            }
        }
        if !present.is_subset(&synced) {
            sync_folder(&pages)?;
        }
        *synced = present;
        Ok(File::open(self.folder.join("db"))?.sync_data()?)
    }

    fn settled(&self) -> Result<RwLockReadGuard<'_, bool>> {
        self.is_sound.read().ok().filter(|is_sound| **is_sound).ok_or_else(unsound)
    }
}

fn failure(error: sled::Error) -> StoreError {
    match &error {
        sled::Error::Io(cause) if !is_from_damage(cause) => StoreError::unavailable(error),
        _ => StoreError::corrupt(format_args!("the catalog cannot be read: {error}")),
    }
}

fn unsound() -> StoreError {
    StoreError::unavailable("an earlier write to the catalog failed; restart the service")
}

fn full_key(table: Table, key: &[u8]) -> Vec<u8> {
    [Table::ALL[table as usize].1.as_bytes(), &[0], key].concat()
}

impl Get for SledKv {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let _settled = self.settled()?;
        Ok(self.tree.get(full_key(table, key)).map_err(failure)?.map(|value| value.to_vec()))
    }
}

impl Scan for SledKv {
    fn scan(&self, table: Table, (start, end): KeyRange) -> Rows<'_> {
        let prefix = full_key(table, &[]);
        let (first, last) = under(&prefix);
        let within = |bound: Bound<Vec<u8>>, whole: Bound<Vec<u8>>| {
            if bound == Bound::Unbounded { whole } else { bound.map(|key| full_key(table, &key)) }
        };
        Box::new(self.tree.range((within(start, first), within(end, last))).map(move |row| {
            // The row was read first, so its batch is durable once this returns.
            drop(self.settled()?);
            row.map(|(key, value)| (key[prefix.len()..].to_vec(), value.to_vec())).map_err(failure)
        }))
    }
}

impl Kv for SledKv {
    fn folder(&self) -> &Path {
        &self.folder
    }

    fn is_dead(&self) -> bool {
        self.settled().is_err()
    }

    fn write(&self, batch: Batch, sync: bool) -> Result<()> {
        let mut rows = sled::Batch::default();
        for ((table, key), value) in batch {
            match value {
                Some(value) => rows.insert(full_key(table, &key), value),
                None => rows.remove(full_key(table, &key)),
            }
        }
        let mut is_sound =
            self.is_sound.write().ok().filter(|is_sound| **is_sound).ok_or_else(unsound)?;
        let mut written = self.tree.apply_batch(rows);
        if sync && written.is_ok() {
            written = self.sync();
        }
        *is_sound = written.is_ok();
        written.map_err(failure)
    }
}
