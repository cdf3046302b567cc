//! Where an indexer stands and what ails it, from answers that may be old or may disagree.

use waymark_block::Cid;

use super::knowledge::{Condition, Knowledge};

/// One round of an indexer's answers, with advertisements turned into places.
pub(super) struct Sighting {
    /// From `/providers`, like the next three.
    pub(super) reached: Reached,
    pub(super) error: Option<String>,
    pub(super) is_frozen: bool,
    /// For how long a cache has kept that answer.
    pub(super) age: Option<i64>,
    /// From `/sync/status`, which is asked first.
    pub(super) sync: Option<SyncSighting>,
}

/// The last advertisement that an indexer has begun.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reached {
    Nothing,
    Place(u64),
    /// One that is not on this chain.
    Foreign(Cid),
}

pub(super) struct SyncSighting {
    pub(super) reached: Reached,
    /// The furthest place that it was found to have finished, or 0.
    pub(super) finished: u64,
    pub(super) is_ongoing: bool,
    pub(super) error: Option<String>,
}

impl SyncSighting {
    /// Where a sync ended well and left an advertisement unfinished, which only a freeze does.
    fn passed_by(&self) -> Option<u64> {
        let Reached::Place(place) = self.reached else { return None };
        (place > self.finished && !self.is_ongoing && self.error.is_none()).then_some(place)
    }
}

impl Knowledge {
    /// Takes in what was seen when the chain had `length` advertisements. Returns whether the
    /// indexer turns out to have lost us.
    pub(super) fn observe(&mut self, seen: &Sighting, length: u64, now: i64) -> bool {
        if seen.sync.is_some() && !self.memo.is_precise {
            // What it had begun may not be finished.
            self.state.position = self.state.position.min(self.state.examined);
        }
        self.memo.is_precise = seen.sync.is_some();

        let finished = self.finished_in(seen);
        let is_stale = seen.age.is_some_and(|age| {
            // An age is in whole seconds, and so is our clock.
            finished > self.state.position || now - age <= self.memo.advanced + 1
        });
        let is_unknown_there = !is_stale && seen.reached == Reached::Nothing;
        let has_forgotten = is_unknown_there && self.state.position > 0;
        if has_forgotten {
            self.forget(length, now);
        }
        self.memo.is_working = seen.sync.as_ref().is_some_and(|sync| sync.is_ongoing);
        self.note_passed_by(seen, now);
        // A cache can hide a freeze for hours. An answer from after the sync is believed again.
        let is_freeze_hidden = match (self.memo.passed_by, seen.age) {
            (Some((_, since)), Some(age)) => now - age <= since + 1,
            _ => false,
        };
        let is_frozen = is_freeze_hidden || (seen.is_frozen && !is_stale);
        self.memo.condition = condition(seen, is_stale, is_frozen, length);
        if !is_unknown_there {
            self.note_position(self.position_in(seen, finished), now);
        }
        has_forgotten
    }

    fn note_passed_by(&mut self, seen: &Sighting, now: i64) {
        let place = seen.sync.as_ref().and_then(SyncSighting::passed_by);
        if place != self.memo.passed_by.map(|(place, _)| place) {
            self.memo.passed_by = place.map(|place| (place, now));
        }
    }

    fn finished_in(&self, seen: &Sighting) -> u64 {
        let Some(sync) = &seen.sync else { return 0 };
        // Its marks on advertisements outlive a provider that it hides or deletes.
        if seen.reached == Reached::Nothing && sync.finished <= self.memo.length_when_forgot {
            return 0;
        }
        sync.finished
    }

    fn position_in(&self, seen: &Sighting, finished: u64) -> u64 {
        let known = self.state.position.max(finished);
        let Reached::Place(reached) = seen.reached else { return known };
        // A frozen indexer passes advertisements by, without their entries.
        let may_lead = seen.sync.is_none() && !seen.is_frozen;
        // Only an answer that no cache has kept can show that the indexer went back.
        match (may_lead, seen.age) {
            (true, None) => reached,
            (true, Some(_)) => known.max(reached),
            (false, None) => known.min(reached),
            (false, Some(_)) => known,
        }
    }
}

fn condition(seen: &Sighting, is_stale: bool, is_frozen: bool, length: u64) -> Option<Condition> {
    let reached = match &seen.sync {
        Some(sync) if is_stale => sync.reached,
        None if is_stale => Reached::Nothing,
        _ => seen.reached,
    };
    if let Reached::Foreign(advertisement) = reached {
        return Some(Condition::Diverged(advertisement.to_string()));
    }
    if is_frozen {
        return Some(Condition::Frozen);
    }
    let mut error = if is_stale { None } else { seen.error.clone() };
    if let Some(sync) = &seen.sync {
        if sync.is_ongoing {
            // Any error is that of an earlier sync.
            return None;
        }
        if sync.finished < length {
            error = error.or(sync.error.clone());
        }
    }
    match error? {
        error if error.contains("no addresses") => Some(Condition::StreamClient(error)),
        error => Some(Condition::Error(error)),
    }
}
