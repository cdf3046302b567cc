use std::{path::Path, sync::Arc};

use fjall::{
    Database, Keyspace, KeyspaceCreateOptions, KvSeparationOptions, PersistMode, Readable, Snapshot,
};

use super::kv::{Batch, Get, KeyRange, Kv, Rows, Scan, Sorted, Table, load_in_batches};
use crate::{Result, StoreError};

/// Every table has its own write buffer, so fjall's default of 64 MiB would add up.
const MEMTABLE_BYTES: u64 = 8 << 20;
/// Bounds the replay after a crash.
const JOURNAL_BYTES: u64 = 128 << 20;
/// From this many, rows go straight into a table file. Fewer would make too many small files.
const MIN_INGESTED_ROWS: usize = 32_768;

pub(super) struct FjallKv {
    database: Database,
    tables: Arc<[Keyspace]>,
}

struct Frozen {
    snapshot: Snapshot,
    tables: Arc<[Keyspace]>,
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

    /// Every read goes through this, since only a snapshot hides a batch that is half applied.
    fn freeze(&self) -> Frozen {
        Frozen { snapshot: self.database.snapshot(), tables: Arc::clone(&self.tables) }
    }
}

impl Frozen {
    fn rows(&self, table: Table, range: KeyRange) -> Rows<'static> {
        Box::new(self.snapshot.range(&self.tables[table as usize], range).map(|row| {
            let (key, value) = row.into_inner().map_err(StoreError::unavailable)?;
            Ok((key.to_vec(), value.to_vec()))
        }))
    }
}

impl Get for Frozen {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let value = self.snapshot.get(&self.tables[table as usize], key);
        Ok(value.map_err(StoreError::unavailable)?.map(|value| value.to_vec()))
    }
}

impl Scan for Frozen {
    fn scan(&self, table: Table, range: KeyRange) -> Rows<'_> {
        self.rows(table, range)
    }
}

impl Get for FjallKv {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.freeze().get(table, key)
    }
}

impl Scan for FjallKv {
    fn scan(&self, table: Table, range: KeyRange) -> Rows<'_> {
        self.freeze().rows(table, range)
    }
}

impl Kv for FjallKv {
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

    fn load(&self, table: Table, rows: Sorted<'_>) -> Result<()> {
        if rows.len() < MIN_INGESTED_ROWS {
            return load_in_batches(self, table, rows);
        }
        let ingest = || {
            self.database.persist(PersistMode::SyncAll)?;
            let mut file = self.table(table).start_ingestion()?;
            for (key, value) in rows {
                file.write(key, value)?;
            }
            file.finish()
        };
        ingest().map_err(StoreError::unavailable)
    }

    fn snapshot(&self) -> Option<Box<dyn Scan>> {
        Some(Box::new(self.freeze()))
    }

    fn reads_wait(&self) -> bool {
        false
    }
}
