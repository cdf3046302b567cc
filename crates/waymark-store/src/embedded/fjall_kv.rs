use std::{
    path::Path,
    sync::{
        Arc, Mutex, PoisonError, RwLock,
        atomic::{AtomicBool, Ordering},
    },
    thread,
};

use fjall::{
    CompressionType, Database, Keyspace, KeyspaceCreateOptions, KvSeparationOptions, PersistMode,
    Readable, Snapshot,
    config::{CompressionPolicy, FilterPolicy, RestartIntervalPolicy},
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
    /// What every read sees. A snapshot taken at any moment could show half a batch, if a
    /// compaction ended meanwhile, so this is taken only between writes.
    current: RwLock<Arc<Frozen>>,
    writing: Mutex<()>,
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
                    // A find scans one block of each run, so little of it should need parsing.
                    // Filters serve only whole keys, which finds do not have.
                    Table::Slices => options
                        .data_block_compression_policy(CompressionPolicy::disabled())
                        .data_block_restart_interval_policy(RestartIntervalPolicy::all(4))
                        .filter_policy(FilterPolicy::disabled()),
                    _ => options,
                }
            };
            database.keyspace(name, options).map_err(StoreError::unavailable)
        };
        let tables = Table::ALL.iter().map(open_table).collect::<Result<_>>()?;
        let current = RwLock::new(Frozen::of(&database, &tables));
        Ok(Self {
            current,
            writing: Mutex::default(),
            database,
            tables,
            has_loaded: AtomicBool::new(false),
        })
    }

    fn table(&self, table: Table) -> &Keyspace {
        &self.tables[table as usize]
    }

    fn freeze(&self) -> Arc<Frozen> {
        Arc::clone(&self.current.read().unwrap_or_else(PoisonError::into_inner))
    }

    /// Runs `write`, and then shows readers what it wrote.
    fn change(&self, write: impl FnOnce() -> fjall::Result<()>) -> Result<()> {
        let _alone = self.writing.lock();
        write().map_err(StoreError::unavailable)?;
        let frozen = Frozen::of(&self.database, &self.tables);
        *self.current.write().unwrap_or_else(PoisonError::into_inner) = frozen;
        Ok(())
    }
}

impl Frozen {
    fn of(database: &Database, tables: &Arc<[Keyspace]>) -> Arc<Self> {
        Arc::new(Self { snapshot: database.snapshot(), tables: Arc::clone(tables) })
    }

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
        self.change(|| rows.commit())
    }

    fn load(&self, table: Table, rows: Sorted<'_>, first: First<'_>) -> Result<()> {
        // Even rows that go through the journal can reach a table file ahead of it, since
        // another index's ingestion flushes them.
        let mut first = || {
            first()?;
            self.database.persist(PersistMode::SyncAll).map_err(StoreError::unavailable)
        };
        if rows.len() < MIN_INGESTED_ROWS {
            return first().and_then(|()| load_in_batches(self, table, rows));
        }
        let mut file = self.table(table).start_ingestion().map_err(StoreError::unavailable)?;
        thread::scope(|scope| {
            let earlier = thread::Builder::new().spawn_scoped(scope, first)?;
            for (key, value) in rows {
                file.write(key, value).map_err(StoreError::unavailable)?;
            }
            earlier.join().map_err(|_| StoreError::unavailable("staging stopped"))?
        })?;
        self.has_loaded.store(true, Ordering::Relaxed);
        self.change(|| file.finish())
    }

    /// fjall deletes the files that a compaction replaced only when some write buffer is next
    /// flushed, and loaded rows go through none. Readers must first have moved past those files.
    fn rest(&self) {
        _ = self.change(|| Ok(()));
        if self.database.active_compactions() == 0 && self.has_loaded.swap(false, Ordering::Relaxed)
        {
            _ = self.change(|| self.table(Table::Meta).remove("nothing"));
            _ = self.table(Table::Meta).rotate_memtable();
        }
    }

    fn snapshot(&self) -> Option<Arc<dyn Scan>> {
        Some(self.freeze())
    }

    fn reads_wait(&self) -> bool {
        false
    }
}
