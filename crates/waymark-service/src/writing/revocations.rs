//! Keeps a revocation, at a space's cost.

use waymark_store::{Change, StoredReceipt};
use waymark_ucan::Authorized;

use super::Writing;
use crate::{Failure, Fault, admission::Chargeable, identity::Success};

impl Writing {
    /// Commits `revocation`, and charges the first of its payers that has room.
    pub(crate) async fn revoke(
        &self,
        call: &Authorized,
        success: Success,
        Chargeable { token, revoker, payers }: Chargeable,
    ) -> Result<StoredReceipt, Failure> {
        // The ledger is written before the commit, so room is checked here and not in the commit.
        let _turn = self.revoking.lock().await;
        let mut failure = Failure::from(Fault::new("a revocation has no payer"));
        for (space, distance) in payers {
            let footprint = self.catalog.footprint(&space).await?;
            match self.gate.quota(&space).check_revocation(footprint, distance) {
                Ok(()) => {
                    let changes =
                        vec![Change::Revoke(token, revoker), Change::ChargeRevocation(space)];
                    return self.commit(call, success, changes).await;
                }
                Err(full) => failure = full.into(),
            }
        }
        Err(failure)
    }
}
