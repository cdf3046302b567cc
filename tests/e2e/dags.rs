//! Small DAGs, and the CARs that carry them.

use std::fs;

use serde_json::{Value, json};
use waymark_block::{Block, car, codec};

use crate::harness::Server;

pub(crate) fn leaf(text: &str) -> Block {
    Block::new(codec::RAW, text.repeat(20))
}

pub(crate) fn node(children: &[&Block]) -> Block {
    Block::dag_cbor(&Vec::from_iter(children.iter().map(|child| child.cid()))).unwrap()
}

pub(crate) fn car_of(roots: &[&Block], blocks: &[&Block]) -> Vec<u8> {
    let roots = Vec::from_iter(roots.iter().map(|root| *root.cid()));
    car::encode(&roots, blocks.iter().copied()).unwrap()
}

pub(crate) fn name(block: &Block) -> String {
    block.cid().to_string()
}

pub(crate) fn write(server: &Server, path: &str, bytes: &[u8]) {
    fs::create_dir_all(server.path(path).parent().unwrap()).unwrap();
    fs::write(server.path(path), bytes).unwrap();
}

pub(crate) async fn is_served(server: &Server, block: &Block) -> bool {
    let response = server.get(&format!("/ipfs/{}?format=raw", block.cid())).await;
    response.status() == 200 && response.bytes().await.unwrap() == block.bytes()
}

/// The result of a command that prints one and then exits with `code`.
#[track_caller]
pub(crate) fn result_despite(server: &Server, code: i32, arguments: &[&str]) -> Value {
    let output = server.cli(&[arguments, &["--json"]].concat());
    assert_eq!(output.status.code(), Some(code), "{output:?}");
    serde_json::from_slice(&output.stdout).unwrap()
}

/// The entry for `root` in a result's `uploads`.
#[track_caller]
pub(crate) fn upload_of<'a>(result: &'a Value, root: &Block) -> &'a Value {
    let uploads = result["uploads"].as_array().unwrap();
    let found = uploads.iter().find(|upload| upload["root"] == name(root));
    found.unwrap_or_else(|| panic!("{} is not in {result}", root.cid()))
}

pub(crate) fn count_listed(server: &Server) -> usize {
    server.cli_json(&["ls"])["uploads"].as_array().unwrap().len()
}

/// Has the running service check its store.
#[track_caller]
pub(crate) fn assert_checks(server: &Server) {
    assert_eq!(server.cli_json(&["check", "--data-dir", "data"])["problems"], json!([]));
}
