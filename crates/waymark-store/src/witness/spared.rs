//! Blobs that no space held when a repair or a restore ended. They may be all that is left of lost
//! writes, so no sweep takes them until the operator says so.

use std::collections::BTreeSet;

use futures_util::TryStreamExt;
use waymark_block::Digest;

use crate::{
    BlobStore, Catalog, Result, StoreError,
    notes::{Topic, name_of},
};

/// The blobs that a sweep must leave. If their list is damaged this fails, and so stops the sweep.
pub async fn spared(blobs: &dyn BlobStore) -> Result<BTreeSet<Digest>> {
    let mut spared = BTreeSet::new();
    for name in blobs.note_names(Topic::Spared).await? {
        let Some(bytes) = blobs.read_note(Topic::Spared, &name).await? else { continue };
        match serde_ipld_dagcbor::from_slice::<Vec<Digest>>(&bytes) {
            Ok(listed) if name == name_of(&bytes) => spared.extend(listed),
            _ => return Err(StoreError::corrupt("the list of spared blobs cannot be read")),
        }
    }
    Ok(spared)
}

/// Lets sweeps take the spared blobs, unless a space holds them by then.
pub async fn release(blobs: &dyn BlobStore) -> Result<()> {
    keep_only(blobs, None).await
}

/// Spares every blob that no space holds, and returns them.
pub(crate) async fn spare_unheld(
    catalog: &dyn Catalog,
    blobs: &dyn BlobStore,
) -> Result<BTreeSet<Digest>> {
    let mut unheld = BTreeSet::new();
    let mut stored = blobs.list();
    while let Some((blob, _)) = stored.try_next().await? {
        if catalog.blob_size(&blob).await?.is_none() {
            unheld.insert(blob);
        }
    }
    let mut name = None;
    if !unheld.is_empty() {
        let bytes = serde_ipld_dagcbor::to_vec(&unheld).map_err(StoreError::unavailable)?;
        blobs.write_note(Topic::Spared, name.insert(name_of(&bytes)), bytes.into()).await?;
    }
    keep_only(blobs, name).await?;
    Ok(unheld)
}

async fn keep_only(blobs: &dyn BlobStore, kept: Option<String>) -> Result<()> {
    for name in blobs.note_names(Topic::Spared).await? {
        if Some(&name) != kept.as_ref() {
            blobs.delete_note(Topic::Spared, &name).await?;
        }
    }
    Ok(())
}
