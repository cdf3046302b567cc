//! The committer's backend. A group takes two round trips under the lock on the row of `service`,
//! which is what orders the writes of all nodes. The first takes the lock and reads what the rules
//! will ask for. The second writes and commits.

use std::{
    cell::{Cell, RefCell},
    collections::VecDeque,
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::runtime::{self, Runtime};

use super::{
    address::APPLICATION,
    database::Database,
    flush,
    foresight::Foresight,
    load::Load,
    lookup::{Found, Lookup, Wanted},
    pool::Pool,
    statement::{Answer, Statement},
    stored::Query,
    transaction::Transaction,
    values::{Columns, Params},
};
use crate::{
    Result, StoreError,
    commit::{Backend, Group},
    fact::Batches,
    rules::{
        self, Overlay,
        tables::{ChainOwner, Changes, Indexes, List, Read, Set, Stored, Table},
    },
};

/// A node that is silent for this long loses the lock, since every other node waits for it.
pub(super) const MAX_IDLE_UNDER_LOCK: Option<Duration> = Some(Duration::from_secs(4));
/// A node that is only busy, such as with signing many removals, speaks up this often.
const HEARTBEAT: Duration = Duration::from_millis(500);
const EVICTION_PAUSE: Duration = Duration::from_secs(1);
/// Bounds the wait of queued writes on a server that takes statements and does not answer.
const TRIP_TIMEOUT: Duration = Duration::from_secs(120);

#[derive(Default)]
pub(super) struct Hint {
    pub(super) wanted: Wanted,
    /// How many indexes the write may ask a number for.
    pub(super) numbers: usize,
    pub(super) load: Option<Load>,
}

impl Hint {
    /// For a write whose rows can be foreseen without reading any.
    pub(super) fn of(plan: impl FnOnce(&mut Foresight)) -> Self {
        let mut ahead = Foresight::default();
        plan(&mut ahead);
        Self { wanted: ahead.into_wanted(), ..Self::default() }
    }
}

pub(super) struct Writer {
    /// Its own, so that the lock is not held while the connection waits behind requests.
    runtime: Runtime,
    pool: Pool,
}

impl Backend for Writer {
    type Hint = Hint;

    fn commit(&mut self, group: &mut Group<Hint>) -> Result<()> {
        let wanted = Hint::of(|ahead| ahead.tally(&group.tally.run)).wanted;
        // A load is rolled back with its write's refusal, so no other write may share its fate.
        let hints = group.close(|hint| hint.load.is_some());
        let committed = self.lock_for(wanted, hints).and_then(|locked| {
            let changes = group.judge(&locked)?;
            locked.commit(changes)
        });
        self.rest();
        committed
    }

    /// Gives the runtime a turn, in which a connection that was dropped is closed.
    fn rest(&mut self) {
        self.runtime.block_on(tokio::task::yield_now());
    }
}

impl Writer {
    pub(super) fn new(database: &Arc<Database>) -> Result<Self> {
        let pool = Pool::new(database, 1)?;
        Ok(Self { runtime: runtime::Builder::new_current_thread().enable_all().build()?, pool })
    }

    /// Restores a backup, in one transaction.
    pub(super) fn import(&self, mut batches: Batches) -> Result<()> {
        // It holds the lock for as long as it takes. Under its own name, no node evicts it.
        let mut transaction = self.runtime.block_on(Transaction::begin(&self.pool, None))?;
        transaction.defer(Statement::new("SET LOCAL application_name = 'waymark restore'", ()));
        let locked = self.lock(transaction, &Wanted::default(), 0)?;
        if Read::<ChainOwner>::read(&locked, &())?.is_some() {
            return Err(StoreError::NotEmpty);
        }
        while let Some(batch) = self.runtime.block_on(batches.next())? {
            let earlier = Changes::default();
            let mut rows = Overlay::new(&locked, &earlier);
            rules::restore(&mut rows, batch)?;
            locked.trip(flush::statements(rows.into_changes())?)?;
            locked.found.take();
        }
        let go_on = Statement::new("SELECT setval('index_numbers', max(number)) FROM indexes", ());
        self.wait(locked.transaction.into_inner().commit(vec![go_on]))?;
        Ok(())
    }

    fn lock_for(&self, mut wanted: Wanted, hints: Vec<&mut Hint>) -> Result<Locked<'_>> {
        let mut numbers = 0;
        let mut load = None;
        for hint in hints {
            wanted.add_all(&hint.wanted);
            numbers += hint.numbers;
            load = hint.load.take();
        }
        if let Some(Load { index, mut transaction }) = load {
            transaction.limit_idling(MAX_IDLE_UNDER_LOCK);
            let locked = self.lock(transaction, &wanted, 0)?;
            if Read::<Indexes>::read(&locked, &index)?.is_none() {
                return Ok(locked);
            }
            // An equal index got in during the load, so the loaded rows must not stay.
            self.wait(locked.transaction.into_inner().roll_back())?;
        }
        let attempt = || {
            let begin = Transaction::begin(&self.pool, MAX_IDLE_UNDER_LOCK);
            self.lock(self.runtime.block_on(begin)?, &wanted, numbers)
        };
        // The connection may have died while it was idle, or its server may no longer be the
        // primary. Nothing is judged yet, so the writes need not know.
        attempt().or_else(|error| {
            tracing::debug!(%error, "trying a new connection");
            attempt()
        })
    }

    fn lock(
        &self,
        mut transaction: Transaction,
        wanted: &Wanted,
        numbers: usize,
    ) -> Result<Locked<'_>> {
        transaction.make_routine();
        // Each later statement takes its snapshot once this one has the lock.
        transaction.defer(Statement::new("SELECT FROM service FOR UPDATE", ()));
        let mut statements = wanted.statements();
        statements.push(new_numbers(numbers));
        let mut answers = self.wait(async {
            tokio::select! {
                answers = transaction.run_all(statements) => answers,
                never = keep_evicting(&self.pool.database) => match never {},
            }
        })?;
        let numbers = answers.pop().unwrap_or_default().all()?;
        let mut found = Found::default();
        found.add(wanted, answers)?;
        Ok(Locked {
            writer: self,
            transaction: RefCell::new(transaction),
            found: RefCell::new(found),
            numbers: RefCell::new(numbers.into()),
            last_trip: Cell::new(Instant::now()),
        })
    }

    fn wait<T>(&self, trip: impl Future<Output = Result<T>>) -> Result<T> {
        let answer =
            self.runtime.block_on(async { tokio::time::timeout(TRIP_TIMEOUT, trip).await });
        answer.map_err(|_| StoreError::unavailable("PostgreSQL did not answer in two minutes"))?
    }
}

fn new_numbers(count: usize) -> Statement {
    Statement::new("SELECT nextval('index_numbers') FROM generate_series(1, $1)", count)
}

/// The server times a session out only between statements. A node that stalls in the middle of one
/// would keep the lock for good, so those who wait for it end its session.
async fn keep_evicting(database: &Arc<Database>) -> Infallible {
    let sql = "
        SELECT pg_terminate_backend(pid)
        FROM service JOIN pg_stat_activity ON backend_xid = service.xmax
        WHERE application_name = $1
            AND wait_event_type = 'Client'
            AND state_change < now() - make_interval(secs => $2)";
    let seconds = MAX_IDLE_UNDER_LOCK.unwrap_or_default().as_secs();
    loop {
        tokio::time::sleep(EVICTION_PAUSE).await;
        let evict = async {
            let statement = Statement::new(sql, (APPLICATION.to_owned(), seconds));
            Pool::new(database, 1)?.connect().await?.run(&statement, None).await?.first::<bool>()
        };
        match evict.await {
            Ok(Some(_)) => tracing::warn!("ended the session of a node that stalled with the lock"),
            Ok(None) => tracing::debug!("waiting for the catalog's lock"),
            Err(error) => tracing::debug!(%error, "cannot see who has the catalog's lock"),
        }
    }
}

/// The catalog while this node has its lock.
struct Locked<'a> {
    writer: &'a Writer,
    transaction: RefCell<Transaction>,
    found: RefCell<Found>,
    numbers: RefCell<VecDeque<u64>>,
    last_trip: Cell<Instant>,
}

impl Locked<'_> {
    fn commit(self, changes: Changes) -> Result<()> {
        let transaction = self.transaction.into_inner();
        if changes.len() == 0 {
            return self.writer.wait(transaction.roll_back());
        }
        self.writer.wait(transaction.commit(flush::statements(changes)?))?;
        Ok(())
    }

    fn look_up<T: Columns>(&self, lookup: Lookup) -> Result<Vec<T>> {
        if self.last_trip.get().elapsed() > HEARTBEAT {
            self.trip(vec![Statement::new("SELECT", ())])?;
        }
        let mut found = self.found.borrow_mut();
        if let Some(rows) = found.get(&lookup)? {
            return Ok(rows);
        }
        tracing::debug!(query = lookup.sql(), "reading a row that was not foreseen");
        #[cfg(test)]
        self.writer.pool.database.unforeseen.lock().unwrap().push(lookup.sql());
        let mut wanted = Wanted::default();
        wanted.add(lookup.clone());
        found.add(&wanted, self.trip(wanted.statements())?)?;
        Ok(found.get(&lookup)?.unwrap_or_default())
    }

    fn trip(&self, statements: Vec<Statement>) -> Result<Vec<Answer>> {
        let answers = self.writer.wait(self.transaction.borrow_mut().run_all(statements));
        self.last_trip.set(Instant::now());
        answers
    }
}

impl Stored for Locked<'_> {
    fn new_index_number(&self) -> Result<u64> {
        match self.numbers.borrow_mut().pop_front() {
            Some(number) => Ok(number),
            None => self.trip(vec![new_numbers(1)])?.pop().unwrap_or_default().one(),
        }
    }
}

impl<T: Table<Key: Params, Value: Columns> + Query> Read<T> for Locked<'_> {
    fn read(&self, key: &T::Key) -> Result<Option<T::Value>> {
        Ok(self.look_up(Lookup::new::<T>(key, 1))?.pop())
    }
}

impl<S: Set<Key: Params, Member: Columns> + Query> List<S> for Locked<'_> {
    fn list(&self, key: &S::Key, limit: usize) -> Result<Vec<S::Member>> {
        self.look_up(Lookup::new::<S>(key, limit))
    }
}
