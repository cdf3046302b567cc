//! The service's signed word on where things are.

use ipld_core::{ipld, ipld::Ipld};
use waymark_block::{Block, Cid, Digest, codec};
use waymark_store::{Allocation, StoredReceipt};
use waymark_ucan::{Capability, Dialect, Did, SignedTask, Task};

use super::{Identity, Success, Ticket};
use crate::Fault;

/// The ability of a location claim.
pub(crate) const LOCATION: &str = "assert/location";

/// A range of the bytes at a URL.
pub(crate) struct Site {
    pub(crate) url: String,
    pub(crate) offset: u64,
    pub(crate) length: u64,
}

impl Identity {
    /// That `index` is of the DAG under `content`.
    pub(crate) fn index_claim(&self, index: &Digest, content: Cid) -> Result<Block, Fault> {
        let index = index.to_cid(codec::CAR).map_err(Fault::new)?;
        let capability = Capability::new("assert/index", self.did())
            .with("content", content)
            .with("index", index);
        Ok(Dialect::V09.sign(Task::new(self.did(), capability), &self.signer)?.block)
    }

    /// That the bytes of `content` are at `site`.
    pub(crate) fn location_claim(
        &self,
        dialect: Dialect,
        space: &Did,
        content: &Digest,
        Site { url, offset, length }: Site,
    ) -> Result<SignedTask, Fault> {
        let location = Capability::new(LOCATION, self.did())
            .with("content", ipld!({"digest": Ipld::from(content.as_bytes())}))
            .with("location", ipld!([url]))
            .with("range", ipld!({"offset": offset, "length": length}))
            .with("space", space.as_bytes());
        Ok(dialect.sign(Task::new(space, location), &self.signer)?)
    }

    /// The receipt of an upload's accept task, with the claim of where the blob is served.
    pub(crate) fn acceptance(&self, allocation: &Allocation) -> Result<StoredReceipt, Fault> {
        if self.is_forge_upload(allocation)? {
            return self.forge_acceptance(allocation);
        }
        let Allocation { dialect, space, digest, size, .. } = allocation;
        let site = Site { url: self.blob_url(digest), offset: 0, length: *size };
        let claim = self.location_claim(*dialect, space, digest, site)?;
        let mut success = Success::from(ipld!({"site": claim.block.cid()}));
        success.fork(claim);
        self.sign(Ticket::within(allocation, allocation.accept), success)
    }
}
