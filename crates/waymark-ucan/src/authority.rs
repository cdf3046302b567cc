//! Decides whether an invocation is authorised, in either dialect.

use std::{ops::Deref, sync::Arc};

use cid::Cid;
use ipld_core::ipld::Ipld;
use quick_cache::sync::Cache;
use waymark_block::Digest;

use crate::{
    Arguments, AuthorityError, Did, Finding, Invocation, Limits, PublicKey, Reason, Revocations,
    TokenId,
    budget::{Budget, OverBudget},
    invocation::Token,
    v1, v09,
};

const MAX_REMEMBERED_PROOFS: usize = 16_384;

/// Judges invocations on behalf of one service.
#[derive(Clone)]
pub struct Authority {
    pub(crate) did: Did,
    key: PublicKey,
    pub(crate) limits: Limits,
    pub(crate) vocabulary: Arc<dyn Vocabulary>,
    /// Delegations whose signatures hold. Their times and revocations are judged afresh.
    signed_proofs: Arc<Cache<Cid, ()>>,
    pub(crate) is_session_known: Arc<IsKnown>,
}

type IsKnown = dyn Fn(&TokenId) -> bool + Send + Sync;

/// What a service's abilities mean, beyond their names. The defaults add nothing.
pub trait Vocabulary: Send + Sync {
    /// Other abilities whose holder may also invoke `ability`.
    fn implied_by(&self, _ability: &str) -> &'static [&'static str] {
        &[]
    }

    /// Other names of the very same ability. A grant of one is a grant of all, with its caveats.
    fn other_names(&self, _ability: &str) -> &'static [&'static str] {
        &[]
    }

    /// Other arguments that the handler would take to mean the same. What a 1.0 policy forbids, it
    /// forbids in each of these. Links with one multihash count as the same without being listed.
    fn spellings(&self, _ability: &str, _arguments: &Arguments) -> Vec<Arguments> {
        Vec::new()
    }

    /// Whether `argument` stays within the 0.9.1 caveat of the same `name`.
    fn satisfies(&self, _ability: &str, _name: &str, argument: &Ipld, caveat: &Ipld) -> bool {
        argument == caveat
    }
}

struct Literal;

impl Vocabulary for Literal {}

/// An invocation whose signatures, times and proof chain have all been checked.
#[derive(Debug, Clone)]
pub struct Authorized {
    invocation: Invocation,
    chain: Vec<TokenId>,
}

impl Authority {
    /// An authority for the service `did`, whose key is `key`.
    pub fn new(did: &Did, key: PublicKey, limits: Limits) -> Self {
        let signed_proofs = Arc::new(Cache::new(MAX_REMEMBERED_PROOFS));
        Self {
            did: did.clone(),
            key,
            limits,
            vocabulary: Arc::new(Literal),
            signed_proofs,
            is_session_known: Arc::new(|_| true),
        }
    }

    /// Uses `vocabulary` to compare abilities and caveats.
    #[must_use]
    pub fn with_vocabulary(mut self, vocabulary: impl Vocabulary + 'static) -> Self {
        self.vocabulary = Arc::new(vocabulary);
        self
    }

    /// Takes a [`Session`](v09::Session) for revoked unless its ID `is_known`. Otherwise one that the
    /// service has lost its record of would still work, and could never be revoked.
    #[must_use]
    pub fn with_sessions(
        mut self,
        is_known: impl Fn(&TokenId) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.is_session_known = Arc::new(is_known);
        self
    }

    /// Checks `invocation` at `now`, in Unix seconds, finding a chain that avoids `revoked`.
    ///
    /// A caller need not know every revocation: it can look up those of the [`Authorized::chain`]
    /// found, and ask again if there are new ones. Every call for the invocations of one message
    /// draws on the same [`Limits::steps`] and [`Limits::signatures`].
    pub fn authorize(
        &self,
        invocation: &Invocation,
        now: i64,
        revoked: &Revocations,
    ) -> Result<Authorized, AuthorityError> {
        if *invocation.audience() != self.did {
            return Err(AuthorityError::InvalidAudience {
                addressed: invocation.audience().clone(),
                service: self.did.clone(),
            });
        }
        self.authorize_claim(invocation, now, revoked)
    }

    /// As [`Authority::authorize`], for a statement that may be addressed to anyone.
    pub fn authorize_claim(
        &self,
        claim: &Invocation,
        now: i64,
        revoked: &Revocations,
    ) -> Result<Authorized, AuthorityError> {
        let chain = self.judge(claim, |budget| match &claim.token {
            Token::V09(token) => v09::prove(self, claim, token, now, revoked, budget),
            Token::V1(token, call) => {
                v1::prove(self, claim.bundle(), token, call, now, revoked, budget)
                    .map_err(|finding| vec![finding])
            }
        })?;
        Ok(Authorized { invocation: claim.clone(), chain })
    }

    /// For an argument that `call` left out, and whose value the handler has since worked out:
    /// checks that no policy of the chain forbids that `value`.
    pub fn check_implied(
        &self,
        call: &Authorized,
        name: &str,
        value: Ipld,
    ) -> Result<(), AuthorityError> {
        // A 0.9.1 caveat fails on an argument that is left out.
        let Token::V1(token, signed) = &call.token else { return Ok(()) };
        if call.chain.is_empty() {
            return Ok(());
        }
        let mut implied = signed.arguments.clone();
        implied.insert(name.to_owned(), value);
        self.judge(call, |budget| {
            v1::check_implied(self, call.bundle(), token, signed, implied, budget)
                .map_err(|finding| vec![finding])
        })
    }

    /// Whether a grant that `covers` some abilities is one of `ability`, under any of its names.
    pub(crate) fn is_named(&self, ability: &str, covers: impl Fn(&str) -> bool) -> bool {
        covers(ability) || self.vocabulary.other_names(ability).iter().any(|name| covers(name))
    }

    fn judge<T>(
        &self,
        claim: &Invocation,
        work: impl FnOnce(&mut Budget) -> Result<T, Vec<Finding>>,
    ) -> Result<T, AuthorityError> {
        claim.bundle().on_budget(self.limits, |budget| {
            work(budget).map_err(|findings| match budget.passed() {
                Some(OverBudget { limit, maximum }) => AuthorityError::OverLimit { limit, maximum },
                None => AuthorityError::Unauthorized {
                    issuer: claim.issuer().clone(),
                    ability: claim.ability().to_owned(),
                    subject: claim.subject().clone(),
                    findings,
                },
            })
        })
    }

    pub(crate) fn check_signature(
        &self,
        issuer: &Did,
        is_signed_by: impl FnOnce(&PublicKey) -> bool,
    ) -> Result<(), Finding> {
        let key = if *issuer == self.did { Ok(self.key.clone()) } else { PublicKey::of(issuer) };
        match key {
            Ok(key) if is_signed_by(&key) => Ok(()),
            Ok(_) => {
                Err(Reason::InvalidSignature.found(format!("has no valid signature by {issuer}")))
            }
            Err(error) => Err(Reason::InvalidSignature.found(format!("is void: {error}"))),
        }
    }

    /// Whether `did` is the service, by its own name or by its key's.
    pub(crate) fn is_service(&self, did: &Did) -> bool {
        *did == self.did || self.key.is_of(did)
    }

    /// Runs `check` on the signature of the delegation `proof`, unless it has passed before.
    pub(crate) fn check_once(
        &self,
        proof: &Cid,
        check: impl FnOnce() -> Result<(), Finding>,
    ) -> Result<(), Finding> {
        if self.signed_proofs.get(proof).is_none() {
            check()?;
            // With a shorter hash, a forger could find two tokens with one CID.
            if Digest::of(proof).is_sha256() {
                self.signed_proofs.insert(*proof, ());
            }
        }
        Ok(())
    }

    pub(crate) fn too_deep(&self) -> Finding {
        Reason::InvalidClaim.found(format!(
            "the line of delegations exceeds the limit max-proof-depth of {}",
            self.limits.proof_depth
        ))
    }
}

/// `drift` is how many seconds the issuer's clock may be off.
pub(crate) fn check_time(
    not_before: Option<i64>,
    expires: Option<i64>,
    now: i64,
    drift: i64,
) -> Result<(), Finding> {
    match (not_before, expires) {
        (_, Some(expires)) if expires <= now.saturating_sub(drift) => {
            Err(Reason::Expired.found(format!("expired at {expires} (the time is now {now})")))
        }
        (Some(start), _) if now.saturating_add(drift) < start => {
            Err(Reason::TooEarly
                .found(format!("is not valid before {start} (the time is now {now})")))
        }
        _ => Ok(()),
    }
}

impl Authorized {
    /// The delegations that it rests on.
    pub fn chain(&self) -> &[TokenId] {
        &self.chain
    }
}

impl Deref for Authorized {
    type Target = Invocation;

    fn deref(&self) -> &Invocation {
        &self.invocation
    }
}
