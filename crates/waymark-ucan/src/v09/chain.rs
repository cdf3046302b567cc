//! Searches an invocation's proofs for a chain back to the resource's owner.
//!
//! Every delegation on the chain is held against the invocation itself, so none can widen the
//! one before it. That also makes a proof's verdict independent of the path that reached it, so
//! a breadth-first search visits each proof once and finds the shortest chain.

use std::{collections::HashSet, sync::Arc};

use super::Token;
use crate::{
    Authority, Bundle, Capability, Did, Finding, Invocation, Reason, Revocations, TokenId,
    authority::check_time, dag_json,
};

const MAX_FINDINGS: usize = 12;
const MAX_GRANTS_SHOWN: usize = 12;

/// A token that the search has reached, and the position of the one that it proves.
struct Step {
    token: Arc<Token>,
    proves: usize,
    depth: usize,
}

/// On failure, returns what each proof grants instead, or why it is void.
pub(crate) fn prove(
    authority: &Authority,
    invocation: &Invocation,
    token: &Arc<Token>,
    now: i64,
    revoked: &Revocations,
) -> Result<Vec<TokenId>, Vec<Finding>> {
    let check_current =
        |token: &Token| check_time(token.content().not_before, token.content().expires, now);
    let check_proof = |proof: &Token| {
        check_grant(authority, proof, invocation)?;
        check_current(proof)?;
        authority.check_once(&proof.cid(), || check_signature(authority, proof))?;
        // Its proofs are signed into it, so who may revoke it was settled when it was revoked.
        revoked.revokers(&proof.id()).first().map_or(Ok(()), |revoker| {
            Err(Reason::Revoked.found(format!("is revoked by {revoker}")))
        })
    };
    // The signature first, since an invocation that has only expired may still be given its receipt.
    check_signature(authority, token)
        .and_then(|()| check_current(token))
        .map_err(|finding| vec![finding.of("the invocation")])?;

    let mut findings = Findings::default();
    let mut judged = HashSet::new();
    let mut steps = vec![Step { token: Arc::clone(token), proves: 0, depth: 0 }];
    for position in 0.. {
        let Some(Step { token, depth, .. }) = steps.get(position) else { break };
        let (token, depth) = (Arc::clone(token), *depth);
        let (holder, proofs) = (token.issuer(), &token.content().proofs);
        if holder == invocation.subject() {
            let towards_invocation =
                std::iter::successors(Some(position), |&at| Some(steps[at].proves));
            return Ok(towards_invocation.take(depth).map(|at| steps[at].token.id()).collect());
        }
        if proofs.is_empty() {
            findings.add(
                Reason::InvalidClaim.found(format!("{holder} does not own it and shows no proof")),
            );
            continue;
        }
        if depth == authority.limits.proof_depth {
            findings.add(authority.too_deep());
            continue;
        }
        for cid in proofs {
            match invocation.bundle().v09_token(cid) {
                Err(error) => findings.add(
                    Reason::UnavailableProof.found(format!("proof {cid} cannot be read: {error}")),
                ),
                Ok(proof) if proof.content().audience != *holder => findings.add({
                    let audience = &proof.content().audience;
                    Reason::InvalidAudience
                        .found(format!("proof {cid} is delegated to {audience}, not to {holder}"))
                }),
                Ok(proof) if judged.insert(*cid) => match check_proof(&proof) {
                    Ok(()) => steps.push(Step { token: proof, proves: position, depth: depth + 1 }),
                    Err(finding) => findings.add(finding.of(format_args!("proof {cid}"))),
                },
                Ok(_) => {}
            }
        }
    }
    Err(findings.0)
}

/// Who signed `token`, and each proof that leads to it.
pub(crate) fn issuers(authority: &Authority, bundle: &Bundle, token: Arc<Token>) -> Vec<Did> {
    let (mut issuers, mut seen, mut unread) = (Vec::new(), HashSet::new(), vec![token]);
    while let Some(token) = unread.pop() {
        if check_signature(authority, &token).is_ok() {
            let proofs = token.content().proofs.iter().filter_map(|cid| bundle.v09_token(cid).ok());
            unread.extend(proofs.filter(|proof| {
                proof.content().audience == *token.issuer() && seen.insert(proof.cid())
            }));
            issuers.push(token.issuer().clone());
        }
    }
    issuers
}

#[derive(Default)]
struct Findings(Vec<Finding>);

impl Findings {
    /// Once there are enough, a finding is kept only if it is the most telling so far.
    fn add(&mut self, finding: Finding) {
        if self.0.len() < MAX_FINDINGS || self.0.iter().all(|kept| finding.reason < kept.reason) {
            self.0.push(finding);
        }
    }
}

fn check_signature(authority: &Authority, token: &Token) -> Result<(), Finding> {
    authority.check_signature(token.issuer(), |key| token.is_signed_by(key))
}

fn check_grant(
    authority: &Authority,
    proof: &Token,
    invocation: &Invocation,
) -> Result<(), Finding> {
    let (vocabulary, ability) = (&authority.vocabulary, invocation.ability());
    let grants = &proof.content().capabilities;
    let mut broken_caveat = None;
    for grant in grants.iter().filter(|grant| grant.covers_resource(invocation.subject())) {
        if grant.covers_ability(ability) {
            // A caveat that names no argument fails: ignoring it would grant more than was signed.
            let broken = grant.arguments.iter().find(|(name, caveat)| {
                let argument = invocation.arguments().get(*name);
                !argument
                    .is_some_and(|argument| vocabulary.satisfies(ability, name, argument, caveat))
            });
            match broken {
                None => return Ok(()),
                Some(caveat) => broken_caveat = Some(caveat),
            }
        } else if vocabulary.implied_by(ability).iter().any(|other| grant.covers_ability(other)) {
            // Its caveats concern the other ability's arguments.
            return Ok(());
        }
    }
    Err(match broken_caveat {
        Some((name, caveat)) => Reason::MatchError.found(format!(
            "grants it only where `{name:.40}` is {:.200}",
            dag_json::encode(caveat)
        )),
        None => Reason::InvalidClaim.found(format!("grants only {}", describe(grants))),
    })
}

fn describe(grants: &[Capability]) -> String {
    if grants.is_empty() {
        return "an empty list".to_owned();
    }
    let shown = &grants[..grants.len().min(MAX_GRANTS_SHOWN)];
    let mut parts: Vec<String> = shown
        .chunk_by(|a, b| a.resource == b.resource)
        .map(|group| {
            let abilities: Vec<String> =
                group.iter().map(|grant| format!("{:.60}", grant.ability)).collect();
            format!("{} on {:.400}", abilities.join(", "), group[0].resource)
        })
        .collect();
    if grants.len() > shown.len() {
        parts.push(format!("{} more", grants.len() - shown.len()));
    }
    parts.join(" and ")
}
