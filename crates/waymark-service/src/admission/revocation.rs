//! Which revocations are kept, and who pays. Anyone may invoke one, and it is kept for good.

use std::sync::Arc;

use waymark_block::Cid;
use waymark_ucan::{Authorized, Did, RevocationError, Revocations, TokenId};

use super::{Gate, learn};
use crate::{Failure, Fault, Refusal, RefusalName, tasks};

/// Bounds the look-ups for one revocation, whose chain may name any number of strangers.
const MAX_SPACES: usize = 64;

/// A revocation that is to be kept.
pub(crate) struct Chargeable {
    pub(crate) token: TokenId,
    pub(crate) revoker: Did,
    /// The spaces that may pay, each with the number of delegations between it and the revoker.
    /// There is at least one.
    pub(crate) payers: Vec<(Did, usize)>,
}

impl Gate {
    /// Checks that the subject of `call` may revoke `target`, which `path` leads to. Returns `None`
    /// if the delegation is void for good already.
    pub(crate) async fn revocation(
        &self,
        call: &Authorized,
        target: Cid,
        path: Vec<Cid>,
    ) -> Result<Option<Chargeable>, Failure> {
        let authority = Arc::clone(&self.authority);
        let call = call.clone();
        let revocation = tasks::blocking(move || authority.revocation(&call, target, &path))
            .await?
            .map_err(|error| refuse(&error, target))?;

        let mut revoked = Revocations::default();
        learn(&mut revoked, self.catalog.revocations(&revocation.shown).await?);
        let authority = Arc::clone(&self.authority);
        let now = self.clock.now();
        let judge = move || (authority.effect(&revocation, now, &revoked), revocation);
        let (effect, revocation) = tasks::blocking(judge).await?;

        if effect.is_needless {
            return Ok(None);
        }
        let mut payers = Vec::new();
        for (space, distance) in effect.subjects.into_iter().take(MAX_SPACES) {
            if self.was_admitted(&space).await? {
                payers.push((space, distance));
            }
        }
        // A space need not show a chain, since it pays for itself.
        if payers.is_empty() && self.was_admitted(&revocation.revoker).await? {
            payers.push((revocation.revoker.clone(), 0));
        }
        if payers.is_empty() {
            let message = "the delegation is not shown to be in force on a space that this service \
                has admitted; send it with the delegations above it, which must be in force";
            let refusal = Refusal::new(RefusalName::SpaceNotAdmitted, message);
            return Err(refusal.with("ucan", target).into());
        }
        Ok(Some(Chargeable { token: revocation.token, revoker: revocation.revoker, payers }))
    }

    /// A space that is turned away can still remove, so it must still be able to revoke.
    async fn was_admitted(&self, space: &Did) -> Result<bool, Fault> {
        Ok(self.is_banned(space)
            || self.is_admitted(space).await?
            || self.catalog.footprint(space).await? > 0)
    }
}

fn refuse(error: &RevocationError, target: Cid) -> Refusal {
    match error {
        RevocationError::NotFound(missing) => {
            Refusal::new(RefusalName::UCANNotFound, error).with("ucan", *missing)
        }
        _ => Refusal::new(RefusalName::UnauthorizedRevocation, error).with("ucan", target),
    }
}
