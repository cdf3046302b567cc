//! Keeps the chain within its ration: seals packs, replaces them, and carries a compaction through.

use std::{sync::Arc, time::Duration};

use tokio::time::sleep;
use waymark_store::{Catalog, Change, StoreError, tend_chain};

use crate::{Fault, basis::Basis, clock::Clock, identity::Identity, indexers::Indexers};

/// How often it looks for work. The ration's turns come at most once a second.
const RATIONED_PAUSE: Duration = Duration::from_millis(200);
/// With no ration, only a compaction or an earlier ration leaves any work.
const UNRATIONED_PAUSE: Duration = Duration::from_secs(1);
const FAILED_PAUSE: Duration = Duration::from_secs(5);

pub(crate) struct Packing {
    pause: Duration,
    repack_seconds: i64,
    indexers: Arc<Indexers>,
    clock: Clock,
    identity: Arc<Identity>,
    catalog: Arc<dyn Catalog>,
}

impl Packing {
    /// Puts the ration into the catalog, where every node's writes are judged by it.
    pub(crate) async fn open(basis: &Basis, indexers: &Arc<Indexers>) -> Result<Self, Fault> {
        let rate = basis.config.advertisement_rate;
        let before = basis.catalog.ration().await?.rate;
        if rate != before {
            let shown = |rate: Option<f64>| rate.map_or("none".to_owned(), |rate| rate.to_string());
            tracing::info!(
                before = %shown(before),
                now = %shown(rate),
                "max-advertisement-rate has changed, for every node"
            );
            basis.catalog.note(vec![Change::Ration(rate)]).await?;
        }
        Ok(Self {
            pause: if rate.is_some() { RATIONED_PAUSE } else { UNRATIONED_PAUSE },
            repack_seconds: basis.config.repack_after.as_secs().try_into().unwrap_or(i64::MAX),
            indexers: Arc::clone(indexers),
            clock: basis.clock.clone(),
            identity: Arc::clone(&basis.identity),
            catalog: Arc::clone(&basis.catalog),
        })
    }

    pub(crate) async fn keep_tending(self: Arc<Self>) {
        loop {
            match self.tend().await {
                Ok(()) => sleep(self.pause).await,
                Err(error) => {
                    tracing::warn!(%error, "cannot seal packs or go on with a compaction");
                    sleep(FAILED_PAUSE).await;
                }
            }
        }
    }

    /// Does all that can be done now.
    async fn tend(&self) -> Result<(), StoreError> {
        let publisher = self.identity.publisher();
        let mut is_compacting = self.catalog.is_compacting().await?;
        if is_compacting {
            tracing::info!("compacting the chain");
        }
        while tend_chain(&*self.catalog, publisher, self.clock.now(), self.repack_seconds).await? {
            self.indexers.note_chain_changed();
            if is_compacting && !self.catalog.is_compacting().await? {
                tracing::info!("the chain is compacted");
                is_compacting = false;
            }
        }
        Ok(())
    }
}
