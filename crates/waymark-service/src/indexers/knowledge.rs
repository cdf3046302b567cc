//! All that is known of one indexer. Times are Unix seconds.

use serde::{Deserialize, Serialize};
use waymark_store::{Head, IndexerState};

use super::pace::Pace;
use crate::Trouble;

/// Bounds each list of marks, for an indexer that is told much and confirms nothing.
const MAX_MARKS: usize = 256;

#[derive(Debug, Clone, Default)]
pub(super) struct Knowledge {
    pub(super) state: IndexerState,
    pub(super) memo: Memo,
    pub(super) announce_trouble: Option<Trouble>,
    /// When this run last announced anything to it.
    pub(super) last_announced: Option<i64>,
}

/// What is kept in the catalog beside the [`IndexerState`], so that every node and the next run
/// give the same answers, and no back-off starts again with a restart.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Memo {
    /// Why it could not be asked, the last time.
    pub(super) unreachable: Option<String>,
    pub(super) condition: Option<Condition>,
    /// Whether it has `/sync/status`. Then its position is what it has finished, and otherwise
    /// only what it has begun.
    pub(super) is_precise: bool,
    /// Whether it says that a sync is under way.
    pub(super) is_working: bool,
    /// When its position last rose.
    pub(super) advanced: i64,
    /// When it last showed any sign of work.
    pub(super) moved: i64,
    /// When it was last found to answer again, or to be frozen no more.
    pub(super) resumed: i64,
    /// The place at which its last sync ended well and yet unfinished, and when that was first seen.
    pub(super) passed_by: Option<(u64, i64)>,
    /// Since when it has had advertisements to read, if it had any when it was last asked.
    pub(super) behind_since: Option<i64>,
    /// Recent positions of a precise indexer, each with the time when it was first seen there.
    pub(super) finished: Vec<(u64, i64)>,
    /// The chain's length when it was found to have lost us.
    pub(super) length_when_forgot: u64,
    pub(super) pace: Pace,
    pub(super) prods: Prods,
    /// Those of the state's `missing` for which a cache has given only old answers.
    pub(super) unknown: Vec<u64>,
    /// The gaps for which `missing` had no room.
    pub(super) unlisted: Option<Unlisted>,
    /// What we advertised again for it, and have not seen confirmed.
    pub(super) resent: Vec<Resent>,
}

/// The prods since the indexer last got anywhere.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Prods {
    pub(super) count: usize,
    pub(super) last: i64,
}

/// What an indexer's own answers say is wrong.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) enum Condition {
    /// It has read this advertisement, which the chain lacks.
    Diverged(String),
    Frozen,
    /// It holds on to a libp2p client, and fails with this error.
    StreamClient(String),
    Error(String),
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Unlisted {
    /// All of them lie after this place.
    pub(super) after: u64,
    pub(super) count: usize,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Resent {
    /// The index's digest. It is followed by this, since a pack's next place is not known ahead.
    pub(super) index: String,
    /// The place that the indexer lacked.
    pub(super) from: u64,
}

impl Knowledge {
    /// The place after which it goes on reading. It never reads what came before a compaction.
    pub(super) fn place(&self, head: &Head) -> u64 {
        self.state.position.max(head.start)
    }

    pub(super) fn lag(&self, head: &Head) -> u64 {
        head.length.saturating_sub(self.place(head))
    }

    /// Whether it is down or frozen, so that it cannot be expected to move.
    pub(super) fn is_halted(&self) -> bool {
        self.memo.unreachable.is_some() || self.memo.condition == Some(Condition::Frozen)
    }

    /// The listed places that it was asked for and does not have.
    pub(super) fn lacking(&self) -> impl Iterator<Item = u64> {
        self.state.missing.iter().copied().filter(|place| !self.memo.unknown.contains(place))
    }

    /// When it accepted the first announcement that covers `place`.
    pub(super) fn announced_at(&self, place: u64) -> Option<i64> {
        time_of(&self.state.announced, place)
    }

    /// When it was first seen to have finished `place`.
    pub(super) fn finished_at(&self, place: u64) -> Option<i64> {
        time_of(&self.memo.finished, place)
    }

    /// Records that a chain of `length` advertisements was announced to it.
    pub(super) fn note_announced(&mut self, length: u64, now: i64) {
        self.announce_trouble = None;
        self.last_announced = Some(now);
        mark(&mut self.state.announced, length, now);
    }

    pub(super) fn note_position(&mut self, position: u64, now: i64) {
        if position > self.state.position {
            self.memo.advanced = now;
            self.memo.moved = now;
        }
        self.state.position = position;
        if self.memo.is_precise && position > 0 {
            mark(&mut self.memo.finished, position, now);
        }
    }

    /// Records that everything up to `place` has been looked up.
    pub(super) fn note_examined(&mut self, place: u64) {
        self.state.examined = place;
        self.state.announced.retain(|mark| mark.0 >= place);
        self.memo.finished.retain(|mark| mark.0 >= place);
        self.memo.prods.count = 0;
    }

    /// Starts again, with an indexer that has lost us while the chain had `length` advertisements.
    pub(super) fn forget(&mut self, length: u64, now: i64) {
        self.state = IndexerState { forgot: Some(now), ..IndexerState::default() };
        self.memo = Memo {
            is_precise: self.memo.is_precise,
            length_when_forgot: length,
            prods: Prods { count: 0, last: now },
            ..Memo::default()
        };
    }
}

fn mark(marks: &mut Vec<(u64, i64)>, place: u64, now: i64) {
    if marks.last().is_none_or(|last| last.0 < place) {
        marks.truncate(MAX_MARKS - 1);
        marks.push((place, now));
    }
}

fn time_of(marks: &[(u64, i64)], place: u64) -> Option<i64> {
    marks.iter().find(|mark| mark.0 >= place).map(|mark| mark.1)
}
