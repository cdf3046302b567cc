//! `waymark/account/*`: the operator's say over logins.

use ipld_core::{ipld, ipld::Ipld};
use waymark_block::Cid;
use waymark_store::{AccountChange, Change, LoginRequest, Order};
use waymark_ucan::{Account, Arguments, Authorized, Did, v09::Session};

use super::Outcome;
use crate::{
    Failure, Fault, Refusal, RefusalName,
    accounts::{Accounts, Summary, change},
    admission::Gate,
    arguments::{invalid, optional, required},
    enforcing::Enforcing,
    identity::Identity,
    rulings::Approval,
    timestamp,
};

pub(super) async fn requests(accounts: &Accounts) -> Result<Outcome, Failure> {
    accounts.check_offered()?;
    let row = |LoginRequest { session, expires }| {
        describe(&session, [("expires", timestamp(expires).into())])
    };
    let rows = accounts.waiting().await?.into_iter().map(row);
    Ok(Outcome::Read(ipld!({"results": Ipld::List(rows.collect())})))
}

/// Anyone can ask in any name, so the operator names the agent too.
pub(super) async fn approve(
    accounts: &Accounts,
    enforcing: &Enforcing,
    call: &Authorized,
) -> Result<Outcome, Failure> {
    accounts.check_offered()?;
    let account: Account = required(call, "account")?;
    let agent: Did = required(call, "agent")?;
    let asked = waiting(accounts, &account, Some(&agent)).await?;
    // One who has tried again waits for the last.
    let Some(session) = asked.last() else {
        let message = format!(
            "{agent} is not waiting to log in as {account}; a request lasts 15 minutes, letter case \
             counts, and `waymark account requests` lists them"
        );
        return Err(Refusal::new(RefusalName::LoginNotFound, message).into());
    };
    enforcing.rule(Order::Approve(session.clone())).await?;
    Ok(Outcome::Write(describe(session, []).into(), vec![dismiss(&asked)]))
}

/// Ends the sessions of an account, or of one of its agents, and drops their requests.
pub(super) async fn revoke(
    identity: &Identity,
    accounts: &Accounts,
    call: &Authorized,
) -> Result<Outcome, Failure> {
    let account: Account = required(call, "account")?;
    let agent: Option<Did> = optional(call, "agent")?;
    let asked = waiting(accounts, &account, agent.as_ref()).await?;
    let mut sessions = accounts.sessions_of(&account).await?;
    sessions.retain(|session| agent.as_ref().is_none_or(|agent| *agent == session.agent));
    if sessions.is_empty() && asked.is_empty() {
        let whose = agent.map_or(String::new(), |agent| format!(" of {agent}"));
        let message = format!(
            "{account} has no session or request{whose} to revoke; `waymark account ls` lists them"
        );
        return Err(Refusal::new(RefusalName::LoginNotFound, message).into());
    }
    // By the key, which stays the same under another `--did`.
    let revoke = |session: &Session| Change::Revoke(session.id(), identity.key_did().clone());
    let changes = sessions.iter().map(revoke).chain([dismiss(&asked)]).collect();
    let list = |all: &[Session]| Ipld::List(all.iter().map(|one| describe(one, [])).collect());
    let value = ipld!({"revoked": list(&sessions), "dismissed": list(&asked)});
    Ok(Outcome::Write(value.into(), changes))
}

pub(super) async fn list(accounts: &Accounts) -> Result<Outcome, Failure> {
    let session = |(Approval { session, time }, is_revoked): (Approval, bool)| {
        describe(&session, [("approved", timestamp(time).into()), ("revoked", is_revoked.into())])
    };
    let row = |(account, Summary { sessions, spaces }): (Account, Summary)| {
        ipld!({
            "account": account.did().as_str(),
            "sessions": Ipld::List(sessions.into_iter().map(session).collect()),
            "spaces": Ipld::List(spaces.iter().map(|space| space.as_str().into()).collect()),
        })
    };
    let rows = accounts.summaries().await?.into_iter().map(row);
    Ok(Outcome::Read(ipld!({"results": Ipld::List(rows.collect())})))
}

/// Keeps a delegation to an account, and admits its space. The operator is bound by no cap.
pub(super) async fn import(
    gate: &Gate,
    accounts: &Accounts,
    call: &Authorized,
) -> Result<Outcome, Failure> {
    let link: Cid = required(call, "delegation")?;
    let share = gate.share(call, link, "delegation").await?;
    let audience = share.delegation().token().content().audience.clone();
    let account =
        Account::try_from(audience).map_err(|_| invalid("delegation", "to an account"))?;
    let space = share.space().clone();
    gate.check_unbanned(&space)?;
    let value = ipld!({"account": account.did().as_str(), "space": space.as_str()});
    let provide = change(AccountChange::Provide { account, space, maximum: usize::MAX });
    Ok(Outcome::Write(value.into(), vec![provide, accounts.keep(&share).await?]))
}

/// What has been asked in the name of `account`, oldest first.
async fn waiting(
    accounts: &Accounts,
    account: &Account,
    agent: Option<&Did>,
) -> Result<Vec<Session>, Fault> {
    let is_meant = |session: &Session| {
        session.account == *account && agent.is_none_or(|agent| *agent == session.agent)
    };
    let requests = accounts.waiting().await?;
    Ok(requests.into_iter().map(|request| request.session).filter(is_meant).collect())
}

fn dismiss(asked: &[Session]) -> Change {
    change(AccountChange::Dismiss(asked.iter().map(|session| session.request).collect()))
}

fn describe<const N: usize>(session: &Session, more: [(&str, Ipld); N]) -> Ipld {
    let abilities = session.abilities.iter().map(|ability| ability.as_str().into());
    let fields = [
        ("account", session.account.did().as_str().into()),
        ("agent", session.agent.as_str().into()),
        ("request", session.request.into()),
        ("abilities", Ipld::List(abilities.collect())),
    ];
    let named = |(name, value): (&str, Ipld)| (name.to_owned(), value);
    Ipld::Map(Arguments::from_iter(fields.into_iter().chain(more).map(named)))
}
