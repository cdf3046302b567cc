//! A 1.0 invocation lists its whole chain, so it is checked link by link, with no search.

use std::sync::Arc;

use cid::Cid;
use ipld_core::ipld::Ipld;

use super::{Call, Token};
use crate::{
    Arguments, Authority, Bundle, Did, Finding, Reason, Revocations, TokenId,
    authority::check_time, budget::Budget,
};

/// The seconds by which the specification lets an issuer's clock be off.
pub(super) const DRIFT: i64 = 60;

pub(crate) fn prove(
    authority: &Authority,
    bundle: &Bundle,
    token: &Token,
    call: &Call,
    now: i64,
    revoked: &Revocations,
    budget: &mut Budget,
) -> Result<Vec<TokenId>, Finding> {
    let check_current = |token: &Token| check_time(token.not_before, token.expires, now, DRIFT);
    check_signature(authority, token)
        .and_then(|()| check_current(token))
        .map_err(|finding| finding.of("the invocation"))?;
    if token.issuer == call.subject {
        return Ok(Vec::new());
    }
    if call.proofs.len() > authority.limits.proof_depth {
        return Err(authority.too_deep());
    }
    let chain = chain_of(bundle, call)?;
    check_line(authority, &chain, &call.subject, &token.issuer, budget)?;

    let asked = Asked::new(authority, token, call, None);
    for (position, proof) in chain.iter().enumerate() {
        check_current(proof)
            .and_then(|()| check_unrevoked(&chain[..=position], revoked))
            .and_then(|()| asked.check_granted_by(proof, budget))
            .map_err(|finding| finding.of(named(proof)))?;
    }
    Ok(chain.iter().map(|proof| proof.id()).collect())
}

/// Holds the policies of a chain that is proven against one more spelling of the arguments.
pub(crate) fn check_implied(
    authority: &Authority,
    bundle: &Bundle,
    token: &Token,
    call: &Call,
    implied: Arguments,
    budget: &mut Budget,
) -> Result<(), Finding> {
    let asked = Asked::new(authority, token, call, Some(implied));
    for proof in chain_of(bundle, call)? {
        asked.check_granted_by(&proof, budget).map_err(|finding| finding.of(named(&proof)))?;
    }
    Ok(())
}

/// What each delegation of a chain must grant.
struct Asked<'a> {
    authority: &'a Authority,
    ability: &'a str,
    arguments: Ipld,
    other_spellings: Vec<Ipld>,
}

impl<'a> Asked<'a> {
    fn new(
        authority: &'a Authority,
        token: &'a Token,
        call: &Call,
        implied: Option<Arguments>,
    ) -> Self {
        let ability = token.command.as_ability();
        let meant = implied.as_ref().unwrap_or(&call.arguments);
        let spellings = authority.vocabulary.spellings(ability, meant);
        let other_spellings = spellings.into_iter().chain(implied).map(Ipld::Map).collect();
        Self { authority, ability, arguments: Ipld::Map(call.arguments.clone()), other_spellings }
    }

    fn check_granted_by(&self, proof: &Token, budget: &mut Budget) -> Result<(), Finding> {
        let covers = |ability: &str| proof.command.covers(ability);
        if !self.authority.is_named(self.ability, covers) {
            if self.authority.vocabulary.implied_by(self.ability).iter().any(|other| covers(other))
            {
                // Its policy concerns the other ability's arguments.
                return Ok(());
            }
            return Err(Reason::InvalidClaim.found(format!("grants only {:.80}", proof.command)));
        }
        let Some(policy) = proof.policy() else { return Ok(()) };
        match policy.broken_within(&self.arguments, &self.other_spellings, budget) {
            Some(statement) => {
                Err(Reason::MatchError.found(format!("grants it only where {statement}")))
            }
            None => Ok(()),
        }
    }
}

/// Checks the last of `line`, which starts at the subject.
pub(super) fn check_unrevoked(line: &[Arc<Token>], revoked: &Revocations) -> Result<(), Finding> {
    let Some(last) = line.last() else { return Ok(()) };
    let is_on_line = |revoker: &&Did| {
        last.audience == **revoker || line.iter().any(|link| link.issuer == **revoker)
    };
    match revoked.revokers(&last.id()).iter().find(is_on_line) {
        Some(revoker) => Err(Reason::Revoked.found(format!("is revoked by {revoker}"))),
        None => Ok(()),
    }
}

/// Picks from `held` a chain that lets `holder` invoke `ability` on `subject` at `now`, root first.
/// Signatures and policies are left to the executor.
pub fn find_chain(
    held: &[Arc<Token>],
    subject: &Did,
    holder: &Did,
    ability: &str,
    now: i64,
) -> Option<Vec<Arc<Token>>> {
    let mut unused: Vec<&Arc<Token>> = held
        .iter()
        .filter(|link| {
            link.command.covers(ability) && link.subject().is_none_or(|about| about == subject)
        })
        // One that has just expired is passed over, since it may be void by the time it is judged.
        .filter(|link| {
            check_time(link.not_before, None, now, DRIFT).is_ok()
                && check_time(None, link.expires, now, 0).is_ok()
        })
        .collect();
    let mut reached = vec![(subject, Vec::new())];
    while let Some((principal, chain)) = reached.pop() {
        if principal == holder {
            return Some(chain);
        }
        let onward = unused.extract_if(.., |link| link.issuer == *principal);
        reached.extend(
            onward.map(|link| (&link.audience, [&chain[..], &[Arc::clone(link)]].concat())),
        );
    }
    None
}

fn chain_of(bundle: &Bundle, call: &Call) -> Result<Vec<Arc<Token>>, Finding> {
    let read = |cid: &Cid| {
        delegation(bundle, cid).map_err(|error| {
            Reason::UnavailableProof.found(format!("delegation {cid} cannot be read: {error}"))
        })
    };
    Ok(from_root(call.proofs.iter().map(read).collect::<Result<_, _>>()?, &call.subject))
}

pub(super) fn delegation(bundle: &Bundle, cid: &Cid) -> Result<Arc<Token>, String> {
    let token = bundle.v1_token(cid).map_err(|error| error.to_string())?;
    if token.policy().is_some() { Ok(token) } else { Err("it is an invocation".to_owned()) }
}

/// The specification lists a chain from its root in one place and towards it in another.
pub(super) fn from_root(mut chain: Vec<Arc<Token>>, subject: &Did) -> Vec<Arc<Token>> {
    let is_root = |link: Option<&Arc<Token>>| link.is_some_and(|link| link.issuer == *subject);
    if !is_root(chain.first()) && is_root(chain.last()) {
        chain.reverse();
    }
    chain
}

/// Checks that `chain` is a signed, unbroken line from `subject` to `holder`.
pub(super) fn check_line(
    authority: &Authority,
    chain: &[Arc<Token>],
    subject: &Did,
    holder: &Did,
    budget: &mut Budget,
) -> Result<(), Finding> {
    let root = chain.first().ok_or_else(|| {
        Reason::InvalidClaim.found(format!("{holder} does not own it and shows no delegation"))
    })?;
    let next_issuers = chain[1..].iter().map(|link| &link.issuer).chain([holder]);
    for (link, next) in chain.iter().zip(next_issuers) {
        let checked = match link.subject() {
            Some(other) if other != subject => {
                Err(Reason::InvalidSubject.found(format!("is about {other}")))
            }
            _ if link.audience != *next => Err(Reason::InvalidAudience
                .found(format!("is delegated to {}, not to {next}", link.audience))),
            _ => check_proof_signature(authority, link, budget),
        };
        checked.map_err(|finding| finding.of(named(link)))?;
    }
    match root.subject() {
        None => Err(Reason::InvalidClaim
            .found("is a powerline, which cannot come first")
            .of(named(root))),
        Some(_) if root.issuer != *subject => Err(Reason::InvalidClaim
            .found("comes first, and is not issued by the subject")
            .of(named(root))),
        Some(_) => Ok(()),
    }
}

pub(super) fn check_proof_signature(
    authority: &Authority,
    proof: &Token,
    budget: &mut Budget,
) -> Result<(), Finding> {
    authority.check_once(proof.block().cid(), || {
        budget.spend_on_signature()?;
        check_signature(authority, proof)
    })
}

fn check_signature(authority: &Authority, token: &Token) -> Result<(), Finding> {
    authority.check_signature(&token.issuer, |key| token.is_signed_by(key))
}

fn named(proof: &Token) -> String {
    format!("delegation {}", proof.block().cid())
}
