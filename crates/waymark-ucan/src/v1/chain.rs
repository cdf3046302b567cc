//! A 1.0 invocation lists its whole chain, so it is checked link by link, with no search.

use std::sync::Arc;

use cid::Cid;
use ipld_core::ipld::Ipld;

use super::{Call, Token, policy::Budget};
use crate::{
    Authority, Bundle, Did, Finding, Reason, RevocationError, Revocations, TokenId,
    authority::check_time,
};

pub(crate) fn prove(
    authority: &Authority,
    bundle: &Bundle,
    token: &Token,
    call: &Call,
    now: i64,
    revoked: &Revocations,
) -> Result<Vec<TokenId>, Finding> {
    let in_force = check_signature(authority, token)
        .and_then(|()| check_time(token.not_before, token.expires, now));
    in_force.map_err(|finding| finding.of("the invocation"))?;
    if token.issuer == call.subject {
        return Ok(Vec::new());
    }
    if call.proofs.len() > authority.limits.proof_depth {
        return Err(authority.too_deep());
    }
    let read = |cid: &Cid| {
        delegation(bundle, cid).map_err(|error| {
            Reason::UnavailableProof.found(format!("proof {cid} cannot be read: {error}"))
        })
    };
    let chain = from_root(call.proofs.iter().map(read).collect::<Result<_, _>>()?, &call.subject);
    check_line(authority, &chain, &call.subject, &token.issuer)?;

    let ability = token.command.as_ability();
    let (arguments, mut budget) = (Ipld::Map(call.arguments.clone()), Budget::new());
    for (position, proof) in chain.iter().enumerate() {
        let fault = |reason: Reason, text: String| Err(reason.found(text).of(named(proof)));
        check_time(proof.not_before, proof.expires, now)
            .map_err(|finding| finding.of(named(proof)))?;
        // Anyone can put a delegation before another, so a revocation binds only the chains
        // that pass through its revoker.
        let is_upstream =
            |revoker: &&Did| chain[..=position].iter().any(|link| link.issuer == **revoker);
        if let Some(revoker) = revoked.revokers(&proof.id()).iter().find(is_upstream) {
            return fault(Reason::Revoked, format!("is revoked by {revoker}"));
        }
        if !proof.command.covers(ability) {
            if authority
                .vocabulary
                .implied_by(ability)
                .iter()
                .any(|other| proof.command.covers(other))
            {
                continue;
            }
            return fault(Reason::InvalidClaim, format!("grants only {:.80}", proof.command));
        }
        if let Some(statement) =
            proof.policy().and_then(|policy| policy.broken_within(&arguments, &mut budget))
        {
            return fault(Reason::MatchError, format!("grants it only where {statement}"));
        }
    }
    Ok(chain.iter().map(|proof| proof.id()).collect())
}

/// The delegation `target`, and those who are shown to be issuers in its chain.
pub(crate) fn issuers(
    authority: &Authority,
    bundle: &Bundle,
    target: Cid,
    path: &[Cid],
    revoker: &Did,
) -> Result<(TokenId, Vec<Did>), RevocationError> {
    let read = |cid: &Cid| delegation(bundle, cid).map_err(|_| RevocationError::NotFound(*cid));
    let revoked = read(&target)?;
    if check_signature(authority, &revoked).is_err() {
        return Ok((revoked.id(), Vec::new()));
    }
    let mut issuers = vec![revoked.issuer.clone()];
    // Every chain starts at the subject.
    issuers.extend(revoked.subject().filter(|subject| *subject == revoker).cloned());

    let before = path.iter().filter(|cid| **cid != target).take(authority.limits.proof_depth);
    let before: Vec<Arc<Token>> = before.map(read).collect::<Result<_, _>>()?;
    if let Some(subject) =
        revoked.subject().or(before.iter().find_map(|link| link.subject())).cloned()
    {
        let before = from_root(before, &subject);
        if check_line(authority, &before, &subject, &revoked.issuer).is_ok() {
            issuers.extend(before.iter().map(|link| link.issuer.clone()));
        }
    }
    Ok((revoked.id(), issuers))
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
        .filter(|link| check_time(link.not_before, link.expires, now).is_ok())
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

fn delegation(bundle: &Bundle, cid: &Cid) -> Result<Arc<Token>, String> {
    let token = bundle.v1_token(cid).map_err(|error| error.to_string())?;
    if token.policy().is_some() { Ok(token) } else { Err("it is an invocation".to_owned()) }
}

/// The specification lists a chain from its root in one place and towards it in another.
fn from_root(mut chain: Vec<Arc<Token>>, subject: &Did) -> Vec<Arc<Token>> {
    let is_root = |link: Option<&Arc<Token>>| link.is_some_and(|link| link.issuer == *subject);
    if !is_root(chain.first()) && is_root(chain.last()) {
        chain.reverse();
    }
    chain
}

/// Checks that `chain` is a signed, unbroken line from `subject` to `holder`.
fn check_line(
    authority: &Authority,
    chain: &[Arc<Token>],
    subject: &Did,
    holder: &Did,
) -> Result<(), Finding> {
    let root = chain.first().ok_or_else(|| {
        Reason::InvalidClaim.found(format!("{holder} does not own it and shows no proof"))
    })?;
    let next_issuers = chain[1..].iter().map(|link| &link.issuer).chain([holder]);
    for (link, next) in chain.iter().zip(next_issuers) {
        let checked = match link.subject() {
            Some(other) if other != subject => {
                Err(Reason::InvalidSubject.found(format!("is about {other}")))
            }
            _ if link.audience != *next => Err(Reason::InvalidAudience
                .found(format!("is delegated to {}, not to {next}", link.audience))),
            _ => authority.check_once(link.block().cid(), || check_signature(authority, link)),
        };
        checked.map_err(|finding| finding.of(named(link)))?;
    }
    match root.subject() {
        None => Err(Reason::InvalidClaim
            .found("is a powerline, which cannot start a chain")
            .of(named(root))),
        Some(_) if root.issuer != *subject => Err(Reason::InvalidClaim
            .found("starts the chain, and is not issued by the subject")
            .of(named(root))),
        Some(_) => Ok(()),
    }
}

fn check_signature(authority: &Authority, token: &Token) -> Result<(), Finding> {
    authority.check_signature(&token.issuer, |key| token.is_signed_by(key))
}

fn named(proof: &Token) -> String {
    format!("proof {}", proof.block().cid())
}
