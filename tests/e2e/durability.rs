//! What is acknowledged stays, and what is damaged is never passed off as sound.

use std::{collections::HashSet, fs, os::unix::fs::PermissionsExt};

use futures_util::future::try_join_all;
use waymark_block::{Block, Digest, codec};

use crate::harness::{Server, add, agent, assert_fails, refusal, store_index, waymark};

#[tokio::test]
async fn concurrent_adds_with_repeats_leave_one_chain_that_survives_a_crash() {
    let server = Server::start(&[]);
    assert_eq!(server.get("/ipni/v1/ad/head").await.status(), 204);
    let (client, agents) = (server.client().await, [agent(), agent(), agent()]);
    let texts: Vec<String> = (0..32).map(|number| format!("block {}", number % 20)).collect();
    let mut stored = Vec::new();
    for (text, agent) in texts.iter().zip(agents.iter().cycle()) {
        stored.push((agent, store_index(&client, agent, text).await.unwrap()));
    }

    let acknowledged =
        try_join_all(stored.iter().map(|(agent, index)| client.add_index(agent, index)))
            .await
            .unwrap();

    let chain = server.chain().await;
    assert_eq!(chain.len(), 20);
    assert_eq!(acknowledged.iter().collect::<HashSet<_>>().len(), 20);
    for (advertisement, text) in acknowledged.iter().zip(&texts) {
        assert!(chain.contains(&(*advertisement, vec![Digest::sha256(text.as_bytes())])));
    }

    let server = server.crash_and_restart(&[]);
    assert_eq!(server.chain().await, chain);
    let client = server.client().await;
    assert_eq!(client.add_index(stored[0].0, &stored[0].1).await.unwrap(), acknowledged[0]);
    add(&client, &agents[0], "after").await.unwrap();
    assert_eq!(server.chain().await[..20], chain);
    for text in &texts {
        let cid = *Block::new(codec::RAW, text.clone()).cid();
        assert_eq!(
            server.get(&format!("/ipfs/{cid}?format=raw")).await.text().await.unwrap(),
            *text
        );
    }
}

#[tokio::test]
async fn a_shard_that_the_store_has_lost_is_not_advertised() {
    let server = Server::start(&[]);
    let (client, holder) = (server.client().await, agent());
    let index = store_index(&client, &holder, "lost").await.unwrap();
    fs::remove_file(server.blob_file("lost")).unwrap();
    assert!(refusal(client.add_index(&holder, &index).await).starts_with("BlobDamaged"));
    assert_eq!(server.chain().await, []);
}

#[tokio::test]
async fn a_proven_block_vouches_only_for_its_own_place() {
    let server = Server::start(&[]);
    let (client, holder, length) = (server.client().await, agent(), 1 << 20);
    let bytes = [vec![1; length as usize], vec![2]].concat();
    let digest = Digest::sha256(&bytes[..length as usize]);
    let [shard, other] =
        [bytes.clone(), vec![3; bytes.len()]].map(|bytes| client.add_bytes(&holder, bytes));
    let (shard, other) = (shard.await.unwrap(), other.await.unwrap());
    let claim = async |shard: &Digest, offset| {
        let mut index = waymark_dag::IndexBuilder::default();
        index.add(shard.clone(), [waymark_dag::Slice { digest: digest.clone(), offset, length }]);
        let archive = index.encode(digest.to_cid(0x55).unwrap()).unwrap();
        client.add_index(&holder, &client.add_bytes(&holder, archive).await.unwrap()).await
    };
    claim(&shard, 0).await.unwrap();
    for (shard, offset) in [(&shard, 1), (&other, 0)] {
        assert!(refusal(claim(shard, offset).await).starts_with("SliceNotFound"));
    }
}

#[tokio::test]
async fn a_refused_upload_leaves_no_file_and_harms_no_holder() {
    let server = Server::start(&[]);
    let client = server.client().await;
    let digest = client.add_bytes(&agent(), "right".into()).await.unwrap();
    assert!(
        refusal(client.add_blob(&agent(), &digest, 5, "wrong").await).starts_with("DigestMismatch")
    );
    assert_eq!(server.get(&format!("/blob/{digest}")).await.text().await.unwrap(), "right");
    assert_eq!(server.path("data/blobs/incoming").read_dir().unwrap().count(), 0);
}

#[tokio::test]
async fn a_chain_is_never_continued_by_another_key_or_process() {
    let server = Server::start(&[]);
    add(&server.client().await, &agent(), "text").await.unwrap();
    let (home, key) = (server.home.clone(), server.path("data/service.key"));
    assert_eq!(key.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let serve = || {
        waymark(home.path())
            .args(["serve", "--data-dir", "data", "--listen", "127.0.0.1:0"])
            .output()
            .unwrap()
    };
    assert_fails(&serve(), "in use by another Waymark process");

    assert!(server.terminate().success());
    for (flag, reason) in [
        ("--store=fjall:other", "would fork its chain"),
        ("--blobs=file:more", "do not belong together"),
    ] {
        assert_fails(
            &waymark(home.path())
                .args(["serve", "--data-dir", "data", "--listen", "127.0.0.1:0", flag])
                .output()
                .unwrap(),
            reason,
        );
    }
    fs::remove_file(&key).unwrap();
    assert_fails(&serve(), "only its original key");
    assert!(!key.exists());
    fs::write(&key, waymark_ucan::Signer::generate().unwrap().to_secret_text()).unwrap();
    assert_fails(&serve(), "restore the original key");
}
