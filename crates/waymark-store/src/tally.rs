//! Numbers a catalog's commits, and stops the writes of a process whose own commits have vanished.

use std::sync::{
    Mutex, PoisonError,
    atomic::{AtomicU64, Ordering::SeqCst},
};

use async_trait::async_trait;

use crate::{
    Result, StoreError,
    rules::tables::{Changes, Commits, Read, Runs, Stored},
    rulings::Decree,
};

/// What the witness needs of a catalog, and nothing outside this crate does.
#[async_trait]
pub trait Witnessed {
    fn tally(&self) -> &Tally;

    /// How many commits there have been.
    async fn commits(&self) -> Result<u64>;

    /// The number of the last commit that `run` made, or 0.
    async fn last_commit_of(&self, run: &str) -> Result<u64>;

    /// All that the catalog has of what belongs in the ledger.
    async fn decrees(&self) -> Result<Vec<Decree>>;
}

/// What one process knows of the commits that it has made since it opened the catalog: its run.
///
/// A count alone would not do. After a failover, other nodes soon take it past where it was.
pub struct Tally {
    pub(crate) run: String,
    /// The run's last durable commit.
    last: AtomicU64,
    /// The last of them that the witness has.
    pub(crate) witnessed: AtomicU64,
    /// Commits are numbered above this, so that a repair does not give a lost number again.
    pub(crate) floor: AtomicU64,
    /// Why the catalog must take no write, for as long as it is behind its witness.
    doubt: Mutex<Option<StoreError>>,
}

impl Tally {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            run: format!("{:016x}", getrandom::u64().map_err(StoreError::unavailable)?),
            last: 0.into(),
            witnessed: 0.into(),
            floor: 0.into(),
            doubt: Mutex::default(),
        })
    }

    /// The number of the next commit, unless the catalog has gone backwards.
    pub(crate) fn next(&self, stored: &dyn Stored) -> Result<u64> {
        self.check()?;
        require_own(self.last(), Read::<Runs>::read(stored, &self.run)?.unwrap_or(0))?;
        let commits = Read::<Commits>::read(stored, &())?.unwrap_or(0);
        Ok(commits.max(self.floor.load(SeqCst)).saturating_add(1))
    }

    pub(crate) fn stamp(&self, changes: &mut Changes, commit: u64) {
        changes.commits.insert((), Some(commit));
        changes.runs.insert(self.run.clone(), Some(commit));
    }

    pub(crate) fn note_durable(&self, commit: u64) {
        self.last.fetch_max(commit, SeqCst);
    }

    pub(crate) fn last(&self) -> u64 {
        self.last.load(SeqCst)
    }

    /// Fails if the catalog was behind its witness when they were last compared.
    pub(crate) fn check(&self) -> Result<()> {
        match &*self.doubt.lock().unwrap_or_else(PoisonError::into_inner) {
            Some(doubt) => Err(doubt.clone()),
            None => Ok(()),
        }
    }

    pub(crate) fn set_doubt(&self, doubt: Option<StoreError>) {
        *self.doubt.lock().unwrap_or_else(PoisonError::into_inner) = doubt;
    }
}

/// Fails unless the catalog, in which this run has come to `stored`, has the run's commit `made`.
pub(crate) fn require_own(made: u64, stored: u64) -> Result<()> {
    if stored < made {
        return Err(StoreError::Behind(format!("it lacks commit {made}, which this node made")));
    }
    Ok(())
}
