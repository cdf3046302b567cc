//! Messages and tokens of both dialects, DAG-JSON, policies and DIDs: nothing can be forged.

use std::sync::LazyLock;

use ipld_core::{ipld, ipld::Ipld};
use waymark_block::{Block, codec};
use waymark_ucan::{
    Authority, Capability, Dialect, Did, Limits, Revocations, SignedTask, Signer, Task, dag_json,
    v1::{self, Command, Grant, Policy, Serialization},
    v09::{Delegation, Draft},
};

use crate::Seed;

const POLICY: &str = concat!(
    r#"[["==",".a[0]",1],["or",[["like",".b?","t*\\*"],["not",[">",".a[-1:][0]",2.5]]]],["all",".a[]","#,
    r#"["<=",".",3]],["any",".[\"m\"]",["!=",".",null]]]"#,
);

/// A valid request: a task, and the delegation that allows it.
struct Valid {
    dialect: Dialect,
    task: SignedTask,
    proof: Block,
}

static SERVICE: LazyLock<Signer> = LazyLock::new(|| Signer::from_seed([1; 32]));
static AUTHORITY: LazyLock<Authority> =
    LazyLock::new(|| Authority::new(SERVICE.did(), SERVICE.public_key(), Limits::default()));
static SPACE: LazyLock<Signer> = LazyLock::new(|| Signer::from_seed([2; 32]));
static VALID: LazyLock<[Valid; 2]> = LazyLock::new(|| [Dialect::V09, Dialect::V1].map(valid));

fn capability() -> Capability {
    let asked = Capability::new("space/info", SPACE.did());
    asked.with("a", ipld!([1, 2])).with("b", "text*").with("m", ipld!({"k": Ipld::Bytes(vec![1])}))
}

fn valid(dialect: Dialect) -> Valid {
    let agent = Signer::from_seed([3; 32]);
    let proof = match dialect {
        Dialect::V09 => Draft::new(agent.did(), capability()).sign(&SPACE).unwrap().block().clone(),
        Dialect::V1 => Grant {
            audience: agent.did().clone(),
            subject: Some(SPACE.did().clone()),
            command: Command::from_ability("space/*").unwrap(),
            policy: vec![ipld!(["==", ".a[0]", 1])],
            expires: Some(9),
            nonce: vec![1],
        }
        .sign(&SPACE)
        .unwrap(),
    };
    let task = Task {
        proofs: vec![*proof.cid()],
        nonce: vec![2],
        ..Task::new(SERVICE.did(), capability())
    };
    Valid { dialect, task: dialect.sign(task, &agent).unwrap(), proof }
}

/// Returns whether the input was accepted.
pub fn check(kind: u8, bytes: &[u8]) -> bool {
    let Valid { dialect, proof, .. } = &VALID[usize::from(kind % 2)];
    let limits = Limits::default();
    match kind / 2 % 5 {
        0 => request(*dialect, bytes),
        1 => [codec::DAG_CBOR, codec::RAW].into_iter().any(|codec| {
            let block = Block::new(codec, bytes.to_vec());
            let message =
                dialect.encode_request(&[SignedTask { task: *block.cid(), block }], [proof]);
            request(*dialect, &message.unwrap())
        }),
        2 => dag_json::decode(bytes, &limits).is_ok_and(|value| {
            if let Some(policy) = Policy::parse(value.clone()) {
                policy.broken_by(&Ipld::Map(capability().arguments));
            }
            let text = dag_json::encode(&value);
            assert!(serde_json::from_str::<serde_json::Value>(&text).is_ok(), "{text}");
            true
        }),
        3 => Delegation::from_archive(bytes, &limits).is_ok(),
        _ => Did::from_bytes(bytes)
            .inspect(|did| assert_eq!(did.as_str().parse::<Did>().unwrap(), *did))
            .is_ok(),
    }
}

fn request(dialect: Dialect, message: &[u8]) -> bool {
    _ = dialect.decode_response(message, &Limits::default());
    let Ok(request) = dialect.decode_request(message, &Limits::default()) else { return false };
    request.invocations.iter().flatten().any(|invocation| {
        AUTHORITY.authorize(invocation, 1, &Revocations::default()).is_ok_and(|call| {
            assert_eq!((call.subject(), call.ability()), (SPACE.did(), "space/info"));
            assert_eq!((call.arguments(), call.expires()), (&capability().arguments, None));
            true
        })
    })
}

pub fn seeds() -> Vec<Seed> {
    let mut seeds = Vec::new();
    for (kind, Valid { dialect, task, proof }) in (0..).zip(&*VALID) {
        seeds.push((kind, dialect.encode_request(std::slice::from_ref(task), [proof]).unwrap()));
        seeds.push((kind + 2, task.block.bytes().to_vec()));
    }
    let Valid { task, proof, .. } = &VALID[1];
    let container = |form| (1, v1::encode_container([&task.block, proof], form).unwrap());
    seeds.extend(Serialization::ALL.map(container));
    let delegation =
        Delegation::new(Draft::new(SERVICE.did(), capability()).sign(&SPACE).unwrap(), Vec::new());
    seeds.extend([
        (4, POLICY.into()),
        (
            4,
            br#"{"l":{"/":"bafkqaaa"},"b":{"/":{"bytes":"AQ"}},"n":[1e21,-0.0,"\ud83d\ude00"]}"#
                .into(),
        ),
        (6, delegation.to_archive().unwrap()),
        (8, SPACE.did().as_bytes().into()),
        (8, b"\x9d\x1aweb:waymark.example".into()),
    ]);
    seeds
}
