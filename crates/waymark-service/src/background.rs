//! The service's own work. Of nodes that share a catalog, one does it, and another takes over when it stops.

use std::{sync::Arc, time::Duration};

use tokio::task::JoinSet;

use crate::{Fault, Service};

/// Well inside the time for which a lease lasts.
const TICK: Duration = Duration::from_secs(1);

/// The service's own work. It stops when this is dropped.
#[must_use]
pub struct Background(#[expect(dead_code, reason = "held for its drop")] JoinSet<()>);

impl Service {
    /// Starts announcing, tracking, sweeping and looking for manifests. Call it once the chain is
    /// being served, since indexers will fetch it at once.
    pub fn start(&self) -> Result<Background, Fault> {
        if !self.0.catalog.is_shared() {
            return self.duties().map(Background);
        }
        let mut tasks = JoinSet::new();
        tasks.spawn(self.clone().take_turns());
        Ok(Background(tasks))
    }

    fn duties(&self) -> Result<JoinSet<()>, Fault> {
        let mut tasks = self.0.indexers.watch()?;
        tasks.spawn(Arc::clone(&self.0.manifests).keep_surveying(self.announcements_due()));
        tasks.spawn(Arc::clone(&self.0.upkeep).keep_reclaiming());
        tasks.spawn(Arc::clone(&self.0.upkeep).keep_sweeping());
        Ok(tasks)
    }

    async fn take_turns(self) {
        let (mut duties, mut head) = (None, None);
        loop {
            let turn = async {
                let is_leader = self.0.catalog.lead().await?;
                if duties.is_none() || !is_leader {
                    duties = None;
                    self.0.indexers.reload().await?;
                }
                if duties.is_none() && is_leader {
                    tracing::info!("this node now does the background work");
                    duties = Some(self.duties()?);
                }
                // Another node may have moved it.
                let newest = self.head().await?;
                if newest != head {
                    head = newest;
                    self.0.indexers.note_chain_changed();
                }
                Ok::<(), Fault>(())
            };
            if let Err(fault) = turn.await {
                tracing::warn!(fault = fault.chain(), "cannot reach the catalog");
                duties = None;
            }
            tokio::time::sleep(TICK).await;
        }
    }
}
