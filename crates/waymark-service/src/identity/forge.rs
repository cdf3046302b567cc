//! The acceptance of an upload, in Forge's shapes.

use ipld_core::{ipld, ipld::Ipld};
use waymark_block::{Cid, Digest};
use waymark_store::{Allocation, StoredReceipt};
use waymark_ucan::{Capability, Dialect, Did, SignedTask, Task};

use super::{Identity, LOCATION, Success, Ticket};
use crate::Fault;

impl Identity {
    /// The task that accepts `blob` for `space` once the task `put` is done.
    pub(crate) fn forge_accept_task(
        &self,
        space: &Did,
        blob: Ipld,
        put: Cid,
    ) -> Result<SignedTask, Fault> {
        let accept = Capability::new("blob/accept", self.did())
            .with("space", space.as_str())
            .with("blob", blob)
            .with("_put", Dialect::V1.promise(put, ""));
        Ok(Dialect::V1.sign(Task::new(self.did(), accept), &self.signer)?)
    }

    /// An allocation does not record which command made it. Its accept task tells, since that is
    /// named by its arguments, and only Forge's has the space as text.
    pub(super) fn is_forge_upload(&self, allocation: &Allocation) -> Result<bool, Fault> {
        let Allocation { dialect, space, digest, size, put, accept, .. } = allocation;
        if *dialect != Dialect::V1 {
            return Ok(false);
        }
        Ok(self.forge_accept_task(space, describe_blob(digest, *size), *put)?.task == *accept)
    }

    /// The receipt of the accept task, with the location claim and `/pdp/accept`.
    pub(super) fn forge_acceptance(&self, allocation: &Allocation) -> Result<StoredReceipt, Fault> {
        let Allocation { space, digest, size, accept, .. } = allocation;
        let mut location = Capability::new(LOCATION, self.did())
            .with("space", space.as_str())
            .with("content", digest.as_bytes())
            .with("location", ipld!([self.blob_url(digest)]));
        // An empty blob has no last byte.
        if let Some(last) = size.checked_sub(1) {
            location = location.with("range", ipld!({"start": 0, "end": last}));
        }
        // Addressed to the space, so that it is no task for this service if a client sends it back.
        let location = Dialect::V1.sign(Task::new(space, location), &self.signer)?;

        // guppy fails without this task, and never waits for it. Nothing here runs it.
        let proof = Capability::new("pdp/accept", self.did()).with("blob", digest.as_bytes());
        let proof = Task { nonce: accept.to_bytes(), ..Task::new(self.did(), proof) };
        let proof = Dialect::V1.sign(proof, &self.signer)?;

        let pdp = Dialect::V1.promise(proof.task, "");
        let mut success = Success::from(ipld!({"site": location.block.cid(), "pdp": pdp}));
        success.fork(location);
        success.fork(proof);
        self.sign(Ticket::within(allocation, *accept), success)
    }
}

pub(crate) fn describe_blob(digest: &Digest, size: u64) -> Ipld {
    ipld!({"digest": Ipld::from(digest.as_bytes()), "size": size})
}
