//! A removal takes only what nothing needs, and all of that.

use ipld_core::ipld::Ipld;
use waymark_block::{Block, Cid, codec};
use waymark_client::{Agent, Client};
use waymark_manifest::entity::Edit;

use crate::harness::{Server, add, add_linking, agent, assert_sound, refusal};

pub(crate) fn raw(text: &str) -> Cid {
    *Block::new(codec::RAW, text.to_owned()).cid()
}

pub(crate) async fn served<const N: usize>(server: &Server, blocks: [Cid; N]) -> [bool; N] {
    let mut answers = [false; N];
    for (is_served, block) in answers.iter_mut().zip(blocks) {
        let status = server.get(&format!("/ipfs/{block}?format=raw")).await.status();
        assert!(matches!(status.as_u16(), 200 | 404), "{status}");
        *is_served = status == 200;
    }
    answers
}

pub(crate) async fn blobs_held(client: &Client, agent: &Agent) -> i128 {
    let list = client.invoke(agent, agent.capability("space/blob/list")).await.unwrap();
    match list.value.get("size").unwrap() {
        Some(Ipld::Integer(count)) => *count,
        other => panic!("{other:?}"),
    }
}

#[tokio::test]
async fn what_is_borrowed_stays_until_its_last_borrower_goes() {
    let server = Server::start(&[]);
    let client = server.client().await;
    let holder = agent();
    add(&client, &holder, "first").await.unwrap();
    let first = raw("first");
    let second = add_linking(&client, &holder, "second", &[first]).await.unwrap();
    let third = add_linking(&client, &holder, "third", &[second]).await.unwrap();

    let removed = client.remove(&holder, first).await.unwrap();
    assert_eq!((removed.size, removed.indexes.len(), removed.kept.indexes.len()), (0, 0, 1));
    assert_eq!((removed.kept.blobs.len(), removed.kept.needed_by.len()), (2, 2));
    assert_eq!(client.remove(&holder, second).await.unwrap().kept.needed_by, [third]);
    assert!(refusal(client.remove(&holder, first).await).starts_with("UploadNotFound"));

    let home = server.home.clone();
    drop(server);
    assert_eq!(assert_sound(home.path())["indexes"], 3);
    let server = Server::start_in(home, "127.0.0.1:0", &[]);
    let client = server.client().await;
    assert_eq!(served(&server, [first, second, third]).await, [true; 3]);
    assert_eq!(blobs_held(&client, &holder).await, 6);

    assert_eq!(client.remove(&holder, third).await.unwrap().indexes.len(), 3);
    assert_eq!(served(&server, [first, second, third]).await, [false; 3]);
    assert_eq!(blobs_held(&client, &holder).await, 0);
}

#[tokio::test]
async fn a_lender_that_is_published_again_outlives_its_borrower() {
    let server = Server::start(&[]);
    let client = server.client().await;
    let holder = agent();
    add(&client, &holder, "first").await.unwrap();
    let second = add_linking(&client, &holder, "second", &[raw("first")]).await.unwrap();
    client.remove(&holder, raw("first")).await.unwrap();
    add(&client, &holder, "first").await.unwrap();

    client.remove(&holder, second).await.unwrap();
    assert_eq!(served(&server, [raw("first"), second]).await, [true, false]);
}

#[tokio::test]
async fn a_removed_entity_goes_on_lending_its_version() {
    let server = Server::start(&[]);
    let client = server.client().await;
    let holder = agent();
    let (_, edit) = Edit::to_create(br#"{"components": {"a": "bafkqaaa"}}"#).unwrap();
    let version = client.create_entity(&holder, None, edit).await.unwrap();
    let pi = &version.manifest().pi;
    let citation = add_linking(&client, &holder, "citation", &[version.cid()]).await.unwrap();

    let remove = holder.capability("space/entity/remove").with("pi", pi.as_str());
    client.invoke(&holder, remove).await.unwrap();
    assert_eq!(server.get(&format!("/entities/{pi}")).await.status(), 404);
    assert_eq!(served(&server, [version.cid()]).await, [true]);

    client.remove(&holder, citation).await.unwrap();
    assert_eq!(served(&server, [version.cid()]).await, [false]);
    assert_eq!(blobs_held(&client, &holder).await, 0);
}

#[tokio::test]
async fn force_takes_the_borrowers_too_and_leaves_no_dag_cut() {
    let server = Server::start(&[]);
    let client = server.client().await;
    let holder = agent();
    add(&client, &holder, "secret").await.unwrap();
    add(&client, &holder, "other").await.unwrap();
    let both = add_linking(&client, &holder, "both", &[raw("secret"), raw("other")]).await.unwrap();
    client.remove(&holder, raw("secret")).await.unwrap();

    assert_eq!(client.remove_by_force(&holder, raw("secret")).await.unwrap().indexes.len(), 2);
    assert_eq!(served(&server, [raw("secret"), both, raw("other")]).await, [false, false, true]);
}

#[tokio::test]
async fn rm_says_what_it_keeps_and_can_be_forced() {
    let server = Server::start(&[]);
    std::fs::write(server.path("file"), "text").unwrap();
    let root = server.cli_json(&["publish", "file"])["root"].as_str().unwrap().to_owned();
    let client = server.client().await;
    let profile = waymark_client::Profile::open(&server.path(".config/waymark")).unwrap();
    let holder = profile.space(None).unwrap().agent;
    let later = add_linking(&client, &holder, "later", &[raw("text")]).await.unwrap();

    assert_eq!(server.cli_json(&["rm", &root])["kept"]["neededBy"][0], later.to_string());
    assert_eq!(served(&server, [raw("text"), later]).await, [true; 2]);
    assert!(server.cli_json(&["rm", &root, "--force"])["kept"].is_null());
    assert_eq!(served(&server, [raw("text"), later]).await, [false; 2]);
}

#[tokio::test]
async fn shards_that_are_only_listed_count_against_the_quota() {
    let server = Server::start(&["--max-space-bytes", "1MiB"]);
    let client = server.client().await;
    let holder = agent();
    let shards = Vec::from_iter(
        (0..2000_u32).map(|number| waymark_block::Digest::sha256(&number.to_be_bytes())),
    );
    client.add_upload(&holder, raw("first"), &shards).await.unwrap();
    let refused = refusal(client.add_upload(&holder, raw("second"), &shards).await);
    assert!(
        refused.starts_with("QuotaExceeded") && refused.contains("max-space-bytes"),
        "{refused}"
    );

    // The room for blobs is apart, and so is another space's.
    client.add_bytes(&holder, vec![0; 1 << 20]).await.unwrap();
    client.add_upload(&agent(), raw("second"), &shards).await.unwrap();
    client.remove(&holder, raw("first")).await.unwrap();
    client.add_upload(&holder, raw("second"), &shards).await.unwrap();
}

#[tokio::test]
async fn a_refused_publication_leaves_nothing_and_stray_blobs_can_be_removed() {
    let server = Server::start(&["--max-space-bytes", "3MiB"]);
    let held = || server.cli_json(&["space", "usage"])["bytes"].as_u64().unwrap();
    std::fs::write(server.path("small"), "small").unwrap();
    let root = server.cli_json(&["publish", "small"])["root"].as_str().unwrap().to_owned();
    let before = held();

    let large = Vec::from_iter((0..1_u32 << 20).flat_map(u32::to_be_bytes));
    std::fs::write(server.path("large"), large).unwrap();
    let refused = server.cli(&["publish", "large", "--shard-size", "1200000"]);
    crate::harness::assert_fails(&refused, "QuotaExceeded");
    assert_eq!(held(), before);

    let folder = server.path("profile");
    let agent = waymark_client::Profile::open(&folder).unwrap().space(None).unwrap().agent;
    server.cli_json(&["publish", "small", "--profile", "profile"]);
    server.client().await.add_bytes(&agent, b"stray".to_vec()).await.unwrap();
    let removed = server.cli_json(&["rm", "--unused", "--profile", "profile"]);
    assert_eq!(removed, serde_json::json!({"blobs": 1, "bytes": 5}));
    server.cli_json(&["rm", &root]);
    assert_eq!(server.get(&format!("/ipfs/{root}")).await.status(), 200);
}
