//! Who may do how much: authority, admission, rate and quota.

mod rate;
mod revocation;
mod screen;
mod share;
mod spellings;
mod standing;
#[cfg(test)]
mod tests;
mod vocabulary;

use std::{ops::Deref, sync::Arc, time::Duration};

use ipld_core::ipld::Ipld;
use quick_cache::sync::Cache;
use waymark_block::Digest;
use waymark_store::{Briefing, Catalog, Inquiry, Quota, StoredReceipt};
use waymark_ucan::{
    Authority, AuthorityError, Authorized, Capability, Dialect, Did, Invocation, Reason,
    Revocations, TokenId, v09::bridge::Credentials,
};

pub(crate) use self::revocation::Chargeable;
use self::{rate::RateLimit, vocabulary::W3up};
use crate::{
    Admission, Failure, Fault, Refusal, RefusalName,
    basis::Basis,
    clock::Clock,
    identity::{Identity, nonce},
    rulings::Rulings,
    tasks, trail,
};

/// Decides what is let in. It changes nothing in the catalog.
pub(crate) struct Gate {
    admission: Admission,
    message_limits: waymark_ucan::Limits,
    quota: Quota,
    allows_partial_dags: bool,
    authority: Arc<Authority>,
    rate_limit: Option<RateLimit>,
    /// Those that were admitted when they last called.
    recent_spaces: Cache<Did, ()>,
    rulings: Arc<Rulings>,
    clock: Clock,
    identity: Arc<Identity>,
    catalog: Arc<dyn Catalog>,
}

/// What an ability may be invoked on.
#[derive(Clone, Copy)]
pub(crate) enum Scope {
    /// An admitted space.
    Space,
    /// Any space, admitted or not. It only reads or gives up what the space has.
    Holder,
    /// The service itself.
    Operator,
    /// Any DID, such as an agent's or a storage node's. Its handler ties each write to an
    /// admitted space, so strangers cannot fill the catalog.
    Anyone,
}

/// Whether a token must be addressed to this service.
#[derive(Clone, Copy)]
pub(crate) enum Audience {
    Service,
    Anyone,
}

/// What an invocation turns out to be.
pub(crate) enum Entry {
    /// A write that has run before, with the receipt that it got then.
    Replay(Box<StoredReceipt>),
    New(Box<Call>),
}

/// An authorised invocation, with what the catalog said when it was let in.
pub(crate) struct Call {
    authorized: Authorized,
    pub(crate) briefing: Briefing,
}

impl Deref for Call {
    type Target = Authorized;

    fn deref(&self) -> &Authorized {
        &self.authorized
    }
}

impl Gate {
    pub(crate) fn new(basis: &Basis) -> Self {
        let limits = &basis.config.limits;
        let signer = basis.identity.signer();
        let authority = Authority::new(signer.did(), signer.public_key(), limits.message);
        let rulings = Arc::clone(&basis.rulings);
        let authority = authority.with_sessions(move |session| rulings.was_approved(session));
        Self {
            admission: basis.config.admission,
            message_limits: limits.message,
            quota: limits.quota,
            allows_partial_dags: basis.config.allow_partial_dags,
            authority: Arc::new(authority.with_vocabulary(W3up)),
            rate_limit: limits
                .invocation_rate
                .map(|rate| RateLimit::new(rate, basis.clock.clone())),
            recent_spaces: Cache::new(screen::MAX_RECENT_SPACES),
            rulings: Arc::clone(&basis.rulings),
            clock: basis.clock.clone(),
            identity: Arc::clone(&basis.identity),
            catalog: Arc::clone(&basis.catalog),
        }
    }

    /// Authorises `invocation`, and reads in one query all that is needed before its handler runs.
    /// That covers `index`, if it names one.
    pub(crate) async fn enter(
        &self,
        invocation: &Invocation,
        index: Option<Digest>,
    ) -> Result<Entry, Failure> {
        let replay_key = invocation.replay_key();
        let mut revoked = Revocations::default();
        loop {
            let authorized = match self.judge(invocation, Audience::Service, &revoked).await? {
                Ok(authorized) => authorized,
                Err(error) => {
                    // A write's receipt stays true after its proofs have lapsed.
                    if matches!(error.reason(), Reason::Expired | Reason::Revoked)
                        && let Some(receipt) = self.catalog.replay(&replay_key).await?
                    {
                        return Ok(Entry::Replay(Box::new(receipt)));
                    }
                    return Err(Refusal::from(error).into());
                }
            };
            let chain = authorized.chain().to_vec();
            let mut inquiry = Inquiry::new(authorized.subject().clone(), replay_key.clone(), chain);
            inquiry.index = index.clone();
            let mut briefing = self.catalog.brief(inquiry).await?;
            if learn(&mut revoked, std::mem::take(&mut briefing.revocations)) {
                continue;
            }
            let issuer = invocation.issuer();
            tracing::debug!(%issuer, proofs = authorized.chain().len(), "authorised");
            return Ok(match briefing.replay.take() {
                Some(receipt) => Entry::Replay(Box::new(receipt)),
                None => Entry::New(Box::new(Call { authorized, briefing })),
            });
        }
    }

    /// Finds a chain with no revoked link. Revocations are read afresh for every invocation.
    pub(crate) async fn authorize(
        &self,
        invocation: &Invocation,
        audience: Audience,
    ) -> Result<Result<Authorized, AuthorityError>, Fault> {
        let mut revoked = Revocations::default();
        loop {
            let verdict = self.judge(invocation, audience, &revoked).await?;
            let Ok(authorized) = &verdict else { return Ok(verdict) };
            if !learn(&mut revoked, self.catalog.revocations(authorized.chain()).await?) {
                return Ok(verdict);
            }
        }
    }

    /// Refuses `credentials` that do not grant `capability`.
    pub(crate) async fn check_granted(
        &self,
        credentials: &Credentials,
        capability: Capability,
    ) -> Result<(), Failure> {
        let invocation = self.invocation(credentials, capability)?;
        let Err(error) = self.authorize(&invocation, Audience::Service).await? else {
            return Ok(());
        };
        let mut refusal = Refusal::from(error);
        trail::refused(&invocation, &mut refusal);
        Err(refusal.into())
    }

    /// The invocation of `capability` that the holder of `credentials` would send.
    pub(crate) fn invocation(
        &self,
        credentials: &Credentials,
        capability: Capability,
    ) -> Result<Invocation, Failure> {
        let service = self.identity.did();
        let message = credentials.sign(service, vec![capability], self.clock.now(), &nonce()?)?;
        let request = Dialect::V09
            .decode_request(&message, &self.message_limits)
            .map_err(|error| Refusal::new(RefusalName::LimitExceeded, error))?;
        let invocation = request.invocations.into_iter().find_map(Result::ok);
        Ok(invocation.ok_or_else(|| Fault::new("a signed task does not decode"))?)
    }

    /// Refuses `call` if a policy forbids the `value` that its argument `name`, which it left out,
    /// turns out to have.
    pub(crate) async fn check_implied(
        &self,
        call: &Authorized,
        name: &'static str,
        value: Ipld,
    ) -> Result<(), Failure> {
        let is_light = call.dialect() == Dialect::V09 || call.chain().is_empty();
        let authority = Arc::clone(&self.authority);
        let call = call.clone();
        let check = move || authority.check_implied(&call, name, value).map_err(Refusal::from);
        Ok(tasks::compute(is_light, check).await??)
    }

    /// Checks that the subject of `call` is within `scope`, and charges it for the call.
    pub(crate) fn admit(&self, call: &Call, scope: Scope) -> Result<(), Refusal> {
        self.check_scope(call, scope)?;
        // Last, so that a call that is turned away costs no allowance.
        if !self.identity.is_own(call.subject())
            && let Some(rate_limit) = &self.rate_limit
        {
            rate_limit.spend(call)?;
        }
        tracing::debug!("admitted");
        Ok(())
    }

    pub(crate) fn check_scope(&self, call: &Call, scope: Scope) -> Result<(), Refusal> {
        let subject = call.subject();
        match scope {
            Scope::Holder => check_space(subject, true)?,
            Scope::Space => {
                self.check_unbanned(subject)?;
                check_space(subject, self.needs_no_allowing(subject) || call.briefing.is_allowed)
                    .inspect_err(|_| _ = self.recent_spaces.remove(subject))?;
            }
            Scope::Operator => self.check_operator(call)?,
            Scope::Anyone => {}
        }
        Ok(())
    }

    /// For a call that [`Gate::admit`] refused for its rate alone: waits, and charges it.
    pub(crate) async fn wait_for_rate(
        &self,
        call: &Call,
        patience: Duration,
    ) -> Result<(), Refusal> {
        match &self.rate_limit {
            Some(rate_limit) => rate_limit.spend_in_turn(call, patience).await,
            None => Ok(()),
        }
    }

    /// Refuses a space that may not write here.
    pub(crate) async fn admit_space(&self, space: &Did) -> Result<(), Failure> {
        self.check_unbanned(space)?;
        Ok(check_space(space, space.is_key() && self.is_admitted(space).await?)?)
    }

    pub(crate) async fn is_admitted(&self, space: &Did) -> Result<bool, Fault> {
        Ok(self.needs_no_allowing(space) || self.catalog.is_allowed(space).await?)
    }

    pub(crate) fn quota(&self, space: &Did) -> Quota {
        if self.identity.is_own(space) {
            Quota::default()
        } else {
            self.rulings.quota(space, self.quota)
        }
    }

    pub(crate) fn allows_partial_dags(&self, space: &Did) -> bool {
        self.allows_partial_dags || self.rulings.allows_partial_dags(space)
    }

    async fn judge(
        &self,
        invocation: &Invocation,
        audience: Audience,
        revoked: &Revocations,
    ) -> Result<Result<Authorized, AuthorityError>, Fault> {
        let known = self.rulings.count();
        let verdict = self.judge_once(invocation, audience, revoked).await?;
        // A session that another node has just approved would pass for one that was lost.
        let is_revoked = verdict.as_ref().is_err_and(|error| error.reason() == Reason::Revoked);
        if is_revoked && self.catalog.is_shared() {
            self.rulings.refresh().await?;
            if self.rulings.count() > known {
                return self.judge_once(invocation, audience, revoked).await;
            }
        }
        Ok(verdict)
    }

    async fn judge_once(
        &self,
        invocation: &Invocation,
        audience: Audience,
        revoked: &Revocations,
    ) -> Result<Result<Authorized, AuthorityError>, Fault> {
        let is_light = tasks::is_light(invocation.dialect(), invocation.bundle().size());
        let authority = Arc::clone(&self.authority);
        let clock = self.clock.clone();
        let invocation = invocation.clone();
        let revoked = revoked.clone();
        // The clock is read inside, since the work may wait for a thread.
        let judge = move || match audience {
            Audience::Service => authority.authorize(&invocation, clock.now(), &revoked),
            Audience::Anyone => authority.authorize_claim(&invocation, clock.now(), &revoked),
        };
        tasks::compute(is_light, judge).await
    }

    fn check_operator(&self, call: &Invocation) -> Result<(), Refusal> {
        let subject = call.subject();
        if self.identity.is_own(subject) {
            return Ok(());
        }
        let ability = call.ability();
        let service = self.identity.did();
        let message = format!("{ability} must be invoked on {service}, with the service key");
        Err(Refusal::unauthorized(message, ability, subject, Reason::InvalidSubject))
    }

    fn needs_no_allowing(&self, space: &Did) -> bool {
        self.admission != Admission::Allowed || self.identity.is_own(space)
    }
}

/// Adds `found` to `revoked`. Returns whether any was new, in which case the chain is judged again.
fn learn(revoked: &mut Revocations, found: Vec<(TokenId, Did)>) -> bool {
    let mut has_news = false;
    for (token, revoker) in found {
        has_news |= revoked.insert(token, revoker);
    }
    has_news
}

fn check_space(space: &Did, is_admitted: bool) -> Result<(), Refusal> {
    if !space.is_key() {
        let message = format!("a space must be a did:key, and {space} is not");
        return Err(Refusal::new(RefusalName::InvalidArguments, message).with("field", "with"));
    }
    if !is_admitted {
        let message = format!(
            "this service does not admit {space}; ask its operator to run: waymark space allow {space}"
        );
        return Err(
            Refusal::new(RefusalName::SpaceNotAdmitted, message).with("space", space.as_str())
        );
    }
    Ok(())
}
