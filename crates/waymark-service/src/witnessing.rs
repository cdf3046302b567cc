//! Keeps the [witness](waymark_store::witness) up to date. Every node does, for its own commits.

use std::{sync::Arc, time::Duration};

use tokio::time::sleep;
use waymark_store::{BlobStore, Catalog, StoreError, witness};

use crate::basis::Basis;

const TICK: Duration = Duration::from_secs(1);
/// An idle node reads the other nodes' marks only this seldom, since a bucket charges for each look.
const TICKS_PER_LOOK: u64 = 10;

pub(crate) struct Witnessing {
    publisher: String,
    catalog: Arc<dyn Catalog>,
    blobs: Arc<dyn BlobStore>,
}

impl Witnessing {
    pub(crate) fn new(basis: &Basis) -> Self {
        Self {
            publisher: basis.identity.publisher().name().to_owned(),
            catalog: Arc::clone(&basis.catalog),
            blobs: Arc::clone(&basis.blobs),
        }
    }

    pub(crate) async fn keep_witnessing(self: Arc<Self>) {
        let mut reported = None;
        for tick in 0_u64.. {
            let trouble = self.take_turn(tick % TICKS_PER_LOOK == 0).await.err();
            let is_damage = trouble.as_ref().map(StoreError::is_damage);
            match trouble {
                // Once for each outage, and not each second.
                _ if is_damage == reported => {}
                Some(error) if error.is_damage() => tracing::error!(
                    %error,
                    "writes and deletions have stopped; stop every node, and run `waymark repair`"
                ),
                Some(error) => tracing::warn!(%error, "the witness is not being kept"),
                None => tracing::info!("the witness is being kept again"),
            }
            reported = is_damage;
            sleep(TICK).await;
        }
    }

    /// For a clean stop.
    pub(crate) async fn finish(&self) -> Result<(), StoreError> {
        let witnessed = self.advance().await;
        self.catalog.flush().await.and(witnessed)
    }

    async fn take_turn(&self, may_look: bool) -> Result<(), StoreError> {
        self.advance().await?;
        if may_look && self.catalog.is_shared() {
            witness::check(&*self.catalog, &*self.blobs).await?;
        }
        witness::check_own(&*self.catalog).await
    }

    async fn advance(&self) -> Result<(), StoreError> {
        witness::advance(&*self.catalog, &*self.blobs, &self.publisher).await
    }
}
