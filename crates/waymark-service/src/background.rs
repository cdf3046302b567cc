//! The service's own work. Of nodes that share a catalog, one does it, and another takes over when it stops.

use std::{sync::Arc, time::Duration};

use tokio::{task::JoinSet, time::sleep};
use waymark_store::Head;

use crate::{
    Fault,
    health::{Scrub, Watch},
    parts::Parts,
};

/// Well inside the time for which a lease lasts.
const TICK: Duration = Duration::from_secs(1);

/// The service's own work. It stops when this is dropped.
#[must_use]
pub struct Background(#[expect(dead_code, reason = "held for its drop")] JoinSet<()>);

/// One of the nodes that share a catalog.
struct Node {
    parts: Arc<Parts>,
    /// Its tasks, while it leads.
    duties: Option<JoinSet<()>>,
    head: Option<Head>,
}

impl Background {
    pub(crate) fn start(parts: &Arc<Parts>) -> Result<Self, Fault> {
        let mut tasks = JoinSet::new();
        if parts.catalog.is_shared() {
            tasks.spawn(Node { parts: Arc::clone(parts), duties: None, head: None }.run());
            tasks.spawn(Arc::clone(&parts.rulings).keep_refreshing());
        } else {
            tasks = duties(parts)?;
        }
        tasks.spawn(Arc::clone(&parts.witnessing).keep_witnessing());
        tasks.spawn(Arc::clone(&parts.denylists).keep_reading());
        Ok(Self(tasks))
    }
}

impl Node {
    async fn run(mut self) {
        loop {
            if let Err(fault) = self.take_turn().await {
                tracing::warn!(fault = fault.chain(), "cannot reach the catalog");
                // The lease may lapse meanwhile, and then another node leads.
                self.duties = None;
            }
            sleep(TICK).await;
        }
    }

    async fn take_turn(&mut self) -> Result<(), Fault> {
        let parts = &self.parts;
        let is_leader = parts.catalog.lead().await?;
        if self.duties.is_none() || !is_leader {
            // The trackers stop first, so that they do not write over what is reloaded.
            self.duties = None;
            parts.indexers.reload().await?;
        }
        if self.duties.is_none() && is_leader {
            tracing::info!("this node now does the background work");
            self.duties = Some(duties(parts)?);
        }
        // Another node may have moved it.
        let head = parts.catalog.head().await?;
        if head != self.head {
            self.head = head;
            parts.indexers.note_chain_changed();
        }
        Ok(())
    }
}

fn duties(parts: &Parts) -> Result<JoinSet<()>, Fault> {
    let mut tasks = parts.indexers.watch()?;
    tasks.spawn(Arc::clone(&parts.manifests).keep_surveying(parts.indexers.announcements_due()));
    tasks.spawn(Arc::clone(&parts.tidying).keep_tidying());
    tasks.spawn(Arc::clone(&parts.packing).keep_tending());
    tasks.spawn(Arc::clone(&parts.enforcing).keep_enforcing());
    tasks.spawn(Arc::clone(&parts.upkeep).keep_reclaiming());
    tasks.spawn(Arc::clone(&parts.upkeep).keep_sweeping());
    tasks.spawn(Watch::new(&parts.config, &parts.health, &parts.indexers).run());
    if let Some(scrub) = Scrub::new(&parts.config, &parts.health) {
        tasks.spawn(scrub.run());
    }
    Ok(tasks)
}
