//! Group commit. One thread takes all the writes that have queued, judges each in order over an
//! [`Overlay`], and has its backend flush them once. A refusal drops only its own write.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        mpsc::{self, Receiver, RecvTimeoutError, Sender},
    },
    thread,
    time::{Duration, Instant},
};

use tokio::sync::oneshot;
use tracing::Span;

use crate::{
    Result, StoreError,
    rules::{
        Overlay,
        tables::{Changes, Stored},
    },
    tally::Tally,
};

/// These bound a group's memory, and how long its first write waits for its last.
const MAX_WRITES: usize = 512;
const MAX_ROWS: usize = 16_384;
const IDLE: Duration = Duration::from_secs(2);

/// Where the rows are kept. Only the committer's thread calls it, so it may block.
pub(crate) trait Backend: Send + 'static {
    /// What it wants to know of a write before that is judged.
    type Hint: Send + 'static;

    /// Shuts out every other writer, has `group` judged, and makes its changes durable.
    fn commit(&mut self, group: &mut Group<Self::Hint>) -> Result<()>;

    /// Called now and then while nothing is being written.
    fn rest(&mut self) {}
}

pub(crate) struct Committer<H> {
    pub(crate) tally: Arc<Tally>,
    queue: Option<Sender<Job<H>>>,
    thread: Option<thread::JoinHandle<()>>,
    /// Lets a test put writes into a group in an order of its choice.
    #[cfg(test)]
    pub(crate) queued: std::sync::atomic::AtomicUsize,
}

/// The writes that will share a flush.
pub(crate) struct Group<H> {
    pub(crate) tally: Arc<Tally>,
    /// The number of its commit, if it changes anything.
    number: Option<u64>,
    queue: Receiver<Job<H>>,
    /// Taken from the queue, and not judged yet.
    waiting: VecDeque<Job<H>>,
    /// How many of those may still join, once the group is closed to later ones.
    places: Option<usize>,
    judged: Vec<Reply>,
}

struct Job<H> {
    hint: H,
    judge: Judge,
}

/// Runs a write's rule, or is told why it cannot run.
type Judge = Box<dyn FnOnce(Result<Overlay<'_>>) -> Judged + Send>;

struct Judged {
    /// Empty if the write was refused.
    changes: Changes,
    reply: Reply,
}

/// Answers a write's caller, once the fate of its group is known.
type Reply = Box<dyn FnOnce(Result<()>)>;

impl<H: Send + 'static> Committer<H> {
    pub(crate) fn start(backend: impl Backend<Hint = H>) -> Result<Self> {
        let (sender, queue) = mpsc::channel();
        let thread = thread::Builder::new().name("catalog-writer".to_owned());
        let tally = Arc::new(Tally::new()?);
        Ok(Self {
            tally: Arc::clone(&tally),
            queue: Some(sender),
            thread: Some(thread.spawn(move || serve(backend, queue, tally))?),
            #[cfg(test)]
            queued: 0.into(),
        })
    }

    /// Returns once what `rule` wrote is durable.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        hint: H,
        rule: impl FnOnce(&mut Overlay<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (answer, answered) = oneshot::channel();
        let caller = Span::current();
        let judge = move |rows: Result<Overlay<'_>>| {
            let mut changes = Changes::default();
            let outcome = rows.and_then(|mut rows| {
                let value = caller.in_scope(|| rule(&mut rows))?;
                changes = rows.into_changes();
                Ok(value)
            });
            // Even a refusal waits for the flush, since it may rest on an earlier write's changes.
            let reply: Reply = Box::new(move |flushed| _ = answer.send(flushed.and(outcome)));
            Judged { changes, reply }
        };
        let queued = Instant::now();
        if let Some(queue) = &self.queue {
            // If the thread is gone, the job is dropped, and so the wait below fails.
            _ = queue.send(Job { hint, judge: Box::new(judge) });
        }
        #[cfg(test)]
        self.queued.fetch_add(1, std::sync::atomic::Ordering::SeqCst);
        let stopped = |_| StoreError::unavailable("the catalog's writer has stopped");
        let outcome = answered.await.map_err(stopped)?;
        match &outcome {
            Ok(_) => tracing::debug!(took = ?queued.elapsed(), "committed"),
            Err(error) => tracing::debug!(took = ?queued.elapsed(), %error, "not committed"),
        }
        outcome
    }

    /// Waits until what has queued is written and the backend is dropped.
    pub(crate) fn stop(&mut self) {
        self.queue = None;
        if let Some(thread) = self.thread.take() {
            _ = thread.join();
        }
    }
}

fn serve<B: Backend>(mut backend: B, queue: Receiver<Job<B::Hint>>, tally: Arc<Tally>) {
    let mut group = Group {
        tally,
        number: None,
        queue,
        waiting: VecDeque::new(),
        places: None,
        judged: Vec::new(),
    };
    loop {
        if group.waiting.is_empty() {
            match group.queue.recv_timeout(IDLE) {
                Ok(job) => group.waiting.push_back(job),
                Err(RecvTimeoutError::Timeout) => {
                    backend.rest();
                    continue;
                }
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
        let started = Instant::now();
        let flushed = backend.commit(&mut group);
        let writes = group.judged.len();
        tracing::debug!(writes, took = ?started.elapsed(), is_durable = flushed.is_ok(), "flushed");
        group.answer(&flushed);
    }
}

impl<H> Group<H> {
    /// For a backend that reads ahead: fixes which writes are in the group, and gives their hints.
    /// A write whose hint `goes_alone` has a group to itself.
    pub(crate) fn close(&mut self, goes_alone: impl Fn(&H) -> bool) -> Vec<&mut H> {
        self.waiting.extend(self.queue.try_iter().take(MAX_WRITES));
        let sharing = self.waiting.iter().take_while(|job| !goes_alone(&job.hint));
        let places = sharing.count().clamp(1, MAX_WRITES);
        self.places = Some(places);
        self.waiting.iter_mut().take(places).map(|job| &mut job.hint).collect()
    }

    /// Runs the rules, and returns the changes of those that succeeded. Unless the group is closed,
    /// writes that arrive meanwhile join it.
    pub(crate) fn judge(&mut self, stored: &dyn Stored) -> Result<Changes> {
        let number = self.tally.next(stored)?;
        let mut changes = Changes::default();
        let mut rows = 0;
        while rows < MAX_ROWS
            && let Some(job) = self.next()
        {
            let overlay = Overlay::new(stored, &changes);
            let judged = (job.judge)(Ok(overlay));
            rows += judged.changes.len();
            changes.absorb(judged.changes);
            self.judged.push(judged.reply);
        }
        if rows > 0 {
            self.tally.stamp(&mut changes, number);
            self.number = Some(number);
        }
        Ok(changes)
    }

    fn next(&mut self) -> Option<Job<H>> {
        if self.judged.len() == self.places.unwrap_or(MAX_WRITES) {
            return None;
        }
        self.waiting.pop_front().or_else(|| self.queue.try_recv().ok())
    }

    fn answer(&mut self, flushed: &Result<()>) {
        if let (Some(number), Ok(())) = (self.number.take(), flushed) {
            self.tally.note_durable(number);
        }
        // A backend that failed before it judged anything has failed the whole group.
        if let Err(error) = flushed
            && self.judged.is_empty()
        {
            while let Some(job) = self.next() {
                let judged = (job.judge)(Err(error.clone()));
                self.judged.push(judged.reply);
            }
        }
        for reply in self.judged.drain(..) {
            reply(flushed.clone());
        }
        self.places = None;
    }
}
