//! Asks an indexer how far along the chain it is.

use waymark_block::Cid;
use waymark_ipni::Advertisement;
use waymark_store::{Head, StoreError};

use super::{Interruption, Tracker};
use crate::indexers::{
    pace::Reading,
    sighting::{Reached, Sighting, SyncSighting},
};

impl Tracker {
    pub(super) async fn locate(&mut self, head: &Head) -> Result<(), Interruption> {
        // In this order, a provider that no cache has kept is never behind what was finished.
        let sync = self.ask_sync_status(head).await?;
        let provider = self.find_api.provider().await?;
        let seen = Sighting {
            reached: self.reached(provider.last_advertisement).await?,
            error: provider.last_error,
            is_frozen: provider.is_frozen,
            age: provider.age,
            sync,
        };
        self.is_behind_cache = seen.age.is_some();

        let now = self.now();
        let before = self.tracked.known();
        let last_new_request = self.indexers.last_new_request(before.state.position);
        let mut known = self.tracked.knowledge();
        let has_forgotten = known.observe(&seen, head.length, now);
        // It reports a long walk back only every few thousand advertisements, if at all.
        known.memo.moved = known.memo.moved.max(last_new_request);
        let reading = Reading { time: now, place: known.place(head), length: head.length };
        known.memo.pace.record(reading, self.patience);
        known.memo.behind_since = match known.lag(head) {
            0 => None,
            _ => known.memo.behind_since.or(Some(head.time)),
        };

        let position = known.state.position;
        if position != before.state.position {
            tracing::debug!(indexer = self.tracked.name, position, "indexer moved");
        }
        if has_forgotten || before.is_hushed(now) && !known.is_hushed(now) {
            self.tracked.announce_again.notify_one();
        }
        Ok(())
    }

    async fn ask_sync_status(&mut self, head: &Head) -> Result<Option<SyncSighting>, Interruption> {
        let now = self.now();
        self.sync_api.discover(head.cid, now, self.patience).await;
        let Some(runs) = self.sync_api.runs().await? else { return Ok(None) };
        if runs.is_ongoing && runs.pulse != self.pulse {
            self.tracked.knowledge().memo.moved = now;
        }
        self.pulse = runs.pulse;

        // It works in order, so it is done with the head, with its current one, or with the one before.
        let mut candidates = vec![head.cid];
        if let Some(current) = runs.current {
            // The chain may have grown since the head was read.
            candidates.push(current);
            candidates.extend(self.previous(current).await?);
        }
        let mut places = Vec::new();
        for advertisement in candidates {
            if let Some(place) = self.indexers.catalog.sequence(advertisement).await? {
                places.push((place, advertisement));
            }
        }
        places.sort_by(|one, other| other.cmp(one));
        places.dedup();
        let mut finished = 0;
        for (place, advertisement) in places {
            if self.sync_api.has_finished(advertisement).await? {
                finished = place;
                break;
            }
        }
        Ok(Some(SyncSighting {
            reached: self.reached(runs.current).await?,
            finished,
            is_ongoing: runs.is_ongoing,
            error: runs.error,
        }))
    }

    async fn reached(&self, advertisement: Option<Cid>) -> Result<Reached, StoreError> {
        let Some(advertisement) = advertisement else { return Ok(Reached::Nothing) };
        Ok(match self.indexers.catalog.sequence(advertisement).await? {
            Some(place) => Reached::Place(place),
            None => Reached::Foreign(advertisement),
        })
    }

    async fn previous(&self, advertisement: Cid) -> Result<Option<Cid>, StoreError> {
        let block = self.indexers.catalog.chain_block(advertisement).await?;
        Ok(block.and_then(|block| Advertisement::verify(&block).ok()?.previous()))
    }
}
