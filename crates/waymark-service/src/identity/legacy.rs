//! The tasks of an upload under the names that the `@web3-storage` clients look for.
//!
//! They follow from the allocation alone, so nothing more is recorded for them.

use ipld_core::{ipld, ipld::Ipld};
use waymark_store::{Allocation, StoredReceipt};
use waymark_ucan::{Capability, Dialect, SignedTask, Task};

use super::{Identity, from_stored, to_stored};
use crate::Fault;

impl Identity {
    /// The allocate task and the accept task, or `None` in a dialect that those clients lack.
    pub(crate) fn legacy_tasks(
        &self,
        allocation: &Allocation,
    ) -> Result<Option<[SignedTask; 2]>, Fault> {
        if allocation.dialect != Dialect::V09 {
            return Ok(None);
        }
        let allocate = task("web3.storage/blob/allocate", self, allocation);
        let allocate = self.sign_legacy(allocate.with("cause", allocation.cause))?;
        Ok(Some([allocate, self.legacy_accept(allocation)?]))
    }

    /// `acceptance` again, as the receipt of the legacy accept task, if there is one.
    pub(crate) fn legacy_acceptance(
        &self,
        allocation: &Allocation,
        acceptance: &StoredReceipt,
    ) -> Result<Option<StoredReceipt>, Fault> {
        if allocation.dialect != Dialect::V09 {
            return Ok(None);
        }
        let accept = self.legacy_accept(allocation)?.task;
        let receipt = self.readdress(from_stored(acceptance.clone())?, accept)?;
        Ok(Some(to_stored(receipt, acceptance.expires)))
    }

    fn legacy_accept(&self, allocation: &Allocation) -> Result<SignedTask, Fault> {
        let accept = task("web3.storage/blob/accept", self, allocation);
        self.sign_legacy(accept.with("_put", Dialect::V09.promise(allocation.put, "")))
    }

    fn sign_legacy(&self, capability: Capability) -> Result<SignedTask, Fault> {
        Ok(Dialect::V09.sign(Task::new(self.did(), capability), &self.signer)?)
    }
}

fn task(ability: &str, identity: &Identity, allocation: &Allocation) -> Capability {
    let Allocation { space, digest, size, .. } = allocation;
    let blob = ipld!({"digest": Ipld::from(digest.as_bytes()), "size": *size});
    Capability::new(ability, identity.did()).with("blob", blob).with("space", space.as_str())
}
