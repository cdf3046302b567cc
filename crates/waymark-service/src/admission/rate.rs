//! Bounds how often each subject may invoke.

use std::{num::NonZeroU32, time::Duration};

use governor::{Quota, RateLimiter, middleware::NoOpMiddleware, state::keyed::HashMapStateStore};
use waymark_ucan::{Authorized, Did};

use crate::{Refusal, RefusalName, clock::Clock};

/// Past this many DIDs, those that are back at a full allowance are forgotten. Anyone can make more.
const MAX_TRACKED: usize = 10_000;

/// Invocations a second, for each subject.
pub(super) struct RateLimit {
    per_second: NonZeroU32,
    limiter: RateLimiter<Did, HashMapStateStore<Did>, Clock, NoOpMiddleware<Duration>>,
}

impl RateLimit {
    pub(super) fn new(per_second: NonZeroU32, clock: Clock) -> Self {
        let limiter = RateLimiter::hashmap_with_clock(Quota::per_second(per_second), clock);
        Self { per_second, limiter }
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
            "{subject} passes the limit max-invocation-rate of {rate} a second; try again in {wait} ms"
        );
        Err(Refusal::new(RefusalName::RateLimited, message)
            .over("max-invocation-rate", rate.into())
            .with("retryAfterMs", wait))
    }
}

impl governor::clock::Clock for Clock {
    type Instant = Duration;

    fn now(&self) -> Duration {
        self.uptime()
    }
}
