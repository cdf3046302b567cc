//! The model's ailments and suspensions: what the writes mean, how they are drawn, and the reads.

use async_trait::async_trait;
use waymark_block::{Cid, Digest};
use waymark_ipni::Publisher;
use waymark_ucan::Did;

use super::{
    catalog::{Model, paged},
    state::State,
    world::INDEXERS,
    writes::Draw,
};
use crate::{fixtures::publisher, *};

impl State {
    pub(super) fn note_ailment(&mut self, ailment: Ailment) {
        if ailment.is_damage() != self.holdings_of(&ailment.blob).is_empty() {
            let since = self.ailments.get(&ailment.blob).unwrap_or(&ailment).since;
            self.ailments.insert(ailment.blob.clone(), Ailment { since, ..ailment });
        }
    }

    pub(super) fn suspend(
        &mut self,
        index: &Digest,
        blob: &Digest,
        block: Digest,
        publisher: &Publisher,
        now: i64,
    ) {
        if let Some(at) = self.position(index)
            && self.indexes[at].is_advertised()
            && self.ailments.contains_key(blob)
        {
            let record = &mut self.indexes[at].record;
            let claim = record.claim;
            record.suspension =
                Some(Suspension { since: now, block, withdrawal: Cid::default(), claim });
            self.withdraw_index(at, publisher, now);
        }
    }

    pub(super) fn resume(&mut self, index: &Digest, publisher: &Publisher, now: i64) {
        if let Some(at) = self.position(index)
            && self.indexes[at].record.suspension.take().is_some()
        {
            self.advertise(at, publisher, now);
        }
    }
}

impl Draw<'_> {
    /// Most often a blob is found to ail, and an index of it is suspended.
    pub(super) fn changes_of_health(&mut self) -> Vec<Change> {
        let content = self.known_content();
        let index = content.index.clone();
        let blob = self.pick(&content.blobs).0;
        let symptom =
            self.pick(&[Symptom::Lost, Symptom::Changed, Symptom::OriginDead("404".into())]);
        let publisher = publisher(1, INDEXERS[0]);
        let now = self.now;
        let ailing = Change::Ailing(Ailment::new(blob.clone(), symptom, now));
        let block = Digest::of(&content.root);
        match self.random.u8(..6) {
            0 => vec![Change::Recovered(blob)],
            1 => vec![Change::Resume { index, publisher, now }],
            2 => vec![Change::Suspend { index, blob, block, publisher, now }],
            _ => vec![ailing, Change::Suspend { index, blob, block, publisher, now }],
        }
    }
}

#[async_trait]
impl HealthRecords for Model {
    async fn ailments(&self, page: Page<Digest>) -> Result<Vec<Ailment>> {
        let all = self.state().ailments.values().cloned().collect();
        paged(all, page, |ailment: &Ailment| ailment.blob.clone(), Digest::clone)
    }

    async fn ailments_among(&self, blobs: Vec<Digest>) -> Result<Vec<Ailment>> {
        let state = self.state();
        Ok(blobs.iter().filter_map(|blob| state.ailments.get(blob).cloned()).collect())
    }

    async fn suspended(&self, page: Page<Digest>) -> Result<Vec<IndexRecord>> {
        let state = self.state();
        let records = state.indexes.iter().map(|index| index.record.clone());
        let suspended = records.filter(|index| index.suspension.is_some()).collect();
        paged(suspended, page, |index: &IndexRecord| index.digest.clone(), Digest::clone)
    }

    async fn dependents(&self, space: &Did, blob: &Digest) -> Result<Vec<IndexRecord>> {
        let state = self.state();
        let held = state.indexes.iter().filter(|index| index.is_held(Some(space)));
        let needing = held.filter(|index| index.blobs().contains(blob));
        Ok(needing.map(|index| index.record.clone()).collect())
    }

    async fn remote_shards(&self, after: Option<Digest>, limit: usize) -> Result<Vec<Digest>> {
        let mut shards = Vec::from_iter(self.state().remotes.keys().map(|(_, blob)| blob.clone()));
        shards.sort();
        shards.dedup();
        paged(shards, Page { cursor: after, ..Page::first(limit) }, Digest::clone, Digest::clone)
    }
}
