//! When an indexer that has stopped is prodded, and how.
//!
//! An indexer ignores a head that it has fetched, even if the sync then failed. So only a new
//! advertisement starts it again, and an empty address update is the cheapest.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};
use waymark_store::Head;

use super::knowledge::{Condition, Knowledge};

/// An indexer drops its libp2p client after an hour in which nothing is announced.
pub(super) const HUSH_SECONDS: i64 = 65 * 60;
/// Longer than the hush, so that this client is dropped even if a cache hides its error.
const LONGEST_PAUSE: Duration = Duration::from_secs(2 * 60 * 60);
/// An indexer that reports an error has stopped for certain, so there is less to wait for.
const FIRST_PAUSE_AFTER_ERROR: i64 = 5;
/// By now any pause has reached the longest.
const MAX_DOUBLINGS: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Prod {
    /// Announce the same head again, which is enough if the announcement was lost.
    Remind,
    /// Append an empty address advertisement.
    Nudge,
}

/// What bears on a prod, apart from the indexer's own answers.
pub(super) struct Circumstances<'a> {
    pub(super) head: &'a Head,
    /// Whether there is an index or a removal that it has not fetched.
    pub(super) is_unfinished: bool,
    /// Whether any request for the chain has ever arrived.
    pub(super) was_requested: bool,
    /// When this run started, and announced the head.
    pub(super) started: i64,
    pub(super) patience: i64,
    pub(super) now: i64,
}

impl Knowledge {
    /// Whether announcements are held back. Each would fail, and keep the cause alive.
    pub(super) fn is_hushed(&self, now: i64) -> bool {
        matches!(self.memo.condition, Some(Condition::StreamClient(_)))
            && self.last_announced.is_some_and(|time| now - time < HUSH_SECONDS)
    }

    /// The prod that is due, if one is. It is counted as given.
    pub(super) fn take_prod(&mut self, at: &Circumstances<'_>) -> Option<Prod> {
        if !self.has_error() && !at.is_unfinished && self.lag(at.head) == 0 {
            self.memo.prods.count = 0;
            return None;
        }
        if self.memo.condition == Some(Condition::Frozen) || self.is_hushed(at.now) {
            return None;
        }
        // An indexer that moves needs nothing, and a new head is a prod in itself.
        let quiet_since = self.memo.moved.max(at.head.time).max(at.started);
        if at.now - quiet_since.max(self.memo.prods.last) < self.pause(at.patience) {
            return None;
        }
        let prod = if self.would_nudge_help(at) { Prod::Nudge } else { Prod::Remind };
        self.memo.prods.last = at.now;
        // An outage must not use up the short pauses, which are wanted when it ends.
        if self.memo.unreachable.is_none() {
            self.memo.prods.count = self.memo.prods.count.saturating_add(1);
        }
        Some(prod)
    }

    fn pause(&self, patience: i64) -> i64 {
        let mut first = (patience / 5).max(1);
        if self.has_error() && self.memo.unreachable.is_none() {
            first = first.min(FIRST_PAUSE_AFTER_ERROR);
        }
        let pause = ExponentialBuilder::new()
            .with_min_delay(Duration::from_secs(first.unsigned_abs()).min(LONGEST_PAUSE))
            .with_max_delay(LONGEST_PAUSE)
            .without_max_times()
            .build()
            .nth(self.memo.prods.count.min(MAX_DOUBLINGS));
        pause.unwrap_or(LONGEST_PAUSE).as_secs() as i64
    }

    fn would_nudge_help(&self, at: &Circumstances<'_>) -> bool {
        let was_told = self.announced_at(at.head.length).is_some();
        if !was_told || self.memo.unreachable.is_some() || self.memo.is_working {
            return false;
        }
        match self.memo.condition {
            Some(Condition::Error(_) | Condition::StreamClient(_)) => true,
            // A nudge would hide a divergence, and mend none of it.
            Some(Condition::Diverged(_) | Condition::Frozen) => false,
            None => {
                let can_reach_us = at.was_requested || self.state.position > 0;
                at.is_unfinished && can_reach_us && self.memo.prods.count > 0
            }
        }
    }

    fn has_error(&self) -> bool {
        matches!(self.memo.condition, Some(Condition::Error(_) | Condition::StreamClient(_)))
    }
}
