//! The UCAN working group's vectors. `tests/run` runs these when the samples are present.
#![allow(clippy::unwrap_used)]

use std::{fs, path::PathBuf};

use base64::{Engine, engine::general_purpose::STANDARD};
use ipld_core::ipld::Ipld;
use serde::Deserialize;
use serde_bytes::ByteBuf;
use serde_json::Value;
use waymark_block::{Block, codec};
use waymark_ucan::{
    Authority, Dialect, Limits, PublicKey, Revocations, Signer,
    v1::{self, Policy, Serialization, Token},
};

fn sample(path: &str) -> Vec<u8> {
    fs::read(
        PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../../../shared/samples/ucan").join(path),
    )
    .unwrap()
}

#[derive(Deserialize)]
struct Vectors<T> {
    valid: Vec<T>,
    invalid: Vec<T>,
}

#[test]
fn each_invocation_gets_its_verdict_for_its_reason() {
    #[derive(Deserialize)]
    struct Case {
        name: String,
        invocation: ByteBuf,
        proofs: Vec<ByteBuf>,
        time: i64,
        error: Option<Named>,
    }
    #[derive(Deserialize)]
    struct Named {
        name: String,
    }
    let vectors: Vectors<Case> =
        serde_ipld_dagjson::from_slice(&sample("invocation.json")).unwrap();
    assert_eq!((vectors.valid.len(), vectors.invalid.len()), (7, 13));
    for case in vectors.valid.into_iter().chain(vectors.invalid) {
        let tokens = case.proofs.iter().chain([&case.invocation]);
        let tokens: Vec<Block> =
            tokens.map(|token| Block::new(codec::DAG_CBOR, token.to_vec())).collect();
        let body = v1::encode_container(&tokens, Serialization::Bare).unwrap();
        let invocation = Dialect::V1
            .decode_request(&body, &Limits::default())
            .unwrap()
            .invocations
            .remove(0)
            .unwrap();
        let executor = invocation.audience();
        let authority =
            Authority::new(executor, PublicKey::of(executor).unwrap(), Limits::default());
        let verdict = authority.authorize(&invocation, case.time, &Revocations::default());
        let reason = verdict.as_ref().err().map(|error| format!("{:?}", error.reason()));
        assert_eq!(
            reason,
            case.error.map(|error| error.name),
            "{}: {:?}",
            case.name,
            verdict.err()
        );
    }
}

#[test]
fn the_delegation_decodes_to_its_fields() {
    let vectors: Value = serde_json::from_slice(&sample("delegation.json")).unwrap();
    let bytes = |text: &Value| STANDARD.decode(text.as_str().unwrap()).unwrap();
    let case = &vectors["valid"][0];
    let token = Token::decode(&Block::new(codec::DAG_CBOR, bytes(&case["token"]))).unwrap();
    let payload = &case["envelope"]["payload"];
    assert_eq!(case["cid"], token.block().cid().to_string());
    assert_eq!(
        [&payload["aud"], &payload["sub"]],
        [token.audience.as_str(), token.subject().unwrap().as_str()]
    );
    assert_eq!(
        (&payload["cmd"], payload["exp"].as_i64()),
        (&token.command.to_string().into(), token.expires)
    );
    assert_eq!(
        Signer::from_seed(bytes(&vectors["principals"]["bob"])[2..].try_into().unwrap()).did(),
        &token.issuer
    );
    assert!(token.is_self_certified());
}

#[test]
fn each_policy_gets_its_verdict() {
    #[derive(Deserialize)]
    struct Case {
        args: Ipld,
        policies: Vec<Ipld>,
    }
    // As published, the file has a stray pair of braces around one map.
    let text = String::from_utf8(sample("policy.json")).unwrap();
    let mut lines: Vec<&str> = text.lines().collect();
    let stray = lines.iter().position(|line| line.contains("\"newsletters\": {")).unwrap() + 1;
    assert_eq!([lines.remove(stray + 7).trim(), lines.remove(stray).trim()], ["}", "{"]);
    let vectors: Vectors<Case> = serde_ipld_dagjson::from_slice(lines.concat().as_bytes()).unwrap();
    let mut checked = 0;
    for (cases, holds) in [(vectors.valid, true), (vectors.invalid, false)] {
        for Case { args, policies } in cases {
            for policy in policies {
                assert_eq!(
                    Policy::parse(policy.clone()).unwrap().broken_by(&args).is_none(),
                    holds,
                    "{policy:?}"
                );
                checked += 1;
            }
        }
    }
    assert_eq!(checked, 25);
}

#[test]
fn each_container_holds_signed_tokens() {
    for (name, expected) in [
        ("Bytes", Serialization::Bytes),
        ("BytesGzipped", Serialization::Gzip),
        ("Base64StdPadding", Serialization::Base64),
        ("Base64StdPaddingGzipped", Serialization::GzipBase64),
        ("Base64URL", Serialization::Base64Url),
        ("Base64URLGzipped", Serialization::GzipBase64Url),
    ] {
        let (bundle, serialization) =
            v1::decode_container(&sample(&format!("containers/{name}")), &Limits::default())
                .unwrap();
        assert_eq!((serialization, bundle.blocks().count()), (expected, 10));
        for block in bundle.blocks() {
            assert!(Token::decode(block).unwrap().is_self_certified(), "{name}");
        }
    }
}
