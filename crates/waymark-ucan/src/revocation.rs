//! Who may revoke a delegation, and what has been revoked.
//!
//! Anyone can put a delegation before another, and one delegation can serve many spaces. So a
//! revocation binds only the chains that pass through its revoker: as the delegation's audience, as
//! its issuer, or as an issuer above it.

use std::{collections::HashMap, sync::Arc};

use cid::Cid;
use waymark_block::Digest;

use crate::{Authority, Authorized, Bundle, Dialect, Did, v1, v09};

/// The hash of what a delegation's signature covers.
///
/// A revocation is not filed under the CID, because a holder can give a token another CID without
/// its issuer: by negating an ECDSA signature, or by re-encoding a 0.9.1 token.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct TokenId(Digest);

impl TokenId {
    pub(crate) fn of(signed: &[u8]) -> Self {
        Self(Digest::sha256(signed))
    }

    /// The hash.
    pub fn digest(&self) -> &Digest {
        &self.0
    }
}

/// Revoked delegations, each with who revoked it.
#[derive(Debug, Clone, Default)]
pub struct Revocations(HashMap<TokenId, Vec<Did>>);

impl Revocations {
    /// Records a revocation. Returns whether it is new.
    pub fn insert(&mut self, token: TokenId, revoker: Did) -> bool {
        let revokers = self.0.entry(token).or_default();
        let is_new = !revokers.contains(&revoker);
        revokers.extend(is_new.then_some(revoker));
        is_new
    }

    pub(crate) fn revokers(&self, token: &TokenId) -> &[Did] {
        self.0.get(token).map_or(&[], Vec::as_slice)
    }
}

/// A revocation by the delegation's audience, or by someone who is shown to be an issuer in its chain.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Revocation {
    /// The delegation.
    pub token: TokenId,
    /// Who revokes it.
    pub revoker: Did,
    /// Everyone whose signature is on the chain shown.
    pub issuers: Vec<Did>,
    /// The delegation and those shown above it, whose revocations [`Authority::effect`] must know.
    pub shown: Vec<TokenId>,
    lineage: Lineage,
    bundle: Arc<Bundle>,
}

#[derive(Debug, Clone)]
enum Lineage {
    V09(v09::Lineage),
    V1(v1::Lineage),
}

/// What a revocation would change.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Effect {
    /// The subjects from which it would cut a chain that is in force, or is yet to start. Each has
    /// the number of delegations between it and the revoker.
    pub subjects: Vec<(Did, usize)>,
    /// Whether it is sure to change nothing, now or later. Otherwise it may also cut chains that
    /// were not shown.
    pub is_needless: bool,
}

/// Why a delegation cannot be revoked.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RevocationError {
    /// The delegation, or one on its path, is not in the message.
    #[error("delegation {0} must come in the same message")]
    NotFound(Cid),
    /// The revoker is not shown to be in its chain.
    #[error(
        "{0} is not the delegation's audience, and is not shown to have issued it or one above it"
    )]
    NotInChain(Did),
    /// A delegate names the delegation by a CID that a policy could not have foreseen.
    #[error("delegation {0} is not in canonical DAG-CBOR; send it as its issuer wrote it")]
    Respelled(Cid),
}

impl Authority {
    /// Checks that the subject of `call` may revoke `target`, which must be in the same message.
    ///
    /// A 0.9.1 delegation links its own proofs. A 1.0 delegation does not, so a revoker other than
    /// its issuer or subject shows the `path` from the subject to it.
    pub fn revocation(
        &self,
        call: &Authorized,
        target: Cid,
        path: &[Cid],
    ) -> Result<Revocation, RevocationError> {
        let bundle = call.bundle();
        let revoker = call.subject();
        let lineage = bundle.on_budget(self.limits, |budget| match bundle.v09_token(&target) {
            Ok(token) => Ok(Lineage::V09(v09::Lineage::of(self, bundle, token, budget))),
            Err(_) => v1::Lineage::of(self, bundle, target, path, budget).map(Lineage::V1),
        })?;
        let (token, audience, is_canonical) = match &lineage {
            Lineage::V09(v09::Lineage { target, .. }) => {
                (target.id(), &target.content().audience, target.is_canonical())
            }
            Lineage::V1(v1::Lineage { target, .. }) => {
                (target.id(), &target.audience, target.is_canonical())
            }
        };
        let (issuers, shown) = match &lineage {
            Lineage::V09(lineage) => (lineage.issuers(), lineage.ids()),
            Lineage::V1(lineage) => (lineage.issuers(revoker), lineage.ids()),
        };
        // There are no issuers if the delegation's own signature is wrong.
        if issuers.is_empty() || !(issuers.contains(revoker) || audience == revoker) {
            return Err(RevocationError::NotInChain(revoker.clone()));
        }
        // A policy forbids a CID, and what is revoked is all that was signed alike.
        if call.dialect() == Dialect::V1 && !call.chain().is_empty() && !is_canonical {
            return Err(RevocationError::Respelled(target));
        }
        let revoker = revoker.clone();
        Ok(Revocation { token, revoker, issuers, shown, lineage, bundle: Arc::clone(bundle) })
    }

    /// What `revocation` would change at `now`, beyond what is `revoked` already.
    pub fn effect(&self, revocation: &Revocation, now: i64, revoked: &Revocations) -> Effect {
        let Revocation { token, revoker, lineage, bundle, .. } = revocation;
        if revoked.revokers(token).contains(revoker) {
            return Effect::needless();
        }
        match lineage {
            Lineage::V09(lineage) => bundle.on_budget(self.limits, |budget| {
                lineage.effect(self, bundle, revoker, now, revoked, budget)
            }),
            Lineage::V1(lineage) => lineage.effect(revoker, now, revoked),
        }
    }
}

impl Effect {
    pub(crate) fn needless() -> Self {
        Self { subjects: Vec::new(), is_needless: true }
    }
}
