//! Reads chains that Go publishers wrote. `tests/run` runs these when the samples are present.
#![allow(clippy::unwrap_used)]

use std::{fs, path::PathBuf};

use waymark_block::{Block, Cid, codec};
use waymark_ipni::{Advertisement, EntryChunk, SignedHead};

fn sample(path: &str) -> Vec<u8> {
    let samples = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../../../shared/samples/ipni");
    fs::read(samples.join(path)).unwrap()
}

fn chain_block(cid: Cid) -> Block {
    Block::checked(cid, sample(&format!("index-provider-chain/{cid}.json"))).unwrap()
}

#[test]
fn verifies_a_whole_chain_of_index_provider() {
    let mut next = "baguqeeraix5q35zho3z2x5hqsa2iga3372qj4txsr4ooc2zvbyownka57gzq".parse().ok();
    let mut seen = Vec::new();
    while let Some(cid) = next {
        let advertisement = Advertisement::verify(&chain_block(cid)).unwrap();
        let chunk = advertisement
            .has_entries()
            .then(|| EntryChunk::decode(&chain_block(advertisement.entries())).unwrap());
        seen.push((advertisement.is_removal(), chunk.map(|chunk| chunk.entries.len())));
        next = advertisement.previous();
    }
    assert_eq!(seen, [[(true, None)].as_slice(), &[(false, Some(42)); 4]].concat());
}

#[test]
fn verifies_an_ed25519_advertisement() {
    let block = Block::new(codec::DAG_JSON, sample("ed25519/ad-as-dag-json.json"));
    let signer = Advertisement::verify(&block).unwrap().signer();
    assert_eq!(signer.to_string(), "12D3KooWGVwcVphAgpXjJWHoWyKZUrZsXyc34jeuUmG5nSRZyuQq");
}

#[test]
fn a_head_signature_covers_its_topic() {
    let json = String::from_utf8(sample("ed25519/head-with-topic.json")).unwrap();
    let signer = SignedHead::verify(json.as_bytes()).unwrap().signer();
    assert_eq!(signer.to_string(), "12D3KooWQ9j3Ur5V9U63Vi6ved72TcA3sv34k74W3wpW5rwNvDc3");
    assert!(SignedHead::verify(json.replace("\"topic\"", "\"other\"").as_bytes()).is_err());
}
