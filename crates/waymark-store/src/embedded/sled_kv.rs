use std::{
    io,
    ops::Bound,
    path::Path,
    sync::{RwLock, RwLockReadGuard},
};

use super::kv::{Batch, Get, KeyRange, Kv, Rows, Scan, Table, under};
use crate::{Result, StoreError};

const CACHE_BYTES: u64 = 128 << 20;

/// Every table is in one tree, behind its name, since only there is a batch atomic.
pub(super) struct SledKv {
    tree: sled::Db,
    /// sled shows a batch before it is synced, so readers wait here until it is. After a failed
    /// write it holds `false`, since what they would see may not be durable.
    is_sound: RwLock<bool>,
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
                    other => StoreError::unavailable(other),
                }
            })?;
        Ok(Self { tree, is_sound: RwLock::new(true) })
    }

    fn settled(&self) -> Result<RwLockReadGuard<'_, bool>> {
        self.is_sound.read().ok().filter(|is_sound| **is_sound).ok_or_else(unsound)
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
        Ok(self
            .tree
            .get(full_key(table, key))
            .map_err(StoreError::unavailable)?
            .map(|value| value.to_vec()))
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
            row.map(|(key, value)| (key[prefix.len()..].to_vec(), value.to_vec()))
                .map_err(StoreError::unavailable)
        }))
    }
}

impl Kv for SledKv {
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
        let written = self
            .tree
            .apply_batch(rows)
            .and_then(|()| if sync { self.tree.flush().map(drop) } else { Ok(()) });
        *is_sound = written.is_ok();
        written.map_err(StoreError::unavailable)
    }
}
