//! Group commit. One thread runs transactions one after another, and all those that queued up
//! during the last sync share the next.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
        mpsc,
    },
    thread,
    time::Duration,
};

use serde::{Serialize, de::DeserializeOwned};
use tokio::sync::oneshot;

use super::{
    kv::{Batch, Get, Kv, Table, under},
    rows,
};
use crate::{Result, StoreError, fault};

/// Bounds a batch's memory, and how long its first transaction waits.
const MAX_GROUP_ROWS: usize = 16_384;
const IDLE: Duration = Duration::from_secs(2);

/// Runs a transaction, and returns what tells its caller once the group's fate is known.
type Job = Box<dyn FnOnce(&dyn Kv, &mut Batch) -> Reply + Send>;
type Reply = Box<dyn FnOnce(Result<()>)>;

pub(super) struct Writer {
    jobs: Option<mpsc::Sender<Job>>,
    thread: Option<thread::JoinHandle<()>>,
    last_write_failed: Arc<AtomicBool>,
}

/// Reads see every earlier transaction, synced or not. Writes count only if the transaction succeeds.
pub(super) struct Transaction<'a> {
    kv: &'a dyn Kv,
    group: &'a Batch,
    pub(super) rows: Batch,
}

impl Writer {
    pub(super) fn start(kv: Arc<dyn Kv>) -> Result<Self> {
        let (jobs, queue) = mpsc::channel::<Job>();
        let last_write_failed = Arc::new(AtomicBool::new(false));
        let failed = Arc::clone(&last_write_failed);
        let thread = thread::Builder::new().name("catalog-writer".to_owned()).spawn(move || {
            loop {
                let first = match queue.recv_timeout(IDLE) {
                    Ok(job) => job,
                    Err(mpsc::RecvTimeoutError::Timeout) => {
                        kv.rest();
                        continue;
                    }
                    Err(mpsc::RecvTimeoutError::Disconnected) => break,
                };
                let mut group = Batch::new();
                let mut replies = vec![first(&*kv, &mut group)];
                while group.len() < MAX_GROUP_ROWS
                    && replies.len() < MAX_GROUP_ROWS
                    && let Ok(job) = queue.try_recv()
                {
                    replies.push(job(&*kv, &mut group));
                }
                let synced = fault::step("before a commit")
                    .and_then(|()| kv.write(group, true))
                    .and_then(|()| fault::step("after a commit"));
                failed.store(synced.is_err(), Ordering::Relaxed);
                replies.into_iter().for_each(|reply| reply(synced.clone()));
            }
        })?;
        Ok(Self { jobs: Some(jobs), thread: Some(thread), last_write_failed })
    }

    pub(super) fn has_failed(&self) -> bool {
        self.last_write_failed.load(Ordering::Relaxed)
    }

    /// Returns once `transact`'s writes are durable.
    pub(super) async fn run<T: Send + 'static>(
        &self,
        transact: impl FnOnce(&mut Transaction<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, replied) = oneshot::channel();
        let job: Job = Box::new(move |kv, group| {
            let mut transaction = Transaction { kv, group, rows: Batch::new() };
            let outcome = transact(&mut transaction);
            let rows = transaction.rows;
            if outcome.is_ok() {
                group.extend(rows);
            }
            Box::new(move |synced| _ = reply.send(synced.and(outcome)))
        });
        // If the thread is gone, the job and its sender are dropped, and the wait below fails.
        _ = self.jobs.as_ref().map(|jobs| jobs.send(job));
        replied.await.map_err(|_| StoreError::unavailable("the catalog's writer has stopped"))?
    }
}

impl Drop for Writer {
    /// Waits for the thread, so that the store's lock is free when this returns.
    fn drop(&mut self) {
        self.jobs = None;
        _ = self.thread.take().map(thread::JoinHandle::join);
    }
}

impl Transaction<'_> {
    pub(super) fn put(&mut self, table: Table, key: Vec<u8>, value: &impl Serialize) -> Result<()> {
        rows::encode(value).map(|value| self.put_bytes(table, key, value))
    }

    pub(super) fn put_bytes(&mut self, table: Table, key: Vec<u8>, value: Vec<u8>) {
        self.rows.insert((table, key), Some(value));
    }

    pub(super) fn delete(&mut self, table: Table, key: Vec<u8>) {
        self.rows.insert((table, key), None);
    }

    /// The records whose keys start with `prefix`, in no particular order.
    pub(super) fn records<T: DeserializeOwned>(
        &self,
        table: Table,
        prefix: &[u8],
    ) -> Result<Vec<T>> {
        self.values(table, prefix).map(|value| rows::decode(&value?)).collect()
    }

    pub(super) fn has_rows(&self, table: Table, prefix: &[u8]) -> Result<bool> {
        Ok(self.values(table, prefix).next().transpose()?.is_some())
    }

    fn values<'s>(
        &'s self,
        table: Table,
        prefix: &'s [u8],
    ) -> impl Iterator<Item = Result<Vec<u8>>> + 's {
        let pending = move |batch: &'s Batch| {
            batch
                .range((table, prefix.to_vec())..)
                .take_while(move |((t, key), _)| *t == table && key.starts_with(prefix))
        };
        let unsynced = pending(&self.rows)
            .chain(pending(self.group).filter(|(row, _)| !self.rows.contains_key(row)));
        let is_current = move |key: &Vec<u8>| {
            [&self.rows, self.group].iter().all(|batch| !batch.contains_key(&(table, key.clone())))
        };
        let stored = self
            .kv
            .scan(table, under(prefix))
            .filter(move |row| row.as_ref().map_or(true, |(key, _)| is_current(key)));
        unsynced.filter_map(|(_, value)| value.clone().map(Ok)).chain(stored.map(|row| Ok(row?.1)))
    }

    /// Returns whether it was absent.
    pub(super) fn put_if_absent(
        &mut self,
        table: Table,
        key: Vec<u8>,
        value: &impl Serialize,
    ) -> Result<bool> {
        match self.get(table, &key)? {
            Some(_) => Ok(false),
            None => self.put(table, key, value).map(|()| true),
        }
    }
}

impl Get for Transaction<'_> {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let row = (table, key.to_vec());
        match self.rows.get(&row).or_else(|| self.group.get(&row)) {
            Some(value) => Ok(value.clone()),
            None => self.kv.get(table, key),
        }
    }
}
