//! UCAN 1.0 chains and revocation, driven in memory with a fixed clock.
#![allow(clippy::unwrap_used)]

use std::sync::Arc;

use ipld_core::ipld;
use proptest::{prelude::*, test_runner::RngSeed};
use waymark_block::Block;
use waymark_ucan::{
    Authority, AuthorityError, Authorized, Capability, Dialect, Limits, Reason, Revocations,
    Signer, Task,
    v1::{self, Command, Grant, Token},
};

const SPACE: u8 = 1;

fn key(number: u8) -> Signer {
    Signer::from_seed([number; 32])
}

fn authority() -> Authority {
    Authority::new(key(0).did(), key(0).public_key(), Limits::default())
}

fn grant(audience: u8, subject: Option<u8>, command: &str) -> Grant {
    let (audience, subject) =
        (key(audience).did().clone(), subject.map(|subject| key(subject).did().clone()));
    Grant {
        audience,
        subject,
        command: Command::new(command).unwrap(),
        policy: vec![],
        expires: None,
        nonce: vec![],
    }
}

fn link(issuer: u8, audience: u8) -> Block {
    grant(audience, Some(SPACE), "/").sign(&key(issuer)).unwrap()
}

fn invoke(
    issuer: u8,
    subject: u8,
    chain: &[&Block],
    revoked: &Revocations,
) -> Result<Authorized, Reason> {
    let capability = Capability::new("space/index/add", key(subject).did()).with("index", 1);
    let task = Task {
        proofs: chain.iter().map(|link| *link.cid()).collect(),
        ..Task::new(key(0).did(), capability)
    };
    let body = Dialect::V1
        .encode_request(&[Dialect::V1.sign(task, &key(issuer)).unwrap()], chain.iter().copied())
        .unwrap();
    let invocation = Dialect::V1
        .decode_request(&body, &Limits::default())
        .unwrap()
        .invocations
        .remove(0)
        .unwrap();
    authority().authorize(&invocation, 1000, revoked).map_err(|error| error.reason())
}

/// `revoker` revokes the last of `chain`, showing the rest as its path.
fn revoke(revoker: u8, chain: &[&Block]) -> Option<Revocations> {
    let call = invoke(revoker, revoker, chain, &Revocations::default()).unwrap();
    let cids: Vec<_> = chain.iter().map(|link| *link.cid()).collect();
    let revocation = authority().revocation(&call, *cids.last().unwrap(), &cids).ok()?;
    let mut revoked = Revocations::default();
    revoked.insert(revocation.token, revocation.revoker);
    Some(revoked)
}

#[test]
fn a_chain_is_read_in_either_order_and_no_other() {
    let (a, b, c) = (link(SPACE, 2), link(2, 3), link(3, 4));
    let verdict = |chain: &[&Block]| {
        invoke(4, SPACE, chain, &Revocations::default()).map(|authorized| authorized.chain().len())
    };
    assert_eq!([verdict(&[&a, &b, &c]), verdict(&[&c, &b, &a])], [Ok(3), Ok(3)]);
    assert_eq!(
        [verdict(&[&a, &c, &b]), verdict(&[&b, &c])],
        [Err(Reason::InvalidAudience), Err(Reason::InvalidClaim)]
    );
}

#[test]
fn only_its_audience_or_an_issuer_at_or_above_it_may_revoke_a_delegation() {
    let (a, b, c) = (link(SPACE, 2), link(2, 3), link(3, 4));
    for revoker in [SPACE, 2, 3, 4] {
        let revoked = revoke(revoker, &[&a, &b, &c]).unwrap();
        assert_eq!(invoke(4, SPACE, &[&a, &b, &c], &revoked).unwrap_err(), Reason::Revoked);
        invoke(3, SPACE, &[&a, &b], &revoked).unwrap();
    }
    assert!(revoke(4, &[&a, &b]).is_none());
    assert!(revoke(2, &[&c]).is_none());
    assert!(revoke(9, &[&link(9, 3), &c]).is_none());
}

#[test]
fn a_stranger_cannot_revoke_a_powerline_by_delegating_into_it() {
    let powerline = grant(3, None, "/").sign(&key(2)).unwrap();
    let from_stranger = grant(2, Some(9), "/").sign(&key(9)).unwrap();
    let revoked = revoke(9, &[&from_stranger, &powerline]).unwrap();
    assert_eq!(invoke(3, 9, &[&from_stranger, &powerline], &revoked).unwrap_err(), Reason::Revoked);
    invoke(3, SPACE, &[&link(SPACE, 2), &powerline], &revoked).unwrap();
}

#[test]
fn a_clock_may_be_a_minute_off() {
    let verdict = |expires: i64| {
        let proof = Grant { expires: Some(expires), ..grant(2, Some(SPACE), "/") };
        invoke(2, SPACE, &[&proof.sign(&key(SPACE)).unwrap()], &Revocations::default()).err()
    };
    assert_eq!([verdict(941), verdict(940)], [None, Some(Reason::Expired)]);
}

#[test]
fn a_time_past_53_bits_is_no_time() {
    let decodes = |expires: i64| {
        let proof = Grant { expires: Some(expires), ..grant(2, Some(SPACE), "/") };
        Token::decode(&proof.sign(&key(SPACE)).unwrap()).is_ok()
    };
    let last = (1 << 53) - 1;
    assert_eq!([last, -last, last + 1, -last - 1].map(decodes), [true, true, false, false]);
}

#[test]
fn the_tasks_of_a_message_share_its_steps() {
    let policy = vec![ipld!(["all", ".list", ["and", vec![ipld!(["==", ".", 0]); 1000]]])];
    let proof = Grant { policy, ..grant(2, Some(SPACE), "/") }.sign(&key(SPACE)).unwrap();
    let sign = |number: u8| {
        let capability =
            Capability::new("space/info", key(SPACE).did()).with("list", vec![ipld!(0); 200]);
        let task = Task {
            proofs: vec![*proof.cid()],
            nonce: vec![number],
            ..Task::new(key(0).did(), capability)
        };
        Dialect::V1.sign(task, &key(2)).unwrap()
    };
    let body = Dialect::V1.encode_request(&Vec::from_iter((0..20).map(sign)), [&proof]).unwrap();
    let request = Dialect::V1.decode_request(&body, &Limits::default()).unwrap();

    let mut granted = 0;
    for invocation in request.invocations {
        match authority().authorize(&invocation.unwrap(), 1000, &Revocations::default()) {
            Ok(_) => granted += 1,
            Err(error) => assert!(
                matches!(error, AuthorityError::OverLimit { limit: "max-message-steps", .. }),
                "{error}"
            ),
        }
    }
    // Each makes 200,000 comparisons, at two steps or more.
    assert!((1..=4).contains(&granted), "{granted}");
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn no_delegation_widens_its_proof(links in prop::collection::vec((0..5usize, 0..5usize, 0..5i32), 1..4)) {
        let commands = ["/", "/space", "/space/index/add", "/space/blob", "/space/ind"];
        let subjects = [Some(SPACE), Some(SPACE), Some(SPACE), None, Some(9)];
        let sign = |(issuer, &(command, subject, bound)): (u8, &(usize, usize, i32))| {
            let policy = vec![ipld!(["<=", ".index", bound])];
            Grant { policy, ..grant(issuer + 1, subjects[subject], commands[command]) }.sign(&key(issuer)).unwrap()
        };
        let chain: Vec<Block> = (SPACE..).zip(&links).map(sign).collect();
        let holder = SPACE + links.len() as u8;
        let granted = invoke(holder, SPACE, &chain.iter().collect::<Vec<_>>(), &Revocations::default()).is_ok();
        let every_link_grants = links.iter().all(|&(command, subject, bound)| command < 3 && subject < 4 && bound >= 1);
        prop_assert_eq!(granted, every_link_grants && links[0].1 != 3);

        let held: Vec<_> = chain.iter().rev().map(|block| Arc::new(Token::decode(block).unwrap())).collect();
        let found = v1::find_chain(&held, key(SPACE).did(), key(holder).did(), "space/index/add", 1000);
        prop_assert!(!granted || found.unwrap().iter().map(|link| link.block()).eq(&chain));
    }
}
