//! What a catalog knows of blobs that cannot be read, and of the indexes that are off the chain
//! because of them. Times are Unix seconds.
//!
//! Catalogs store these as DAG-CBOR, so their field names are part of their formats.

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use waymark_block::Digest;
use waymark_ucan::Did;

use crate::{IndexRecord, Page, Result};

/// The reads of a [`Catalog`](crate::Catalog) that concern the health of its blobs.
#[async_trait]
pub trait HealthRecords {
    /// The blobs that ail, in digest order.
    async fn ailments(&self, page: Page<Digest>) -> Result<Vec<Ailment>>;

    /// Those of `blobs` that ail, in the order given.
    async fn ailments_among(&self, blobs: Vec<Digest>) -> Result<Vec<Ailment>>;

    /// The suspended indexes, in digest order.
    async fn suspended(&self, page: Page<Digest>) -> Result<Vec<IndexRecord>>;

    /// The indexes of `space` that need `blob`, oldest first.
    async fn dependents(&self, space: &Did, blob: &Digest) -> Result<Vec<IndexRecord>>;

    /// Up to `limit` of the shards that were proven elsewhere, in digest order from `after` on.
    async fn remote_shards(&self, after: Option<Digest>, limit: usize) -> Result<Vec<Digest>>;

    /// What ails `blob`, if anything is known to.
    async fn ailment(&self, blob: &Digest) -> Result<Option<Ailment>> {
        Ok(self.ailments_among(vec![blob.clone()]).await?.pop())
    }
}

/// A blob that does not give its bytes. If a space holds it here, this is about that copy.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Ailment {
    /// The blob.
    pub blob: Digest,
    /// How it fails.
    pub symptom: Symptom,
    /// When it was first found to fail.
    pub since: i64,
    /// A block that it gave wrongly, with its offset and length. Reading that tells if it still does.
    pub wrong_block: Option<(Digest, u64, u64)>,
    /// Since when its origin has answered again, while that is too short a time to rely on.
    pub answering_since: Option<i64>,
}

/// How a blob fails.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Symptom {
    /// The blob store does not have it.
    Lost,
    /// The blob store has it with this size, which is wrong.
    Resized(u64),
    /// Its bytes do not hash to its digest.
    Changed,
    /// The disk gives this error for a part of its file.
    Unreadable(String),
    /// It lives elsewhere, and none of its sources gives it. This says what the first one did.
    OriginDead(String),
}

impl Ailment {
    /// One that was found at `now`.
    pub fn new(blob: Digest, symptom: Symptom, now: i64) -> Self {
        Self { blob, symptom, since: now, wrong_block: None, answering_since: None }
    }

    /// Whether it is of a copy that is held here.
    pub fn is_damage(&self) -> bool {
        !matches!(self.symptom, Symptom::OriginDead(_))
    }
}
