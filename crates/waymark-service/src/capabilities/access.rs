//! `access/*`: what `storacha login` and `shareSpace` invoke.

use ipld_core::{ipld, ipld::Ipld};
use waymark_block::Cid;
use waymark_ucan::{Account, Arguments, Authorized, Dialect, Invocation, v09::Session};

use super::Outcome;
use crate::{
    Failure, Refusal, RefusalName,
    accounts::Accounts,
    admission::Gate,
    arguments::{Argument, invalid, required},
    identity::Identity,
};

/// These bound a request, which anyone can make.
const MAX_ABILITIES: usize = 32;
const MAX_ABILITY_BYTES: usize = 64;
/// Each takes a search of its proofs, and a read of its audience's others.
const MAX_DELEGATIONS: usize = 16;

struct Abilities(Vec<String>);

pub(super) struct Links(pub(super) Vec<Cid>);

/// It keeps no receipt, since nobody would pay for one.
pub(super) async fn authorize(accounts: &Accounts, call: &Authorized) -> Result<Outcome, Failure> {
    check_dialect(call)?;
    accounts.check_offered()?;
    if !call.subject().is_key() {
        return Err(invalid("with", "the did:key of the agent that logs in").into());
    }
    let Abilities(abilities) = required(call, "att")?;
    let request = call.task();
    let session = Session {
        account: required(call, "iss")?,
        agent: call.subject().clone(),
        request,
        abilities,
    };
    let expires = accounts.ask(session).await?;
    Ok(Outcome::Read(ipld!({"request": request, "expiration": expires})))
}

pub(super) async fn claim(accounts: &Accounts, call: &Authorized) -> Result<Outcome, Failure> {
    check_dialect(call)?;
    let mut delegations = Arguments::new();
    for delegation in accounts.claim(call.subject()).await? {
        delegations.insert(delegation.token().cid().to_string(), Ipld::Bytes(delegation.to_car()?));
    }
    Ok(Outcome::Read(ipld!({"delegations": Ipld::Map(delegations)})))
}

pub(super) async fn delegate(
    identity: &Identity,
    gate: &Gate,
    accounts: &Accounts,
    call: &Authorized,
) -> Result<Outcome, Failure> {
    check_dialect(call)?;
    let Links(links) = required(call, "delegations")?;
    let mut changes = Vec::new();
    for link in links {
        // A client asks its gateway to serve a new space before that is admitted. Published
        // content is public here, so there is nothing to keep.
        let token = call.bundle().v09_token(&link);
        if token.is_ok_and(|token| identity.is_own(&token.content().audience)) {
            continue;
        }
        gate.admit_space(call.subject()).await?;
        let share = gate.share(call, link, "delegations").await?;
        if share.space() != call.subject() {
            return Err(invalid("delegations", &format!("over {}", call.subject())).into());
        }
        let audience = &share.delegation().token().content().audience;
        if !audience.is_key() && Account::try_from(audience.clone()).is_err() {
            return Err(
                invalid("delegations", "to a did:key, or to an account's did:mailto").into()
            );
        }
        changes.push(accounts.keep(&share).await?);
    }
    if changes.is_empty() {
        return Ok(Outcome::Read(ipld!({})));
    }
    Ok(Outcome::Write(ipld!({}).into(), changes))
}

/// Forge has commands of these names, with other arguments and another kind of account.
fn check_dialect(call: &Invocation) -> Result<(), Refusal> {
    if call.dialect() == Dialect::V09 {
        return Ok(());
    }
    let message = format!(
        "this service provides {} only in UCAN 0.9.1; in 1.0, use a delegation from the space, \
         which `waymark space delegate --ucan 1.0` makes",
        call.ability()
    );
    Err(Refusal::new(RefusalName::HandlerNotFound, message))
}

impl Argument for Abilities {
    const EXPECTED: &str = "a list of 1 to 32 maps, each with an ability such as `*` under `can`";

    fn read(value: &Ipld) -> Option<Self> {
        let Ipld::List(asked) = value else { return None };
        if !(1..=MAX_ABILITIES).contains(&asked.len()) {
            return None;
        }
        let read_one = |asked: &Ipld| {
            let ability = String::read(asked.get("can").ok()??)?;
            let is_plain = ability.bytes().all(|byte| byte.is_ascii_graphic());
            let is_ability = ability == "*" || ability.contains('/');
            (is_plain && is_ability && ability.len() <= MAX_ABILITY_BYTES).then_some(ability)
        };
        asked.iter().map(read_one).collect::<Option<_>>().map(Self)
    }
}

impl Argument for Links {
    const EXPECTED: &str = "a map with at most 16 links";

    fn read(value: &Ipld) -> Option<Self> {
        match value {
            Ipld::Map(links) if links.len() <= MAX_DELEGATIONS => {
                links.values().map(Cid::read).collect::<Option<_>>().map(Self)
            }
            _ => None,
        }
    }
}
