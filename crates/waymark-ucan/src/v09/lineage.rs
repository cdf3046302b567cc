//! The delegations above one that is being revoked.

use std::{collections::HashSet, sync::Arc};

use super::{Token, chain::check_proof_signature, search::Search};
use crate::{
    Authority, Bundle, Did, Effect, Finding, Reason, Revocations, TokenId, authority::check_time,
    budget::Budget,
};

#[derive(Debug, Clone)]
pub(crate) struct Lineage {
    pub(crate) target: Arc<Token>,
    /// The target and each proof that leads to it, as far as their signatures hold. Nearest first.
    signed: Vec<Arc<Token>>,
    /// Whether those are all that a chain through the target could ever have.
    is_whole: bool,
}

impl Lineage {
    pub(crate) fn of(
        authority: &Authority,
        bundle: &Bundle,
        target: Arc<Token>,
        budget: &mut Budget,
    ) -> Self {
        let mut signed = Vec::new();
        let mut is_whole = true;
        let mut seen = HashSet::new();
        let mut unread = vec![Arc::clone(&target)];
        while let Some(token) = unread.pop() {
            let proofs = &token.content().proofs;
            if budget.spend(1 + proofs.len()).is_err()
                || check_proof_signature(authority, bundle, &token, budget).is_err()
            {
                continue;
            }
            for cid in proofs {
                match bundle.v09_token(cid) {
                    Ok(proof) if proof.content().audience != *token.issuer() => {}
                    Ok(proof) if seen.insert(*cid) => unread.push(proof),
                    Ok(_) => {}
                    Err(_) => is_whole = false,
                }
            }
            signed.push(token);
        }
        Self { target, signed, is_whole: is_whole && budget.passed().is_none() }
    }

    pub(crate) fn issuers(&self) -> Vec<Did> {
        let mut seen = HashSet::new();
        let issuers = self.signed.iter().map(|token| token.issuer());
        issuers.filter(|issuer| seen.insert(*issuer)).cloned().collect()
    }

    pub(crate) fn ids(&self) -> Vec<TokenId> {
        self.signed.iter().map(|token| token.id()).collect()
    }

    pub(crate) fn effect(
        &self,
        authority: &Authority,
        bundle: &Bundle,
        revoker: &Did,
        now: i64,
        revoked: &Revocations,
        budget: &mut Budget,
    ) -> Effect {
        let check_unexpired = |token: &Token| check_time(None, token.content().expires, now, 0);
        // Anyone can sign an attestation with another's session ID. It grants nothing, and its
        // revocations would only pile up under that session.
        let is_foreign_attestation = self.target.attested().is_some()
            && self.target.session_id().is_some()
            && *self.target.issuer() != authority.did;
        if is_foreign_attestation || check_unexpired(&self.target).is_err() {
            return Effect::needless();
        }
        let is_audience = self.target.content().audience == *revoker;
        let mut subjects = Vec::new();
        let mut is_needless = self.is_whole;
        // The farthest first, since under `ucan:*` each agent on the way is a subject too.
        for subject in self.issuers().into_iter().rev() {
            let check = |token: &Token, budget: &mut Budget| {
                check_resource(token, &subject, budget)?;
                check_unexpired(token)?;
                check_proof_signature(authority, bundle, token, budget)
            };
            let through = if is_audience { None } else { Some(revoker) };
            let search = Search { authority, bundle, revoked, subject: &subject, through };
            if check(&self.target, budget).is_err() {
                continue;
            }
            let Ok(chain) = search.run(&self.target, check, budget) else { continue };
            is_needless = false;
            if !is_statement_by(authority, &chain[0]) {
                let distance = chain.iter().position(|link| link.issuer() == revoker);
                subjects.push((subject, distance.unwrap_or(chain.len())));
            }
        }
        Effect { subjects, is_needless: is_needless && budget.passed().is_none() }
    }
}

pub(super) fn check_resource(
    token: &Token,
    subject: &Did,
    budget: &mut Budget,
) -> Result<(), Finding> {
    let grants = &token.content().capabilities;
    budget.spend(grants.len())?;
    if grants.iter().any(|grant| grant.covers_resource(subject)) {
        Ok(())
    } else {
        Err(Reason::InvalidSubject.found("is about another resource"))
    }
}

/// The claims that the service hands to anyone have the form of delegations from it.
fn is_statement_by(authority: &Authority, token: &Token) -> bool {
    *token.issuer() == authority.did
        && token.content().capabilities.iter().all(|grant| grant.ability.starts_with("assert/"))
}
