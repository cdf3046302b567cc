//! Bounds how often each subject may invoke.

use std::{
    collections::HashMap,
    num::NonZeroU32,
    sync::{Arc, Mutex, PoisonError, Weak},
    time::Duration,
};

use governor::{Quota, RateLimiter, middleware::NoOpMiddleware, state::keyed::HashMapStateStore};
use tokio::time::{sleep, timeout};
use waymark_ucan::{Authorized, Did};

use crate::{Refusal, RefusalName, clock::Clock};

/// Past this many DIDs, those that are back at a full allowance are forgotten. Anyone can make more.
const MAX_TRACKED: usize = 10_000;

/// Invocations a second, for each subject.
pub(super) struct RateLimit {
    per_second: NonZeroU32,
    limiter: RateLimiter<Did, HashMapStateStore<Did>, Clock, NoOpMiddleware<Duration>>,
    lines: Mutex<HashMap<Did, Weak<Line>>>,
}

/// The calls that wait for one subject's allowance, in the order in which they came.
type Line = tokio::sync::Mutex<()>;

impl RateLimit {
    pub(super) fn new(per_second: NonZeroU32, clock: Clock) -> Self {
        let limiter = RateLimiter::hashmap_with_clock(Quota::per_second(per_second), clock);
        Self { per_second, limiter, lines: Mutex::default() }
    }

    /// Takes an [`Authorized`], so that nobody can spend another's allowance.
    pub(super) fn spend(&self, call: &Authorized) -> Result<(), Refusal> {
        if self.limiter.len() > MAX_TRACKED {
            self.limiter.retain_recent();
        }
        let subject = call.subject();
        let Err(refused) = self.limiter.check_key(subject) else { return Ok(()) };
        let rate = self.per_second.get();
        // Rounded up, so that one who waits that long is let in.
        let wait = refused.wait_time_from(self.limiter.clock().uptime()).as_millis() as u64 + 1;
        let message = format!(
            "{subject} exceeds the limit max-invocation-rate of {rate} a second; try again in {wait} ms"
        );
        Err(Refusal::new(RefusalName::RateLimited, message)
            .over("max-invocation-rate", rate.into())
            .with("retryAfterMs", wait))
    }

    /// As [`RateLimit::spend`], after those that came earlier. A call whose turn could not come
    /// within `patience` is refused at once.
    pub(super) async fn spend_in_turn(
        &self,
        call: &Authorized,
        patience: Duration,
    ) -> Result<(), Refusal> {
        let line = self.line_of(call.subject());
        let interval = Duration::from_secs(1) / self.per_second.get();
        let turn = async {
            let _first = line.lock().await;
            while let Err(refused) = self.limiter.check_key(call.subject()) {
                sleep(refused.wait_time_from(self.limiter.clock().uptime())).await;
            }
        };
        let is_within_reach = interval * Arc::strong_count(&line) as u32 <= patience;
        if is_within_reach && timeout(patience, turn).await.is_ok() {
            return Ok(());
        }
        self.spend(call)
    }

    fn line_of(&self, subject: &Did) -> Arc<Line> {
        let mut lines = self.lines.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(line) = lines.get(subject).and_then(Weak::upgrade) {
            return line;
        }
        lines.retain(|_, line| line.strong_count() > 0);
        let line = Arc::default();
        lines.insert(subject.clone(), Arc::downgrade(&line));
        line
    }
}

impl governor::clock::Clock for Clock {
    type Instant = Duration;

    fn now(&self) -> Duration {
        self.uptime()
    }
}
