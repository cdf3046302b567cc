//! `waymark index`.

use std::fs;

use waymark_block::{Block, Digest, codec};
use waymark_dag::{IndexBuilder, Slice, car};

use crate::harness::{Server, agent, assert_fails};

#[tokio::test]
async fn a_built_index_is_read_proven_and_accepted_and_a_false_one_is_not() {
    let (server, leaf) = (Server::start(&[]), Block::new(codec::RAW, "leaf"));
    let root = Block::dag_cbor(leaf.cid()).unwrap();
    let shards =
        [car::encode(&[], [&leaf]).unwrap(), car::encode(&[*root.cid()], [&root]).unwrap()];
    fs::write(server.path("a"), &shards[0])
        .and_then(|()| fs::write(server.path("b"), &shards[1]))
        .unwrap();
    assert_fails(&server.cli(&["index", "build", "a", "-o", "index"]), "give --root");
    assert_fails(&server.cli(&["index", "build", "a", "b", "-o", "a"]), "no file is ever replaced");

    let built = server.cli_json(&["index", "build", "a", "b", "-o", "index"]);

    let read = server.cli_json(&["index", "inspect", "index", "--slices"]);
    assert_eq!(
        (&read["index"], read["root"].as_str()),
        (&built["index"], Some(&*root.cid().to_string()))
    );
    assert_eq!(read["shards"][0]["slices"].as_array().unwrap().len(), 2);
    assert_eq!(server.cli_json(&["index", "verify", "index", "b", "a"])["proven"], 4);
    assert_fails(&server.cli(&["index", "verify", "index", "b"]), "none of the files given");
    assert_fails(&server.cli(&["index", "inspect", "b"]), "is not a DAG-CBOR index");
    let (client, agent) = (server.client().await, agent());
    for shard in shards.clone() {
        client.add_bytes(&agent, shard).await.unwrap();
    }
    let index = client.add_bytes(&agent, fs::read(server.path("index")).unwrap()).await.unwrap();
    client.add_index(&agent, &index).await.unwrap();

    server.cli_json(&["index", "build", "b", "-o", "partial"]);
    assert_fails(&server.cli(&["index", "verify", "partial", "b"]), &leaf.cid().to_string());
    server.cli_json(&["index", "verify", "partial", "b", "--allow-partial-dags"]);
    let mut false_index = IndexBuilder::default();
    false_index.add(
        Digest::sha256(&shards[0]),
        [Slice { digest: Digest::of(leaf.cid()), offset: 0, length: 4 }],
    );
    fs::write(server.path("false"), false_index.encode(*leaf.cid()).unwrap()).unwrap();
    assert_fails(
        &server.cli(&["index", "verify", "false", "a"]),
        &Digest::of(leaf.cid()).to_string(),
    );
}
