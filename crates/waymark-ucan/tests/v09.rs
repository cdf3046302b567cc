//! UCAN 0.9.1 chains, revocation and messages, driven in memory with a fixed clock.
#![allow(clippy::unwrap_used, clippy::panic)]

use ipld_core::{ipld, ipld::Ipld};
use proptest::{prelude::*, test_runner::RngSeed};
use waymark_block::Block;
use waymark_ucan::{
    Authority, Authorized, Capability, Dialect, InvalidInvocation, Invocation, Limits,
    MessageError, Revocations, Signer,
    v09::{self, Draft, Token},
};

const NOW: i64 = 1_000;
const SERVICE: u8 = 0;
const SPACE: u8 = 1;

fn key(number: u8) -> Signer {
    Signer::from_seed([number; 32])
}

fn on_space(ability: &str) -> Capability {
    Capability::new(ability, key(SPACE).did())
}

fn draft(audience: u8, capability: Capability, proofs: &[&Token]) -> Draft {
    let proofs = proofs.iter().map(|proof| proof.cid()).collect();
    Draft { proofs, ..Draft::new(key(audience).did(), capability) }
}

fn token(issuer: u8, audience: u8, capability: Capability, proofs: &[&Token]) -> Token {
    draft(audience, capability, proofs).sign(&key(issuer)).unwrap()
}

fn add(issuer: u8, proofs: &[&Token]) -> Token {
    token(issuer, SERVICE, on_space("space/index/add").with("index", 1), proofs)
}

fn decode(body: &[u8]) -> Result<Vec<Result<Invocation, InvalidInvocation>>, MessageError> {
    Ok(Dialect::V09.decode_request(body, &Limits::default())?.invocations)
}

fn authority() -> Authority {
    Authority::new(key(SERVICE).did(), key(SERVICE).public_key(), Limits::default())
}

fn authorize<'a>(
    invocation: &'a Block,
    proofs: impl IntoIterator<Item = &'a Token>,
    revoked: &Revocations,
) -> Result<Authorized, String> {
    let blocks = proofs.into_iter().map(Token::block).chain([invocation]);
    let invocation =
        decode(&v09::encode_request(&[*invocation.cid()], blocks).unwrap()).unwrap().remove(0);
    authority()
        .authorize(&invocation.map_err(|error| error.to_string())?, NOW, revoked)
        .map_err(|error| error.to_string())
}

fn judge_block<'a>(
    invocation: &'a Block,
    proofs: impl IntoIterator<Item = &'a Token>,
) -> Result<(), String> {
    authorize(invocation, proofs, &Revocations::default()).map(drop)
}

fn with_field(token: &Token, name: &str, value: Ipld) -> Block {
    let mut fields: waymark_ucan::Arguments =
        serde_ipld_dagcbor::from_slice(token.block().bytes()).unwrap();
    fields.insert(name.to_owned(), value);
    Block::dag_cbor(&fields).unwrap()
}

fn judge<'a>(
    invocation: &'a Token,
    proofs: impl IntoIterator<Item = &'a Token>,
) -> Result<(), String> {
    judge_block(invocation.block(), proofs)
}

#[track_caller]
fn assert_refused(verdict: Result<(), String>, reason: &str) {
    let message = verdict.unwrap_err();
    assert!(message.contains(reason), "{message}");
}

#[test]
fn only_the_owner_needs_no_proof() {
    judge(&add(SPACE, &[]), []).unwrap();
    assert_refused(judge(&add(2, &[]), []), "shows no delegation");
}

#[test]
fn a_refusal_says_what_was_needed_and_what_is_granted() {
    let proof = token(SPACE, 2, on_space("index/add"), &[]);
    let space = key(SPACE).did().clone();
    let verdict = judge(&add(2, &[&proof]), [&proof]);
    assert_refused(verdict.clone(), &format!("needs space/index/add on {space}"));
    assert_refused(verdict, &format!("grants only index/add on {space}"));
}

#[test]
fn every_link_must_be_present_aligned_and_rooted() {
    let to_two = token(SPACE, 2, on_space("*"), &[]);
    assert_refused(judge(&add(2, &[&to_two]), []), "not in the message");
    assert_refused(judge(&add(3, &[&to_two]), [&to_two]), "is delegated to");
    let rootless = token(4, 2, on_space("*"), &[]);
    assert_refused(judge(&add(2, &[&rootless]), [&rootless]), "shows no delegation");
    judge(&add(2, &[&rootless, &to_two]), [&rootless, &to_two]).unwrap();
}

#[test]
fn a_proof_misused_on_one_path_still_serves_on_another() {
    let root = token(SPACE, 2, on_space("*"), &[]);
    let onward = token(2, 3, on_space("*"), &[&root]);
    judge(&add(3, &[&root, &onward]), [&root, &onward]).unwrap();
}

#[test]
fn validity_starts_at_nbf_and_ends_at_exp() {
    for (not_before, expires, valid) in
        [(NOW, NOW + 1, true), (NOW + 1, NOW + 9, false), (1, NOW, false)]
    {
        let timed = Draft {
            not_before: Some(not_before),
            expires: Some(expires),
            ..draft(2, on_space("*"), &[])
        };
        let proof = timed.sign(&key(SPACE)).unwrap();
        assert_eq!(judge(&add(2, &[&proof]), [&proof]).is_ok(), valid);
    }
}

#[test]
fn chains_stop_at_the_depth_limit_and_diamonds_stay_cheap() {
    // Two proofs a level, each linking both below it: 2^32 paths.
    let mut tokens: Vec<Token> = Vec::new();
    for level in 1..=33 {
        let below: Vec<&Token> = tokens.iter().rev().take(2).collect();
        let pair =
            ["*", "space/*"].map(|ability| token(level, level + 1, on_space(ability), &below));
        tokens.extend(pair);
    }
    judge(&add(33, &[&tokens[62], &tokens[63]]), &tokens).unwrap();
    assert_refused(judge(&add(34, &[&tokens[64], &tokens[65]]), &tokens), "max-proof-depth of 32");
}

#[test]
fn the_signature_covers_every_field() {
    let signed = add(SPACE, &[]);
    let changes = [
        ("exp", ipld!(5_000)),
        ("nbf", ipld!(5)),
        ("nnc", ipld!("x")),
        ("fct", ipld!([{}])),
        ("v", ipld!("0.9.0")),
        ("prf", ipld!([signed.cid()])),
        (
            "att",
            ipld!([{"can": "space/index/add", "with": key(SPACE).did().as_str(), "nb": {"index": 2}}]),
        ),
        ("extra", ipld!(1)),
    ];
    for (name, value) in changes {
        let reason = if name == "extra" { "unknown field" } else { "no valid signature" };
        assert_refused(judge_block(&with_field(&signed, name, value), []), reason);
    }
}

#[test]
fn a_revoked_proof_is_void_under_any_cid_and_another_chain_still_serves() {
    let root = token(SPACE, 2, on_space("*"), &[]);
    let (doomed, spare) =
        (token(2, 3, on_space("*"), &[&root]), token(SPACE, 3, on_space("space/*"), &[]));
    let revoke = |revoker: u8| {
        let call = token(revoker, SERVICE, Capability::new("ucan/revoke", key(revoker).did()), &[]);
        let call = authorize(call.block(), [&root, &doomed], &Revocations::default()).unwrap();
        authority().revocation(&call, doomed.cid(), &[])
    };
    assert_eq!([SPACE, 2, 3, 4].map(|revoker| revoke(revoker).is_ok()), [true, true, true, false]);
    let (revocation, mut revoked) = (revoke(SPACE).unwrap(), Revocations::default());
    revoked.insert(revocation.token, revocation.revoker);

    let respelled = Token::decode(&with_field(&doomed, "fct", ipld!([]))).unwrap();
    for proof in [&doomed, &respelled] {
        judge(&add(3, &[proof]), [&root, proof]).unwrap();
        assert_refused(
            authorize(add(3, &[proof]).block(), [&root, proof], &revoked).map(drop),
            "is revoked",
        );
    }
    let authorized =
        authorize(add(3, &[&doomed, &spare]).block(), [&root, &doomed, &spare], &revoked);
    assert_eq!(authorized.unwrap().chain(), [spare.id()]);
}

fn revoked_by(revoker: u8, target: &Token) -> Revocations {
    let mut revoked = Revocations::default();
    revoked.insert(target.id(), key(revoker).did().clone());
    revoked
}

#[test]
fn a_revocation_binds_only_the_chains_that_pass_through_its_revoker() {
    const OTHER: u8 = 9;
    let on_other = Capability::new("*", key(OTHER).did());
    let from_space = token(SPACE, 2, on_space("*"), &[]);
    let from_other = token(OTHER, 2, on_other.clone(), &[]);
    let both = Draft {
        capabilities: vec![on_space("*"), on_other.clone()],
        ..draft(3, on_space("*"), &[&from_space, &from_other])
    };
    let both = both.sign(&key(2)).unwrap();
    let still_serves = |revoker: u8| {
        [SPACE, OTHER].map(|space| {
            let call = token(3, SERVICE, Capability::new("space/info", key(space).did()), &[&both]);
            let proofs = [&from_space, &from_other, &both];
            authorize(call.block(), proofs, &revoked_by(revoker, &both)).is_ok()
        })
    };
    assert_eq!(still_serves(OTHER), [true, false]);
    assert_eq!(still_serves(SPACE), [false, true]);
    assert_eq!(still_serves(2), [false, false]);
    assert_eq!(still_serves(3), [false, false]);
}

#[test]
fn a_proof_that_is_barred_on_one_path_still_serves_on_another() {
    let root = token(SPACE, 2, on_space("*"), &[]);
    let shared = token(2, 3, on_space("*"), &[&root]);
    let doomed = token(3, 4, on_space("*"), &[&shared]);
    let spare = token(3, 4, on_space("space/*"), &[&shared]);
    let proofs = [&root, &shared, &doomed, &spare];
    let authorized = authorize(add(4, &[&doomed, &spare]).block(), proofs, &revoked_by(2, &doomed));
    assert_eq!(authorized.unwrap().chain(), [root.id(), shared.id(), spare.id()]);
}

#[test]
fn a_revocation_concerns_a_space_only_through_a_chain_in_force() {
    let effect = |target: &Token, above: &[&Token], revoked: &Revocations| {
        let call = token(2, SERVICE, Capability::new("ucan/revoke", key(2).did()), &[]);
        let shown = above.iter().copied().chain([target]);
        let call = authorize(call.block(), shown, &Revocations::default()).unwrap();
        let revocation = authority().revocation(&call, target.cid(), &[]).unwrap();
        let effect = authority().effect(&revocation, NOW, revoked);
        (effect.subjects, effect.is_needless)
    };
    let none = Revocations::default();
    let root = token(SPACE, 2, on_space("*"), &[]);
    let target = token(2, 3, on_space("*"), &[&root]);
    assert_eq!(effect(&target, &[&root], &none), (vec![(key(SPACE).did().clone(), 1)], false));
    assert_eq!(effect(&target, &[], &none), (vec![], false));
    assert_eq!(effect(&target, &[&root], &revoked_by(2, &target)), (vec![], true));
    assert_eq!(effect(&target, &[&root], &revoked_by(SPACE, &root)), (vec![], true));

    let lapsed = Draft { expires: Some(NOW), ..draft(2, on_space("*"), &[]) };
    let lapsed = lapsed.sign(&key(SPACE)).unwrap();
    assert_eq!(effect(&lapsed, &[], &none), (vec![], true));
    let under_lapsed = token(2, 3, on_space("*"), &[&lapsed]);
    assert_eq!(effect(&under_lapsed, &[&lapsed], &none), (vec![], true));

    let early = Draft { not_before: Some(NOW + 9), ..draft(2, on_space("*"), &[]) };
    assert_eq!(effect(&early.sign(&key(SPACE)).unwrap(), &[], &none).0.len(), 1);
}

#[test]
fn the_tasks_of_a_message_share_its_signatures() {
    let mut limits = Limits::default();
    limits.signatures = 2;
    let authority = Authority::new(key(SERVICE).did(), key(SERVICE).public_key(), limits);
    let proofs = [2, 3, 4].map(|agent| token(SPACE, agent, on_space("*"), &[]));
    let calls = [add(2, &[&proofs[0]]), add(3, &[&proofs[1]]), add(4, &[&proofs[2]])];
    let blocks = calls.iter().chain(&proofs).map(Token::block);
    let message = v09::encode_request(&calls.each_ref().map(Token::cid), blocks).unwrap();
    let judge_all = || {
        let judge = |call: Invocation| match authority.authorize(&call, NOW, &Default::default()) {
            Ok(_) => Ok(()),
            Err(error) => Err(error.to_string()),
        };
        Vec::from_iter(decode(&message).unwrap().into_iter().flatten().map(judge))
    };

    let mut verdicts = judge_all();
    assert_refused(verdicts.pop().unwrap(), "max-message-signatures of 2");
    assert_eq!(verdicts, [Ok(()), Ok(())]);
    // Those that held are remembered, and the next message has a budget of its own.
    assert_eq!(judge_all(), [Ok(()), Ok(()), Ok(())]);
}

#[test]
fn the_most_telling_fault_is_given_however_many_come_before_it() {
    let mut proofs =
        Vec::from_iter((0..20).map(|n| token(SPACE, 2, on_space(&format!("other/{n}")), &[])));
    proofs.push(
        Draft { expires: Some(1), ..draft(2, on_space("*"), &[]) }.sign(&key(SPACE)).unwrap(),
    );
    assert_refused(judge(&add(2, &Vec::from_iter(&proofs)), &proofs), "expired");

    let forged = with_field(&add(SPACE, &[]), "exp", 1.into());
    assert_refused(judge_block(&forged, []), "no valid signature");
}

#[test]
fn only_a_good_signature_is_remembered_and_never_a_time_or_a_revocation() {
    let proof =
        Draft { expires: Some(NOW + 1), ..draft(2, on_space("*"), &[]) }.sign(&key(SPACE)).unwrap();
    let forged = Token::decode(&with_field(&proof, "exp", Ipld::Null)).unwrap();
    let (authority, mut revoked) = (authority(), Revocations::default());
    let judge = |proof: &Token, now, revoked: &Revocations| {
        let call = add(2, &[proof]);
        let message = v09::encode_request(&[call.cid()], [call.block(), proof.block()]).unwrap();
        let invocation = decode(&message).unwrap().remove(0).unwrap();
        authority.authorize(&invocation, now, revoked).map(drop).map_err(|error| error.to_string())
    };
    for _ in 0..2 {
        judge(&proof, NOW, &revoked).unwrap();
        assert_refused(judge(&forged, NOW, &revoked), "no valid signature");
        assert_refused(judge(&proof, NOW + 1, &revoked), "expired");
    }
    revoked.insert(proof.id(), key(SPACE).did().clone());
    assert_refused(judge(&proof, NOW, &revoked), "is revoked");
}

#[test]
fn limits_name_themselves() {
    let limit_passed = |tasks: usize, fact: Ipld| {
        let draft = Draft { facts: vec![fact], ..draft(SERVICE, on_space("space/info"), &[]) };
        let token = draft.sign(&key(SPACE)).unwrap();
        let body = v09::encode_request(&vec![token.cid(); tasks], [token.block()]).unwrap();
        match decode(&body) {
            Ok(invocations) => invocations[0].as_ref().map(|_| None).unwrap(),
            Err(MessageError::OverLimit { limit, .. }) => Some(limit),
            Err(other) => panic!("{other}"),
        }
    };
    let nested = |depth| (0..depth).fold(Ipld::Null, |inner, _| ipld!([inner]));
    assert_eq!(limit_passed(256, nested(126)), None);
    assert_eq!(limit_passed(257, Ipld::Null), Some("max-invocations"));
    assert_eq!(limit_passed(1, nested(127)), Some("max-nesting"));
    assert_eq!(limit_passed(1, vec![Ipld::Null; 250_000].into()), Some("max-message-values"));
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_chain_grants_only_what_every_link_grants(
        links in prop::collection::vec((0..5usize, 0..3usize, 0..4i32), 1..4)
    ) {
        let abilities = ["*", "space/*", "space/index/add", "space/blob/*", "upload/add"];
        let resources = [key(SPACE).did().to_string(), "ucan:*".to_owned(), key(9).did().to_string()];
        let mut tokens: Vec<Token> = Vec::new();
        for (issuer, &(ability, resource, caveat)) in (SPACE..).zip(&links) {
            let mut grant = Capability { resource: resources[resource].clone(), ..on_space(abilities[ability]) };
            if caveat < 2 {
                grant = grant.with("index", caveat);
            }
            tokens.push(token(issuer, issuer + 1, grant, tokens.last().as_slice()));
        }
        let invocation = add(SPACE + links.len() as u8, tokens.last().as_slice());
        let every_link_grants =
            links.iter().all(|&(ability, resource, caveat)| ability < 3 && resource < 2 && caveat != 0);
        prop_assert_eq!(judge(&invocation, &tokens).is_ok(), every_link_grants);
    }

    #[test]
    fn a_damaged_message_never_authorises_another_task(position: prop::sample::Index, flip in 1..=255u8) {
        let invocation = add(SPACE, &[]);
        let mut body = v09::encode_request(&[invocation.cid()], [invocation.block()]).unwrap();
        *position.get_mut(&mut body) ^= flip;
        for decoded in decode(&body).into_iter().flatten().flatten() {
            prop_assert_eq!(decoded.task(), invocation.cid());
        }
    }
}
