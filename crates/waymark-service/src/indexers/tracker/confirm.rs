//! Confirms each advertisement by looking it up at the indexer, and keeps the list of gaps.
//!
//! Public indexers cache a miss for twenty minutes, which would hide the content from everyone.
//! So nothing is looked up until there is reason to believe that the indexer has finished it.

use futures_util::{StreamExt, stream};
use waymark_store::{IndexRecord, Page, Progress, StoreError};

use super::{Interruption, Tracker};
use crate::indexers::{
    knowledge::{Knowledge, Unlisted},
    subject::Subject,
    troubles::MISSES_BEFORE_BLAME,
};

/// Time for an indexer to store what it has just fetched. It also sets an answer from before the
/// sync apart from a new one, since ages are in whole seconds.
const SETTLING_SECONDS: i64 = 2;
/// Bounds the new advertisements that are looked up between two saves.
const BATCH: usize = 256;
/// Bounds what old gaps cost in one turn.
const GAPS_IN_A_TURN: usize = 64;
const CONCURRENT_LOOK_UPS: usize = 16;
/// Digests to try while a cache gives old answers.
const MAX_PROBES: usize = 3;
/// Bounds the indexer's record in the catalog, which is written whole.
pub(in crate::indexers) const MAX_GAPS_LISTED: usize = if cfg!(test) { 12 } else { 1000 };

#[derive(Debug, Clone, Copy, PartialEq)]
enum Verdict {
    /// The indexer shows the advertisement's effect.
    Applied,
    Lacking,
    /// Every answer was older than the sync.
    Unknown,
}

impl Tracker {
    /// Looks up what the indexer has finished since the last turn.
    pub(super) async fn examine_new(&mut self) -> Result<(), Interruption> {
        let known = self.tracked.known();
        let mut examined = known.state.examined;
        let mut due = Vec::new();
        for subject in self.indexers.subjects_after(examined, BATCH).await? {
            let fetched = self.indexers.fetched_at(&known, &subject);
            if fetched.is_none_or(|time| self.now() - time < SETTLING_SECONDS) {
                break;
            }
            examined = subject.place();
            if !self.indexers.is_overtaken(&subject).await? {
                let announced = known.announced_at(examined);
                due.push((subject, Progress { announced, fetched, ..Progress::default() }));
            }
        }
        let places = Vec::from_iter(due.iter().map(|(subject, _)| subject.place()));
        let outcome = self.look_up(due).await;
        // What was answered stays done, or an indexer that limits our rate would never be got through.
        if let Some(unanswered) = places.iter().find(|place| !self.learned.contains_key(place)) {
            examined = unanswered - 1;
        }
        if examined > known.state.examined {
            self.tracked.knowledge().note_examined(examined);
        }
        outcome
    }

    /// Visits some of the gaps, each in its turn. Returns the indexes that it lacks for certain.
    pub(super) async fn revisit_gaps(&mut self) -> Result<Vec<IndexRecord>, Interruption> {
        self.list_unlisted().await?;
        let mut places = self.tracked.knowledge().state.missing.clone();
        places.sort_by_key(|&place| (place <= self.visited, place));
        places.truncate(GAPS_IN_A_TURN);

        let mut due = Vec::new();
        let mut indexes = Vec::new();
        for place in places {
            self.visited = place;
            let subject = self.indexers.subject_at(place).await?;
            let (Some(subject), Some(progress)) = (subject, self.progress(place).await?) else {
                self.tracked.knowledge().close_gap(place);
                continue;
            };
            if let Subject::Index(index) = &subject {
                indexes.push(IndexRecord::clone(index));
            }
            if self.is_retry_due(&progress) {
                due.push((subject, progress));
            }
        }
        self.look_up(due).await?;

        let mut lacking = Vec::new();
        for index in indexes {
            let progress = self.progress(index.sequence).await?;
            if progress.is_some_and(|progress| progress.misses >= MISSES_BEFORE_BLAME) {
                lacking.push(index);
            }
        }
        Ok(lacking)
    }

    /// Looks one confirmed advertisement up again, each in its turn.
    pub(super) async fn audit(&mut self) -> Result<(), Interruption> {
        self.last_audit = self.now();
        let state = self.tracked.known().state;
        for place in [self.audited, 0] {
            let page = Page { cursor: Some(place), ..Page::first(1) };
            let next = self.indexers.catalog.advertised(page).await?.pop();
            let Some(index) = next.filter(|index| index.sequence <= state.examined) else {
                continue;
            };
            self.audited = index.sequence;
            if let Some(progress) = self.progress(index.sequence).await?
                && progress.confirmed > state.forgot
            {
                self.look_up(vec![(Subject::Index(index.into()), progress)]).await?;
            }
            break;
        }
        Ok(())
    }

    /// Finds the gaps again for which there was no room, now that there is.
    async fn list_unlisted(&mut self) -> Result<(), StoreError> {
        let known = self.tracked.known();
        let Some(mut unlisted) = known.memo.unlisted else { return Ok(()) };
        let room = MAX_GAPS_LISTED.saturating_sub(known.state.missing.len()).min(BATCH);
        if room == 0 {
            return Ok(());
        }
        let mut subjects = self.indexers.subjects_after(unlisted.after, room).await?;
        subjects.retain(|subject| subject.place() <= known.state.examined);
        for subject in &subjects {
            unlisted.after = subject.place();
            if !known.state.missing.contains(&unlisted.after)
                && let Some(progress) = self.progress(unlisted.after).await?
                && progress.confirmed.is_none()
            {
                if progress.misses > 0 {
                    unlisted.count = unlisted.count.saturating_sub(1);
                }
                self.tracked.knowledge().open_gap(unlisted.after, &progress);
            }
        }
        self.tracked.knowledge().memo.unlisted = (subjects.len() == room).then_some(unlisted);
        Ok(())
    }

    /// The wait doubles each time. It follows from what is stored, so that it survives a restart.
    fn is_retry_due(&self, progress: &Progress) -> bool {
        let looked_up = progress.looked_up.unwrap_or(0);
        let wait = match progress.misses {
            0 => looked_up - progress.fetched.unwrap_or(0),
            misses => 1 << misses.min(20),
        };
        self.now() - looked_up >= wait.min(self.patience)
    }

    /// Looks the subjects up, several at once. The first failure ends it.
    async fn look_up(&mut self, due: Vec<(Subject, Progress)>) -> Result<(), Interruption> {
        let tracker = &*self;
        let mut answers = stream::iter(due)
            .map(|(subject, earlier)| async move {
                let verdict = tracker.judge(&subject, earlier.fetched.unwrap_or(0)).await?;
                Ok::<_, Interruption>((subject.place(), earlier, verdict))
            })
            .buffered(CONCURRENT_LOOK_UPS)
            .boxed();
        let mut verdicts = Vec::new();
        let mut outcome = Ok(());
        while outcome.is_ok()
            && let Some(answer) = answers.next().await
        {
            outcome = answer.map(|verdict| verdicts.push(verdict));
        }
        drop(answers);
        for (place, earlier, verdict) in verdicts {
            self.record(place, earlier, verdict);
        }
        outcome
    }

    /// What the indexer's answers since `fetched` say of `subject`.
    async fn judge(&self, subject: &Subject, fetched: i64) -> Result<Verdict, Interruption> {
        let is_removal = matches!(subject, Subject::Removal(_));
        let probes = self.indexers.probes(subject, MAX_PROBES).await?;
        if is_removal && probes.is_empty() {
            return Ok(Verdict::Applied);
        }
        let context = subject.context();
        for probe in &probes {
            let listing = self.find_api.find(probe, &context).await?;
            if listing.age.is_some_and(|age| self.now() - age <= fetched) {
                continue;
            }
            let is_applied = listing.names_us != is_removal;
            return Ok(if is_applied { Verdict::Applied } else { Verdict::Lacking });
        }
        Ok(Verdict::Unknown)
    }

    fn record(&mut self, place: u64, mut progress: Progress, verdict: Verdict) {
        tracing::debug!(indexer = self.tracked.name, place, ?verdict, "looked up");
        let now = self.now();
        progress.looked_up = Some(now);
        match verdict {
            Verdict::Applied => {
                progress.confirmed.get_or_insert(now);
                progress.misses = 0;
                progress.was_forgotten = false;
            }
            Verdict::Lacking => {
                progress.was_forgotten |= progress.confirmed.take().is_some();
                progress.misses = progress.misses.saturating_add(1);
            }
            Verdict::Unknown => {}
        }
        let mut known = self.tracked.knowledge();
        if progress.confirmed.is_none() {
            known.open_gap(place, &progress);
        } else {
            known.close_gap(place);
            // Its own word on its position can be hours old.
            if self.is_behind_cache && place > known.state.position {
                known.note_position(place, now);
            }
        }
        self.learned.insert(place, progress);
    }
}

impl Knowledge {
    /// If the list is full, its oldest gap makes room.
    fn open_gap(&mut self, place: u64, progress: &Progress) {
        self.close_gap(place);
        self.state.missing.push(place);
        if progress.misses == 0 {
            self.memo.unknown.push(place);
        }
        if self.state.missing.len() > MAX_GAPS_LISTED
            && let Some(&oldest) = self.state.missing.iter().min()
        {
            let after = oldest.saturating_sub(1);
            let unlisted = self.memo.unlisted.get_or_insert(Unlisted { after, count: 0 });
            unlisted.after = unlisted.after.min(after);
            unlisted.count += usize::from(!self.memo.unknown.contains(&oldest));
            self.close_gap(oldest);
        }
    }

    fn close_gap(&mut self, place: u64) {
        self.state.missing.retain(|&gap| gap != place);
        self.memo.unknown.retain(|&gap| gap != place);
    }
}
