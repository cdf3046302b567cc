//! `space/info`, and the operator's say over which spaces are admitted.

use ipld_core::ipld;
use waymark_store::{Change, Order};
use waymark_ucan::{Authorized, Did, Invocation};

use super::Outcome;
use crate::{
    Failure, Refusal,
    arguments::{invalid, required},
    enforcing::Enforcing,
    identity::Identity,
    rulings::Rulings,
};

pub(super) async fn info(identity: &Identity, call: &Authorized) -> Result<Outcome, Failure> {
    let providers = ipld!([identity.did().as_str()]);
    Ok(Outcome::Read(ipld!({"did": call.subject().as_str(), "providers": providers})))
}

pub(super) async fn allow(
    rulings: &Rulings,
    enforcing: &Enforcing,
    call: &Authorized,
) -> Result<Outcome, Failure> {
    let space = named(call)?;
    rulings.refresh().await?;
    if rulings.is_banned(&space) {
        enforcing.rule(Order::Pardon(space.clone())).await?;
    }
    Ok(set_allowed(space, true))
}

pub(super) async fn disallow(
    identity: &Identity,
    rulings: &Rulings,
    enforcing: &Enforcing,
    call: &Authorized,
) -> Result<Outcome, Failure> {
    let space = named(call)?;
    rulings.refresh().await?;
    // A ban would overrule a purge, and a restore would then bring the space's content back.
    if !rulings.is_banned(&space) && !identity.is_own(&space) {
        enforcing.rule(Order::Ban(space.clone())).await?;
    }
    Ok(set_allowed(space, false))
}

/// The space that the operator's `call` is about.
pub(super) fn named(call: &Invocation) -> Result<Did, Refusal> {
    let space: Did = required(call, "space")?;
    // The key is checked so that a mistyped DID is caught here, not when its owner is refused.
    if waymark_ucan::PublicKey::of(&space).is_err() {
        return Err(invalid("space", "the did:key of a space"));
    }
    Ok(space)
}

pub(super) fn other_than_own(identity: &Identity, call: &Invocation) -> Result<Did, Refusal> {
    let space = named(call)?;
    if identity.is_own(&space) {
        return Err(invalid("space", "other than the service's own, which no ban or quota binds"));
    }
    Ok(space)
}

fn set_allowed(space: Did, allowed: bool) -> Outcome {
    let value = ipld!({"space": space.as_str(), "allowed": allowed});
    Outcome::Write(value.into(), vec![Change::Allow(space, allowed)])
}
