//! Logins: requests that wait for the operator, the sessions that they become, and the delegations
//! that those claim.
//!
//! An approval is a ruling, and its end is a revocation. Both are in the ledger, which outlives a
//! catalog. A session whose approval is lost with the ledger counts as revoked.

mod inbox;
#[cfg(test)]
mod tests;

use std::{collections::BTreeMap, sync::Arc};

use waymark_store::{AccountChange, Catalog, Change, LoginRequest};
use waymark_ucan::{
    Account, Did,
    v09::{Delegation, Session},
};

use crate::{
    Failure, Fault, Refusal, RefusalName,
    basis::Basis,
    clock::Clock,
    identity::Identity,
    rulings::{Approval, Rulings},
};

/// As long as Storacha's clients wait.
const REQUEST_SECONDS: i64 = 15 * 60;

pub(crate) struct Accounts {
    max_requests: usize,
    max_spaces: usize,
    rulings: Arc<Rulings>,
    clock: Clock,
    identity: Arc<Identity>,
    catalog: Arc<dyn Catalog>,
}

/// What the operator sees of one account.
#[derive(Default)]
pub(crate) struct Summary {
    /// Each with whether it is revoked.
    pub(crate) sessions: Vec<(Approval, bool)>,
    pub(crate) spaces: Vec<Did>,
}

impl Accounts {
    pub(crate) fn new(basis: &Basis) -> Self {
        if basis.identity.did().is_key() && !basis.rulings.approvals().is_empty() {
            tracing::warn!("logins have been approved here, and none works without --did");
        }
        Self {
            max_requests: basis.config.limits.login_requests,
            max_spaces: basis.config.limits.account_spaces,
            rulings: Arc::clone(&basis.rulings),
            clock: basis.clock.clone(),
            identity: Arc::clone(&basis.identity),
            catalog: Arc::clone(&basis.catalog),
        }
    }

    /// Clients log in to a `did:key` service, but then refuse to make a space on it.
    pub(crate) fn check_offered(&self) -> Result<(), Refusal> {
        if !self.identity.did().is_key() {
            return Ok(());
        }
        let message = "this service has a did:key, and login needs its operator to start it with \
            --did did:web:HOST; a space that is made with no account works without that";
        Err(Refusal::new(RefusalName::HandlerNotFound, message))
    }

    /// Has `session` wait for the operator. Returns until when.
    pub(crate) async fn ask(&self, session: Session) -> Result<i64, Failure> {
        let now = self.clock.now();
        let expires = now + REQUEST_SECONDS;
        // Anyone who saw an approved request could send it again.
        if self.rulings.was_approved(&session.id()) {
            return Ok(expires);
        }
        let Session { account, agent, .. } = session.clone();
        let request = LoginRequest { session, expires };
        let ask = AccountChange::Ask { request, maximum: self.max_requests, now };
        self.catalog.note(vec![change(ask)]).await?;
        tracing::info!(account = account.email(), %agent, "a login waits for `waymark account approve`");
        Ok(expires)
    }

    /// Oldest first.
    pub(crate) async fn waiting(&self) -> Result<Vec<LoginRequest>, Fault> {
        let mut requests = self.catalog.login_requests().await?;
        requests.retain(|request| self.clock.now() < request.expires);
        Ok(requests)
    }

    /// What `agent` may claim: fresh tokens of each of its sessions, and what was delegated to it.
    pub(crate) async fn claim(&self, agent: &Did) -> Result<Vec<Delegation>, Fault> {
        let mut claimed = self.inbox(agent).await?.in_force;
        for Approval { session, .. } in self.rulings.approvals_of(agent) {
            if !self.is_revoked(&session).await? {
                let proofs = self.inbox(session.account.did()).await?.in_force;
                claimed.extend(session.tokens(self.identity.signer(), &proofs)?);
            }
        }
        Ok(claimed)
    }

    /// The sessions of `account` that are not revoked.
    pub(crate) async fn sessions_of(&self, account: &Account) -> Result<Vec<Session>, Fault> {
        self.rulings.refresh().await?;
        let mut sessions = Vec::new();
        for Approval { session, .. } in self.rulings.approvals() {
            if session.account == *account && !self.is_revoked(&session).await? {
                sessions.push(session);
            }
        }
        Ok(sessions)
    }

    /// Every account that has a session or a space.
    pub(crate) async fn summaries(&self) -> Result<BTreeMap<Account, Summary>, Fault> {
        let mut summaries: BTreeMap<Account, Summary> = BTreeMap::new();
        for record in self.catalog.accounts().await? {
            summaries.entry(record.account).or_default().spaces = record.spaces;
        }
        self.rulings.refresh().await?;
        for approval in self.rulings.approvals() {
            let is_revoked = self.is_revoked(&approval.session).await?;
            let summary = summaries.entry(approval.session.account.clone()).or_default();
            summary.sessions.push((approval, is_revoked));
        }
        Ok(summaries)
    }

    /// The change that admits `space` at the word of `account`.
    pub(crate) fn provide(&self, account: Account, space: Did) -> Change {
        change(AccountChange::Provide { account, space, maximum: self.max_spaces })
    }

    /// A space that revokes a session ends it only for itself.
    async fn is_revoked(&self, session: &Session) -> Result<bool, Fault> {
        let ends_it = |revoker: &Did| {
            self.identity.is_own(revoker)
                || *revoker == session.agent
                || revoker == session.account.did()
        };
        let revocations = self.catalog.revocations(&[session.id()]).await?;
        Ok(revocations.iter().any(|(_, revoker)| ends_it(revoker)))
    }
}

pub(crate) fn change(change: AccountChange) -> Change {
    Change::Account(Box::new(change))
}
