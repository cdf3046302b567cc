//! What the catalog's work on itself means.

use async_trait::async_trait;
use waymark_block::Digest;

use super::catalog::Model;
use crate::{
    Result,
    tidy::{Chore, Hold, Leftover, Stage, Tidy},
};

#[async_trait]
impl Tidy for Model {
    async fn leftovers(&self, _: i64, _: usize) -> Result<Vec<(Digest, Leftover)>> {
        let state = self.state();
        let left = state.indexes.iter().filter(|index| !index.is_held(None) && !index.is_pruned);
        Ok(left
            .map(|index| (index.record.digest.clone(), Leftover::of(&index.record, 0, 0)))
            .collect())
    }

    async fn lasting(&self, after: Option<Digest>, time: i64) -> Result<Vec<Digest>> {
        let state = self.state();
        let mut keys = Vec::from_iter(state.replays.keys().cloned());
        keys.retain(|key| Some(key) > after.as_ref());
        keys.retain(|key| state.replay(key).unwrap().expires.is_none_or(|expires| expires > time));
        Ok(keys)
    }

    async fn stage(&self) -> Result<Stage> {
        Ok(Stage::NotBegun)
    }

    async fn holds(&self, index: &Digest) -> Result<Vec<Hold>> {
        let state = self.state();
        let mut holds = Vec::new();
        for space in state.position(index).iter().flat_map(|&at| state.indexes[at].holders.keys()) {
            let mut lenders =
                Vec::from_iter(state.indexes.iter().map(|known| known.record.digest.clone()));
            lenders.retain(|lender| {
                state.borrows.contains(&(space.clone(), index.clone(), lender.clone()))
            });
            let tenure = state.tenures.get(&(space.clone(), index.clone())).copied();
            holds.push(Hold { space: space.clone(), tenure, lenders });
        }
        Ok(holds)
    }

    async fn run_chore(&self, chore: Chore) -> Result<()> {
        let state = &mut *self.state();
        match chore {
            Chore::Prune { indexes, .. } => {
                for index in &mut state.indexes {
                    index.is_pruned |= indexes.contains(&index.record.digest);
                }
            }
            Chore::Age { keys, now, before } => {
                for key in keys {
                    if *state.spent.entry(key.clone()).or_insert(now) < before {
                        state.receipts.remove(&state.replays.remove(&key).unwrap());
                    }
                }
            }
            Chore::Restock { .. } | Chore::Upgrade(_) => panic!("the model needs neither"),
        }
        Ok(())
    }
}
