//! The denylists in force, which follow their files.

use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::{
        Arc, Mutex, PoisonError, RwLock,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use waymark_block::Digest;

use super::{
    list::List,
    parse::{Parsed, parse},
};
use crate::{Fault, tasks};

const PAUSE: Duration = Duration::from_millis(500);
const MAX_LOGGED_FAULTS: usize = 10;

pub(crate) struct Denylists {
    files: Vec<File>,
    /// How many times a list has been replaced.
    edition: AtomicU64,
}

struct File {
    path: PathBuf,
    list: RwLock<List>,
    /// As of the last try to read it. It is locked during a read, so an older text never lands last.
    stamp: Mutex<Option<Stamp>>,
    /// Whether the last try to read it failed, or left out a line.
    is_faulty: AtomicBool,
}

/// Lists are too large to read again and again. The time of the inode's last change cannot be set,
/// so it also shows a copy that keeps its times.
#[derive(PartialEq)]
struct Stamp {
    inode: u64,
    size: u64,
    changed: (i64, i64),
}

impl Denylists {
    /// Fails unless every file can be read, since the service would serve what it names.
    pub(crate) async fn open(paths: &[PathBuf]) -> Result<Arc<Self>, Fault> {
        let file = |path: &PathBuf| File {
            path: path.clone(),
            list: RwLock::default(),
            stamp: Mutex::default(),
            is_faulty: false.into(),
        };
        let lists = Arc::new(Self { files: paths.iter().map(file).collect(), edition: 0.into() });
        lists.reload().await?;
        Ok(lists)
    }

    pub(crate) fn edition(&self) -> u64 {
        self.edition.load(SeqCst)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.files.iter().all(|file| file.ask(List::len) == 0)
    }

    pub(crate) fn faulty(&self) -> usize {
        self.files.iter().filter(|file| file.is_faulty.load(SeqCst)).count()
    }

    /// As [`List::denies`]. A later file overrules an earlier one.
    pub(crate) fn deny(&self, root: &Digest, codec: Option<u64>, path: &str) -> bool {
        let mut files = self.files.iter().rev();
        files.find_map(|file| file.ask(|list| list.denies(root, codec, path))).unwrap_or(false)
    }

    /// Reads every file now. One that fails keeps its old rules.
    pub(crate) async fn reload(self: &Arc<Self>) -> Result<(), Fault> {
        self.read(true).await
    }

    pub(crate) async fn keep_reading(self: Arc<Self>) {
        while !self.files.is_empty() {
            tokio::time::sleep(PAUSE).await;
            if let Err(fault) = self.read(false).await {
                tracing::error!(fault = fault.chain(), "a denylist's old rules stay in force");
            }
        }
    }

    async fn read(self: &Arc<Self>, even_if_unchanged: bool) -> Result<(), Fault> {
        let lists = Arc::clone(self);
        let read = move || {
            let mut failures = Vec::new();
            for file in &lists.files {
                match file.read(even_if_unchanged) {
                    Ok(true) => _ = lists.edition.fetch_add(1, SeqCst),
                    Ok(false) => {}
                    Err(reason) => failures.push(format!(
                        "cannot read the denylist {}: {reason}",
                        file.path.display()
                    )),
                }
            }
            if failures.is_empty() { Ok(()) } else { Err(Fault::new(failures.join("; "))) }
        };
        tasks::blocking(read).await?
    }
}

impl File {
    fn ask<T>(&self, question: impl FnOnce(&List) -> T) -> T {
        question(&self.list.read().unwrap_or_else(PoisonError::into_inner))
    }

    /// Returns whether it did.
    fn read(&self, even_if_unchanged: bool) -> Result<bool, String> {
        let mut stamp = self.stamp.lock().unwrap_or_else(PoisonError::into_inner);
        // Before the read, so that a change during it is seen at the next look.
        let now = Stamp::of(&self.path);
        if now == *stamp && !even_if_unchanged {
            return Ok(false);
        }
        *stamp = now;
        let bytes = fs::read(&self.path).map_err(|error| error.to_string());
        let parsed = bytes.and_then(|bytes| parse(&bytes));
        self.is_faulty.store(!parsed.as_ref().is_ok_and(|parsed| parsed.faults.is_empty()), SeqCst);
        let Parsed { list, faults } = parsed?;

        let file = self.path.display();
        for fault in faults.iter().take(MAX_LOGGED_FAULTS) {
            tracing::error!(%file, fault, "a line of a denylist is left out");
        }
        tracing::info!(%file, rules = list.len(), left_out = faults.len(), "denylist read");
        let mut current = self.list.write().unwrap_or_else(PoisonError::into_inner);
        let old = std::mem::replace(&mut *current, list);
        if current.len() == 0 && old.len() > 0 {
            tracing::warn!(%file, "a denylist has lost all its rules, as after a failed export");
        }
        // Readers need not wait while a large list is freed.
        drop(current);
        drop(old);
        Ok(true)
    }
}

impl Stamp {
    fn of(path: &Path) -> Option<Self> {
        let file = fs::metadata(path).ok()?;
        let changed = (file.ctime(), file.ctime_nsec());
        Some(Self { inode: file.ino(), size: file.size(), changed })
    }
}
