//! The embedded catalog's tables, in fjall.

use std::{
    fs::{File, TryLockError},
    path::{Path, PathBuf},
    sync::{
        Arc, Mutex, PoisonError, RwLock,
        atomic::{AtomicBool, Ordering},
    },
    thread,
    time::{Duration, Instant},
};

use fjall::{
    AbstractTree, CompressionType, Database, Keyspace, KeyspaceCreateOptions, KvSeparationOptions,
    PersistMode, Readable, Snapshot,
    config::{CompressionPolicy, FilterPolicy, RestartIntervalPolicy},
};
use rustix::process::{Resource, getrlimit};

use super::{
    fjall_files, journal,
    kv::{Batch, First, Get, KeyRange, Kv, Rows, Scan, Sorted, Table, load_in_batches},
    outage,
};
use crate::{Result, StoreError, error::is_from_damage};

/// The file that fjall locks.
pub(super) const LOCK: &str = "lock";
/// Every table has its own write buffer, so fjall's default of 64 MiB would add up.
const MEMTABLE_BYTES: u64 = 8 << 20;
/// Bounds the replay after a crash.
const JOURNAL_BYTES: u64 = 128 << 20;
/// From this many, rows go straight into a table file. Fewer would make too many small files.
const MIN_INGESTED_ROWS: usize = 32_768;
/// How much of the table files a start checks, so that a large catalog does not start slowly.
const VERIFIED_BYTES: u64 = 1 << 30;
/// A quiet catalog is flushed no more often than this, since each flush makes a file for each table.
const FLUSH_PAUSE: Duration = Duration::from_secs(30);
const FLUSH_PATIENCE: Duration = Duration::from_secs(60);
/// Fewer deleted rows slow no read by much.
const MIN_SHED_ROWS: usize = 256;
/// A larger table takes long to rewrite, so it is left to fjall's own compactions.
const MAX_SHED_TABLE_ROWS: usize = 4_000_000;

pub(super) struct FjallKv {
    /// What every read sees. A snapshot taken at any moment could show half a batch, if a
    /// compaction ended meanwhile, so this is taken only between writes.
    current: RwLock<Arc<Frozen>>,
    writing: Mutex<()>,
    database: Database,
    folder: PathBuf,
    has_loaded: AtomicBool,
    last_flush: Mutex<Instant>,
    tables: Arc<[Keyspace]>,
}

struct Frozen {
    snapshot: Snapshot,
    tables: Arc<[Keyspace]>,
}

impl FjallKv {
    pub(super) fn open(path: &Path) -> Result<Self> {
        let journalled = vet(path)?;
        // fjall's default would take nearly all of the usual limit.
        let open_files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 4;
        // Nothing large is compressed, since it is nearly all hashes.
        let database = Database::builder(path)
            .max_cached_files(Some(open_files.clamp(10, 900) as usize))
            .max_journaling_size(JOURNAL_BYTES)
            .journal_compression(CompressionType::None)
            .open()
            .map_err(|error| match error {
                fjall::Error::Locked => StoreError::Locked(path.to_owned()),
                other => failure(other),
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
            database.keyspace(name, options).map_err(failure)
        };
        let tables: Arc<[Keyspace]> = Table::ALL.iter().map(open_table).collect::<Result<_>>()?;
        if let Some(journalled) = journalled {
            require_journal_of(&tables, journalled)?;
        }
        let current = RwLock::new(Frozen::of(&database, &tables));
        Ok(Self {
            current,
            writing: Mutex::default(),
            database,
            folder: path.to_owned(),
            tables,
            has_loaded: AtomicBool::new(false),
            last_flush: Mutex::new(Instant::now()),
        })
    }

    fn table(&self, table: Table) -> &Keyspace {
        &self.tables[table as usize]
    }

    fn freeze(&self) -> Arc<Frozen> {
        Arc::clone(&self.current.read().unwrap_or_else(PoisonError::into_inner))
    }

    /// Has fjall's own threads write out every write buffer that holds anything.
    fn start_flush(&self) -> Result<()> {
        *self.last_flush.lock().unwrap_or_else(PoisonError::into_inner) = Instant::now();
        self.change(|| {
            for table in self.tables.iter() {
                table.rotate_memtable()?;
            }
            Ok(())
        })
    }

    /// Runs `write`, and then shows readers what it wrote.
    fn change(&self, write: impl FnOnce() -> fjall::Result<()>) -> Result<()> {
        let _alone = self.writing.lock();
        write().map_err(failure)?;
        let frozen = Frozen::of(&self.database, &self.tables);
        *self.current.write().unwrap_or_else(PoisonError::into_inner) = frozen;
        Ok(())
    }
}

/// Keeps other processes out of the tables at `path`, unless there are none yet.
pub(super) fn lock(path: &Path, file: &str) -> Result<Option<File>> {
    let file = match File::open(path.join(file)) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(None),
        file => file?,
    };
    // As patient as fjall, with a process that is just ending.
    for _ in 0..3 {
        match file.try_lock() {
            Ok(()) => return Ok(Some(file)),
            Err(TryLockError::WouldBlock) => thread::sleep(Duration::from_millis(100)),
            Err(TryLockError::Error(error)) => return Err(error.into()),
        }
    }
    Err(StoreError::Locked(path.to_owned()))
}

/// Looks for damage before fjall does, since its recovery deletes what it cannot make sense of.
/// Returns what [`journal::vet`] does.
fn vet(path: &Path) -> Result<Option<u64>> {
    let Some(_lock) = lock(path, LOCK)? else { return Ok(None) };
    // A damaged file may be what stopped the last process.
    fjall_files::verify(path, if outage::has_happened(path) { u64::MAX } else { VERIFIED_BYTES })?;
    outage::forget(path);
    journal::vet(path)
}

/// Tables are flushed one by one, so a journal that has lost its end leaves some ahead of others.
fn require_journal_of(tables: &[Keyspace], journalled: u64) -> Result<()> {
    for (&(table, name), keyspace) in Table::ALL.iter().zip(tables) {
        // Loaded slices go past the journal.
        if table != Table::Slices && keyspace.tree.get_highest_persisted_seqno() > Some(journalled)
        {
            return Err(StoreError::corrupt(format_args!(
                "the catalog's journal has lost its end: the table {name} has later rows"
            )));
        }
    }
    Ok(())
}

fn failure(error: fjall::Error) -> StoreError {
    match &error {
        fjall::Error::Io(cause) | fjall::Error::Storage(fjall::LsmError::Io(cause))
            if !is_from_damage(cause) =>
        {
            StoreError::unavailable(cause)
        }
        fjall::Error::Poisoned => StoreError::unavailable("an earlier write to the catalog failed"),
        _ => StoreError::corrupt(format_args!("the catalog cannot be read: {error}")),
    }
}

impl Frozen {
    fn of(database: &Database, tables: &Arc<[Keyspace]>) -> Arc<Self> {
        Arc::new(Self { snapshot: database.snapshot(), tables: Arc::clone(tables) })
    }

    fn rows(&self, table: Table, range: KeyRange) -> Rows<'static> {
        Box::new(self.snapshot.range(&self.tables[table as usize], range).map(|row| {
            let (key, value) = row.into_inner().map_err(failure)?;
            Ok((key.to_vec(), value.to_vec()))
        }))
    }
}

impl Get for Frozen {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let value = self.snapshot.get(&self.tables[table as usize], key);
        Ok(value.map_err(failure)?.map(|value| value.to_vec()))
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
    fn folder(&self) -> &Path {
        &self.folder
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
        self.change(|| rows.commit())
    }

    fn load(&self, table: Table, rows: Sorted<'_>, first: First<'_>) -> Result<()> {
        // Even rows that go through the journal can reach a table file ahead of it, since
        // another index's ingestion flushes them.
        let mut first = || {
            first()?;
            self.database.persist(PersistMode::SyncAll).map_err(failure)
        };
        if rows.len() < MIN_INGESTED_ROWS {
            return first().and_then(|()| load_in_batches(self, table, rows));
        }
        let mut file = self.table(table).start_ingestion().map_err(failure)?;
        thread::scope(|scope| {
            let earlier = thread::Builder::new().spawn_scoped(scope, first)?;
            for (key, value) in rows {
                file.write(key, value).map_err(failure)?;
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
        let last_flush = *self.last_flush.lock().unwrap_or_else(PoisonError::into_inner);
        if last_flush.elapsed() > FLUSH_PAUSE && !self.is_dead() {
            _ = self.start_flush();
        }
    }

    fn flush(&self) -> Result<()> {
        let started = Instant::now();
        self.database.persist(PersistMode::SyncAll).map_err(failure)?;
        self.start_flush()?;
        while self.tables.iter().any(|table| table.sealed_memtable_count() > 0) {
            // fjall's own wait would never end if the flush failed.
            if self.is_dead() || started.elapsed() > FLUSH_PATIENCE {
                return Err(StoreError::unavailable("the catalog's tables could not be flushed"));
            }
            thread::sleep(Duration::from_millis(5));
        }
        Ok(())
    }

    fn is_dead(&self) -> bool {
        self.database.persist(PersistMode::Buffer).is_err()
    }

    fn verify(&self) -> Result<()> {
        fjall_files::verify(&self.folder, u64::MAX)
    }

    /// A scan steps over each deleted row until a compaction drops it, and a quiet table has none.
    fn shed(&self, table: Table, deleted: usize) -> Result<bool> {
        let table = self.table(table);
        let rows = table.approximate_len();
        if deleted < MIN_SHED_ROWS.max(rows / 100) || rows > MAX_SHED_TABLE_ROWS {
            return Ok(false);
        }
        // Readers must move past the deletions, or the compaction keeps the rows for them.
        self.change(|| Ok(()))?;
        self.flush()?;
        table.major_compact().map_err(failure)?;
        self.change(|| Ok(()))?;
        Ok(true)
    }

    fn snapshot(&self) -> Option<Arc<dyn Scan>> {
        Some(self.freeze())
    }

    fn reads_wait(&self) -> bool {
        false
    }
}
