//! Chains that pass through an account, and delegations that are kept for one.
#![allow(clippy::unwrap_used, clippy::panic)]

use ipld_core::ipld;
use waymark_block::{Block, Digest, codec};
use waymark_ucan::{
    Account, Authority, Authorized, Bundle, Capability, Dialect, Did, Limits, Reason, Revocations,
    Signer,
    v09::{self, Delegation, Draft, Session, ShareError, Unfolding},
};

const NOW: i64 = 1_000;
const SPACE: u8 = 1;
const AGENT: u8 = 2;
const STRANGER: u8 = 3;
const OTHER_SPACE: u8 = 4;

fn key(number: u8) -> Signer {
    Signer::from_seed([number; 32])
}

fn service() -> Signer {
    key(0).with_did("did:web:waymark.example".parse().unwrap())
}

fn authority() -> Authority {
    Authority::new(service().did(), service().public_key(), Limits::default())
}

fn account() -> Account {
    "ada@example.org".parse().unwrap()
}

fn session(request: u8) -> Session {
    Session {
        account: account(),
        agent: key(AGENT).did().clone(),
        request: Digest::sha256(&[request]).to_cid(codec::DAG_CBOR).unwrap(),
        abilities: vec!["*".to_owned()],
    }
}

fn recovery(space: u8) -> Delegation {
    let draft = Draft::new(account().did(), Capability::new("*", key(space).did()));
    Delegation::new(draft.sign(&key(space)).unwrap(), Vec::new())
}

/// The agent's token of `upload/list` on `subject`, which rests on `proofs`.
fn by_agent(audience: &Did, subject: &Did, proofs: &[&Delegation]) -> Delegation {
    let draft = Draft {
        proofs: proofs.iter().map(|proof| proof.token().cid()).collect(),
        ..Draft::new(audience, Capability::new("upload/list", subject))
    };
    let blocks = proofs.iter().flat_map(|proof| proof.blocks()).cloned().collect();
    Delegation::new(draft.sign(&key(AGENT)).unwrap(), blocks)
}

fn judge_on(
    subject: &Did,
    proofs: &[&Delegation],
    revoked: &Revocations,
) -> Result<Authorized, Reason> {
    let call = by_agent(service().did(), subject, proofs);
    let message = v09::encode_request(&[call.token().cid()], call.blocks()).unwrap();
    let mut request = Dialect::V09.decode_request(&message, &Limits::default()).unwrap();
    let invocation = request.invocations.remove(0).unwrap();
    authority().authorize(&invocation, NOW, revoked).map_err(|error| error.reason())
}

fn fault(proofs: &[&Delegation], revoked: &Revocations) -> Option<Reason> {
    judge_on(key(SPACE).did(), proofs, revoked).err()
}

fn share(delegation: &Delegation) -> Result<v09::Share, ShareError> {
    let mut bundle = Bundle::default();
    for block in delegation.blocks() {
        bundle.insert(block.clone(), &Limits::default()).unwrap();
    }
    authority().share(&bundle, delegation.token().cid(), NOW)
}

#[test]
fn a_session_reaches_its_account_and_the_spaces_of_that() {
    let [grant, attestation] = session(1).tokens(&service(), &[recovery(SPACE)]).unwrap();
    let judge = |subject: &Did| judge_on(subject, &[&grant, &attestation], &Revocations::default());
    assert!(judge(key(SPACE).did()).unwrap().chain().contains(&session(1).id()));
    assert_eq!(judge(account().did()).unwrap().chain(), [session(1).id()]);
    let other: Account = "eve@example.org".parse().unwrap();
    for subject in [key(OTHER_SPACE).did(), other.did(), service().did()] {
        assert!(judge(subject).is_err(), "{subject}");
    }
}

#[test]
fn every_part_of_an_attestation_counts() {
    let none = Revocations::default();
    let [grant, genuine] = session(1).tokens(&service(), &[recovery(SPACE)]).unwrap();
    let [_, of_another_token] = session(1).tokens(&service(), &[]).unwrap();
    assert_eq!(fault(&[&grant], &none), Some(Reason::InvalidSignature));
    assert_eq!(fault(&[&grant, &of_another_token], &none), Some(Reason::InvalidSignature));

    let altered = |issuer: Signer, alter: fn(&mut Draft)| {
        let mut draft = genuine.token().content().clone();
        alter(&mut draft);
        Delegation::new(draft.sign(&issuer).unwrap(), Vec::new())
    };
    let impostor = key(STRANGER).with_did(service().did().clone());
    let elsewhere = key(0).with_did("did:web:other.example".parse().unwrap());
    for (forged, reason) in [
        (altered(impostor, |_| {}), Reason::InvalidSignature),
        (altered(key(STRANGER), |_| {}), Reason::InvalidSignature),
        (altered(elsewhere, |_| {}), Reason::InvalidSignature),
        (
            altered(service(), |draft| draft.audience = key(STRANGER).did().clone()),
            Reason::InvalidSignature,
        ),
        (
            altered(service(), |draft| draft.capabilities[0].resource = "ucan:*".to_owned()),
            Reason::InvalidSignature,
        ),
        (altered(service(), |draft| draft.expires = Some(NOW)), Reason::Expired),
        (altered(service(), |draft| draft.not_before = Some(NOW + 1)), Reason::TooEarly),
    ] {
        assert_eq!(fault(&[&grant, &forged], &none), Some(reason));
        assert_eq!(fault(&[&grant, &forged, &genuine], &none), None);
    }
}

#[test]
fn revoking_one_token_of_a_session_revokes_those_made_later_and_no_other_session() {
    let first = session(1).tokens(&service(), &[]).unwrap();
    let [later, later_attestation] = session(1).tokens(&service(), &[recovery(SPACE)]).unwrap();
    let [other, other_attestation] = session(2).tokens(&service(), &[recovery(SPACE)]).unwrap();
    for token in &first {
        for (revoker, expected) in [
            (key(0).did(), Some(Reason::Revoked)),
            (service().did(), Some(Reason::Revoked)),
            (key(AGENT).did(), Some(Reason::Revoked)),
            (account().did(), Some(Reason::Revoked)),
            (key(STRANGER).did(), None),
        ] {
            let mut revoked = Revocations::default();
            revoked.insert(token.token().id(), revoker.clone());
            assert_eq!(fault(&[&later, &later_attestation], &revoked), expected, "{revoker}");
            assert_eq!(fault(&[&other, &other_attestation], &revoked), None);
        }
    }
}

#[test]
fn a_share_keeps_only_the_proofs_of_its_own_space() {
    let spaces = [recovery(SPACE), recovery(OTHER_SPACE)];
    let [grant, attestation] = session(1).tokens(&service(), &spaces).unwrap();
    let onward = by_agent(key(STRANGER).did(), key(SPACE).did(), &[&grant, &attestation]);
    let kept = share(&onward).unwrap();
    let kept: Vec<&Block> = kept.delegation().blocks().collect();
    let expected = [&attestation, &grant, &spaces[0], &onward];
    assert_eq!(kept, expected.map(|delegation| delegation.token().block()));

    let unattested = by_agent(key(STRANGER).did(), key(SPACE).did(), &[&grant]);
    assert!(matches!(share(&unattested), Err(ShareError::Void(_))));
}

#[test]
fn a_share_is_refused_if_it_is_void_or_would_end_a_login() {
    let refusal = |issuer: u8, alter: fn(&mut Draft)| {
        let mut draft = recovery(SPACE).token().content().clone();
        alter(&mut draft);
        let delegation = Delegation::new(draft.sign(&key(issuer)).unwrap(), Vec::new());
        share(&delegation).err().map(|error| error.to_string()).unwrap_or_default()
    };
    assert_eq!(refusal(SPACE, |draft| draft.facts = vec![ipld!({"space": {"name": "a"}})]), "");
    for (message, expected) in [
        (refusal(STRANGER, |_| {}), "does not own it"),
        (refusal(SPACE, |draft| draft.expires = Some(NOW)), "expired"),
        (refusal(SPACE, |draft| draft.capabilities.clear()), "one space"),
        (refusal(SPACE, |draft| draft.capabilities[0].resource = "ucan:*".to_owned()), "one space"),
        (refusal(SPACE, |draft| draft.capabilities[0].ability = "all".to_owned()), "fail on"),
        (refusal(SPACE, |draft| draft.facts = vec![ipld!(1)]), "fail on"),
        (
            refusal(SPACE, |draft| draft.capabilities[0].ability = "ucan/attest".to_owned()),
            "attest",
        ),
        (
            refusal(SPACE, |draft| draft.facts = vec![ipld!({"zeros": vec![ipld!(0); 1000]})]),
            "more values",
        ),
        (refusal(SPACE, |draft| draft.facts = vec![ipld!({"space": "a"})]), "fail on"),
        (
            refusal(SPACE, |draft| draft.facts = vec![ipld!({"space": {"access": {"type": 1}}})]),
            "fail on",
        ),
    ] {
        assert!(message.contains(expected), "{message}");
    }
}

#[test]
fn proofs_that_a_client_would_copy_without_end_are_found_alone_and_across_shares() {
    let mut apart = vec![recovery(SPACE)];
    let mut whole = recovery(SPACE);
    for _ in 0..4 {
        let draft = Draft {
            proofs: vec![whole.token().cid(); 10],
            ..Draft::new(key(SPACE).did(), Capability::new("*", key(SPACE).did()))
        };
        apart.push(Delegation::new(draft.clone().sign(&key(SPACE)).unwrap(), Vec::new()));
        whole =
            Delegation::new(draft.sign(&key(SPACE)).unwrap(), whole.blocks().cloned().collect());
    }
    assert!(matches!(share(&whole), Err(ShareError::Unwieldy)));

    assert!(apart.iter().all(|delegation| share(delegation).is_ok()));
    let together = Unfolding::of(&apart);
    let verdicts = Vec::from_iter(apart.iter().map(|delegation| together.is_small(delegation)));
    assert_eq!(verdicts, [true, true, true, false, false]);
}
