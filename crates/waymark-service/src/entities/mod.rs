//! Entities. A version is content like any other, so `space/index/add` is what moves a tip.

mod upload;
mod writer;

pub use upload::{FileUpload, Uploaded};
use waymark_block::Cid;
use waymark_manifest::entity::{Pi, Version};
use waymark_store::{Page, VersionRecord};
pub use writer::Writer;

use crate::{Fault, Service};

impl Service {
    /// The newest version of `pi`.
    pub async fn tip(&self, pi: &Pi) -> Result<Option<VersionRecord>, Fault> {
        Ok(self.0.catalog.standing(pi).await?.tip)
    }

    /// The version `cid`, if it is in the history of `pi`.
    pub async fn version(&self, pi: &Pi, cid: Cid) -> Result<Option<Version>, Fault> {
        Ok(self.0.catalog.version(cid).await?.filter(|version| version.manifest().pi == *pi))
    }

    /// Up to `limit` versions of `pi`, from number `newest` down.
    pub async fn versions(
        &self,
        pi: &Pi,
        newest: u64,
        limit: usize,
    ) -> Result<Vec<VersionRecord>, Fault> {
        Ok(self
            .0
            .catalog
            .versions(pi, Page { cursor: newest.checked_add(1), backwards: true, limit })
            .await?)
    }

    /// Up to `limit` tips in the order of their PIs, leaving out the first `skip` after `after`.
    pub async fn tips(
        &self,
        after: Option<Pi>,
        skip: usize,
        limit: usize,
    ) -> Result<Vec<VersionRecord>, Fault> {
        Ok(self.0.catalog.tips(after, skip, limit).await?)
    }

    /// How many entities there are.
    pub async fn entity_count(&self) -> Result<u64, Fault> {
        Ok(self.0.catalog.entity_count().await?)
    }
}
