//! Takes content from its spaces on the operator's word, by the ordinary rules of removal.
//!
//! Each step is a write of its own, and all of it can be run again. Nothing is served meanwhile that
//! a ruling has barred, so a crash only delays the deletion.

use std::{
    collections::BTreeSet,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use futures_util::future::try_join_all;
use waymark_block::{Cid, Digest};
use waymark_ipni::Publisher;
use waymark_manifest::entity::Pi;
use waymark_ucan::Did;

use crate::{
    BlobStore, Catalog, Conflict, Page, Result, StoreError, Unwanted,
    oversight::{Eviction, Taken},
    packable::Work,
    rootless::targets_of_takedown,
};

const ALL: usize = i32::MAX as usize;
/// So many removals share a commit.
const BATCH: usize = 100;

/// What a takedown or a purge took.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Evicted {
    /// The spaces that lost something.
    pub spaces: BTreeSet<Did>,
    /// The roots of the indexes that they lost.
    pub roots: BTreeSet<Cid>,
    /// The entities that went with their versions.
    pub entities: BTreeSet<Pi>,
    /// The bytes that they no longer hold.
    pub bytes: u64,
    /// The packs that still advertise some of those indexes.
    packs: BTreeSet<u64>,
}

/// Takes `content` from every space that has it as a root or as a blob, with whatever needs it
/// there. Its `carriers` go too, unless an index of other content needs them.
pub async fn take_down(
    catalog: &dyn Catalog,
    blobs: &dyn BlobStore,
    publisher: &Arc<Publisher>,
    content: &Digest,
    carriers: &[Digest],
    now: i64,
) -> Result<Evicted> {
    let evictor = Evictor { catalog, publisher, now, evicted: Mutex::default() };
    // First, while the blocks that lead to the rest of the DAG are still there.
    for (space, target) in targets_of_takedown(catalog, blobs, content).await? {
        evictor.evict(&space, target).await?;
    }
    for index in catalog.indexes_of(content, ALL).await? {
        if Digest::of(&index.content) == *content {
            for hold in catalog.holds(&index.digest).await? {
                evictor.evict(&hold.space, Unwanted::AllOf(index.content)).await?;
            }
        }
    }
    for blob in carriers.iter().chain([content]) {
        let mut spaces = catalog.holders(blob, ALL).await?;
        spaces.extend(catalog.remote_blobs(blob, ALL).await?.into_iter().map(|blob| blob.space));
        for space in spaces {
            if blob == content || catalog.dependents(&space, blob).await?.is_empty() {
                evictor.evict(&space, Unwanted::Blob(blob.clone())).await?;
            }
        }
    }
    evictor.finish().await
}

/// Takes from `space` its uploads, indexes, entities and blobs. Other spaces keep their copies.
pub async fn purge(
    catalog: &dyn Catalog,
    publisher: &Arc<Publisher>,
    space: &Did,
    now: i64,
) -> Result<Evicted> {
    let evictor = Evictor { catalog, publisher, now, evicted: Mutex::default() };
    let mut page = Page::first(BATCH);
    while let uploads @ [.., last] = &catalog.uploads(space, page.clone()).await?[..] {
        let targets = uploads.iter().map(|upload| Unwanted::AllOf(upload.root));
        try_join_all(targets.map(|target| evictor.evict(space, target))).await?;
        page.cursor = Some(last.root);
    }
    // A space holds the CAR of each of its indexes, so this reaches those that live elsewhere too.
    let mut page = Page::first(BATCH);
    while let held @ [.., last] = &catalog.holdings(space, page.clone()).await?[..] {
        let targets = held.iter().map(|holding| Unwanted::Blob(holding.digest.clone()));
        try_join_all(targets.map(|target| evictor.evict(space, target))).await?;
        page.cursor = Some(last.digest.clone());
    }
    evictor.finish().await
}

struct Evictor<'a> {
    catalog: &'a dyn Catalog,
    publisher: &'a Arc<Publisher>,
    now: i64,
    evicted: Mutex<Evicted>,
}

impl Evictor<'_> {
    /// An entity cannot lose a version, so it goes whole.
    async fn evict(&self, space: &Did, target: Unwanted) -> Result<()> {
        let mut tried = BTreeSet::new();
        loop {
            match self.write(space, target.clone()).await {
                Err(StoreError::Entity(pi, conflict))
                    if *conflict == Conflict::Pinned && !tried.contains(&pi) =>
                {
                    self.evict_entity(space, &pi).await?;
                    tried.insert(pi);
                }
                Err(StoreError::NotListed(_)) => return Ok(()),
                outcome => return outcome,
            }
        }
    }

    async fn evict_entity(&self, space: &Did, pi: &Pi) -> Result<()> {
        match self.write(space, Unwanted::Entity(pi.clone())).await {
            // The eviction of another of its versions came first.
            Err(StoreError::Entity(_, conflict)) if *conflict == Conflict::Absent => {}
            outcome => outcome?,
        }
        self.evicted().entities.insert(pi.clone());
        Ok(())
    }

    async fn write(&self, space: &Did, target: Unwanted) -> Result<()> {
        let publisher = Arc::clone(self.publisher);
        let eviction = Eviction { space: space.clone(), target, publisher, now: self.now };
        let Taken { bytes, indexes } = self.catalog.evict(eviction).await?;
        let mut evicted = self.evicted();
        if bytes > 0 || !indexes.is_empty() {
            evicted.spaces.insert(space.clone());
        }
        evicted.bytes += bytes;
        for index in indexes {
            evicted.roots.insert(index.content);
            if index.removal.is_some() {
                evicted.packs.extend(index.packs());
            }
        }
        Ok(())
    }

    /// Packs are replaced last, so that each is replaced once however much of it went.
    async fn finish(self) -> Result<Evicted> {
        let evicted = self.evicted().clone();
        for &place in &evicted.packs {
            self.catalog.work(Work::Replace(place), Arc::clone(self.publisher), self.now).await?;
        }
        Ok(evicted)
    }

    fn evicted(&self) -> MutexGuard<'_, Evicted> {
        self.evicted.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
