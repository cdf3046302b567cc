//! Indexes in Forge's form, which name no root.

use std::fs;

use ipld_core::{ipld, ipld::Ipld};
use serde_json::{Value, json};
use waymark_block::{Block, Cid, Digest, codec};
use waymark_client::keyfile;
use waymark_dag::{InMemory, Limits, car::CarReader};
use waymark_ucan::v1::{Serialization, encode_container};

use crate::{
    forge_client::{Forge, at, digest_of, index_of, shard_of},
    harness::{Server, assert_fails, assert_sound, http, waymark},
};

fn leaf(text: &'static str) -> Block {
    Block::new(codec::RAW, text)
}

fn node(children: &[&Block]) -> Block {
    Block::dag_cbor(&Vec::from_iter(children.iter().map(|child| child.cid()))).unwrap()
}

/// A Forge client on the space that the server's commands use.
fn on_own_space(server: &Server) -> Forge {
    let forge = Forge::new(server);
    fs::create_dir_all(server.path(".config/waymark")).unwrap();
    keyfile::save(&server.path(".config/waymark/agent.key"), &forge.agent).unwrap();
    let proof = encode_container([&forge.proof], Serialization::Base64Url).unwrap();
    fs::write(server.path("proof"), proof).unwrap();
    server.cli_json(&["space", "add", "proof"]);
    forge
}

async fn served(server: &Server, blocks: &[&Block]) -> Vec<bool> {
    let mut verdicts = Vec::new();
    for block in blocks {
        let response = server.get(&format!("/ipfs/{}?format=raw", block.cid())).await;
        verdicts.push(response.status() == 200);
    }
    verdicts
}

fn remove(server: &Server, root: &Cid, flags: &[&str]) -> Value {
    server.cli_json(&[&["rm", &root.to_string()], flags].concat())
}

fn stop_and_check(server: Server) {
    let home = server.home.clone();
    server.terminate();
    assert_sound(home.path());
}

#[tokio::test]
async fn every_range_is_proven_to_its_last_byte() {
    let server = Server::start(&[]);
    let forge = Forge::new(&server);
    let block = leaf("abcdef");
    let (shard, slices) = shard_of(&[&leaf("before"), &block]);
    forge.store(&shard).await;
    let name = || digest_of(b"abcdef");
    assert_eq!(slices[1], ipld!([name(), [8, 13]]));
    for (slice, refusal, words) in [
        (ipld!([name(), [8, 12]]), "SliceNotFound", "5 bytes at offset 8"),
        (ipld!([name(), [7, 12]]), "SliceNotFound", "offset 7"),
        (ipld!([name(), [9, 13]]), "SliceNotFound", "offset 9"),
        (ipld!([name(), [8, 14]]), "SliceOutOfBounds", "14 bytes"),
        (ipld!([name(), [8, u64::MAX]]), "SliceOutOfBounds", "14 bytes"),
        (ipld!([name(), [0, u64::MAX]]), "DecodeFailure", "longer than any blob"),
        (ipld!([name(), [8, 7]]), "DecodeFailure", "ends at 7, before its start at 8"),
        (ipld!([name(), [-1, 13]]), "DecodeFailure", "must start at"),
        (ipld!([name(), [8, "13"]]), "DecodeFailure", "must end at"),
        (ipld!([digest_of(b""), [8, 6]]), "DecodeFailure", "before its start"),
        // Storacha's two forms, with no `content`.
        (ipld!([name(), [8, 6]]), "DecodeFailure", "add `content`"),
        (ipld!([name(), 8, 6]), "DecodeFailure", "not followed by one range"),
    ] {
        let index = index_of(None, &shard, vec![slices[0].clone(), slice]);
        let message = forge.add_index(&index).await.refused(refusal);
        assert!(message.contains(words), "{message}");
    }
    let with_content = index_of(Some(block.cid()), &shard, slices.clone());
    forge.add_index(&with_content).await.refused("SliceOutOfBounds");
    forge.add_index(&index_of(None, &shard, Vec::new())).await.refused("EmptyIndex");
    forge.add_index(&index_of(None, b"unsent", slices.clone())).await.refused("ShardNotFound");
    assert_eq!(server.chain().await, []);

    let empty = [ipld!([digest_of(b""), [0, -1]]), ipld!([digest_of(b""), [8, 7]])];
    forge.add_index(&index_of(None, &shard, [&slices[..], &empty].concat())).await.value();
    assert_eq!(server.chain().await[0].1.len(), 3);
    let response = server.get(&format!("/ipfs/{}?format=raw", block.cid())).await;
    assert_eq!(response.text().await.unwrap(), "abcdef");
    assert_eq!(served(&server, &[&leaf("")]).await, [true]);
}

#[tokio::test]
async fn it_vouches_for_no_dag_and_lends_like_any_other() {
    let server = Server::start(&[]);
    let forge = on_own_space(&server);
    let child = leaf("child");
    let parent = node(&[&child]);
    let partial = forge.publish(&[&parent]).await;
    let named = ipld!({"index": partial, "content": parent.cid()});
    for command in ["/index/add", "/space/index/add"] {
        let message = forge.invoke(command, named.clone()).await.refused("ContentMismatch");
        assert!(message.contains("leave `content` out"));
    }

    let top = node(&[&parent]);
    forge.store(top.bytes()).await;
    let whole = ipld!([digest_of(top.bytes()), [0, top.bytes().len()]]);
    let rooted = index_of(Some(top.cid()), top.bytes(), vec![whole]);
    assert!(
        forge.add_index(&rooted).await.refused("IncompleteDAG").contains(&child.cid().to_string())
    );
    let lender = forge.publish(&[&child]).await;
    forge.add_index(&rooted).await.value();

    assert_eq!(remove(&server, child.cid(), &[])["kept"]["indexes"], json!([lender.to_string()]));
    assert_eq!(served(&server, &[&child]).await, [true]);
    remove(&server, top.cid(), &[]);
    assert_eq!(served(&server, &[&top, &parent, &child]).await, [false, true, false]);
    stop_and_check(server);
}

#[tokio::test]
async fn it_stands_for_itself_in_every_answer_and_survives_a_backup() {
    let server = Server::start(&["--advertise-claims"]);
    let forge = Forge::new(&server);
    let child = leaf("child");
    let root = node(&[&child, &leaf("never sent")]);
    let index = forge.publish(&[&child, &root]).await.to_string();
    let cid = root.cid().to_string();
    assert_eq!(server.chain().await.len(), 1, "there is no root to claim");
    for asked in [&cid, &index] {
        let status = server.cli_json(&["status", asked]);
        assert_eq!([&status["content"], &status["index"]], [&json!(index); 2]);
        assert!(status["complete"].is_null(), "{status}");
    }
    for command in ["find", "status"] {
        let printed = String::from_utf8(server.cli(&[command, &cid]).stdout).unwrap();
        assert!(printed.contains("names no root"), "{printed}");
    }
    let page = http().get(format!("{}/?q={cid}", server.url)).header("accept", "text/html");
    let page = page.send().await.unwrap().text().await.unwrap();
    assert!(page.contains("An index that names no root"), "{page}");
    assert_eq!(server.cli_json(&["advertise", &index, "--data-dir", "data"])["advertised"], 1);

    // Storacha's clients cannot read the index itself, so they get the slice in their own form.
    let claims = server.get(&format!("/claims?multihash={}", Digest::of(child.cid()))).await;
    let claims = claims.bytes().await.unwrap();
    let mut car = CarReader::new(&claims[..], claims.len() as u64).unwrap();
    let mut blocks = std::iter::from_fn(|| car.next_block().unwrap());
    let given = blocks.find(|block| block.cid().codec() == codec::CAR).unwrap();
    let mut held = InMemory::default();
    let given = waymark_dag::list(&held.add(given.bytes().clone()), &held, &Limits::default());
    let given = given.unwrap().lay_out();
    assert_eq!((given.content, given.slices[0].0.length), (*child.cid(), 5));

    let home = server.home.clone();
    server.terminate();
    assert_sound(home.path());
    let run = |arguments: &[&str]| {
        let output = waymark(home.path()).args(arguments).output().unwrap();
        assert!(output.status.success(), "{output:?}");
    };
    run(&["backup", "copy", "--data-dir", "data"]);
    fs::remove_dir_all(home.path().join("data")).unwrap();
    run(&["restore", "copy", "--data-dir", "data"]);
    run(&["repair", "--data-dir", "data"]);
    assert_sound(home.path());
    assert_eq!(served(&Server::start_in(home, "127.0.0.1:0", &[]), &[&root]).await, [true]);
}

#[tokio::test]
async fn rm_withdraws_every_index_of_an_upload_that_nothing_else_needs() {
    let server = Server::start(&[]);
    let forge = on_own_space(&server);
    let [one, two, three] = ["one", "two", "three"].map(leaf);
    let old = node(&[&one, &two]);
    let new = node(&[&two, &three]);
    let first = forge.publish(&[&one, &old]).await.to_string();
    let shared = forge.publish(&[&two]).await.to_string();
    forge.publish(&[&three, &new]).await;
    for root in [&old, &new] {
        forge.list(root).await;
    }
    let neighbour = Forge::new(&server);
    neighbour.publish(&[&three]).await;

    let removed = remove(&server, old.cid(), &[]);
    assert_eq!(removed["indexes"], json!([first]));
    let spared = &removed["spared"][0];
    assert_eq!([&spared["index"], &spared["reason"]], [&json!(shared), &json!("Needed")]);
    assert!(spared["message"].as_str().unwrap().contains(&new.cid().to_string()));
    assert_eq!(served(&server, &[&old, &one, &two]).await, [false, false, true]);

    assert_eq!(remove(&server, new.cid(), &[])["indexes"].as_array().unwrap().len(), 2);
    assert_eq!(served(&server, &[&new, &two, &three]).await, [false, false, true]);
    assert_eq!(*at(forge.invoke("/blob/list", ipld!({})).await.value(), "size"), ipld!(0));
    assert_eq!(server.cli_json(&["ls"])["uploads"], json!([]));
    assert_eq!(server.json(&format!("/status/{first}")).await["state"], "removed");
    stop_and_check(server);
}

#[tokio::test]
async fn rm_says_why_an_index_with_other_content_stays() {
    let server = Server::start(&[]);
    let forge = on_own_space(&server);
    let [one, two] = ["one", "two"].map(leaf);
    let index = forge.publish(&[&one, &two]).await;
    for root in [&one, &two] {
        forge.list(root).await;
    }
    let printed = server.cli(&["rm", &one.cid().to_string()]);
    let cure = format!("run: waymark rm {index}");
    let printed = String::from_utf8(printed.stdout).unwrap();
    assert!(printed.contains("1 of its blocks") && printed.contains(&cure), "{printed}");
    assert_fails(&server.cli(&["rm", &one.cid().to_string()]), &cure);
    assert_eq!(served(&server, &[&one, &two]).await, [true, true]);

    assert_eq!(remove(&server, &index, &[])["indexes"], json!([index.to_string()]));
    assert_eq!(served(&server, &[&one, &two]).await, [false, false]);

    forge.publish(&[&one, &two]).await;
    let forced = remove(&server, one.cid(), &["--force"]);
    assert_eq!(forced["withdrawn"], json!([two.cid().to_string()]));
    assert_eq!(served(&server, &[&one, &two]).await, [false, false]);
}

#[tokio::test]
async fn rm_keeps_an_index_when_it_cannot_read_an_upload_that_may_need_it() {
    let server = Server::start(&[]);
    let forge = on_own_space(&server);
    let child = leaf("child");
    let parent = node(&[&child]);
    for root in [&child, &parent] {
        forge.publish(&[root]).await;
        forge.list(root).await;
    }
    let name = hex::encode(Digest::sha256(&shard_of(&[&parent]).0).as_bytes());
    fs::write(server.path("data/blobs").join(&name[name.len() - 2..]).join(name), "lost").unwrap();

    assert_eq!(remove(&server, child.cid(), &[])["spared"][0]["reason"], "Unknown");
    assert_eq!(served(&server, &[&child]).await, [true]);
}

#[tokio::test]
async fn a_client_withdraws_it_by_removing_a_shard() {
    let server = Server::start(&[]);
    let forge = Forge::new(&server);
    let root = leaf("root");
    let (shard, _) = shard_of(&[&root]);
    let removal = ipld!({"digest": digest_of(&shard)});
    forge.publish(&[&root]).await;
    forge.list(&root).await;
    forge.invoke("/upload/remove", ipld!({"root": root.cid()})).await.value();
    assert_eq!(served(&server, &[&root]).await, [true]);
    forge.invoke("/blob/remove", removal.clone()).await.value();
    assert_eq!(served(&server, &[&root]).await, [false]);

    // The upload and the index have different roots, and yet the shard is not shared.
    forge.publish(&[&root]).await;
    let shards = Ipld::List(vec![forge.store(&shard).await.into()]);
    forge.invoke("/upload/add", ipld!({"root": root.cid(), "shards": shards})).await.value();
    assert_eq!(*forge.invoke("/blob/remove", removal).await.value(), ipld!({}));
    assert_eq!(served(&server, &[&root]).await, [false]);
}

#[tokio::test]
async fn a_takedown_of_a_root_takes_its_dag_and_no_other_spaces_index() {
    let server = Server::start(&[]);
    let [own, copied, extra] = ["own", "copied", "extra"].map(leaf);
    let root = node(&[&own, &copied]);
    let innocent = Forge::new(&server);
    innocent.publish(&[&copied]).await;
    let guilty = Forge::new(&server);
    for blocks in [&[&root, &extra][..], &[&own], &[&copied]] {
        guilty.publish(blocks).await;
    }
    guilty.list(&root).await;

    let taken = server.admin(&["remove", &root.cid().to_string()]);
    assert_eq!(taken["spaces"], json!([guilty.space.did()]));
    assert_eq!(served(&server, &[&root, &own, &extra, &copied]).await, [false, false, false, true]);
    for command in ["/upload/list", "/blob/list"] {
        assert_eq!(*at(guilty.invoke(command, ipld!({})).await.value(), "size"), ipld!(0));
    }
    stop_and_check(server);
}

#[test]
fn index_inspect_and_verify_read_it() {
    let server = Server::start(&[]);
    let (shard, slices) = shard_of(&[&node(&[&leaf("absent")]), &leaf("leaf")]);
    fs::write(server.path("shard"), &shard).unwrap();
    fs::write(server.path("index"), index_of(None, &shard, slices[1..].into())).unwrap();
    let read = server.cli_json(&["index", "inspect", "index", "--slices"]);
    assert_eq!(
        (&read["root"], &read["shards"][0]["slices"][0]["length"]),
        (&Value::Null, &json!(4))
    );

    fs::write(server.path("index"), index_of(None, &shard, slices)).unwrap();
    assert_eq!(server.cli_json(&["index", "verify", "index", "shard"])["proven"], 2);
    let wrong = ipld!([digest_of(b"leaf"), [0, 3]]);
    fs::write(server.path("index"), index_of(None, &shard, vec![wrong])).unwrap();
    assert_fails(&server.cli(&["index", "verify", "index", "shard"]), "do not hash to");
}
