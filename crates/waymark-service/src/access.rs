//! Who may do how much: authority, admission, rate and quota.

use std::num::NonZeroU32;

use governor::{DefaultKeyedRateLimiter, RateLimiter, clock::Clock};
use waymark_store::{Quota, Usage};
use waymark_ucan::{AuthorityError, Authorized, Did, Invocation, Revocations};

use crate::{
    Admission, Failure, Fault, Refusal, Service,
    dispatch::{compute, is_light},
    now,
};

/// Past this many DIDs, those that are back at a full allowance are forgotten.
const MAX_TRACKED: usize = 10_000;

/// Whether a token must be addressed to this service.
#[derive(Clone, Copy)]
pub(crate) enum Audience {
    Service,
    Anyone,
}

impl Service {
    /// Finds a chain with no revoked link. Revocations are read afresh for every invocation.
    pub(crate) async fn authorize(
        &self,
        invocation: &Invocation,
        audience: Audience,
    ) -> Result<Result<Authorized, AuthorityError>, Fault> {
        let mut revoked = Revocations::default();
        let bytes = invocation.bundle().blocks().map(|block| block.bytes().len()).sum();
        let is_light = is_light(invocation.dialect(), bytes);
        loop {
            let (service, invocation, known) = (self.clone(), invocation.clone(), revoked.clone());
            let judge = move || match audience {
                Audience::Service => service.0.authority.authorize(&invocation, now(), &known),
                Audience::Anyone => service.0.authority.authorize_claim(&invocation, now(), &known),
            };
            let verdict = compute(is_light, judge).await?;
            let Ok(authorized) = &verdict else { return Ok(verdict) };
            let mut has_news = false;
            for (token, revoker) in self.0.catalog.revocations(authorized.chain()).await? {
                has_news |= revoked.insert(token, revoker);
            }
            if !has_news {
                return Ok(verdict);
            }
        }
    }

    pub(crate) async fn admit(&self, space: &Did) -> Result<(), Failure> {
        if !space.is_key() {
            let message = format!("a space must be a did:key, and {space} is not");
            return Err(Refusal::new("InvalidArguments", message).with("field", "with").into());
        }
        if self.is_admitted(space).await? {
            return Ok(());
        }
        let message = format!(
            "this service does not admit {space}; ask its operator to run: waymark space allow {space}"
        );
        Err(Refusal::new("SpaceNotAdmitted", message).with("space", space.as_str()).into())
    }

    pub(crate) async fn is_admitted(&self, space: &Did) -> Result<bool, Fault> {
        Ok(self.0.config.admission != Admission::Allowed
            || self.is_own(space)
            || self.0.catalog.is_allowed(space).await?)
    }

    /// Whether `did` is the service, under either of its names.
    pub(crate) fn is_own(&self, did: &Did) -> bool {
        did == self.did() || did == self.key_did()
    }

    pub(crate) fn quota(&self, space: &Did) -> Quota {
        if self.is_own(space) { Quota::default() } else { self.0.config.limits.quota }
    }

    /// Refuses early what the commit would refuse in the end.
    pub(crate) async fn check_room(&self, space: &Did, bytes: u64) -> Result<(), Failure> {
        let quota = self.quota(space);
        if quota.bytes.is_some() {
            quota.charge(self.0.catalog.usage(space).await?, Usage { bytes, slices: 0 })?;
        }
        Ok(())
    }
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
            Refusal::new("RateLimited", message).over("max-invocation-rate", rate.get().into()).with("retryAfterMs", wait)
        })
    }
}
