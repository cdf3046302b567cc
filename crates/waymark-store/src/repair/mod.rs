//! The way on for a store that is damaged, or whose catalog is behind its witness.
//!
//! It gives up what cannot be served, says what that is, and deletes no blob. An embedded catalog
//! is first [salvaged](crate::EmbeddedCatalog::salvage). All that is here works on any catalog.

mod give_up;
mod index_blobs;
mod lost_adds;

use std::{path::PathBuf, sync::Arc};

use futures_util::future::try_join_all;
use waymark_block::Digest;
use waymark_ipni::Publisher;
use waymark_ucan::Did;

pub(crate) use self::index_blobs::read_index;
use crate::{
    BlobStore, Catalog, Change, Head, Result, StoreError, tend_chain,
    witness::{self, Reinstated, Sighting},
};

const BATCH: usize = 1000;

/// What a repair has found and done.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Findings {
    /// What was wrong.
    pub damage: Vec<String>,
    /// What is gone because of it.
    pub lost: Vec<String>,
    /// Where the embedded catalog's old tables are kept.
    pub original: Option<PathBuf>,
    /// How many indexes were read again from their blobs.
    pub rebuilt: u64,
    /// How many blobs no space holds. No sweep takes them.
    pub spared: usize,
    /// Whether all that is live was advertised again, on a new chain.
    pub needs_new_chain: bool,
    /// What came of the ledger.
    pub ledger: Reinstated,
    /// Blobs that a space's index needs, and that the space does not have.
    pub(crate) unsupplied: Vec<(Did, Digest)>,
    /// Whether the commits have been compared with the witness. A salvage starts their count anew.
    has_counted: bool,
}

struct Repairer<'a> {
    catalog: &'a dyn Catalog,
    blobs: Arc<dyn BlobStore>,
    publisher: Arc<Publisher>,
    now: i64,
    findings: Findings,
}

/// Makes the store sound, and its present state the witnessed one. Nothing else may use it meanwhile.
/// `seed` is that of the service's key, and `findings` are those of a salvage, if there was one.
///
/// The witness is replaced last, so a repair that is cut short can be run again.
pub async fn repair(
    catalog: &dyn Catalog,
    blobs: Arc<dyn BlobStore>,
    seed: [u8; 32],
    mut findings: Findings,
) -> Result<Findings> {
    if blobs.catalog_id().await?.as_deref() != Some(catalog.id()) {
        return Err(foreign_blobs());
    }
    let sighting = witness::latest(&*blobs).await?.unwrap_or_default();
    if !findings.has_counted {
        findings.note_commits(catalog.commits().await?, &sighting);
        match witness::check(catalog, &*blobs).await {
            Err(StoreError::Behind(how)) => {
                findings.damage.push(format!("the catalog went back: {how}"))
            }
            other => other?,
        }
    }
    if let Some(seen) = &sighting.head {
        findings.needs_new_chain |= catalog.sequence(seen.cid).await?.is_none();
    }
    witness::overrule(catalog, &*blobs).await?;
    let publisher =
        Arc::new(publisher_for(seed, catalog.head().await?.or(sighting.head).as_ref())?);
    let now = witness::now();
    catalog.adopt(Arc::clone(&publisher), now).await?;

    let mut repairer = Repairer { catalog, blobs, publisher, now, findings };
    repairer.give_up_damaged_blobs().await?;
    while repairer.give_up_cut_dags().await? {}
    repairer.give_up_unpublished_entities().await?;
    repairer.spare_unheld_blobs().await?;
    repairer.name_lost_adds().await?;
    repairer.renew_chain().await?;
    let Repairer { blobs, publisher, mut findings, .. } = repairer;
    findings.ledger = witness::reinstate(catalog, &*blobs).await?;
    witness::start_afresh(catalog, &*blobs, publisher.name()).await?;
    catalog.flush().await?;
    Ok(findings)
}

impl Findings {
    /// Says how far a catalog with so many `commits` is behind the witness.
    pub(crate) fn note_commits(&mut self, commits: u64, sighting: &Sighting) {
        self.has_counted = true;
        if commits < sighting.commit {
            self.lost.push(format!(
                "commits {} to {}, and any after them",
                commits + 1,
                sighting.commit
            ));
        }
    }
}

impl Repairer<'_> {
    /// The index blobs among them tell which adds were lost, and so what indexers must forget.
    async fn spare_unheld_blobs(&mut self) -> Result<()> {
        let earlier = witness::spared(&*self.blobs).await.unwrap_or_default();
        let unheld = witness::spare_unheld(self.catalog, &*self.blobs).await?;
        self.findings.spared = unheld.len();
        // A lost write may have held one of these again, and a damaged blob is still mostly right.
        while let garbage @ [_, ..] = &self.catalog.backlog(None, BATCH).await?[..] {
            try_join_all(garbage.iter().map(|blob| self.catalog.end_reclaim(blob))).await?;
        }
        for blob in unheld.difference(&earlier) {
            self.name_if_lost_index(blob).await?;
        }
        Ok(())
    }

    /// An indexer may have read advertisements that are lost, and so have withdrawn what is live
    /// here. It follows a new chain from its start, and a compaction makes the shortest one.
    async fn renew_chain(&self) -> Result<()> {
        if self.findings.needs_new_chain {
            self.finish_compaction().await?;
            let publisher = Arc::clone(&self.publisher);
            self.catalog.note(vec![Change::Compact { publisher, now: self.now }]).await?;
            self.finish_compaction().await?;
        }
        Ok(())
    }

    async fn finish_compaction(&self) -> Result<()> {
        while self.catalog.is_compacting().await?
            && tend_chain(self.catalog, &self.publisher, self.now, i64::MAX).await?
        {}
        Ok(())
    }
}

/// Signs with the addresses that `head` gives. The service corrects them when it starts.
pub(crate) fn publisher_for(seed: [u8; 32], head: Option<&Head>) -> Result<Publisher> {
    let unknown = ["/ip4/127.0.0.1/tcp/7470/http".to_owned()];
    let addresses = head.map_or(&unknown[..], |head| &head.addresses);
    Publisher::at(seed, addresses).map_err(StoreError::corrupt)
}

pub(crate) fn foreign_blobs() -> StoreError {
    let reason = "it belongs to another catalog, or to none; check --store and --blobs".to_owned();
    StoreError::Format { path: "the blob store".into(), reason }
}
