//! The path that a revoker shows, from a subject to the delegation that it revokes.

use std::sync::Arc;

use cid::Cid;

use super::{
    Token,
    chain::{DRIFT, check_line, check_proof_signature, check_unrevoked, delegation, from_root},
};
use crate::{
    Authority, Bundle, Did, Effect, RevocationError, Revocations, TokenId, authority::check_time,
    budget::Budget,
};

#[derive(Debug, Clone)]
pub(crate) struct Lineage {
    pub(crate) target: Arc<Token>,
    is_signed: bool,
    /// From a subject to the target, with both ends. Empty unless it is signed and unbroken.
    line: Vec<Arc<Token>>,
}

impl Lineage {
    pub(crate) fn of(
        authority: &Authority,
        bundle: &Bundle,
        target: Cid,
        path: &[Cid],
        budget: &mut Budget,
    ) -> Result<Self, RevocationError> {
        let read = |cid: &Cid| delegation(bundle, cid).map_err(|_| RevocationError::NotFound(*cid));
        let before = path.iter().filter(|cid| **cid != target).take(authority.limits.proof_depth);
        let target = read(&target)?;
        if check_proof_signature(authority, &target, budget).is_err() {
            return Ok(Self { target, is_signed: false, line: Vec::new() });
        }
        let before: Vec<Arc<Token>> = before.map(read).collect::<Result<_, _>>()?;
        let mut line = Vec::new();
        if let Some(subject) =
            target.subject().or(before.iter().find_map(|link| link.subject())).cloned()
        {
            line = from_root(before, &subject);
            line.push(Arc::clone(&target));
            if check_line(authority, &line, &subject, &target.audience, budget).is_err() {
                line.clear();
            }
        }
        Ok(Self { target, is_signed: true, line })
    }

    /// Those who are shown to be issuers in the target's chain.
    pub(crate) fn issuers(&self, revoker: &Did) -> Vec<Did> {
        if !self.is_signed {
            return Vec::new();
        }
        let mut issuers = vec![self.target.issuer.clone()];
        // Every chain starts at the subject.
        issuers.extend(self.target.subject().filter(|subject| *subject == revoker).cloned());
        issuers.extend(self.line.iter().rev().skip(1).map(|link| link.issuer.clone()));
        issuers
    }

    pub(crate) fn ids(&self) -> Vec<TokenId> {
        let above = self.line.iter().rev().skip(1);
        above.chain([&self.target]).map(|link| link.id()).collect()
    }

    /// A delegation does not name its proofs, so a new one above it can always bring it back.
    pub(crate) fn effect(&self, revoker: &Did, now: i64, revoked: &Revocations) -> Effect {
        let target = &self.target;
        let has_expired = |link: &Token| check_time(None, link.expires, now, DRIFT).is_err();
        let is_on_every_chain = |did: &Did| {
            *did == target.issuer || *did == target.audience || Some(did) == target.subject()
        };
        if has_expired(target) || revoked.revokers(&target.id()).iter().any(is_on_every_chain) {
            return Effect::needless();
        }
        let line = &self.line;
        let is_in_force = |position: usize| {
            !has_expired(&line[position]) && check_unrevoked(&line[..=position], revoked).is_ok()
        };
        let mut subjects = Vec::new();
        if let Some(root) = line.first()
            && (0..line.len()).all(is_in_force)
        {
            let distance = line.iter().position(|link| link.issuer == *revoker);
            subjects.push((root.issuer.clone(), distance.unwrap_or(line.len())));
        }
        Effect { subjects, is_needless: false }
    }
}
