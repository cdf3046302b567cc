//! What one connection is doing, and how far its client has fallen behind.
//!
//! Only time spent waiting for the client counts against it, and each byte that moves makes up for
//! some. One rule thus covers a body that never comes, a paused reader, and a trickle either way.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    task::{Context, Poll},
    time::{Duration, Instant},
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    sync::Notify,
    time::sleep,
};

/// The slowest client that never falls behind.
pub(crate) const MIN_BYTES_PER_SECOND: u64 = 4 << 10;
/// When others need what a client holds, it may be only so far behind.
const SHORT_LAG: Duration = Duration::from_secs(2);
/// A new client needs this long for a handshake and a request.
const SHORT_IDLE: Duration = Duration::from_millis(500);

pub(crate) struct Activity {
    state: Mutex<State>,
    dismissal: Notify,
}

/// Why a connection may be closed for the sake of others. The last is the best to close.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Spare {
    Behind(Duration),
    Closing,
    Idle(Duration),
}

struct State {
    is_closing: bool,
    requests: usize,
    /// When the last request ended, or the connection began.
    idle_since: Instant,
    waits: usize,
    lag: Duration,
    /// The moment up to which `lag` is reckoned.
    reckoned: Instant,
}

/// A request, until the last byte of its answer is written.
pub(crate) struct InFlight(Arc<Activity>);

/// While one of these lives, the service is waiting for the client.
pub(crate) struct Waiting(Arc<Activity>);

impl Activity {
    pub(crate) fn new() -> Arc<Self> {
        Arc::new(Self { state: Mutex::new(State::new(Instant::now())), dismissal: Notify::new() })
    }

    pub(crate) fn spare(&self) -> Option<Spare> {
        let state = self.state();
        let idle_time = state.reckoned - state.idle_since;
        if state.is_closing {
            Some(Spare::Closing)
        } else if state.lag >= SHORT_LAG {
            Some(Spare::Behind(state.lag))
        } else if state.requests == 0 && idle_time >= SHORT_IDLE {
            Some(Spare::Idle(idle_time))
        } else {
            None
        }
    }

    /// Has the connection closed, if it is still spare when its task hears of it.
    pub(crate) fn dismiss(&self) {
        self.dismissal.notify_one();
    }

    pub(crate) async fn dismissed(&self) -> Spare {
        loop {
            self.dismissal.notified().await;
            if let Some(spare) = self.spare() {
                return spare;
            }
        }
    }

    pub(crate) fn begin_closing(&self) {
        self.state().is_closing = true;
    }

    /// How far the client is behind the minimum rate.
    pub(crate) fn lag(&self) -> Duration {
        self.state().lag
    }

    pub(crate) fn begin_request(self: &Arc<Self>) -> InFlight {
        self.state().requests += 1;
        InFlight(Arc::clone(self))
    }

    pub(crate) fn wait_for_client(self: &Arc<Self>) -> Waiting {
        self.state().waits += 1;
        Waiting(Arc::clone(self))
    }

    /// For how long it has had no request. `None` while it has one.
    fn idle_time(&self) -> Option<Duration> {
        let state = self.state();
        (state.requests == 0).then(|| state.idle_since.elapsed())
    }

    pub(crate) async fn idle_for(&self, bound: Duration) {
        reach(bound, || self.idle_time().unwrap_or_default()).await;
    }

    pub(crate) async fn behind_by(&self, bound: Duration) {
        reach(bound, || self.lag()).await;
    }

    fn state(&self) -> MutexGuard<'_, State> {
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        state.reckon(Instant::now());
        state
    }
}

/// Ends when `measure`, which grows no faster than time passes, is at `bound`.
async fn reach(bound: Duration, measure: impl Fn() -> Duration) {
    while let Some(rest) = bound.checked_sub(measure()) {
        sleep(rest).await;
    }
}

impl State {
    fn new(now: Instant) -> Self {
        Self {
            is_closing: false,
            requests: 0,
            idle_since: now,
            waits: 0,
            lag: Duration::ZERO,
            reckoned: now,
        }
    }

    fn reckon(&mut self, now: Instant) {
        if self.waits > 0 {
            self.lag += now - self.reckoned;
        }
        self.reckoned = now;
    }

    /// Nothing is saved up, or the bytes that fill the kernel's buffers would pay for a long pause.
    fn credit(&mut self, bytes: usize) {
        let earned = Duration::from_secs_f64(bytes as f64 / MIN_BYTES_PER_SECOND as f64);
        self.lag = self.lag.saturating_sub(earned);
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        let mut state = self.0.state();
        state.requests -= 1;
        state.idle_since = state.reckoned;
        // Round trips must not add up over the life of a connection that sends small requests.
        if state.requests == 0 && state.waits == 0 {
            state.lag = Duration::ZERO;
        }
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        self.0.state().waits -= 1;
    }
}

/// A stream that tells an [`Activity`] of the bytes that move, and of writes that cannot.
pub(crate) struct Metered<S> {
    stream: S,
    activity: Arc<Activity>,
    blocked: Option<Waiting>,
}

impl<S> Metered<S> {
    pub(crate) fn new(stream: S, activity: &Arc<Activity>) -> Self {
        Self { stream, activity: Arc::clone(activity), blocked: None }
    }

    fn note_blocking<T>(&mut self, outcome: Poll<T>) -> Poll<T> {
        self.blocked = outcome.is_pending().then(|| self.activity.wait_for_client());
        outcome
    }

    fn note_write(&mut self, outcome: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        if let Poll::Ready(Ok(bytes)) = outcome {
            self.activity.state().credit(bytes);
        }
        self.note_blocking(outcome)
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Metered<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let outcome = Pin::new(&mut self.stream).poll_read(context, buffer);
        if outcome.is_ready() {
            self.activity.state().credit(buffer.filled().len() - before);
        }
        outcome
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Metered<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let outcome = Pin::new(&mut self.stream).poll_write(context, bytes);
        self.note_write(outcome)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let outcome = Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        self.note_write(outcome)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let outcome = Pin::new(&mut self.stream).poll_flush(context);
        self.note_blocking(outcome)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let outcome = Pin::new(&mut self.stream).poll_shutdown(context);
        self.note_blocking(outcome)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The lag in seconds, after so many bytes have moved in each second.
    fn lag(waits: usize, seconds: &[usize]) -> f64 {
        let mut state = State { waits, ..State::new(Instant::now()) };
        for bytes in seconds {
            state.reckon(state.reckoned + Duration::from_secs(1));
            state.credit(*bytes);
        }
        state.lag.as_secs_f64()
    }

    #[test]
    fn a_trickle_falls_behind_and_the_minimum_rate_does_not() {
        assert_eq!(lag(1, &[0; 8]), 8.0);
        assert_eq!(lag(1, &[1024; 8]), 6.0);
        assert_eq!(lag(1, &[4096; 8]), 0.0);
    }

    #[test]
    fn a_burst_makes_up_for_a_pause_but_pays_for_no_later_one() {
        assert_eq!(lag(1, &[0, 0, 0, 1 << 20]), 0.0);
        assert_eq!(lag(1, &[1 << 20, 0, 0, 0]), 3.0);
    }

    #[test]
    fn the_time_that_the_service_takes_is_not_the_clients() {
        assert_eq!(lag(0, &[0; 8]), 0.0);
    }
}
