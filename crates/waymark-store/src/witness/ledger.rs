//! Decisions that no restore or repair may undo. Each is a note of its own, named by its hash.

use std::collections::BTreeSet;

use futures_util::{StreamExt, TryStreamExt, stream};

use crate::{
    BlobStore, Catalog, Change, Result, StoreError,
    notes::{Topic, name_of},
    rulings::Decree,
};

const NOTES_IN_FLIGHT: usize = 16;
/// Bounds one write.
const BATCH: usize = 1000;

/// What came of putting the ledger in force.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Reinstated {
    /// How many entries the catalog lacked.
    pub decrees: u64,
    /// The names of the entries that cannot be read.
    pub damaged: Vec<String>,
}

impl Decree {
    fn of(change: &Change) -> Option<Self> {
        match change {
            Change::Revoke(token, revoker) => {
                Some(Self::Revocation { token: token.digest().clone(), revoker: revoker.clone() })
            }
            Change::Rule(ruling) => Some(Self::Ruling(ruling.clone())),
            _ => None,
        }
    }

    /// Its name and its bytes.
    fn encode(&self) -> Result<(String, Vec<u8>)> {
        let bytes = serde_ipld_dagcbor::to_vec(self).map_err(StoreError::unavailable)?;
        Ok((name_of(&bytes), bytes))
    }
}

/// Enters in the ledger those of `changes` that belong there. Call it before they are committed,
/// so that none is acknowledged without its entry.
pub async fn record(blobs: &dyn BlobStore, changes: &[Change]) -> Result<()> {
    enter(blobs, changes.iter().filter_map(Decree::of).collect()).await
}

/// Adds the ledger of one blob store to that of another.
pub async fn copy_ledger(from: &dyn BlobStore, to: &dyn BlobStore) -> Result<()> {
    for name in from.note_names(Topic::Ledger).await? {
        if let Some(bytes) = from.read_note(Topic::Ledger, &name).await? {
            to.write_note(Topic::Ledger, &name, bytes).await?;
        }
    }
    Ok(())
}

/// Copies into the ledger all that the catalog has, for a blob store that has had no witness yet.
pub(super) async fn fill(catalog: &dyn Catalog, blobs: &dyn BlobStore) -> Result<()> {
    enter(blobs, catalog.decrees().await?).await
}

/// Gives the catalog what only the ledger has, and the ledger what only the catalog has.
pub(crate) async fn reinstate(catalog: &dyn Catalog, blobs: &dyn BlobStore) -> Result<Reinstated> {
    let mut unknown: BTreeSet<String> =
        blobs.note_names(Topic::Ledger).await?.into_iter().collect();
    for decree in catalog.decrees().await? {
        unknown.remove(&decree.encode()?.0);
    }
    let mut reinstated = Reinstated::default();
    let mut changes = Vec::new();
    for name in unknown {
        let bytes = blobs.read_note(Topic::Ledger, &name).await?.unwrap_or_default();
        match serde_ipld_dagcbor::from_slice(&bytes) {
            Ok(decree) if name == name_of(&bytes) => changes.push(Change::Reinstate(decree)),
            _ => reinstated.damaged.push(name),
        }
    }
    reinstated.decrees = changes.len() as u64;
    for batch in changes.chunks(BATCH) {
        catalog.note(batch.to_vec()).await?;
    }
    // This also mends a damaged entry of which the catalog has a copy.
    fill(catalog, blobs).await?;
    Ok(reinstated)
}

async fn enter(blobs: &dyn BlobStore, decrees: Vec<Decree>) -> Result<()> {
    let write = |decree: Decree| async move {
        let (name, bytes) = decree.encode()?;
        blobs.write_note(Topic::Ledger, &name, bytes.into()).await
    };
    stream::iter(decrees).map(write).buffer_unordered(NOTES_IN_FLIGHT).try_collect().await
}
