//! Advertisements, heads, entry chunks and addresses.

use waymark_block::{Block, Digest, codec};
use waymark_ipni::{
    Advertisement, ContextId, EntryChunk, Multiaddr, Publisher, SignedHead, peer_id, to_multiaddr,
};

use crate::Seed;

const KEY: [u8; 32] = [7; 32];
const URL: &str = "https://waymark.example:8443/a-b/c";

/// Returns whether the input was accepted.
pub fn check(kind: u8, bytes: &[u8]) -> bool {
    let block =
        Block::new(if kind & 4 == 0 { codec::DAG_JSON } else { codec::DAG_CBOR }, bytes.to_vec());
    let is_ours = |signer| signer == peer_id(KEY).unwrap();
    match kind % 4 {
        0 => Advertisement::verify(&block).is_ok_and(|read| {
            let says = (read.entries(), read.previous(), read.is_removal());
            assert!(
                !is_ours(read.signer()) || says == (*chunk().cid(), Some(*chunk().cid()), false)
            );
            true
        }),
        1 => SignedHead::verify(bytes)
            .inspect(|read| assert!(!is_ours(read.signer()) || read.head() == *chunk().cid()))
            .is_ok(),
        2 => EntryChunk::decode(&block)
            .inspect(|read| assert_eq!(EntryChunk::decode(&read.encode().unwrap()).unwrap(), *read))
            .is_ok(),
        _ => {
            let address =
                String::from_utf8_lossy(bytes).parse().ok().and_then(|url| to_multiaddr(&url).ok());
            // An advertisement carries the text, and an announcement the bytes.
            address
                .inspect(|address| {
                    assert_eq!(address.to_string().parse::<Multiaddr>().unwrap(), *address)
                })
                .is_some()
        }
    }
}

fn chunk() -> Block {
    let next = Some(*Block::new(codec::DAG_CBOR, "next").cid());
    EntryChunk { entries: vec![Digest::sha256(b"a"), Digest::sha256(b"b")], next }.encode().unwrap()
}

pub fn seeds() -> Vec<Seed> {
    let publisher = Publisher::new(KEY, &URL.parse().unwrap()).unwrap();
    let chunk = chunk();
    let advertisement =
        publisher.advertise(Some(*chunk.cid()), ContextId::new(b"c").unwrap(), *chunk.cid());
    vec![
        (0, advertisement.unwrap().bytes().to_vec()),
        (1, publisher.sign_head(*chunk.cid()).unwrap()),
        (6, chunk.bytes().to_vec()),
        (2, br#"{"Entries":[{"/":{"bytes":"AAFh"}}],"Next":{"/":"bafkqaaa"}}"#.into()),
        (3, URL.into()),
        (3, "http://[::1]".into()),
    ]
}
