//! `ucan/revoke`.

use ipld_core::ipld;
use waymark_block::Cid;
use waymark_store::Change;
use waymark_ucan::{Authorized, RevocationError};

use super::Outcome;
use crate::{
    Failure, Refusal, RefusalName,
    admission::Gate,
    arguments::{optional, required},
    clock::Clock,
};

pub(super) async fn revoke(
    gate: &Gate,
    clock: &Clock,
    call: &Authorized,
) -> Result<Outcome, Failure> {
    // ucanto and the 1.0 specification name the arguments differently, and either will do.
    let target: Cid = match optional(call, "revoke")? {
        Some(target) => target,
        None => required(call, "ucan")?,
    };
    let path: Vec<Cid> = optional(call, "path")?.or(optional(call, "proof")?).unwrap_or_default();
    let revocation = gate.revocation(call, target, path).await?;
    let revocation = revocation.map_err(|error| match error {
        RevocationError::NotFound(missing) => {
            Refusal::new(RefusalName::UCANNotFound, error).with("ucan", missing)
        }
        _ => Refusal::new(RefusalName::UnauthorizedRevocation, error).with("ucan", target),
    })?;

    // Anyone may invoke this, so a revocation is kept only if it concerns a space that is admitted.
    for issuer in &revocation.issuers {
        if gate.is_admitted(issuer).await? {
            let change = Change::Revoke(revocation.token, revocation.revoker);
            return Ok(Outcome::Write(ipld!({"time": clock.now() * 1000}).into(), vec![change]));
        }
    }
    let message = "the delegation is not shown to come from a space that this service admits; \
        send its proofs with it";
    Err(Refusal::new(RefusalName::SpaceNotAdmitted, message).with("ucan", target).into())
}
