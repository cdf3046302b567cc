//! How fast an indexer reads a backlog, and whether the chain outruns it.

use serde::{Deserialize, Serialize};

/// Advertisements a second that storetheindex reads over a real link. It stands in for a measurement.
const TYPICAL_RATE: f64 = 4.0;
/// The patience is cut into this many intervals.
const INTERVALS: usize = 5;
/// A lag that one burst can cause says nothing of the rate.
const HARMLESS_LAG: u64 = 60;

/// Recent readings, oldest first, since the indexer was last level with the chain.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Pace(Vec<Reading>);

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Reading {
    pub(super) time: i64,
    /// The indexer's place.
    pub(super) place: u64,
    /// The chain's length.
    pub(super) length: u64,
}

/// Advertisements a second.
pub(super) struct Rates {
    pub(super) read: f64,
    pub(super) written: f64,
}

impl Pace {
    pub(super) fn record(&mut self, reading: Reading, patience: i64) {
        let interval = (patience / INTERVALS as i64).max(1);
        if reading.place >= reading.length {
            self.0.clear();
        } else if self.0.last().is_none_or(|last| reading.time - last.time >= interval) {
            self.0.push(reading);
            if self.0.len() > INTERVALS + 1 {
                self.0.remove(0);
            }
        }
    }

    /// About how many seconds it needs for `advertisements`.
    pub(super) fn seconds_for(&self, advertisements: u64) -> u64 {
        (advertisements as f64 / self.reading_rate()).ceil() as u64
    }

    /// The two rates, if it has lost ground in all the intervals of the last patience but one.
    pub(super) fn outrun(&self) -> Option<Rates> {
        let first = self.0.first()?;
        let last = self.0.last()?;
        let losses = self.0.windows(2).filter(|pair| has_lost_ground(pair[0], pair[1])).count();
        if losses < INTERVALS - 1 || last.lag() <= first.lag().max(HARMLESS_LAG) {
            return None;
        }
        let written = per_second(first.length, last.length, last.time - first.time);
        Some(Rates { read: self.reading_rate(), written })
    }

    fn reading_rate(&self) -> f64 {
        // It first walks the chain back, and stays in its place meanwhile.
        let start = self.0.windows(2).find(|pair| pair[1].place > pair[0].place);
        match (start, self.0.last()) {
            (Some([first, _]), Some(last)) if last.place > first.place => {
                per_second(first.place, last.place, last.time - first.time)
            }
            _ => TYPICAL_RATE,
        }
    }
}

impl Reading {
    fn lag(self) -> u64 {
        self.length.saturating_sub(self.place)
    }
}

fn has_lost_ground(before: Reading, after: Reading) -> bool {
    if after.place > before.place {
        return after.lag() > before.lag();
    }
    // While it walks back any write adds to the lag, but only too many are a loss.
    per_second(before.length, after.length, after.time - before.time) > TYPICAL_RATE
}

fn per_second(from: u64, to: u64, seconds: i64) -> f64 {
    to.saturating_sub(from) as f64 / seconds.max(1) as f64
}
