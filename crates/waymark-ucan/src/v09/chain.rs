//! Searches an invocation's proofs for a chain back to the resource's owner.
//!
//! Every delegation on the chain is held against the invocation itself, so none can widen the
//! one before it. That also makes a proof's verdict independent of the path that reached it, so
//! a breadth-first search visits each proof once and finds the shortest chain.

use std::{
    collections::{HashSet, VecDeque},
    sync::Arc,
};

use super::{Token, jwt};
use crate::{Authority, Capability, Invocation};

const MAX_FINDINGS: usize = 12;
const MAX_GRANTS_SHOWN: usize = 12;

/// On failure, returns what each proof grants instead, or why it is void.
pub(crate) fn prove(
    authority: &Authority,
    invocation: &Invocation,
    now: i64,
) -> Result<(), Vec<String>> {
    check_in_force(authority, &invocation.token, now)
        .map_err(|fault| vec![format!("the invocation {fault}")])?;

    let mut findings = Findings::default();
    let mut judged = HashSet::new();
    let mut queue: VecDeque<(Arc<Token>, usize)> =
        VecDeque::from([(Arc::clone(&invocation.token), 0)]);
    while let Some((token, depth)) = queue.pop_front() {
        let (holder, proofs) = (token.issuer(), &token.content().proofs);
        if *holder == invocation.subject {
            return Ok(());
        }
        if proofs.is_empty() {
            findings.add(|| format!("{holder} does not own it and shows no proof"));
            continue;
        }
        if depth == authority.limits.proof_depth {
            findings.add(|| format!("the chain passes the limit max-proof-depth of {depth}"));
            continue;
        }
        for cid in proofs {
            let proof = match invocation.bundle.token(cid) {
                Ok(proof) => proof,
                Err(error) => {
                    findings.add(|| format!("proof {cid} cannot be read: {error}"));
                    continue;
                }
            };
            let audience = &proof.content().audience;
            if audience != holder {
                findings.add(|| format!("proof {cid} is delegated to {audience}, not to {holder}"));
            } else if judged.insert(*cid) {
                match check_grant(authority, &proof, invocation)
                    .and_then(|()| check_in_force(authority, &proof, now))
                {
                    Ok(()) => queue.push_back((proof, depth + 1)),
                    Err(fault) => findings.add(|| format!("proof {cid} {fault}")),
                }
            }
        }
    }
    Err(findings.0)
}

#[derive(Default)]
struct Findings(Vec<String>);

impl Findings {
    fn add(&mut self, describe: impl FnOnce() -> String) {
        if self.0.len() < MAX_FINDINGS {
            self.0.push(describe());
        }
    }
}

fn check_in_force(authority: &Authority, token: &Token, now: i64) -> Result<(), String> {
    let content = token.content();
    if let Some(expires) = content.expires.filter(|&expires| expires <= now) {
        return Err(format!("expired at {expires} (the time is now {now})"));
    }
    if let Some(not_before) = content.not_before.filter(|&not_before| now < not_before) {
        return Err(format!("is not valid before {not_before} (the time is now {now})"));
    }
    let key = authority.key_of(token.issuer()).map_err(|error| format!("is void: {error}"))?;
    if token.is_signed_by(&key) {
        Ok(())
    } else {
        Err(format!("has no valid signature by {}", token.issuer()))
    }
}

fn check_grant(
    authority: &Authority,
    proof: &Token,
    invocation: &Invocation,
) -> Result<(), String> {
    let vocabulary = &authority.vocabulary;
    let grants = &proof.content().capabilities;
    let mut broken_caveat = None;
    for grant in grants.iter().filter(|grant| grant.covers_resource(&invocation.subject)) {
        let mut implying = vocabulary.implied_by(&invocation.ability).iter();
        if implying.any(|ability| grant.covers_ability(ability))
            && !grant.covers_ability(&invocation.ability)
        {
            // Its caveats concern the other ability's arguments.
            return Ok(());
        }
        if grant.covers_ability(&invocation.ability) {
            // A caveat that names no argument fails: ignoring it would grant more than was signed.
            let broken = grant.arguments.iter().find(|(name, caveat)| {
                let argument = invocation.arguments.get(*name);
                !argument.is_some_and(|argument| {
                    vocabulary.satisfies(&invocation.ability, name, argument, caveat)
                })
            });
            match broken {
                None => return Ok(()),
                Some(caveat) => broken_caveat = Some(caveat),
            }
        }
    }
    Err(match broken_caveat {
        Some((name, caveat)) => {
            format!("grants it only where `{name:.40}` is {:.200}", jwt::to_json(caveat))
        }
        None => format!("grants only {}", describe(grants)),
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
