//! Judges an invocation's proofs. Every delegation on the chain is held against the invocation
//! itself, so none can widen the one before it.

use std::sync::Arc;

use super::{Token, search::Search};
use crate::{
    Authority, Bundle, Capability, Finding, Invocation, Reason, Revocations, TokenId,
    authority::check_time, budget::Budget, dag_json,
};

const MAX_GRANTS_SHOWN: usize = 12;
/// For putting a grant into words.
const STEPS_PER_GRANT_SHOWN: usize = 8;

/// On failure, returns what each proof grants instead, or why it is void.
pub(crate) fn prove(
    authority: &Authority,
    invocation: &Invocation,
    token: &Arc<Token>,
    now: i64,
    revoked: &Revocations,
    budget: &mut Budget,
) -> Result<Vec<TokenId>, Vec<Finding>> {
    let check_current =
        |token: &Token| check_time(token.content().not_before, token.content().expires, now, 0);
    let bundle = invocation.bundle();
    let attestation_in_force = |proof: &Token, budget: &mut Budget| {
        attestation(authority, bundle, proof, budget, |attestation| {
            check_current(attestation)?;
            check_unrevoked(authority, attestation, revoked)
        })
    };
    let check_proof = |proof: &Token, budget: &mut Budget| {
        check_grant(authority, proof, invocation, budget)?;
        check_current(proof)?;
        if proof.issuer().is_mailto() {
            attestation_in_force(proof, budget)?;
            return Ok(());
        }
        check_proof_signature(authority, bundle, proof, budget)
    };
    // The signature first, since an invocation that has only expired may still be given its receipt.
    check_signature(authority, token)
        .and_then(|()| check_current(token))
        .map_err(|finding| vec![finding.of("the invocation")])?;

    let subject = invocation.subject();
    let search = Search { authority, bundle, revoked, subject, through: None };
    let mut chain = search.run(token, check_proof, budget)?;
    chain.pop();
    let mut ids = Vec::new();
    for proof in &chain {
        ids.push(proof.id());
        if proof.issuer().is_mailto() {
            ids.push(attestation_in_force(proof, budget).map_err(|finding| vec![finding])?.id());
        }
    }
    ids.dedup();
    Ok(ids)
}

/// For an account's delegation, that is the signature of its attestation.
pub(super) fn check_proof_signature(
    authority: &Authority,
    bundle: &Bundle,
    proof: &Token,
    budget: &mut Budget,
) -> Result<(), Finding> {
    if proof.issuer().is_mailto() {
        attestation(authority, bundle, proof, budget, |_| Ok(()))?;
        return Ok(());
    }
    authority.check_once(&proof.cid(), || {
        budget.spend_on_signature()?;
        check_signature(authority, proof)
    })
}

/// An attestation is a chain of its own, from the service to the agent.
fn check_unrevoked(
    authority: &Authority,
    attestation: &Token,
    revoked: &Revocations,
) -> Result<(), Finding> {
    if attestation.session_id().is_some_and(|session| !(authority.is_session_known)(&session)) {
        let text =
            "is of a login that this service has no record of; log in again, from a new profile";
        return Err(Reason::Revoked.found(text));
    }
    for revoker in revoked.revokers(&attestation.id()) {
        if authority.is_service(revoker) || *revoker == attestation.content().audience {
            let text = format!("is revoked by {revoker}; log in again, from a new profile");
            return Err(Reason::Revoked.found(text));
        }
    }
    Ok(())
}

fn check_signature(authority: &Authority, token: &Token) -> Result<(), Finding> {
    authority.check_signature(token.issuer(), |key| token.is_signed_by(key))
}

fn check_grant(
    authority: &Authority,
    proof: &Token,
    invocation: &Invocation,
    budget: &mut Budget,
) -> Result<(), Finding> {
    let vocabulary = &authority.vocabulary;
    let ability = invocation.ability();
    let grants = &proof.content().capabilities;
    budget.spend(grants.len())?;
    let mut broken_caveat = None;
    for grant in grants.iter().filter(|grant| grant.covers_resource(invocation.subject())) {
        if authority.is_named(ability, |name| grant.covers_ability(name)) {
            for caveat in grant.arguments.values() {
                budget.spend_on(caveat)?;
            }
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
    budget.spend(grants.len().min(MAX_GRANTS_SHOWN) * STEPS_PER_GRANT_SHOWN)?;
    if let Some((_, caveat)) = broken_caveat {
        budget.spend_on_text_of(caveat)?;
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

/// The service's attestation of the account's delegation `proof`, which also passes `check`.
pub(super) fn attestation(
    authority: &Authority,
    bundle: &Bundle,
    proof: &Token,
    budget: &mut Budget,
    check: impl Fn(&Token) -> Result<(), Finding>,
) -> Result<Arc<Token>, Finding> {
    let mut finding = Reason::InvalidSignature.found(format!(
        "is from the account {:.300}, and {} has not attested it; if you were approved here, run \
         `storacha can access claim`, and otherwise log in from a new profile",
        proof.issuer().as_str(),
        authority.did
    ));
    for candidate in bundle.attestations_of(&proof.cid()) {
        budget.spend(1)?;
        let content = candidate.content();
        if *candidate.issuer() != authority.did
            || content.capabilities[0].resource != authority.did.as_str()
            || content.audience != proof.content().audience
        {
            continue;
        }
        let checked = check_proof_signature(authority, bundle, candidate, budget);
        match checked.and_then(|()| check(candidate)) {
            Ok(()) => return Ok(Arc::clone(candidate)),
            Err(fault) => finding = fault.of("has an attestation that"),
        }
    }
    Err(finding)
}
