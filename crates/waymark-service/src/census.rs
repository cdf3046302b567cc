//! Adds up what all spaces hold. Anyone may ask for the metrics, so the sum is kept for a while.

use std::sync::Arc;

use tokio::sync::Mutex;
use waymark_store::Catalog;

use crate::{Fault, basis::Basis, clock::Clock};

const FRESH_SECONDS: i64 = 60;
const BATCH: usize = 1000;

pub(crate) struct Census {
    /// When the bytes were counted, and how many there were.
    last: Mutex<Option<(i64, u64)>>,
    clock: Clock,
    catalog: Arc<dyn Catalog>,
}

impl Census {
    pub(crate) fn new(basis: &Basis) -> Self {
        Self {
            last: Mutex::new(None),
            clock: basis.clock.clone(),
            catalog: Arc::clone(&basis.catalog),
        }
    }

    pub(crate) async fn held_bytes(&self) -> Result<u64, Fault> {
        let mut last = self.last.lock().await;
        let now = self.clock.now();
        if let Some((time, bytes)) = *last
            && (time..time + FRESH_SECONDS).contains(&now)
        {
            return Ok(bytes);
        }
        let mut bytes = 0;
        let mut after = None;
        loop {
            let mut spaces = self.catalog.spaces(after, BATCH).await?;
            bytes += spaces.iter().map(|record| record.usage.bytes).sum::<u64>();
            if spaces.len() < BATCH {
                *last = Some((now, bytes));
                return Ok(bytes);
            }
            after = spaces.pop().map(|record| record.space);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{Rig, space};

    #[tokio::test]
    async fn every_space_counts_and_the_sum_lasts_a_minute() {
        let rig = Rig::new(|_| {}).await;
        let census = Census::new(&rig.basis);
        rig.hold(&space(1), "hello").await;
        assert_eq!(census.held_bytes().await.unwrap(), 5);

        rig.hold(&space(2), "hello").await;
        assert_eq!(census.held_bytes().await.unwrap(), 5);
        rig.advance(60);
        assert_eq!(census.held_bytes().await.unwrap(), 10);
    }
}
