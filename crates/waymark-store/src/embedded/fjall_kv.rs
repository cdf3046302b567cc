use std::path::Path;

use fjall::{
    Database, Keyspace, KeyspaceCreateOptions, KvSeparationOptions, PersistMode, Readable,
};

use super::kv::{Batch, Get, KeyRange, Kv, Rows, Table};
use crate::{Result, StoreError};

/// Every table has its own write buffer, so fjall's default of 64 MiB would add up.
const MEMTABLE_BYTES: u64 = 8 << 20;
/// Bounds the replay after a crash.
const JOURNAL_BYTES: u64 = 128 << 20;

pub(super) struct FjallKv {
    database: Database,
    tables: Vec<Keyspace>,
}

impl FjallKv {
    pub(super) fn open(path: &Path) -> Result<Self> {
        let database =
            Database::builder(path).max_journaling_size(JOURNAL_BYTES).open().map_err(|error| {
                match error {
                    fjall::Error::Locked => StoreError::Locked(path.to_owned()),
                    other => StoreError::unavailable(other),
                }
            })?;
        let open_table = |&(table, name): &(Table, &str)| {
            // Chunks are large and never change, so they stay out of compaction.
            let separation = (table == Table::Chunks).then(KvSeparationOptions::default);
            let options = || {
                KeyspaceCreateOptions::default()
                    .max_memtable_size(MEMTABLE_BYTES)
                    .with_kv_separation(separation)
            };
            database.keyspace(name, options).map_err(StoreError::unavailable)
        };
        let tables = Table::ALL.iter().map(open_table).collect::<Result<_>>()?;
        Ok(Self { database, tables })
    }

    fn table(&self, table: Table) -> &Keyspace {
        &self.tables[table as usize]
    }
}

impl Get for FjallKv {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        // Only a snapshot hides a batch that is half applied.
        let value = self.database.snapshot().get(self.table(table), key);
        Ok(value.map_err(StoreError::unavailable)?.map(|value| value.to_vec()))
    }
}

impl Kv for FjallKv {
    fn scan(&self, table: Table, range: KeyRange) -> Rows<'_> {
        Box::new(self.database.snapshot().range(self.table(table), range).map(|row| {
            let (key, value) = row.into_inner().map_err(StoreError::unavailable)?;
            Ok((key.to_vec(), value.to_vec()))
        }))
    }

    fn write(&self, batch: Batch, sync: bool) -> Result<()> {
        let mode = if sync { PersistMode::SyncAll } else { PersistMode::Buffer };
        let mut rows = self.database.batch().durability(Some(mode));
        for ((table, key), value) in batch {
            match value {
                Some(value) => rows.insert(self.table(table), key, value),
                None => rows.remove(self.table(table), key),
            }
        }
        rows.commit().map_err(StoreError::unavailable)
    }
}
