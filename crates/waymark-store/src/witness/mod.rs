//! What the blob store knows of its catalog, so that a catalog cannot go backwards in silence.
//!
//! A hole in a journal, an old dump, or a failover to a lagging standby each leave a catalog that
//! looks sound. So every commit has a number, and each node writes *marks* into the blob store: "my
//! run has made commit N". A catalog that lacks a marked commit is behind. It takes no write, and
//! since every deletion starts with a write, it deletes nothing.
//!
//! A mark is never changed, and is deleted only once a later one covers it. So the witness cannot
//! move backwards, on any number of nodes, and a bucket needs no conditional writes.

mod ledger;
mod spared;
#[cfg(test)]
mod tests;

use std::{sync::atomic::Ordering::SeqCst, time::SystemTime};

use serde::{Deserialize, Serialize};

pub(crate) use self::{ledger::reinstate, spared::spare_unheld};
pub use self::{
    ledger::{Reinstated, copy_ledger, record},
    spared::{release, spared},
};
pub use crate::rulings::Decree;
use crate::{BlobStore, Catalog, Head, Result, StoreError, notes::Topic, tally};

/// That one run has made one commit. Its name says all that decides anything.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Mark {
    commit: u64,
    run: String,
}

/// What a mark holds, by which a repair says what was lost.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Sighting {
    pub(crate) commit: u64,
    pub(crate) time: Option<i64>,
    pub(crate) head: Option<Head>,
    /// The peer ID that signs the chain.
    pub(crate) publisher: Option<String>,
}

/// Fails with [`StoreError::Behind`] if the catalog lacks a commit that the witness has. It then
/// takes no write until this passes again.
pub async fn check(catalog: &dyn Catalog, blobs: &dyn BlobStore) -> Result<()> {
    compare(catalog, &marks(blobs).await?).await
}

/// As [`check`], for a service that starts. A store that has had no witness gets its ledger.
pub async fn open(catalog: &dyn Catalog, blobs: &dyn BlobStore) -> Result<()> {
    match &marks(blobs).await?[..] {
        [] => ledger::fill(catalog, blobs).await,
        marks => compare(catalog, marks).await,
    }
}

/// As [`check`], against this node's own commits alone. It asks nothing of the blob store.
pub async fn check_own(catalog: &dyn Catalog) -> Result<()> {
    let tally = catalog.tally();
    tally.check()?;
    let made = tally.last();
    tally::require_own(made, catalog.last_commit_of(&tally.run).await?)
}

/// Marks this node's last commit, unless that is marked already. It then does as [`check`].
pub async fn advance(catalog: &dyn Catalog, blobs: &dyn BlobStore, publisher: &str) -> Result<()> {
    let tally = catalog.tally();
    if tally.last() == tally.witnessed.load(SeqCst) {
        return Ok(());
    }
    let own = write_mark(catalog, blobs, publisher).await?;
    let marks = marks(blobs).await?;
    compare(catalog, &marks).await?;
    // The catalog has all of these and ours, so whatever has ours has the earlier ones too.
    for covered in marks.iter().filter(|mark| mark.commit < own.commit) {
        blobs.delete_note(Topic::Witness, &covered.name()).await?;
    }
    Ok(())
}

/// Makes the catalog's present state the witnessed one. Whatever it lacks is given up.
pub(crate) async fn start_afresh(
    catalog: &dyn Catalog,
    blobs: &dyn BlobStore,
    publisher: &str,
) -> Result<()> {
    overrule(catalog, blobs).await?;
    catalog.note(vec![crate::Change::Surveyed(0)]).await?;
    let own = write_mark(catalog, blobs, publisher).await?;
    for mark in marks(blobs).await? {
        if mark != own {
            blobs.delete_note(Topic::Witness, &mark.name()).await?;
        }
    }
    Ok(())
}

/// Lets this process write to a catalog that is behind. Others still find it so.
pub(crate) async fn overrule(catalog: &dyn Catalog, blobs: &dyn BlobStore) -> Result<()> {
    let newest = marks(blobs).await?.pop().map_or(0, |mark| mark.commit);
    catalog.tally().floor.store(newest, SeqCst);
    catalog.tally().set_doubt(None);
    Ok(())
}

/// What the newest mark says. A mark whose content is damaged still gives its commit.
pub(crate) async fn latest(blobs: &dyn BlobStore) -> Result<Option<Sighting>> {
    let Some(mark) = marks(blobs).await?.pop() else { return Ok(None) };
    let bytes = blobs.read_note(Topic::Witness, &mark.name()).await?.unwrap_or_default();
    let sighting: Sighting = serde_ipld_dagcbor::from_slice(&bytes).unwrap_or_default();
    Ok(Some(Sighting { commit: mark.commit, ..sighting }))
}

/// Unix seconds.
pub(crate) fn now() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs() as i64)
}

async fn write_mark(catalog: &dyn Catalog, blobs: &dyn BlobStore, publisher: &str) -> Result<Mark> {
    let tally = catalog.tally();
    let mark = Mark { commit: tally.last(), run: tally.run.clone() };
    let sighting = Sighting {
        commit: mark.commit,
        time: Some(now()),
        head: catalog.head().await?,
        publisher: Some(publisher.to_owned()),
    };
    let bytes = serde_ipld_dagcbor::to_vec(&sighting).map_err(StoreError::unavailable)?;
    blobs.write_note(Topic::Witness, &mark.name(), bytes.into()).await?;
    tally.witnessed.fetch_max(mark.commit, SeqCst);
    Ok(mark)
}

/// Oldest first.
async fn marks(blobs: &dyn BlobStore) -> Result<Vec<Mark>> {
    let names = blobs.note_names(Topic::Witness).await?;
    let mut marks: Vec<Mark> = names.iter().filter_map(|name| Mark::named(name)).collect();
    marks.sort();
    Ok(marks)
}

/// The marks were listed first, so a sound catalog has each, however fast other nodes write.
async fn compare(catalog: &dyn Catalog, marks: &[Mark]) -> Result<()> {
    for Mark { commit, run } in marks {
        if catalog.last_commit_of(run).await? < *commit {
            let behind = StoreError::Behind(match catalog.commits().await? {
                commits if commits < *commit => {
                    format!("it has {commits} commits, and the blob store has witnessed {commit}")
                }
                _ => format!("it lacks commit {commit}, which the blob store has witnessed"),
            });
            catalog.tally().set_doubt(Some(behind.clone()));
            return Err(behind);
        }
    }
    catalog.tally().set_doubt(None);
    Ok(())
}

impl Mark {
    fn named(name: &str) -> Option<Self> {
        let (commit, run) = name.split_once('-')?;
        let mark = Self { commit: commit.parse().ok()?, run: run.to_owned() };
        // An editor's or a copier's stray file is no mark.
        let is_run = run.len() == 16 && run.bytes().all(|byte| byte.is_ascii_hexdigit());
        (is_run && mark.name() == name).then_some(mark)
    }

    fn name(&self) -> String {
        format!("{:012}-{}", self.commit, self.run)
    }
}
