//! What an account invokes on itself: its plan and its spaces. Only an approved session can.

use ipld_core::{ipld, ipld::Ipld};
use waymark_store::Catalog;
use waymark_ucan::{Account, Authorized, Did, Invocation, PublicKey};

use super::Outcome;
use crate::{
    Failure, Limits, Refusal,
    accounts::Accounts,
    admission::Gate,
    arguments::{invalid, required},
    clock::Clock,
    identity::Identity,
    timestamp,
};

/// There is no billing. A client makes no space until it is told of some plan.
pub(super) async fn plan(
    identity: &Identity,
    limits: &Limits,
    clock: &Clock,
    call: &Authorized,
) -> Result<Outcome, Failure> {
    account(call)?;
    // Clients read 0 as no limit.
    let limit = limits.quota.bytes.unwrap_or(0).saturating_mul(limits.account_spaces as u64);
    Ok(Outcome::Read(ipld!({
        "product": identity.did().as_str(),
        "updatedAt": timestamp(clock.now()),
        "limit": limit.to_string(),
    })))
}

pub(super) async fn add(
    identity: &Identity,
    gate: &Gate,
    accounts: &Accounts,
    call: &Authorized,
) -> Result<Outcome, Failure> {
    let account = account(call)?;
    if !identity.is_own(&required(call, "provider")?) {
        return Err(invalid("provider", identity.did().as_str()).into());
    }
    let space: Did = required(call, "consumer")?;
    if PublicKey::of(&space).is_err() {
        return Err(invalid("consumer", "the did:key of a space").into());
    }
    gate.check_unbanned(&space)?;
    Ok(Outcome::Write(ipld!({}).into(), vec![accounts.provide(account, space)]))
}

pub(super) async fn subscriptions(
    identity: &Identity,
    catalog: &dyn Catalog,
    call: &Authorized,
) -> Result<Outcome, Failure> {
    let describe = |space: &Did| {
        let consumers = ipld!([space.as_str()]);
        let provider = identity.did().as_str();
        ipld!({"subscription": space.as_str(), "provider": provider, "consumers": consumers})
    };
    let spaces = catalog.spaces_of(&account(call)?).await?;
    Ok(Outcome::Read(ipld!({"results": Ipld::List(spaces.iter().map(describe).collect())})))
}

fn account(call: &Invocation) -> Result<Account, Refusal> {
    Account::try_from(call.subject().clone())
        .map_err(|_| invalid("with", "an account's did:mailto"))
}
