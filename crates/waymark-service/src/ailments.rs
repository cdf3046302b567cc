//! Puts what ails a blob into words, with its cure.

use waymark_block::Digest;
use waymark_store::{Ailment, Catalog, Page, Symptom};

use crate::{Fault, SourceTrouble, timestamp};

const MAX_LISTED: usize = 100;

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

pub(crate) fn oldest(mut ailments: Vec<Ailment>) -> Vec<SourceTrouble> {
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
