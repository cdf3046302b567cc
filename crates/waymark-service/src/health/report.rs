//! What `/status` says of the sources of bytes.

use serde::Serialize;
use waymark_store::Page;

use super::Health;
use crate::{Fault, SourceTrouble, ailments::oldest, timestamp};

/// Anyone may ask, so the counts stop here.
const MAX_COUNTED: usize = 10_000;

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
