//! The operator's say over logins. `operator` must act on the service's own DID.

mod old_profile;

use serde::Deserialize;
use waymark_ucan::{Account, Did, v09::Delegation};

pub use self::old_profile::OldProfile;
use crate::{Agent, Client, Error, Result};

/// A request to log in, or the session that it became. Times are in RFC 3339.
#[derive(Debug, Clone, Deserialize)]
#[non_exhaustive]
pub struct Login {
    /// The account.
    pub account: Account,
    /// The key of the device that asked.
    pub agent: Did,
    /// What it asked for.
    pub abilities: Vec<String>,
    /// Until when it waits, if it does.
    #[serde(default)]
    pub expires: Option<String>,
    /// When it was approved, in a list of accounts.
    #[serde(default)]
    pub approved: Option<String>,
    /// Whether it has been revoked, in a list of accounts.
    #[serde(default)]
    pub revoked: bool,
}

/// An account that has been approved or imported.
#[derive(Debug, Clone, Deserialize)]
#[non_exhaustive]
pub struct AccountSummary {
    /// The account.
    pub account: Account,
    /// Its sessions, oldest first.
    pub sessions: Vec<Login>,
    /// The spaces that were admitted for it.
    pub spaces: Vec<Did>,
}

/// What [`Client::revoke_logins`] ended.
#[derive(Debug, Clone, Deserialize)]
#[non_exhaustive]
pub struct EndedLogins {
    /// Sessions.
    pub revoked: Vec<Login>,
    /// Requests that were waiting.
    pub dismissed: Vec<Login>,
}

/// A space that an account has again.
#[derive(Debug, Clone, Deserialize)]
#[non_exhaustive]
pub struct AccountSpace {
    /// The account.
    pub account: Account,
    /// The space.
    pub space: Did,
}

impl Client {
    /// The logins that wait, oldest first.
    pub async fn login_requests(&self, operator: &Agent) -> Result<Vec<Login>> {
        self.list_all(operator, operator.capability("waymark/account/requests")).await
    }

    /// Lets `agent`, whose request must be waiting, act for `account`.
    pub async fn approve_login(
        &self,
        operator: &Agent,
        account: &Account,
        agent: &Did,
    ) -> Result<Login> {
        let approve = operator.capability("waymark/account/approve");
        let approve = approve.with("account", account.did().as_str());
        self.ask(operator, approve.with("agent", agent.as_str())).await
    }

    /// Ends the sessions and the requests of `account`, or only those of `agent`.
    pub async fn revoke_logins(
        &self,
        operator: &Agent,
        account: &Account,
        agent: Option<&Did>,
    ) -> Result<EndedLogins> {
        let mut revoke =
            operator.capability("waymark/account/revoke").with("account", account.did().as_str());
        if let Some(agent) = agent {
            revoke = revoke.with("agent", agent.as_str());
        }
        self.ask(operator, revoke).await
    }

    /// Every account that has a session or a space.
    pub async fn accounts(&self, operator: &Agent) -> Result<Vec<AccountSummary>> {
        self.list_all(operator, operator.capability("waymark/account/list")).await
    }

    /// Has the service keep `delegation`, which is to an account, and admit its space.
    pub async fn import_delegation(
        &self,
        operator: &Agent,
        delegation: &Delegation,
    ) -> Result<AccountSpace> {
        let import = operator.capability("waymark/account/import");
        let import = import.with("delegation", delegation.token().cid());
        let blocks = Vec::from_iter(delegation.blocks().cloned());
        let answer = self.invoke_with(operator, import, &blocks).await?;
        ipld_core::serde::from_ipld(answer.value).map_err(Error::protocol)
    }
}
