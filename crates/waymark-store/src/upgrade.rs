//! Works out what releases before format 3 did not record: what each index borrows, which uploads
//! list a blob, what each space's rows cost, and which slices are left over.
//!
//! It goes by [`Stage`], and not by a store's format, so a restored backup or dump gets it too.
//! Every step can be repeated, so a crash loses nothing, and nodes may start together.

use std::collections::BTreeMap;

use tokio::sync::mpsc;
use waymark_block::{Cid, Digest};
use waymark_dag::read::BlockSource;
use waymark_ucan::Did;

use crate::{
    BlobStore, Catalog, IndexRecord, Page, Result, StoreError,
    fact::{Fact, Facts, Plain},
    footprint,
    removal::Tenure,
    tidy::{BATCH, Chore, Hold, Stage, Step},
    trace::{Gap, Nowhere, Tracer},
};

/// Brings a catalog up to date, as far as its own blobs tell. It must end before any removal.
/// On a catalog that is up to date it costs one read.
pub async fn upgrade(
    catalog: &dyn Catalog,
    blobs: &dyn BlobStore,
    allows_partial_dags: bool,
) -> Result<()> {
    let stage = catalog.stage().await?;
    if stage >= Stage::TracedHere {
        return Ok(());
    }
    if catalog.has_content().await? {
        tracing::info!("upgrading the catalog, which reads every DAG once");
    }
    if stage == Stage::NotBegun {
        count(catalog).await?;
    }
    let tracer = Tracer { catalog, blobs, elsewhere: &Nowhere };
    trace_all(&tracer, None, allows_partial_dags).await
}

/// Goes on with the DAGs that [`upgrade`] could not read, now also from `elsewhere`.
pub async fn finish_upgrade(
    catalog: &dyn Catalog,
    blobs: &dyn BlobStore,
    elsewhere: &impl BlockSource,
    allows_partial_dags: bool,
) -> Result<()> {
    if catalog.stage().await? != Stage::TracedHere {
        return Ok(());
    }
    trace_all(&Tracer { catalog, blobs, elsewhere }, Some(Tenure::Untraced), allows_partial_dags)
        .await
}

async fn take(catalog: &dyn Catalog, step: Step) -> Result<()> {
    catalog.run_chore(Chore::Upgrade(step)).await
}

/// What one pass over the catalog's facts finds.
#[derive(Default)]
struct Census {
    footprints: BTreeMap<Did, u64>,
    /// The footprint of each live index, by its number.
    indexes: BTreeMap<u64, u64>,
    withdrawn: Vec<Digest>,
    /// Each with how many shards it lists.
    uploads: Vec<((Did, Cid), usize)>,
}

impl Census {
    fn add(&mut self, fact: Fact) {
        let (space, bytes) = match fact {
            Fact::Index(_, index, _) if index.removal.is_some() => {
                return self.withdrawn.push(index.digest);
            }
            Fact::Index(number, index, blobs) => {
                self.indexes.insert(number, footprint::of_index(index.slices, blobs.len() + 1));
                return;
            }
            Fact::IndexHolder(number, space, _) => {
                (space, self.indexes.get(&number).copied().unwrap_or(0))
            }
            Fact::Borrow(space, ..) => (space, footprint::BORROW),
            Fact::ReceiptCharge(_, charge) => charge,
            Fact::Plain(Plain::Holding(space, _)) => (space, footprint::HOLDING),
            Fact::Plain(Plain::Claim(space, _, sources)) => {
                (space, footprint::of_sources(&sources))
            }
            Fact::Plain(Plain::Remote(blob)) => (blob.space, footprint::of_sources(&blob.sources)),
            Fact::Plain(Plain::Upload(space, upload, shards)) => {
                self.uploads.push(((space.clone(), upload.root), shards.len()));
                (space, footprint::of_upload(shards.len()))
            }
            _ => return,
        };
        *self.footprints.entry(space).or_default() += bytes;
    }
}

async fn count(catalog: &dyn Catalog) -> Result<()> {
    let (facts, mut exported) = mpsc::channel(8);
    let mut census = Census::default();
    let gather = async {
        while let Some(fact) = exported.recv().await {
            census.add(fact);
        }
    };
    drop(tokio::join!(catalog.export(Facts(facts)), gather).0?);

    let mut batch = Vec::new();
    let mut rows = 0;
    let mut uploads = census.uploads.into_iter().peekable();
    while let Some((upload, shards)) = uploads.next() {
        batch.push(upload);
        rows += 1 + shards;
        if rows >= BATCH || uploads.peek().is_none() {
            take(catalog, Step::FileUploads(std::mem::take(&mut batch))).await?;
            rows = 0;
        }
    }
    for indexes in census.withdrawn.chunks(BATCH) {
        take(catalog, Step::Prune(indexes.to_vec())).await?;
    }
    for footprints in Vec::from_iter(census.footprints).chunks(BATCH) {
        take(catalog, Step::Footprints(footprints.to_vec())).await?;
    }
    take(catalog, Step::Reach(Stage::Counted)).await
}

/// Traces the holds that have the tenure `of`.
async fn trace_all(
    tracer: &Tracer<'_, impl BlockSource>,
    of: Option<Tenure>,
    allows_partial_dags: bool,
) -> Result<()> {
    let catalog = tracer.catalog;
    let mut untraced = 0;
    // Those that are off the timeline come first, since they move to its end.
    let mut indexes = catalog.suspended(Page::first(usize::MAX)).await?;
    indexes.extend(catalog.waiting(usize::MAX).await?);
    let mut page = Page::first(BATCH);
    loop {
        for index in &indexes {
            for hold in catalog.holds(&index.digest).await? {
                let mut tenure = hold.tenure;
                if tenure == of {
                    tenure = trace_one(tracer, index, hold, allows_partial_dags).await?;
                }
                untraced += u64::from(tenure == Some(Tenure::Untraced));
            }
        }
        indexes = catalog.timeline(page.clone()).await?;
        let Some(last) = indexes.last() else { break };
        page.cursor = Some(last.sequence);
    }
    if untraced > 0 && of.is_some() {
        tracing::warn!(
            untraced,
            "some DAGs cannot be read, so what they borrow is not yet safe from removal"
        );
    }
    take(catalog, Step::Reach(if untraced == 0 { Stage::Done } else { Stage::TracedHere })).await
}

/// Returns the hold's new tenure.
async fn trace_one(
    tracer: &Tracer<'_, impl BlockSource>,
    index: &IndexRecord,
    hold: Hold,
    allows_partial_dags: bool,
) -> Result<Option<Tenure>> {
    let trace = tracer.trace(index, &hold).await?;
    let tenure = match &trace.gap {
        None => None,
        Some(Gap::Unread) => Some(Tenure::Untraced),
        Some(Gap::Missing(_)) if allows_partial_dags => Some(Tenure::Partial),
        Some(Gap::Missing(block)) => {
            tracing::warn!(space = %hold.space, root = %index.content, %block, "a DAG lacks a block");
            None
        }
    };
    if tenure == hold.tenure && trace.new_lenders.is_empty() {
        return Ok(tenure);
    }
    let borrows = |lenders, tenure| {
        let step = Step::Borrows {
            space: hold.space.clone(),
            index: index.digest.clone(),
            lenders,
            tenure,
        };
        take(tracer.catalog, step)
    };
    match borrows(Vec::from_iter(trace.new_lenders), tenure).await {
        // A node that serves already has removed a lender, so the next pass must look again.
        Err(StoreError::NotLent(_)) => {
            borrows(Vec::new(), Some(Tenure::Untraced)).await?;
            Ok(Some(Tenure::Untraced))
        }
        outcome => outcome.map(|()| tenure),
    }
}
