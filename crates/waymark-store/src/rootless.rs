//! Works out which rootless indexes go with a root.
//!
//! Only its slices tie such an index to any content. One upload may be spread over several, several
//! uploads may share one, and nothing records what an upload borrows. So the DAGs are walked when a
//! root is removed. Whatever a walk leaves in doubt stays.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    time::{Duration, Instant},
};

use waymark_block::{Cid, Digest, Link, codec};
use waymark_dag::{can_link, links_of, read::BlockSource};
use waymark_ucan::Did;

use crate::{
    BlobStore, Catalog, Page, Placement, Result, Unwanted,
    records::spellings,
    tidy::BATCH,
    trace::{Nowhere, Tracer},
};

/// So many of the indexes that list one block are looked at.
const MAX_PLACES: usize = 64;
/// Bounds the memory of a walk.
const MAX_BLOCKS: usize = 500_000;
/// For all the walks of one removal, which a client waits for.
const PATIENCE: Duration = Duration::from_secs(20);
/// A takedown names only a hash, which may be a root in any of these.
const ROOT_CODECS: [u64; 4] = [codec::DAG_PB, codec::DAG_CBOR, codec::DAG_JSON, codec::RAW];

/// What is to become of a space's rootless indexes that have blocks under one root.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct RootlessPlan {
    /// Those that go with the root.
    pub unwanted: BTreeSet<Digest>,
    /// Those that stay.
    pub spared: BTreeMap<Digest, Reprieve>,
}

/// Why a rootless index stays when a root is removed.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Reprieve {
    /// So many of its blocks are not under the root.
    OtherBlocks(u64),
    /// This upload has a block that no other index of the space lists.
    NeededBy(Cid),
    /// A DAG was too large to walk, or a block of it could not be read.
    Unknown,
}

/// Whether a rootless index of `space` lists `block`.
pub async fn is_in_rootless(catalog: &dyn Catalog, space: &Did, block: &Digest) -> Result<bool> {
    Ok(!rootless_with(catalog, space, block).await?.is_empty())
}

/// An index goes if all its blocks are under `root`, and no other upload needs one. By force, other
/// uploads do not count, and an index that lists `root` itself goes with its other blocks.
///
/// `elsewhere` is asked for the blocks that `blobs` cannot give.
pub async fn plan_rootless_removal(
    catalog: &dyn Catalog,
    blobs: &dyn BlobStore,
    elsewhere: &impl BlockSource,
    space: &Did,
    root: Cid,
    is_forced: bool,
) -> Result<RootlessPlan> {
    let walker = Walker::new(Tracer { catalog, blobs, elsewhere });
    let mut plan = walker.plan(space, vec![Link::from(&root)]).await?;
    if is_forced {
        walker.condemn_those_with(space, root, &mut plan).await?;
    } else {
        walker.spare_what_is_needed(space, &Digest::of(&root), &mut plan).await?;
    }
    Ok(plan)
}

/// What a takedown of `content` takes from each space that has it in a rootless index. Each space
/// is judged by its own DAGs and uploads, so that none can have another's index taken.
pub(crate) async fn targets_of_takedown(
    catalog: &dyn Catalog,
    blobs: &dyn BlobStore,
    content: &Digest,
) -> Result<Vec<(Did, Unwanted)>> {
    let mut spaces = BTreeSet::new();
    for place in catalog.locate(content, None, i32::MAX as usize).await? {
        if place.index.is_rootless() {
            let holds = catalog.holds(&place.index.digest).await?;
            spaces.extend(holds.into_iter().map(|hold| hold.space));
        }
    }
    let roots = Vec::from_iter(ROOT_CODECS.iter().filter_map(|codec| content.to_cid(*codec).ok()));
    let walker = Walker::new(Tracer { catalog, blobs, elsewhere: &Nowhere });
    let mut targets = Vec::new();
    for space in spaces {
        let mut plan = walker.plan(&space, roots.iter().map(Link::from).collect()).await?;
        let listed = listed_among(catalog, &space, &roots).await?;
        if let Some(root) = listed {
            walker.condemn_those_with(&space, root, &mut plan).await?;
        }
        if let Some(root) = listed.or(roots.first().copied())
            && !plan.unwanted.is_empty()
        {
            let indexes = Vec::from_iter(plan.unwanted);
            targets.push((space, Unwanted::WithRootless { root, indexes, is_forced: true }));
        }
    }
    Ok(targets)
}

impl RootlessPlan {
    fn spare(&mut self, index: &Digest, reprieve: Reprieve) {
        self.unwanted.remove(index);
        self.spared.insert(index.clone(), reprieve);
    }
}

struct Walker<'a, S> {
    tracer: Tracer<'a, S>,
    deadline: Instant,
}

impl<'a, S: BlockSource> Walker<'a, S> {
    fn new(tracer: Tracer<'a, S>) -> Self {
        Self { tracer, deadline: Instant::now() + PATIENCE }
    }

    fn is_late(&self) -> bool {
        Instant::now() > self.deadline
    }

    /// Sorts the rootless indexes that have blocks under `roots` by whether they have any others.
    async fn plan(&self, space: &Did, roots: Vec<Link>) -> Result<RootlessPlan> {
        let mut reached = HashSet::new();
        let mut unreached: BTreeMap<Digest, u64> = BTreeMap::new();
        let count = |block: &Digest, places: &[Placement]| {
            // One hash can be linked under two codecs.
            if !reached.insert(block.clone()) {
                return;
            }
            for Placement { index, .. } in places.iter().filter(|place| place.index.is_rootless()) {
                let left = unreached.entry(index.digest.clone()).or_insert(index.slices);
                *left = left.saturating_sub(1);
            }
        };
        let is_all_read = self.walk(space, roots, &mut HashSet::new(), count).await?;

        let catalog = self.tracer.catalog;
        let mut plan = RootlessPlan::default();
        for (index, left) in unreached {
            // A slice that is a whole shard is no content of its own.
            let mut shards = catalog.shards(&index, i32::MAX as usize).await?;
            shards.retain(|shard| !reached.contains(shard));
            let whole_shards = catalog.places(&index, shards).await?.len() as u64;
            match left.saturating_sub(whole_shards) {
                0 => _ = plan.unwanted.insert(index),
                others if is_all_read => plan.spare(&index, Reprieve::OtherBlocks(others)),
                _ => plan.spare(&index, Reprieve::Unknown),
            }
        }
        Ok(plan)
    }

    /// Takes the indexes that list `root` to be its own, unless the space has one that names it.
    async fn condemn_those_with(
        &self,
        space: &Did,
        root: Cid,
        plan: &mut RootlessPlan,
    ) -> Result<()> {
        if self.has_own_index(space, root).await? {
            return Ok(());
        }
        for index in rootless_with(self.tracer.catalog, space, &Digest::of(&root)).await? {
            plan.spared.remove(&index);
            plan.unwanted.insert(index);
        }
        Ok(())
    }

    /// Walks the space's other uploads that are in rootless indexes.
    async fn spare_what_is_needed(
        &self,
        space: &Did,
        removed: &Digest,
        plan: &mut RootlessPlan,
    ) -> Result<()> {
        let catalog = self.tracer.catalog;
        let mut seen = HashSet::new();
        let mut page = Page::first(BATCH);
        while let uploads @ [.., last] = &catalog.uploads(space, page.clone()).await?[..] {
            for root in uploads.iter().map(|upload| upload.root) {
                if plan.unwanted.is_empty() {
                    return Ok(());
                }
                // When it is late, the walk gives up at once.
                if Digest::of(&root) == *removed
                    || (!self.is_late() && self.has_own_index(space, root).await?)
                {
                    continue;
                }
                let spare = |_: &Digest, places: &[Placement]| {
                    let is_unwanted =
                        |place: &Placement| plan.unwanted.contains(&place.index.digest);
                    let goes = |place: &Placement| {
                        is_unwanted(place) || Digest::of(&place.index.content) == *removed
                    };
                    if places.iter().all(goes)
                        && let Some(oldest) = places.iter().find(|place| is_unwanted(place))
                    {
                        plan.spare(&oldest.index.digest, Reprieve::NeededBy(root));
                    }
                };
                if !self.walk(space, vec![Link::from(&root)], &mut seen, spare).await? {
                    for index in plan.unwanted.clone() {
                        plan.spare(&index, Reprieve::Unknown);
                    }
                }
            }
            page.cursor = Some(last.root);
        }
        Ok(())
    }

    /// An index that names `root` has its lenders on record, so the rules of removal keep them.
    async fn has_own_index(&self, space: &Did, root: Cid) -> Result<bool> {
        tokio::task::consume_budget().await;
        let root = Digest::of(&root);
        let places = self.tracer.catalog.locate(&root, Some(space), MAX_PLACES).await?;
        Ok(places.iter().any(|place| Digest::of(&place.index.content) == root))
    }

    /// Shows `visit` where the space has each block under `roots`. Returns whether it read every
    /// block that the space has and that can link.
    async fn walk(
        &self,
        space: &Did,
        roots: Vec<Link>,
        seen: &mut HashSet<Link>,
        mut visit: impl FnMut(&Digest, &[Placement]),
    ) -> Result<bool> {
        let mut is_all_read = true;
        let mut unvisited = roots;
        while let Some(link) = unvisited.pop() {
            tokio::task::consume_budget().await;
            if seen.len() > MAX_BLOCKS || self.is_late() {
                return Ok(false);
            }
            let mut bytes = link.digest.inline_content();
            if bytes.is_none() {
                let places =
                    self.tracer.catalog.locate(&link.digest, Some(space), MAX_PLACES).await?;
                visit(&link.digest, &places);
                if let Some(place) = places.first()
                    && can_link(link.codec)
                {
                    bytes = self.tracer.read(&link, &place.location).await?;
                    is_all_read &= bytes.is_some();
                }
            }
            // Nothing has checked that a block of a rootless index is valid in its codec.
            let children = bytes.and_then(|bytes| links_of(link.codec, &bytes)).unwrap_or_default();
            let children = children.into_iter().map(Link::detached);
            unvisited.extend(children.filter(|child| seen.insert(child.clone())));
        }
        Ok(is_all_read)
    }
}

async fn rootless_with(catalog: &dyn Catalog, space: &Did, block: &Digest) -> Result<Vec<Digest>> {
    let places = catalog.locate(block, Some(space), MAX_PLACES).await?;
    let rootless = places.into_iter().filter(|place| place.index.is_rootless());
    Ok(rootless.map(|place| place.index.digest).collect())
}

/// The first of `roots` that `space` lists as an upload.
async fn listed_among(catalog: &dyn Catalog, space: &Did, roots: &[Cid]) -> Result<Option<Cid>> {
    for root in roots.iter().copied().flat_map(spellings) {
        if catalog.upload(space, root).await?.is_some() {
            return Ok(Some(root));
        }
    }
    Ok(None)
}
