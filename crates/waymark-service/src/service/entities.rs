//! Entities and their versions.

use waymark_block::{Cid, Digest};
use waymark_manifest::entity::{Pi, Version};
use waymark_store::{Page, VersionRecord};
use waymark_ucan::v09::bridge::Credentials;

use crate::{Fault, Refusal, Service, Writer};

impl Service {
    /// Acts with `credentials` on the space that they name. Nothing is authorised until it writes.
    pub fn writer(&self, credentials: Credentials) -> Result<Writer, Refusal> {
        Writer::new(&self.0, credentials)
    }

    /// Acts on the service's own space, if `anonymous_entities` is set.
    pub fn anonymous_writer(&self) -> Option<Writer> {
        if !self.0.config.anonymous_entities {
            return None;
        }
        self.writer(Credentials::of_owner(self.0.identity.signer().as_key())).ok()
    }

    /// The newest version of `pi`.
    pub async fn tip(&self, pi: &Pi) -> Result<Option<VersionRecord>, Fault> {
        let tip = self.0.catalog.standing(pi).await?.tip;
        if let Some(tip) = &tip {
            self.0.bar.check(&Digest::of(&tip.cid))?;
        }
        Ok(tip)
    }

    /// The version `cid`, if it is in the history of `pi`.
    pub async fn version(&self, pi: &Pi, cid: Cid) -> Result<Option<Version>, Fault> {
        self.0.bar.check(&Digest::of(&cid))?;
        Ok(self.0.catalog.version(cid).await?.filter(|version| version.manifest().pi == *pi))
    }

    /// Up to `limit` versions of `pi`, from number `newest` down.
    pub async fn versions(
        &self,
        pi: &Pi,
        newest: u64,
        limit: usize,
    ) -> Result<Vec<VersionRecord>, Fault> {
        let page = Page { cursor: newest.checked_add(1), backwards: true, limit };
        Ok(self.0.bar.redact(self.0.catalog.versions(pi, page).await?))
    }

    /// Up to `limit` tips in the order of their PIs, leaving out the first `skip` after `after`.
    pub async fn tips(
        &self,
        after: Option<Pi>,
        skip: usize,
        limit: usize,
    ) -> Result<Vec<VersionRecord>, Fault> {
        Ok(self.0.bar.redact(self.0.catalog.tips(after, skip, limit).await?))
    }

    /// How many entities there are.
    pub async fn entity_count(&self) -> Result<u64, Fault> {
        Ok(self.0.catalog.entity_count().await?)
    }
}
