//! Who may revoke a delegation, and what has been revoked.

use std::collections::HashMap;

use cid::Cid;
use waymark_block::Digest;

use crate::{Authority, Authorized, Did, v1, v09};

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

/// A revocation by someone who is shown to be an issuer in the delegation's chain.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Revocation {
    /// The delegation.
    pub token: TokenId,
    /// Who revokes it.
    pub revoker: Did,
    /// Everyone whose signature is on the chain shown, the revoker included.
    pub issuers: Vec<Did>,
}

/// Why a delegation cannot be revoked.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RevocationError {
    /// The delegation, or one on its path, is not in the message.
    #[error("delegation {0} must come in the same message")]
    NotFound(Cid),
    /// The revoker is not shown to be in its chain.
    #[error("{0} is not shown to be an issuer in the delegation's chain")]
    NotInChain(Did),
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
        let (bundle, revoker) = (call.bundle(), call.subject());
        let (token, issuers) = match bundle.v09_token(&target) {
            Ok(token) => (token.id(), v09::issuers(self, bundle, token)),
            Err(_) => v1::issuers(self, bundle, target, path, revoker)?,
        };
        if issuers.contains(revoker) {
            Ok(Revocation { token, revoker: revoker.clone(), issuers })
        } else {
            Err(RevocationError::NotInChain(revoker.clone()))
        }
    }
}
