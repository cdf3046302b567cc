//! `space/info`, and the operator's say over which spaces are admitted.

use ipld_core::ipld;
use waymark_store::Change;
use waymark_ucan::{Authorized, Did};

use super::Outcome;
use crate::{
    Failure,
    arguments::{invalid, required},
    identity::Identity,
};

pub(super) async fn info(identity: &Identity, call: &Authorized) -> Result<Outcome, Failure> {
    let providers = ipld!([identity.did().as_str()]);
    Ok(Outcome::Read(ipld!({"did": call.subject().as_str(), "providers": providers})))
}

pub(super) async fn set_allowed(call: &Authorized, allowed: bool) -> Result<Outcome, Failure> {
    let space: Did = required(call, "space")?;
    // The key is checked so that a mistyped DID is caught here, not when its owner is refused.
    if waymark_ucan::PublicKey::of(&space).is_err() {
        return Err(invalid("space", "the did:key of a space").into());
    }
    let value = ipld!({"space": space.as_str(), "allowed": allowed});
    Ok(Outcome::Write(value.into(), vec![Change::Allow(space, allowed)]))
}
