use std::{
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread,
};

use fjall::{
    CompressionType, Database, Keyspace, KeyspaceCreateOptions, KvSeparationOptions, PersistMode,
    Readable, Snapshot, config::CompressionPolicy,
};

use super::kv::{Batch, First, Get, KeyRange, Kv, Rows, Scan, Sorted, Table, load_in_batches};
use crate::{Result, StoreError};

/// Every table has its own write buffer, so fjall's default of 64 MiB would add up.
const MEMTABLE_BYTES: u64 = 8 << 20;
/// Bounds the replay after a crash.
const JOURNAL_BYTES: u64 = 128 << 20;
/// From this many, rows go straight into a table file. Fewer would make too many small files.
const MIN_INGESTED_ROWS: usize = 32_768;

pub(super) struct FjallKv {
    database: Database,
    has_loaded: AtomicBool,
    tables: Arc<[Keyspace]>,
}

struct Frozen {
    snapshot: Snapshot,
    tables: Arc<[Keyspace]>,
}

impl FjallKv {
    pub(super) fn open(path: &Path) -> Result<Self> {
        // Nothing large is compressed, since it is nearly all hashes.
        let database = Database::builder(path)
            .max_journaling_size(JOURNAL_BYTES)
            .journal_compression(CompressionType::None)
            .open()
            .map_err(|error| match error {
                fjall::Error::Locked => StoreError::Locked(path.to_owned()),
                other => StoreError::unavailable(other),
            })?;
        let open_table = |&(table, name): &(Table, &str)| {
            // Chunks are large and never change, so they stay out of compaction.
            let separation = (table == Table::Chunks)
                .then(|| KvSeparationOptions::default().compression(CompressionType::None));
            let options = || {
                let options = KeyspaceCreateOptions::default()
                    .max_memtable_size(MEMTABLE_BYTES)
                    .with_kv_separation(separation);
                match table {
                    Table::Slices => {
                        options.data_block_compression_policy(CompressionPolicy::disabled())
                    }
                    _ => options,
                }
            };
            database.keyspace(name, options).map_err(StoreError::unavailable)
        };
        let tables = Table::ALL.iter().map(open_table).collect::<Result<_>>()?;
        Ok(Self { database, tables, has_loaded: AtomicBool::new(false) })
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

    fn load(&self, table: Table, rows: Sorted<'_>, first: First<'_>) -> Result<()> {
        if rows.len() < MIN_INGESTED_ROWS {
            return first().and_then(|()| load_in_batches(self, table, rows));
        }
        let mut file = self.table(table).start_ingestion().map_err(StoreError::unavailable)?;
        thread::scope(|scope| {
            let sync =
                || self.database.persist(PersistMode::SyncAll).map_err(StoreError::unavailable);
            let earlier = thread::Builder::new()
                .spawn_scoped(scope, move || first().and_then(|()| sync()))?;
            for (key, value) in rows {
                file.write(key, value).map_err(StoreError::unavailable)?;
            }
            earlier.join().map_err(|_| StoreError::unavailable("staging stopped"))?
        })?;
        self.has_loaded.store(true, Ordering::Relaxed);
        file.finish().map_err(StoreError::unavailable)
    }

    /// fjall deletes the files that a compaction replaced only when some write buffer is next
    /// flushed, and loaded rows go through none.
    fn rest(&self) {
        if self.database.active_compactions() == 0 && self.has_loaded.swap(false, Ordering::Relaxed)
        {
            _ = self.table(Table::Meta).rotate_memtable();
        }
    }

    fn snapshot(&self) -> Option<Box<dyn Scan>> {
        Some(Box::new(self.freeze()))
    }

    fn reads_wait(&self) -> bool {
        false
    }
}
