//! The vectors in `specs/vectors`, which JavaScript libraries made.

use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::Value;
use waymark_block::Digest;
use waymark_ipni::{ContextId, EntryChunk, Publisher};
use waymark_ucan::{Authority, Dialect, Did, Limits, PublicKey};

use crate::harness::{Server, agent, refusal};

fn bytes(text: &Value) -> Vec<u8> {
    STANDARD.decode(text.as_str().unwrap()).unwrap()
}

#[tokio::test]
async fn each_index_gets_its_verdict() {
    let vectors: Vec<Value> =
        serde_json::from_str(include_str!("../../specs/vectors/indexes.json")).unwrap();
    let server = Server::start(&[]);
    let client = server.client().await;
    for vector in vectors {
        let agent = agent();
        for blob in vector["blobs"].as_array().unwrap() {
            client.add_bytes(&agent, bytes(blob)).await.unwrap();
        }
        let index = client.add_bytes(&agent, bytes(&vector["index"])).await.unwrap();
        let added = client.add_index(&agent, &index).await;
        match vector["refusal"].as_str() {
            Some(name) => assert_eq!(refusal(added).split(':').next(), Some(name), "{vector}"),
            None => {
                let (advertisement, entries) = server.chain().await.pop().unwrap();
                assert_eq!(
                    (added.unwrap(), &vector["slices"]),
                    (advertisement, &entries.len().into())
                );
            }
        }
    }
}

#[test]
fn each_invocation_gets_its_verdict() {
    let vectors: Vec<Value> =
        serde_json::from_str(include_str!("../../specs/vectors/invocations.json")).unwrap();
    for vector in vectors {
        let (service, limits): (Did, _) =
            (vector["service"].as_str().unwrap().parse().unwrap(), Limits::default());
        let dialect = Dialect::of_content_type(vector["contentType"].as_str().unwrap()).unwrap();
        let invocation = dialect
            .decode_request(&bytes(&vector["message"]), &limits)
            .unwrap()
            .invocations
            .remove(0);
        let authority = Authority::new(&service, PublicKey::of(&service).unwrap(), limits);
        let verdict = authority.authorize(
            &invocation.unwrap(),
            vector["time"].as_i64().unwrap(),
            &Default::default(),
        );
        assert_eq!(verdict.is_ok(), vector["authorised"], "{} in {dialect:?}", vector["title"]);
    }
}

#[test]
fn the_chain_comes_out_byte_for_byte() {
    let vector: Value =
        serde_json::from_str(include_str!("../../specs/vectors/advertisements.json")).unwrap();
    let url = vector["url"].as_str().unwrap().parse().unwrap();
    let publisher = Publisher::new(bytes(&vector["seed"]).try_into().unwrap(), &url).unwrap();
    let entries = vector["multihashes"]
        .as_array()
        .unwrap()
        .iter()
        .map(|text| Digest::new(bytes(text)).unwrap());
    let context = ContextId::new(&bytes(&vector["context"])).unwrap();

    let chunk = EntryChunk { entries: entries.collect(), next: None }.encode().unwrap();
    let added = publisher.advertise(None, context.clone(), *chunk.cid()).unwrap();
    let removed = publisher.advertise_removal(Some(*added.cid()), context).unwrap();

    assert_eq!(publisher.sign_head(*removed.cid()).unwrap(), bytes(&vector["head"]));
    for (position, block) in [chunk, added, removed].iter().enumerate() {
        assert_eq!(block.bytes(), &bytes(&vector["blocks"][position]["bytes"]));
    }
}
