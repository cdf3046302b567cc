//! A dataset on a service: `manifest publish`, `manifest ls`, `get --dataset` and `rm --dataset`.

use std::fs;

use serde_json::{Value, json};

use super::{MORE, create, random, read, split_set, text, write};
use crate::harness::{Server, assert_fails, eventually};

const PUBLISH: [&str; 3] = ["manifest", "publish", "packed/manifest.json"];

fn pack(server: &Server) -> Vec<Value> {
    write(&server.path("set"), &split_set());
    server.cli_json(&create("16KiB", &MORE))["cars"].as_array().unwrap().clone()
}

fn listed(server: &Server) -> String {
    String::from_utf8(server.cli(&["manifest", "ls"]).stdout).unwrap()
}

#[tokio::test]
async fn a_dataset_is_listed_fetched_and_removed_whole() {
    let server = Server::start(&[]);
    let cars = pack(&server);
    let padded = fs::File::options().write(true).open(server.path(text(&cars[2]["path"])));
    padded.unwrap().set_len(16_384).unwrap();
    let published = server.cli_json(&PUBLISH);
    let root = text(&published["root"]);
    let served = server.get(&format!("/piece/{}", text(&cars[2]["piece"]))).await;
    assert_eq!(served.bytes().await.unwrap().len(), cars[2]["bytes"]);

    assert_eq!(listed(&server), format!("{root} dataset  \"set\": 3 pieces, 4 files, 37.21 KiB\n"));
    let rows = server.cli_json(&["manifest", "ls"])["manifests"].clone();
    assert_eq!([&rows[0]["pieceOf"], &rows[0]["dataset"]["name"]], [root, "set"]);
    assert_eq!(rows[3]["dataset"]["pieces"], published["pieces"]);

    let got = server.cli_json(&["get", root, "--dataset", "-o", "got"]);
    assert_eq!([&got["files"], &got["bytes"]], [4, 38_100]);
    fs::remove_file(server.path("got/z")).unwrap();
    assert_eq!(server.cli_json(&["get", root, "--dataset", "-o", "got"])["kept"], 3);
    assert!(read(&server.path("got")) == split_set());

    let middle = text(&cars[1]["payload"]);
    assert_fails(&server.cli(&["get", middle, "--dataset"]), "only one piece of a dataset");
    assert_fails(&server.cli(&["rm", middle, "--dataset"]), "not a dataset's super-manifest");
    server.cli_json(&["rm", middle]);
    let output = server.cli(&["get", root, "--dataset", "-o", "partial"]);
    assert_fails(
        &output,
        &format!("lacks 1 of the dataset's 3 pieces: {}", text(&cars[1]["piece"])),
    );
    assert!(output.status.code() == Some(3) && !server.path("partial").exists());
    assert!(listed(&server).contains("3 pieces (1 not in this space)"));

    let removed = server.cli_json(&["rm", root, "--dataset"]);
    assert_eq!(removed["pieces"], json!([cars[0]["payload"], cars[2]["payload"]]));
    assert_eq!(removed["absent"], json!([middle]));
    assert_eq!(server.cli_json(&["ls"])["uploads"], json!([]));
    eventually(|| server.blob_files() == 0).await;
}

#[test]
fn a_manifest_that_was_never_verified_can_neither_mislead_nor_take_other_content() {
    let server = Server::start(&[]);
    pack(&server);
    let sound = server.cli_json(&PUBLISH);
    let other = server.cli_json(&["publish", "set"]);
    let manifest: Value =
        serde_json::from_slice(&fs::read(server.path("packed/manifest.json")).unwrap()).unwrap();
    let publish_with = |pointer: &str, value: &Value| {
        let mut changed = manifest.clone();
        *changed.pointer_mut(pointer).unwrap() = value.clone();
        fs::write(server.path("false.json"), changed.to_string()).unwrap();
        text(&server.cli_json(&["publish", "false.json", "--wrap"])["root"]).to_owned()
    };
    let get = |root: &str| server.cli(&["get", root, "--dataset", "-o", "got"]);

    let escaping = publish_with("/contents/0/name", &json!("../escaped"));
    assert_fails(&get(&escaping), r#""../escaped" must be one file name"#);
    let misjoined = publish_with("/contents/1/contents/0/hash", &json!("0".repeat(64)));
    assert_fails(&get(&misjoined), r#""d/café.bin": its parts join to"#);
    assert_eq!(Vec::from_iter(read(&server.path("got")).keys()), ["a.txt", "d/e/empty", "z"]);
    assert_fails(&get(text(&other["root"])), "no dataset's manifest");

    let grasping = publish_with("/pieces/0/payload_cid", &other["root"]);
    let removed = server.cli_json(&["rm", &grasping, "--dataset"]);
    assert_eq!([&removed["pieces"], &removed["absent"]], [&json!([]), &json!([other["root"]])]);
    assert_eq!(removed["shared"].as_array().unwrap().len(), 2);
    server.cli_json(&["get", text(&other["root"]), "-o", "other"]);
    assert!(get(text(&sound["root"])).status.success());
    assert!(read(&server.path("got")) == split_set());
}

#[tokio::test]
async fn a_piece_or_a_manifest_over_max_blob_size_is_refused_before_anything_is_sent() {
    let server = Server::start(&["--max-blob-size", "16000"]);
    let cars = pack(&server);
    assert!(cars[2]["bytes"].as_u64().unwrap() < 16_000);
    let output = server.cli(&PUBLISH);
    assert_fails(&output, "bytes exceed the limit max-blob-size of 16000; pack the dataset with");
    assert_eq!(output.status.code(), Some(4));

    fs::remove_dir_all(server.path("packed")).unwrap();
    fs::remove_dir_all(server.path("set")).unwrap();
    write(&server.path("set"), &random((0..70).map(|number| (number, 5))));
    server.cli_json(&create("8KiB", &[&MORE[..], &["--layout", "later"]].concat()));
    assert_fails(&server.cli(&PUBLISH), "packed/manifest.json: its ");
    assert_eq!((server.blob_files(), server.chain().await), (0, vec![]));
}

#[test]
fn a_dataset_is_held_to_the_quota_to_the_byte_before_anything_is_sent() {
    let server = Server::start(&[]);
    pack(&server);
    let published = server.cli_json(&PUBLISH);
    let usage = server.cli_json(&["space", "usage"]);
    server.cli_json(&["rm", text(&published["root"]), "--dataset"]);
    for unit in ["slices", "bytes"] {
        let needed = usage[unit].as_u64().unwrap();
        let set_quota = |quota: u64| {
            server.admin(&["quota", text(&usage["space"]), &format!("--{unit}={quota}")]);
        };
        set_quota(needed - 1);
        assert_fails(&server.cli(&PUBLISH), &format!("the dataset needs {needed} more {unit}"));
        assert_eq!(server.cli_json(&["space", "usage"])["bytes"], 0);
        set_quota(needed);
    }
    server.cli_json(&PUBLISH);
    // What the space has already is not counted again.
    server.cli_json(&PUBLISH);
}
