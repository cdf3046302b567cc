//! Makes the operator's rulings, and carries out those that take something away.
//!
//! A ruling is durable, and bars its content, before anything is removed. The removal is repeated
//! until the ruling has *settled*, so it outlasts a crash, and a write that was already under way.
//! A backup does not say which have settled, so after a restore all are carried out again.

use std::{
    collections::BTreeSet,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use waymark_block::{Cid, Digest};
use waymark_store::{BlobStore, Catalog, Change, Evicted, Order, Page, Ruling, witness};
use waymark_ucan::Did;

use crate::{
    Fault, basis::Basis, clock::Clock, identity::Identity, indexers::Indexers, reading::Reading,
    rulings::Rulings, upkeep::Upkeep,
};

/// The memo of how many rulings have settled.
const SETTLED: &str = "settled rulings";
/// A write is judged just before its commit, which does not take so long.
const SETTLING_MILLIS: i64 = 5 * 60 * 1000;
const PAUSE: Duration = Duration::from_secs(5);
/// These bound a ruling, which every node keeps in memory.
const MAX_CARRIERS: usize = 10_000;
const MAX_GONE: usize = 10_000;

pub(crate) struct Enforcing {
    /// What the memo said when it was last read.
    settled: AtomicU64,
    rulings: Arc<Rulings>,
    reading: Arc<Reading>,
    indexers: Arc<Indexers>,
    upkeep: Arc<Upkeep>,
    clock: Clock,
    identity: Arc<Identity>,
    catalog: Arc<dyn Catalog>,
    blobs: Arc<dyn BlobStore>,
}

impl Enforcing {
    /// Carries out what is due before anything is served, since a purge bars nothing by itself.
    pub(crate) async fn open(
        basis: &Basis,
        reading: &Arc<Reading>,
        indexers: &Arc<Indexers>,
        upkeep: &Arc<Upkeep>,
    ) -> Self {
        let enforcing = Self {
            settled: 0.into(),
            rulings: Arc::clone(&basis.rulings),
            reading: Arc::clone(reading),
            indexers: Arc::clone(indexers),
            upkeep: Arc::clone(upkeep),
            clock: basis.clock.clone(),
            identity: Arc::clone(&basis.identity),
            catalog: Arc::clone(&basis.catalog),
            blobs: Arc::clone(&basis.blobs),
        };
        enforcing.try_to_settle().await;
        enforcing
    }

    /// Returns what went, and the roots of other content that still has it as a block.
    pub(crate) async fn take_down(
        &self,
        content: Digest,
    ) -> Result<(Evicted, BTreeSet<Cid>), Fault> {
        self.rulings.refresh().await?;
        let mut carriers = self.carriers_of(&content).await?;
        for copy in self.reading.whole_copies(&content).await? {
            if !carriers.contains(&copy) {
                carriers.push(copy);
            }
        }
        let evicted = self.rule(Order::TakeDown { content: content.clone(), carriers }).await?;
        let left = self.catalog.locate(&content, None, MAX_CARRIERS).await?;
        Ok((evicted, left.into_iter().map(|place| place.index.content).collect()))
    }

    pub(crate) async fn purge(&self, space: &Did) -> Result<Evicted, Fault> {
        self.rulings.refresh().await?;
        let mut gone = BTreeSet::from_iter(self.rulings.purge_of(space).unwrap_or_default());
        for upload in self.catalog.uploads(space, Page::first(MAX_GONE)).await? {
            gone.insert(Digest::of(&upload.root));
        }
        for holding in self.catalog.holdings(space, Page::first(MAX_GONE)).await? {
            // The blob may be an index, whose root no upload lists.
            for index in self.catalog.indexes_of(&holding.digest, 0).await? {
                gone.insert(Digest::of(&index.content));
            }
            gone.insert(holding.digest);
        }
        let order = Order::Purge { space: space.clone(), gone: Vec::from_iter(gone) };
        let ruling = self.enter(order).await?;
        self.catalog.note(vec![Change::Allow(space.clone(), false)]).await?;
        self.carry_out(&ruling).await
    }

    /// Puts `order` in force on every node, and carries it out.
    pub(crate) async fn rule(&self, order: Order) -> Result<Evicted, Fault> {
        self.carry_out(&self.enter(order).await?).await
    }

    pub(crate) async fn keep_enforcing(self: Arc<Self>) {
        loop {
            tokio::time::sleep(PAUSE).await;
            self.try_to_settle().await;
        }
    }

    /// The shards in which `content` lies, and those that an earlier takedown has removed.
    async fn carriers_of(&self, content: &Digest) -> Result<Vec<Digest>, Fault> {
        let mut carriers =
            BTreeSet::from_iter(self.rulings.takedown_of(content).unwrap_or_default());
        let places = self.catalog.locate(content, None, MAX_CARRIERS).await?;
        carriers.extend(places.into_iter().map(|place| place.location.blob));
        Ok(Vec::from_iter(carriers))
    }

    async fn enter(&self, order: Order) -> Result<Ruling, Fault> {
        let ruling = self.rulings.date(order);
        let changes = vec![Change::Rule(ruling.clone())];
        witness::record(&*self.blobs, &changes).await?;
        self.catalog.note(changes).await?;
        self.rulings.spread().await?;
        Ok(ruling)
    }

    async fn carry_out(&self, ruling: &Ruling) -> Result<Evicted, Fault> {
        let catalog = &*self.catalog;
        let publisher = self.identity.publisher();
        let now = self.clock.now();
        let evicted = match &ruling.order {
            _ if !self.rulings.upholds(ruling) => Evicted::default(),
            Order::TakeDown { content, carriers } => {
                waymark_store::take_down(catalog, &*self.blobs, publisher, content, carriers, now)
                    .await?
            }
            Order::Purge { space, .. } => {
                waymark_store::purge(catalog, publisher, space, now).await?
            }
            _ => Evicted::default(),
        };
        if !evicted.spaces.is_empty() {
            tracing::info!(roots = evicted.roots.len(), bytes = evicted.bytes, "taken down");
            self.indexers.note_chain_changed();
            self.upkeep.reclaim_soon();
        }
        Ok(evicted)
    }

    async fn try_to_settle(&self) {
        if self.settled.load(SeqCst) < self.rulings.count()
            && let Err(fault) = self.settle().await
        {
            tracing::warn!(fault = fault.chain(), "a takedown is not finished yet");
        }
    }

    async fn settle(&self) -> Result<(), Fault> {
        let memo = self.catalog.memo(SETTLED).await?.unwrap_or_default();
        let before = memo.try_into().map_or(0, u64::from_be_bytes);
        let unsettled = self.catalog.rulings(before).await?;
        // After that read, so that it covers all of them, and whatever overrules them.
        self.rulings.refresh().await?;
        let old = self.clock.now_millis() - SETTLING_MILLIS;
        for ruling in &unsettled {
            // A restore, or a write that was under way, may have brought it in another shard.
            if let Order::TakeDown { content, carriers } = &ruling.order
                && self.carriers_of(content).await?.len() > carriers.len()
                && self.rulings.upholds(ruling)
            {
                self.take_down(content.clone()).await?;
            }
            self.carry_out(ruling).await?;
        }
        let settled =
            before + unsettled.iter().take_while(|ruling| ruling.time <= old).count() as u64;
        if settled > before {
            let memo = Change::Memo(SETTLED.to_owned(), settled.to_be_bytes().to_vec());
            self.catalog.note(vec![memo]).await?;
        }
        self.settled.store(settled, SeqCst);
        Ok(())
    }
}
