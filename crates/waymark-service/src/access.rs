//! Who may do how much: authority, admission, rate and quota.

use std::{num::NonZeroU32, ops::Deref};

use governor::{DefaultKeyedRateLimiter, RateLimiter, clock::Clock};
use waymark_block::Digest;
use waymark_store::{Briefing, Inquiry, Quota, StoredReceipt, Usage};
use waymark_ucan::{AuthorityError, Authorized, Did, Invocation, Reason, Revocations, TokenId};

use crate::{Admission, Failure, Fault, Refusal, RefusalName, Service, now, tasks};

/// Past this many DIDs, those that are back at a full allowance are forgotten.
const MAX_TRACKED: usize = 10_000;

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

impl Service {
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
                        && let Some(receipt) = self.0.catalog.replay(&replay_key).await?
                    {
                        return Ok(Entry::Replay(Box::new(receipt)));
                    }
                    return Err(Refusal::from(error).into());
                }
            };
            let chain = authorized.chain().to_vec();
            let mut inquiry = Inquiry::new(authorized.subject().clone(), replay_key.clone(), chain);
            inquiry.index = index.clone();
            let mut briefing = self.0.catalog.brief(inquiry).await?;
            if learn(&mut revoked, std::mem::take(&mut briefing.revocations)) {
                continue;
            }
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
            if !learn(&mut revoked, self.0.catalog.revocations(authorized.chain()).await?) {
                return Ok(verdict);
            }
        }
    }

    async fn judge(
        &self,
        invocation: &Invocation,
        audience: Audience,
        revoked: &Revocations,
    ) -> Result<Result<Authorized, AuthorityError>, Fault> {
        let bytes = invocation.bundle().blocks().map(|block| block.bytes().len()).sum();
        let is_light = tasks::is_light(invocation.dialect(), bytes);
        let service = self.clone();
        let invocation = invocation.clone();
        let revoked = revoked.clone();
        let judge = move || match audience {
            Audience::Service => service.0.authority.authorize(&invocation, now(), &revoked),
            Audience::Anyone => service.0.authority.authorize_claim(&invocation, now(), &revoked),
        };
        tasks::compute(is_light, judge).await
    }

    /// Refuses a space that may not write here.
    pub(crate) async fn admit(&self, space: &Did) -> Result<(), Failure> {
        Ok(check_space(space, space.is_key() && self.is_admitted(space).await?)?)
    }

    /// The same for the subject of `call`, with no read.
    pub(crate) fn admit_subject(&self, call: &Call) -> Result<(), Refusal> {
        let space = call.subject();
        check_space(space, self.needs_no_allowing(space) || call.briefing.is_allowed)
    }

    pub(crate) async fn is_admitted(&self, space: &Did) -> Result<bool, Fault> {
        Ok(self.needs_no_allowing(space) || self.0.catalog.is_allowed(space).await?)
    }

    fn needs_no_allowing(&self, space: &Did) -> bool {
        self.0.config.admission != Admission::Allowed || self.0.identity.is_own(space)
    }

    pub(crate) fn quota(&self, space: &Did) -> Quota {
        if self.0.identity.is_own(space) { Quota::default() } else { self.0.config.limits.quota }
    }

    /// Refuses early what the commit would refuse in the end.
    pub(crate) async fn check_room(&self, space: &Did, bytes: u64) -> Result<(), Failure> {
        let quota = self.quota(space);
        if quota.bytes.is_some() && bytes > 0 {
            quota.charge(self.0.catalog.usage(space).await?, Usage { bytes, slices: 0 })?;
        }
        Ok(())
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

/// Invocations a second, for each subject.
pub(crate) struct RateLimit(Option<(NonZeroU32, DefaultKeyedRateLimiter<Did>)>);

impl RateLimit {
    pub(crate) fn new(per_second: Option<NonZeroU32>) -> Self {
        Self(per_second.map(|rate| (rate, RateLimiter::keyed(governor::Quota::per_second(rate)))))
    }

    /// Takes an [`Authorized`], so that nobody can spend another's allowance.
    pub(crate) fn spend(&self, call: &Authorized) -> Result<(), Refusal> {
        let Some((rate, limiter)) = &self.0 else { return Ok(()) };
        if limiter.len() > MAX_TRACKED {
            limiter.retain_recent();
        }
        limiter.check_key(call.subject()).map_err(|refused| {
            let wait = refused.wait_time_from(limiter.clock().now()).as_millis() as u64 + 1;
            let message = format!("{} passes the limit max-invocation-rate of {rate} a second; try again in {wait} ms", call.subject());
            Refusal::new(RefusalName::RateLimited, message).over("max-invocation-rate", rate.get().into()).with("retryAfterMs", wait)
        })
    }
}
