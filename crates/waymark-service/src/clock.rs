//! The time, as every part of the service is told it.

#[cfg(test)]
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use jiff::Timestamp;

/// A source of time. Clones tell the same time.
#[derive(Clone)]
pub(crate) enum Clock {
    /// The machine's, and when this was made.
    System(Instant),
    /// One that moves only when a test moves it, and how far it has moved.
    #[cfg(test)]
    Fake(Arc<Mutex<Duration>>),
}

impl Clock {
    pub(crate) fn system() -> Self {
        Self::System(Instant::now())
    }

    /// Unix seconds.
    pub(crate) fn now(&self) -> i64 {
        self.timestamp().as_second()
    }

    /// Unix milliseconds.
    pub(crate) fn now_millis(&self) -> i64 {
        self.timestamp().as_millisecond()
    }

    /// The time since the clock was made. Unlike the date, it never goes back.
    pub(crate) fn uptime(&self) -> Duration {
        match self {
            Self::System(made) => made.elapsed(),
            #[cfg(test)]
            Self::Fake(moved) => *moved.lock().unwrap(),
        }
    }

    fn timestamp(&self) -> Timestamp {
        match self {
            Self::System(_) => Timestamp::now(),
            #[cfg(test)]
            Self::Fake(_) => Timestamp::from_second(Self::FAKE_START).unwrap() + self.uptime(),
        }
    }
}

#[cfg(test)]
impl Clock {
    /// The Unix second at which a fake clock starts.
    pub(crate) const FAKE_START: i64 = 1_000_000_000;

    pub(crate) fn fake() -> Self {
        Self::Fake(Arc::default())
    }

    pub(crate) fn advance(&self, seconds: i64) {
        let Self::Fake(moved) = self else { panic!("only a fake clock can be moved") };
        *moved.lock().unwrap() += Duration::from_secs(seconds.try_into().unwrap());
    }
}

/// Unix seconds as RFC 3339 text.
pub fn timestamp(seconds: i64) -> String {
    Timestamp::from_second(seconds).unwrap_or_default().to_string()
}
