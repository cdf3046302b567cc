//! Checks a store while others write to it, and records the damage that a check finds.

use tempfile::TempDir;
use tokio::sync::mpsc;
use waymark_ipni::PeerId;

use crate::{
    Ailment, Audit, BlobStore, Catalog, Change, EmbeddedCatalog, Result,
    audit::{audit_copy, symptom_of},
    backup::FACTS_IN_FLIGHT,
    error::blocking,
    fact::{Facts, Portable},
};

/// As [`audit`](crate::audit()), of the store as it was at about the moment of this call.
///
/// It reads a copy of the catalog, which it makes in the temporary folder as a backup would. So no
/// write can be seen half done, and deletions wait until it ends.
pub async fn audit_live(
    catalog: &dyn Catalog,
    blobs: &dyn BlobStore,
    publisher: PeerId,
) -> Result<Audit> {
    let folder = TempDir::with_prefix("waymark-check-")?;
    let path = folder.path().to_owned();
    let copy = blocking(move || EmbeddedCatalog::open_fjall(&path)).await?;
    let (facts, exported) = mpsc::channel(FACTS_IN_FLIGHT);
    let (_reprieve, ()) = tokio::try_join!(catalog.export(Facts(facts)), copy.import(exported))?;
    let found = audit_copy(catalog, &copy, blobs, publisher).await;
    // Closing waits for the engine's threads.
    blocking(move || {
        drop(copy);
        Ok(folder.close()?)
    })
    .await?;
    found
}

impl Audit {
    /// Marks the blobs that it found damaged, so that their holders are let mend them.
    pub async fn mark_damage(
        &self,
        catalog: &dyn Catalog,
        blobs: &dyn BlobStore,
        now: i64,
    ) -> Result<()> {
        // Another catalog's store says nothing of this one's blobs.
        if self.damaged.is_empty() || blobs.catalog_id().await?.as_deref() != Some(catalog.id()) {
            return Ok(());
        }
        for blob in self.damaged.iter().filter_map(|blob| blob.parse().ok()) {
            // It may have been mended while the check went on.
            if let Some(size) = catalog.blob_size(&blob).await?
                && let Some(symptom) = symptom_of(blobs, &blob, size).await?
            {
                let ailment = Ailment::new(blob, symptom, now);
                catalog.note(vec![Change::Ailing(ailment)]).await?;
            }
        }
        Ok(())
    }
}
