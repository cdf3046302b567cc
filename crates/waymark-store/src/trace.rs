//! Walks the DAG of a published index, to learn whether it is whole and from whom it borrows.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    convert::Infallible,
};

use bytes::Bytes;
use waymark_block::{Digest, Hasher, Link};
use waymark_dag::{Limits, Location, can_link, links_of, read::BlockSource};
use waymark_manifest::entity::Version;

use crate::{
    BlobStore, Catalog, IndexRecord, Result, StoreError,
    removal::Tenure,
    tidy::{BATCH, Hold, Stage},
};

pub(crate) struct Tracer<'a, S> {
    pub(crate) catalog: &'a dyn Catalog,
    pub(crate) blobs: &'a dyn BlobStore,
    /// Is asked for the blocks that `blobs` cannot give.
    pub(crate) elsewhere: &'a S,
}

#[derive(Default)]
pub(crate) struct Trace {
    /// The indexes that it borrows from, beyond those on record.
    pub(crate) new_lenders: BTreeSet<Digest>,
    pub(crate) gap: Option<Gap>,
}

/// Why the walk did not see a whole DAG.
pub(crate) enum Gap {
    /// The space has not published this block.
    Missing(Link),
    /// Nothing is known to be missing, but the links of some block could not be read.
    Unread,
}

/// What is left of a bound on walking.
pub(crate) struct Effort(Option<u64>);

impl Effort {
    const UNLIMITED: Self = Self(None);
    /// A read costs as much as so many links, which are looked up in batches.
    const READ: u64 = 16;
    /// So many bytes of a block cost as much as one link.
    const BYTES: u64 = 4096;

    pub(crate) fn of_reads(reads: u64) -> Self {
        Self(Some(reads.saturating_mul(Self::READ)))
    }

    /// Takes the cost of visiting `link`, and returns whether there was enough.
    fn spend(&mut self, link: &Link, location: &Location, is_borrowed: bool) -> bool {
        let Some(left) = &mut self.0 else { return true };
        let mut cost = if is_borrowed { Self::READ } else { 1 };
        if can_link(link.codec) {
            cost += Self::READ + location.length / Self::BYTES;
        }
        let rest = left.checked_sub(cost);
        *left = rest.unwrap_or(0);
        rest.is_some()
    }
}

/// For a walk that fetches nothing.
pub(crate) struct Nowhere;

impl BlockSource for Nowhere {
    type Error = Infallible;

    async fn get(&self, _: &Link) -> Result<Option<Bytes>, Infallible> {
        Ok(None)
    }
}

/// Fails if a space that is owed the whole DAG of `index` lacks part of it, or could lose part.
/// The walk stops at blocks that live elsewhere.
pub(crate) async fn require_whole(
    catalog: &dyn Catalog,
    blobs: &dyn BlobStore,
    index: &IndexRecord,
) -> Result<()> {
    let tracer = Tracer { catalog, blobs, elsewhere: &Nowhere };
    for hold in catalog.holds(&index.digest).await? {
        if matches!(hold.tenure, Some(Tenure::Lent | Tenure::Partial)) {
            continue;
        }
        let Trace { new_lenders, gap } = tracer.trace(index, &hold).await?;
        let space = &hold.space;
        let problem = match (gap, new_lenders.first()) {
            (Some(Gap::Missing(block)), _) => {
                format!(
                    "its DAG lacks block {block} in space {space}; remove it, and publish it whole"
                )
            }
            (_, Some(lender))
                if hold.tenure.is_none() && catalog.stage().await? >= Stage::TracedHere =>
            {
                format!(
                    "it borrows from index {lender} in space {space}, and that is not on record"
                )
            }
            _ => continue,
        };
        // A live service may have removed it during the walk.
        if catalog.holds(&index.digest).await?.contains(&hold) {
            return Err(StoreError::Corrupt(problem));
        }
    }
    Ok(())
}

impl<S: BlockSource> Tracer<'_, S> {
    /// Goes on past any gap, so as to find every lender that it can.
    pub(crate) async fn trace(&self, index: &IndexRecord, hold: &Hold) -> Result<Trace> {
        if index.is_rootless() {
            return Ok(Trace::default());
        }
        let mut effort = Effort::UNLIMITED;
        self.trace_from(&Link::from(&index.content), index, hold, &mut effort).await
    }

    /// With a limited `effort`, it stops at the first missing block.
    pub(crate) async fn trace_from(
        &self,
        root: &Link,
        index: &IndexRecord,
        hold: &Hold,
        effort: &mut Effort,
    ) -> Result<Trace> {
        let mut trace = Trace::default();
        let mut seen = HashSet::new();
        let mut unvisited = vec![root.clone()];
        while !unvisited.is_empty() {
            let batch = unvisited.split_off(unvisited.len().saturating_sub(BATCH));
            let stored = batch.iter().filter(|link| link.digest.inline_content().is_none());
            let stored = stored.map(|link| link.digest.clone()).collect();
            let own: HashMap<_, _> =
                self.catalog.places(&index.digest, stored).await?.into_iter().collect();
            for link in batch {
                let mut bytes = link.digest.inline_content();
                if bytes.is_none() {
                    let location = match own.get(&link.digest) {
                        Some(location) => Some(location.clone()),
                        None => self.borrowed(&link.digest, hold, &mut trace).await?,
                    };
                    let Some(location) = location else {
                        trace.gap = Some(Gap::Missing(link.detached()));
                        if effort.0.is_some() {
                            return Ok(trace);
                        }
                        continue;
                    };
                    if !effort.spend(&link, &location, !own.contains_key(&link.digest)) {
                        trace.gap = Some(Gap::Unread);
                        return Ok(trace);
                    }
                    if !can_link(link.codec) {
                        continue;
                    }
                    bytes = self.read(&link, &location).await?;
                }
                // The components of an entity may live anywhere.
                if link == *root
                    && bytes.as_ref().is_some_and(|bytes| Version::is_claimed_by(link.codec, bytes))
                {
                    return Ok(trace);
                }
                match bytes.and_then(|bytes| links_of(link.codec, &bytes)) {
                    Some(children) => {
                        let children = children.into_iter().map(Link::detached);
                        unvisited.extend(children.filter(|child| seen.insert(child.clone())));
                    }
                    None => _ = trace.gap.get_or_insert(Gap::Unread),
                }
            }
        }
        Ok(trace)
    }

    /// Where another index of the space has `block`. A lender that is known already comes first.
    async fn borrowed(
        &self,
        block: &Digest,
        hold: &Hold,
        trace: &mut Trace,
    ) -> Result<Option<Location>> {
        let mut places = self.catalog.locate(block, Some(&hold.space), usize::MAX).await?;
        let known = places.iter().position(|place| {
            hold.lenders.contains(&place.index.digest)
                || trace.new_lenders.contains(&place.index.digest)
        });
        if let Some(known) = known {
            return Ok(Some(places.swap_remove(known).location));
        }
        let Some(oldest) = places.into_iter().next() else { return Ok(None) };
        trace.new_lenders.insert(oldest.index.digest);
        Ok(Some(oldest.location))
    }

    /// A damaged blob stops only the walk below it.
    pub(crate) async fn read(&self, link: &Link, location: &Location) -> Result<Option<Bytes>> {
        let Location { blob, offset, length } = location;
        if *length <= Limits::default().node_bytes
            && self.catalog.blob_size(blob).await?.is_some()
            && let Ok(reader) = self.blobs.open(blob).await
            && let Ok(bytes) = reader.read(*offset, *length).await
            && Hasher::check(&link.digest, &bytes).unwrap_or(false)
        {
            return Ok(Some(bytes));
        }
        Ok(self.elsewhere.get(link).await.ok().flatten())
    }
}
