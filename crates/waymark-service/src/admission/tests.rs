use std::num::NonZeroU32;

use waymark_block::Block;
use waymark_store::{Change, Write};
use waymark_ucan::{Signer, Task};

use super::*;
use crate::testing::{Rig, invocation, key, receipt, refusal, space};

fn own_call(rig: &Rig, owner: &Signer) -> Invocation {
    invocation(rig.task(Capability::new("upload/list", owner.did())), owner, &[])
}

/// Lets agent 2 list the uploads of space 1 for a minute.
fn delegation(rig: &Rig) -> Block {
    let grant = Task {
        audience: space(2),
        expires: Some(rig.now() + 60),
        ..rig.task(Capability::new("upload/list", &space(1)))
    };
    Dialect::V09.sign(grant, &key(1)).unwrap().block
}

fn delegated_call(rig: &Rig, proofs: &[&Block]) -> Invocation {
    let task = Task {
        proofs: proofs.iter().map(|proof| *proof.cid()).collect(),
        ..rig.task(Capability::new("upload/list", &space(1)))
    };
    invocation(task, &key(2), proofs)
}

async fn enter(gate: &Gate, invocation: &Invocation) -> Box<Call> {
    match gate.enter(invocation, None).await.unwrap() {
        Entry::New(call) => call,
        Entry::Replay(_) => panic!("it is a replay"),
    }
}

async fn admit(gate: &Gate, invocation: &Invocation, scope: Scope) -> Result<(), Refusal> {
    gate.admit(&*enter(gate, invocation).await, scope)
}

#[track_caller]
fn assert_unauthorized<T>(outcome: Result<T, impl Into<Failure>>, reason: Reason) {
    let refusal = refusal(outcome);
    assert_eq!(refusal.kind(), RefusalName::Unauthorized);
    assert_eq!(refusal.detail("reason"), Some(&reason.name().into()));
}

#[tokio::test]
async fn a_proof_lapses_at_its_second_but_a_finished_write_still_replays() {
    let rig = Rig::new(|_| {}).await;
    let gate = Gate::new(&rig.basis);
    let proof = delegation(&rig);
    let written = delegated_call(&rig, &[&proof]);
    let unwritten = delegated_call(&rig, &[&proof]);
    let receipt = receipt();
    let write = Write {
        replay_key: written.replay_key(),
        changes: Vec::new(),
        quota: Quota::default(),
        receipt: receipt.clone(),
    };
    rig.basis.catalog.commit(write).await.unwrap();
    let replays = async || matches!(gate.enter(&written, None).await, Ok(Entry::Replay(found)) if *found == receipt);

    rig.advance(59);
    assert_eq!(enter(&gate, &unwritten).await.chain().len(), 1);
    assert!(replays().await);
    rig.advance(1);
    assert_unauthorized(gate.enter(&unwritten, None).await, Reason::Expired);
    assert!(replays().await);
}

#[tokio::test]
async fn a_revoked_proof_gives_way_to_another() {
    let rig = Rig::new(|_| {}).await;
    let gate = Gate::new(&rig.basis);
    let call = delegated_call(&rig, &[&delegation(&rig), &delegation(&rig)]);

    let first = enter(&gate, &call).await.chain()[0].clone();
    rig.note(Change::Revoke(first.clone(), space(1))).await;
    let second = enter(&gate, &call).await.chain()[0].clone();
    assert_ne!(first, second);

    rig.note(Change::Revoke(second, space(1))).await;
    assert_unauthorized(gate.enter(&call, None).await, Reason::Revoked);
    assert_unauthorized(
        gate.authorize(&call, Audience::Anyone).await.unwrap().map_err(Refusal::from),
        Reason::Revoked,
    );
}

#[tokio::test]
async fn a_closed_service_admits_its_own_space_and_those_allowed() {
    let rig = Rig::new(|config| config.admission = Admission::Allowed).await;
    let gate = Gate::new(&rig.basis);
    let stranger = own_call(&rig, &key(1));

    admit(&gate, &own_call(&rig, &key(0)), Scope::Space).await.unwrap();
    admit(&gate, &stranger, Scope::Anyone).await.unwrap();
    let refused = refusal(admit(&gate, &stranger, Scope::Space).await);
    assert_eq!(refused.kind(), RefusalName::SpaceNotAdmitted);
    assert_eq!(refusal(gate.admit_space(&space(1)).await).message(), refused.message());

    rig.note(Change::Allow(space(1), true)).await;
    admit(&gate, &stranger, Scope::Space).await.unwrap();
    gate.admit_space(&space(1)).await.unwrap();
    assert_unauthorized(admit(&gate, &stranger, Scope::Operator).await, Reason::InvalidSubject);
    admit(&gate, &own_call(&rig, &key(0)), Scope::Operator).await.unwrap();
}

#[tokio::test]
async fn each_space_has_a_rate_of_its_own_which_time_refills() {
    let rig = Rig::new(|config| config.limits.invocation_rate = NonZeroU32::new(2)).await;
    let gate = Gate::new(&rig.basis);
    let call_as = async |owner: u8| admit(&gate, &own_call(&rig, &key(owner)), Scope::Space).await;

    call_as(1).await.unwrap();
    call_as(1).await.unwrap();
    let refused = refusal(call_as(1).await);
    assert_eq!(refused.kind(), RefusalName::RateLimited);
    assert_eq!(refused.detail("retryAfterMs"), Some(&501.into()));

    call_as(2).await.unwrap();
    for _ in 0..3 {
        call_as(0).await.unwrap();
    }
    rig.advance(1);
    call_as(1).await.unwrap();
}

#[tokio::test]
async fn room_is_what_the_quota_leaves_and_the_service_has_no_quota() {
    let rig = Rig::new(|config| config.limits.quota.bytes = Some(10)).await;
    let gate = Gate::new(&rig.basis);

    assert_eq!(gate.quota(&space(1)).bytes, Some(10));
    assert_eq!(gate.quota(&space(0)).bytes, None);
}

#[tokio::test]
async fn a_call_is_briefed_only_on_its_own_space() {
    let rig = Rig::new(|_| {}).await;
    let gate = Gate::new(&rig.basis);
    let index = rig.publish(&space(1), "", "hello").await;

    for (owner, expected) in [(1, Some(&index)), (2, None)] {
        let entry = gate.enter(&own_call(&rig, &key(owner)), Some(index.digest.clone())).await;
        let Ok(Entry::New(call)) = entry else { panic!("it was not let in") };
        assert_eq!(call.briefing.index.as_ref(), expected);
        assert_eq!(call.briefing.index_blob.is_some(), expected.is_some());
    }
}

#[tokio::test]
async fn a_space_that_is_not_admitted_is_turned_away_before_its_proofs_are_read() {
    let rig = Rig::new(|config| config.admission = Admission::Allowed).await;
    let gate = Gate::new(&rig.basis);
    let unproven = delegated_call(&rig, &[]);
    let refused = refusal(gate.screen(&unproven, Scope::Space).await);
    assert_eq!(refused.kind(), RefusalName::SpaceNotAdmitted);
    assert_unauthorized(gate.screen(&unproven, Scope::Operator).await, Reason::InvalidSubject);

    rig.note(Change::Allow(space(1), true)).await;
    gate.screen(&unproven, Scope::Space).await.unwrap();

    rig.note(Change::Allow(space(1), false)).await;
    refusal(admit(&gate, &own_call(&rig, &key(1)), Scope::Space).await);
    refusal(gate.screen(&unproven, Scope::Space).await);
}
