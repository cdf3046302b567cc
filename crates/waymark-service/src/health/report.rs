//! What `/status` says of the sources of bytes.

use serde::Serialize;
use waymark_block::Digest;
use waymark_store::{Ailment, Catalog, Page, Symptom};

use super::Health;
use crate::{Fault, SourceTrouble, timestamp};

/// Anyone may ask, so the counts stop here.
const MAX_COUNTED: usize = 10_000;
const MAX_LISTED: usize = 100;

/// The health of all blobs, here and elsewhere. Each count stops at 10,000.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Sources {
    /// How many held blobs are lost or have changed.
    pub damaged: usize,
    /// How many shards elsewhere are given by none of their origins.
    pub dead: usize,
    /// How many indexes are withdrawn from indexers for either reason.
    pub suspended: usize,
    /// When the scrub last finished a pass, in RFC 3339.
    pub scrubbed: Option<String>,
    /// Up to 100 of those blobs and shards, the oldest trouble first.
    pub troubles: Vec<SourceTrouble>,
}

impl Health {
    pub(crate) async fn sources(&self) -> Result<Sources, Fault> {
        let ailments = self.catalog.ailments(Page::first(MAX_COUNTED)).await?;
        let damaged = ailments.iter().filter(|ailment| ailment.is_damage()).count();
        Ok(Sources {
            damaged,
            dead: ailments.len() - damaged,
            suspended: self.catalog.suspended(Page::first(MAX_COUNTED)).await?.len(),
            scrubbed: self.scrubbed().await?.map(timestamp),
            troubles: oldest(ailments),
        })
    }
}

/// What ails the blobs of `index`.
pub(crate) async fn troubles_of(
    catalog: &dyn Catalog,
    index: &Digest,
) -> Result<Vec<SourceTrouble>, Fault> {
    // An index may have many shards, and as a rule nothing ails.
    if catalog.ailments(Page::first(1)).await?.is_empty() {
        return Ok(Vec::new());
    }
    let mut blobs = catalog.shards(index, usize::MAX).await?;
    blobs.push(index.clone());
    Ok(oldest(catalog.ailments_among(blobs).await?))
}

fn oldest(mut ailments: Vec<Ailment>) -> Vec<SourceTrouble> {
    ailments.sort_by_key(|ailment| ailment.since);
    ailments.iter().take(MAX_LISTED).map(describe).collect()
}

fn describe(ailment: &Ailment) -> SourceTrouble {
    const CURE: &str = "a holder mends it by publishing it again";
    let (name, message) = match &ailment.symptom {
        Symptom::Lost => ("BlobLost", format!("the blob store does not have it; {CURE}")),
        Symptom::Resized(size) => {
            ("BlobDamaged", format!("it is stored with the wrong size, {size} bytes; {CURE}"))
        }
        Symptom::Changed => ("BlobDamaged", format!("its stored bytes have changed; {CURE}")),
        Symptom::Unreadable(error) => {
            ("BlobDamaged", format!("its file cannot be read: {error}; {CURE}"))
        }
        Symptom::OriginDead(failure) => {
            let next = match ailment.answering_since {
                Some(_) => "it answers again, and is relied on once that has lasted",
                None => "bring the origin back, or publish the shard from another",
            };
            ("OriginDead", format!("{failure}; {next}"))
        }
    };
    SourceTrouble { blob: ailment.blob.to_string(), name, message, since: timestamp(ailment.since) }
}
