//! What the operator's `advertise` can help with. Anything else would only lengthen a backlog.

use waymark_store::IndexRecord;

use super::{Indexers, knowledge::Condition, subject::Subject, tracked::Tracked};
use crate::Fault;

impl Indexers {
    /// Whether an indexer that can store entries has finished the advertisement at `place`, and
    /// lacks it. Where no indexer is watched, nothing is known to have arrived.
    pub(crate) async fn is_lacked(&self, place: u64) -> Result<bool, Fault> {
        for tracked in self.unfrozen() {
            let progress = self.looked_up(tracked, &tracked.known(), place).await?;
            if progress.is_some_and(|progress| progress.misses > 0) {
                return Ok(true);
            }
        }
        Ok(self.tracked.is_empty())
    }

    /// Whether every indexer is on its way to `index`, which advertising again would only put last.
    pub(crate) async fn is_queued_everywhere(&self, index: &IndexRecord) -> Result<bool, Fault> {
        let indexers = self.status_of(index).await?.indexers;
        Ok(!indexers.is_empty() && indexers.iter().all(|indexer| indexer.queued.is_some()))
    }

    /// The removed indexes for which an indexer has read the removal, and still names us.
    pub(crate) async fn unremoved(&self) -> Result<Vec<IndexRecord>, Fault> {
        let mut places = Vec::new();
        for tracked in self.unfrozen() {
            places.extend(tracked.knowledge().lacking());
        }
        places.sort_unstable();
        places.dedup();
        let mut indexes = Vec::new();
        for place in places {
            if let Some(Subject::Removal(removal)) = self.subject_at(place).await? {
                indexes.extend(self.index_withdrawn_by(&removal).await?);
            }
        }
        Ok(indexes)
    }

    fn unfrozen(&self) -> Vec<&Tracked> {
        let tracked = self.tracked.iter().map(|tracked| &**tracked);
        tracked.filter(|one| one.knowledge().memo.condition != Some(Condition::Frozen)).collect()
    }
}
