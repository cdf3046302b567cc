//! Blocks that are too large for IPFS clients.

use std::fs;

use serde_json::{Value, json};
use waymark_block::{Block, codec};
use waymark_dag::car;

use crate::harness::{Server, assert_fails};

const LIMIT: usize = 2_097_152;

/// Writes a CAR of a root over one raw block of `size` bytes, and returns that block's CID.
fn write_car(server: &Server, name: &str, size: usize) -> String {
    let leaf = Block::new(codec::RAW, vec![7; size]);
    let root = Block::dag_cbor(leaf.cid()).unwrap();
    fs::write(server.path(name), car::encode(&[*root.cid()], [&root, &leaf]).unwrap()).unwrap();
    leaf.cid().to_string()
}

/// All that a command prints for people.
fn printed(server: &Server, arguments: &[&str]) -> String {
    let output = server.cli(arguments);
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(output.status.success(), "{text}");
    text
}

async fn listed(server: &Server) -> Value {
    for _ in 0..20 {
        let mut status = server.json("/status").await;
        if status["oversized"]["complete"] == true {
            return status["oversized"]["indexes"].take();
        }
    }
    panic!("the search never ended");
}

/// Publishes the CAR `name`, and returns its root with what each command says of it.
async fn publish_and_ask(server: &Server, name: &str) -> (String, [String; 4]) {
    let index = format!("{name}.index");
    let built = server.cli_json(&["index", "build", name, "-o", &index]);
    let root = built["root"].as_str().unwrap().to_owned();
    let published = printed(server, &["publish", name]);
    listed(server).await;
    let verified = printed(server, &["index", "verify", &index, name]);
    let said =
        [published, verified, printed(server, &["status", &root]), printed(server, &["doctor"])];
    (root, said)
}

#[tokio::test]
async fn every_command_warns_of_one_byte_too_many_and_of_no_less() {
    let server = Server::start(&[]);
    write_car(&server, "fits.car", LIMIT);
    let (root, said) = publish_and_ask(&server, "fits.car").await;
    assert!(said.iter().all(|text| !text.contains("no block of over")), "{said:?}");
    assert_eq!(server.json(&format!("/status/{root}")).await["oversized"], Value::Null);

    let block = write_car(&server, "over.car", LIMIT + 1);
    let (root, said) = publish_and_ask(&server, "over.car").await;
    let warning = format!("block {block} has 2097153 bytes");
    assert!(said.iter().all(|text| text.contains(&warning)), "{said:?}");
    let published = server.cli_json(&["publish", "over.car"]);
    assert_eq!(published["oversized"]["largest"], block);
    assert_eq!(server.cli_json(&["status", &root])["oversized"], published["oversized"]);

    let server = server.crash_and_restart(&[]);
    let indexes = listed(&server).await;
    assert_eq!((indexes.as_array().unwrap().len(), &indexes[0]["content"]), (1, &json!(root)));
    server.cli_json(&["rm", &root]);
    assert_eq!(listed(&server).await, json!([]));
}

#[tokio::test]
async fn the_setting_refuses_such_a_block_by_name() {
    let server = Server::start(&["--refuse-oversized-blocks"]);
    let block = write_car(&server, "over.car", LIMIT + 1);
    let refused = server.cli(&["publish", "over.car"]);
    assert_fails(&refused, "BlockTooLarge");
    assert_fails(&refused, &block);
    assert_eq!(server.chain().await, []);

    write_car(&server, "fits.car", LIMIT);
    server.cli_json(&["publish", "fits.car"]);
}
