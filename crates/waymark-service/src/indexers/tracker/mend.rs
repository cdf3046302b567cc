//! The cures that need no person: a prod for an indexer that has stopped, and a second
//! advertisement of what it has skipped or lost.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use waymark_store::{Change, Head, IndexRecord, StoreError};

use super::Tracker;
use crate::indexers::{
    knowledge::Resent,
    prods::{Circumstances, Prod},
};

/// An indexer that is further behind has a backlog, which nothing should add to.
const MAX_LAG: u64 = 30;
/// An indexer that has taken this many second advertisements without effect gets no more.
const MAX_UNCONFIRMED: usize = 256;
/// Stands in when no ration is set. Real indexers read several times as many.
const DEFAULT_RATION: f64 = 1.0;

impl Tracker {
    pub(super) async fn prod(&mut self, head: &Head) -> Result<(), StoreError> {
        let indexers = &self.indexers;
        let known = self.tracked.known();
        let next = indexers.subject_after(known.state.examined).await?;
        let now = self.now();
        let circumstances = Circumstances {
            head,
            is_unfinished: next.is_some_and(|next| indexers.fetched_at(&known, &next).is_none()),
            was_requested: indexers.fetches.last_request().is_some(),
            started: indexers.started,
            patience: self.patience,
            now,
        };
        let prod = self.tracked.knowledge().take_prod(&circumstances);
        match prod {
            Some(Prod::Remind) => {
                self.tracked.announce_again.notify_one();
                indexers.announcement_due.send_replace(());
            }
            // Any other new head does as well.
            Some(Prod::Nudge) if self.remedies.is_empty() => {
                tracing::info!(indexer = self.tracked.name, "nudging with an address update");
                let publisher = Arc::clone(indexers.identity.publisher());
                self.remedies.push(Change::Nudge { publisher, now });
            }
            Some(Prod::Nudge) | None => {}
        }
        Ok(())
    }

    /// Advertises one of `lacking` again, unless that has been tried or would do harm.
    pub(super) async fn advertise_again(
        &mut self,
        mut lacking: Vec<IndexRecord>,
        head: &Head,
    ) -> Result<(), StoreError> {
        let known = self.tracked.known();
        lacking.retain(|index| index.sequence <= known.state.position);
        let is_fit = known.memo.condition.is_none() && known.lag(head) <= MAX_LAG;
        let is_turn = self.indexers.clock.now_millis() >= self.indexers.next_resend.load(Relaxed);
        if lacking.is_empty() || !is_fit || !is_turn {
            return Ok(());
        }
        let tried = self.places_resent().await?;
        let Some(index) = lacking.into_iter().find(|index| !tried.contains(&index.sequence)) else {
            return Ok(());
        };
        if tried.len() >= MAX_UNCONFIRMED || !self.take_share_of_ration(&index) {
            return Ok(());
        }
        tracing::info!(indexer = self.tracked.name, root = %index.content, "advertising again");
        let resent = Resent { index: index.digest.to_string(), from: index.sequence };
        self.tracked.knowledge().memo.resent.push(resent);
        let publisher = Arc::clone(self.indexers.identity.publisher());
        self.remedies.push(Change::Advertise { index: index.digest, publisher, now: self.now() });
        Ok(())
    }

    /// Where the indexes now are that we advertised again in vain, or so far in vain. The others
    /// are forgotten, so that a new lack of them is mended too.
    async fn places_resent(&self) -> Result<Vec<u64>, StoreError> {
        let mut places = Vec::new();
        let mut unconfirmed = Vec::new();
        for resent in self.tracked.known().memo.resent {
            let Ok(digest) = resent.index.parse() else { continue };
            let index = self.indexers.index(&digest).await?;
            let Some(index) = index.filter(|index| !index.is_withdrawn()) else { continue };
            let progress = self.progress(index.sequence).await?.unwrap_or_default();
            let was_confirmed = progress.confirmed.is_some() || progress.was_forgotten;
            if index.sequence == resent.from || !was_confirmed {
                places.push(index.sequence);
                unconfirmed.push(resent);
            }
        }
        self.tracked.knowledge().memo.resent = unconfirmed;
        Ok(places)
    }

    /// All the trackers together take at most half of the ration.
    fn take_share_of_ration(&self, index: &IndexRecord) -> bool {
        // A claim is advertised with its index, and a new pack is followed by the old one's removal.
        let advertisements = if index.claim.is_some() || index.is_packed() { 2.0 } else { 1.0 };
        let share = self.indexers.ration.unwrap_or(DEFAULT_RATION) / 2.0;
        let millis = (1000.0 * advertisements / share).ceil() as i64;
        let now = self.indexers.clock.now_millis();
        let take = |next: i64| (now >= next).then_some(now.saturating_add(millis));
        self.indexers.next_resend.fetch_update(Relaxed, Relaxed, take).is_ok()
    }
}
