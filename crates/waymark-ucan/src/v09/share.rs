//! Delegations that a service is asked to keep, until their audience claims them.

use std::{collections::HashSet, sync::Arc};

use cid::Cid;
use ipld_core::{ipld, ipld::Ipld};
use waymark_block::Block;

use super::{
    Delegation, Token, Unfolding,
    chain::{attestation, check_proof_signature},
    lineage::check_resource,
    search::Search,
    session::ATTEST,
};
use crate::{
    Authority, Bundle, Capability, Did, Finding, Limits, Reason, Revocations, TokenError,
    authority::check_time, budget::Budget, bundle::weigh,
};

/// An account's delegations go into each of its messages, whose values are bounded as well as their
/// bytes. A client's own tokens take about ten bytes for each.
const MIN_BYTES_PER_VALUE: usize = 4;

/// A delegation over one space, whose signatures lead back to that space, and have not expired.
#[derive(Debug, Clone)]
pub struct Share {
    space: Did,
    delegation: Delegation,
}

/// Why a delegation is no [`Share`].
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ShareError {
    /// The message lacks it.
    #[error("cannot be read: {0}")]
    Unreadable(TokenError),
    /// It grants nothing, or is about anything else than one space.
    #[error("must grant abilities on one space, and on nothing else")]
    NotOneSpace,
    /// It would stall or break the client that claims it.
    #[error("has more values or repeated delegations than clients can take, or grants ucan/attest")]
    Unwieldy,
    /// No chain leads from the space to it.
    #[error(
        "is void: {}",
        .0.iter().map(|finding| finding.text.as_str()).collect::<Vec<_>>().join("; ")
    )]
    Void(Vec<Finding>),
}

impl Share {
    /// The space.
    pub fn space(&self) -> &Did {
        &self.space
    }

    /// The delegation, with only those of its proofs that bear on the space.
    pub fn delegation(&self) -> &Delegation {
        &self.delegation
    }
}

impl Authority {
    /// Checks the 0.9.1 delegation `cid` in `bundle`. What it grants, and whether that is revoked,
    /// is judged when it is used.
    pub fn share(&self, bundle: &Bundle, cid: Cid, now: i64) -> Result<Share, ShareError> {
        let token = bundle.v09_token(&cid).map_err(ShareError::Unreadable)?;
        let space = only_space(&token).ok_or(ShareError::NotOneSpace)?;
        let check = |token: &Token, budget: &mut Budget| {
            check_resource(token, &space, budget)?;
            check_time(None, token.content().expires, now, 0)?;
            check_readable(token)?;
            check_proof_signature(self, bundle, token, budget)
        };
        let revoked = &Revocations::default();
        let search = Search { authority: self, bundle, revoked, subject: &space, through: None };
        let proofs = bundle.on_budget(self.limits, |budget| {
            check(&token, budget).map_err(|finding| vec![finding.of("it")])?;
            search.run(&token, check, budget)?;
            relevant_proofs(self, bundle, &token, check, budget).map_err(|finding| vec![finding])
        });
        let delegation = Delegation::of(token, proofs.map_err(ShareError::Void)?);
        if !is_wieldy(&delegation, &self.limits) {
            return Err(ShareError::Unwieldy);
        }
        Ok(Share { space, delegation })
    }
}

fn only_space(token: &Token) -> Option<Did> {
    let (first, others) = token.content().capabilities.split_first()?;
    let space: Did = first.resource.parse().ok()?;
    let is_only = others.iter().all(|grant| grant.resource == first.resource);
    (is_only && space.is_key()).then_some(space)
}

/// Storacha's clients read every delegation to an account while they log in, and give up at one
/// that they do not understand. Anyone could then lock an account out.
fn check_readable(token: &Token) -> Result<(), Finding> {
    let is_plain = |grant: &Capability| {
        let is_ability = grant.ability == "*" || grant.ability.trim_matches('/').contains('/');
        is_ability && (grant.resource == "ucan:*" || grant.resource.parse::<Did>().is_ok())
    };
    let content = token.content();
    if token.is_canonical()
        && content.capabilities.iter().all(is_plain)
        && content.facts.iter().all(is_readable_fact)
    {
        return Ok(());
    }
    Err(Reason::InvalidClaim.found("has an encoding, a capability or a fact that clients fail on"))
}

fn is_wieldy(delegation: &Delegation, limits: &Limits) -> bool {
    let is_light = |block: &Block| {
        weigh(block, limits).is_ok_and(|values| values * MIN_BYTES_PER_VALUE <= block.bytes().len())
    };
    // A client takes any token that grants this for a session's.
    let grants = &delegation.token().content().capabilities;
    grants.iter().all(|grant| grant.ability != ATTEST)
        && delegation.blocks().all(is_light)
        && Unfolding::of([delegation]).is_small(delegation)
}

fn is_readable_fact(fact: &Ipld) -> bool {
    let Ipld::Map(fact) = fact else { return false };
    let about = fact.get("space");
    let access = match about {
        None | Some(Ipld::Null) => return true,
        Some(Ipld::Map(about)) => about.get("access"),
        Some(_) => return false,
    };
    let encryption = ipld!({"provider": "google-kms", "algorithm": "RSA_DECRYPT_OAEP_3072_SHA256"});
    let private = ipld!({"type": "private", "encryption": encryption});
    let known = [Ipld::Null, ipld!({"type": "public"}), private];
    access.is_none_or(|access| known.contains(access))
}

/// A session rests on all the delegations of its account. Passing those on would show its other
/// spaces, and would grow with each share.
fn relevant_proofs(
    authority: &Authority,
    bundle: &Bundle,
    token: &Arc<Token>,
    check: impl Fn(&Token, &mut Budget) -> Result<(), Finding>,
    budget: &mut Budget,
) -> Result<Vec<Block>, Finding> {
    let mut blocks = Vec::new();
    let mut seen = HashSet::new();
    let mut unread = vec![Arc::clone(token)];
    while let Some(token) = unread.pop() {
        for cid in &token.content().proofs {
            budget.spend(1)?;
            let Ok(proof) = bundle.v09_token(cid) else { continue };
            if proof.content().audience != *token.issuer()
                || !seen.insert(*cid)
                || check(&proof, budget).is_err()
            {
                continue;
            }
            if proof.issuer().is_mailto() {
                let attestation = attestation(authority, bundle, &proof, budget, |_| Ok(()))?;
                blocks.push(attestation.block().clone());
            }
            blocks.push(proof.block().clone());
            unread.push(proof);
        }
    }
    Ok(blocks)
}
