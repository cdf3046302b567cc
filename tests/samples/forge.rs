//! The binary on what guppy sent to Forge's upload service, and beside what that answered.

use std::{fs, mem::discriminant, sync::Arc};

use ipld_core::{ipld, ipld::Ipld};
use serde_json::json;
use tempfile::TempDir;
use waymark_block::{Block, Cid, Digest};
use waymark_client::keyfile;
use waymark_ucan::{Authority, Capability, Dialect, Limits, Revocations, Signer, Task};

use crate::{
    forge_client::{Answer, Container, Forge, Upload, at, link, payload_of, task_of, tokens_in},
    harness::Server,
    shared,
};

const RECORDED_AT: i64 = 1_797_838_577;
const ROOT: &str = "bafybeifcopm5de3ekplyzbtlojpdmrtd52jkmvme2gcan2qgixsbb65n5u";

fn path(name: &str) -> String {
    shared(&format!("samples/forge/{name}"))
}

fn sample(name: &str) -> Vec<u8> {
    fs::read(path(name)).unwrap()
}

fn key(name: &str) -> Signer {
    let digest = Digest::sha256(format!("forge sample {name}").as_bytes());
    Signer::from_seed(digest.hash().try_into().unwrap())
}

/// A service with the recorded one's key, and the recorded agent.
fn start() -> (Server, Forge) {
    let home = TempDir::new().unwrap();
    fs::create_dir(home.path().join("data")).unwrap();
    keyfile::save(&home.path().join("data/service.key"), &key("service")).unwrap();
    let server = Server::start_in(Arc::new(home), "127.0.0.1:0", &[]);
    let forge = Forge::of(&server, key("space"), key("agent"));
    (server, forge)
}

/// Sends a recorded request. Its invocation has lapsed, so that is signed again with no `exp`.
/// The task is the same, and every other token goes as it was recorded.
async fn send(forge: &Forge, name: &str) -> Answer {
    let recorded = sample(&format!("{name}.request.cbor"));
    let request = Dialect::V1.decode_request(&recorded, &Limits::default()).unwrap();
    let [Ok(invocation)] = &request.invocations[..] else { panic!("{request:?}") };
    let service = key("service");
    let authority = Authority::new(service.did(), service.public_key(), Limits::default());
    authority.authorize(invocation, RECORDED_AT, &Revocations::default()).unwrap();

    let payload = payload_of(invocation.block());
    let arguments = invocation.arguments().clone();
    let task = Task {
        audience: invocation.audience().clone(),
        capability: Capability {
            arguments,
            ..Capability::new(invocation.ability(), invocation.subject())
        },
        proofs: invocation.cited_proofs().to_vec(),
        expires: None,
        nonce: at(&payload, "nonce").clone().try_into().unwrap(),
        facts: payload
            .get("meta")
            .unwrap()
            .map(|meta| meta.clone().try_into().unwrap())
            .unwrap_or_default(),
    };
    let renewed = [Dialect::V1.sign(task, &forge.agent).unwrap()];
    assert_eq!(renewed[0].task, task_of(&payload));
    let mut others: Vec<Block> = tokens_in(&recorded);
    others.retain(|token| token != invocation.block());
    let tokens = forge.post(Dialect::V1.encode_request(&renewed, &others).unwrap()).await;
    Answer { task: renewed[0].task, tokens }
}

fn recorded(name: &str) -> Container {
    Container::read(&sample(&format!("{name}.response.cbor")))
}

/// The one token of a recorded answer.
fn only_receipt(name: &str) -> Ipld {
    recorded(name).0.into_values().next().unwrap()
}

/// Fails unless `ours` has every field of `theirs`, at any depth, with the same type.
#[track_caller]
fn assert_has_fields(ours: &Ipld, theirs: &Ipld) {
    assert_eq!(discriminant(ours), discriminant(theirs), "{ours:?} is unlike {theirs:?}");
    match (ours, theirs) {
        (_, Ipld::Map(fields)) => {
            for (name, field) in fields {
                assert_has_fields(at(ours, name), field);
            }
        }
        (Ipld::List(items), Ipld::List(recorded)) => {
            assert_eq!(items.len(), recorded.len());
            for (item, recorded) in items.iter().zip(recorded) {
                assert_has_fields(item, recorded);
            }
        }
        _ => {}
    }
}

/// For the payloads of two tokens. A client reads no proof, expiry or time of a token in an answer.
#[track_caller]
fn assert_alike(ours: &Ipld, theirs: &Ipld) {
    assert_eq!(at(ours, "cmd"), at(theirs, "cmd"));
    for name in ["iss", "sub", "nonce", "args"] {
        assert_has_fields(at(ours, name), at(theirs, name));
    }
}

#[track_caller]
fn assert_answers_as(answer: &Answer, name: &str) {
    assert_alike(answer.tokens.receipt(answer.task).unwrap(), &only_receipt(name));
}

fn assert_adds_alike(ours: &Upload, theirs: &Upload) {
    let parts = |upload: &Upload| {
        let Answer { task, tokens } = &upload.answer;
        let put = tokens.task(upload.put);
        let allocate = link(put, "args.destination.await/ok");
        let receipts = [*task, allocate].map(|task| tokens.receipt(task).unwrap());
        [put, tokens.task(upload.accept), tokens.task(allocate), receipts[0], receipts[1]]
            .map(Ipld::clone)
    };
    let our_parts = parts(ours);
    let their_parts = parts(theirs);
    for (our, their) in our_parts.iter().zip(&their_parts) {
        assert_alike(our, their);
    }
    assert_eq!(at(&our_parts[0], "meta"), at(&their_parts[0], "meta"));
    assert_eq!(at(&our_parts[2], "args"), at(&their_parts[2], "args"));
}

fn assert_accepts_alike(ours: &Answer, theirs: &Answer) {
    let parts = |answer: &Answer| {
        let location = &answer.tokens.0[&link(answer.value(), "site")];
        let pdp = answer.tokens.task(link(answer.value(), "pdp.await/ok"));
        [answer.tokens.receipt(answer.task).unwrap(), location, pdp].map(Ipld::clone)
    };
    let our_parts = parts(ours);
    let their_parts = parts(theirs);
    for (our, their) in our_parts.iter().zip(&their_parts) {
        assert_alike(our, their);
    }
    for name in ["args.space", "args.content", "args.range"] {
        assert_eq!(at(&our_parts[1], name), at(&their_parts[1], name));
    }
    assert_eq!(at(&our_parts[2], "args"), at(&their_parts[2], "args"));
}

#[tokio::test]
async fn guppys_upload_succeeds_and_is_answered_as_forge_answers_it() {
    let (server, forge) = start();
    assert_answers_as(&send(&forge, "index-add").await, "index-add-refused");
    send(&forge, "index-add").await.refused("IndexNotFound");
    // The index arrived before its shard.
    forge.store(&sample("index.car")).await;

    let upload = Upload::read(send(&forge, "blob-add").await);
    let theirs = Upload::read(Answer { task: upload.answer.task, tokens: recorded("blob-add") });
    assert_adds_alike(&upload, &theirs);
    send(&forge, "conclude").await.refused("AllocatedMemoryHadNotBeenWrittenTo");
    assert_eq!(upload.send(&sample("shard.car")).await, 200);

    assert_answers_as(&send(&forge, "conclude").await, "conclude");
    let accepted = Answer { task: theirs.accept, tokens: recorded("accept") };
    assert_accepts_alike(&forge.poll(upload.accept).await.unwrap(), &accepted);

    assert_answers_as(&send(&forge, "index-add").await, "index-add");
    assert_eq!(link(send(&forge, "upload-add").await.value(), "root").to_string(), ROOT);
    assert_answers_as(&forge.invoke("/blob/list", ipld!({})).await, "blob-list");

    assert_eq!(server.chain().await[0].1.len(), 3);
    let file = server.get(&format!("/ipfs/{ROOT}/a.txt")).await.bytes().await.unwrap();
    assert_eq!(file, sample("shard.car")[55..=67]);

    fs::create_dir_all(server.path(".config/waymark")).unwrap();
    keyfile::save(&server.path(".config/waymark/agent.key"), &forge.agent).unwrap();
    server.cli_json(&["space", "add", &path("proof.txt")]);
    assert_eq!(server.cli_json(&["rm", ROOT])["bytes"], 259 + 372);
    assert_eq!(server.get(&format!("/ipfs/{ROOT}/a.txt")).await.status(), 404);
}

#[test]
fn guppys_index_is_read_and_proven() {
    let server = Server::start(&[]);
    let read = server.cli_json(&["index", "inspect", &path("index.car"), "--slices"]);
    let slices = read["shards"][0]["slices"].as_array().unwrap();
    let places =
        Vec::from_iter(slices.iter().map(|slice| json!([slice["offset"], slice["length"]])));
    assert_eq!(json!(places), json!([[105, 14], [55, 13], [157, 102]]));
    assert_eq!(slices[2]["digest"], Digest::of(&ROOT.parse::<Cid>().unwrap()).to_string());

    let proven = server.cli_json(&["index", "verify", &path("index.car"), &path("shard.car")]);
    assert_eq!([&proven["proven"], &proven["root"]], [&json!(3), &json!(null)]);
}

#[tokio::test]
async fn guppys_shard_is_imported_beside_its_index() {
    let server = Server::start(&[]);
    let report = server.cli_json(&["import", &path("shard.car"), &path("index.car")]);
    assert_eq!(report["uploads"].as_array().unwrap().len(), 1, "{report}");
    assert_eq!([&report["complete"], &report["uploads"][0]["root"]], [&json!(true), &json!(ROOT)]);
    let file = server.get(&format!("/ipfs/{ROOT}/a.txt")).await.bytes().await.unwrap();
    assert_eq!(file, sample("shard.car")[55..=67]);
}
