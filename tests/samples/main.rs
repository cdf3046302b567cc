//! The binary on other people's manifests, read in place from the shared folder beside the project.
#![allow(clippy::unwrap_used, clippy::panic)]

#[allow(dead_code, reason = "it is shared with the end-to-end tests")]
#[path = "../e2e/harness.rs"]
mod harness;

mod forge;
#[allow(dead_code, reason = "it is shared with the end-to-end tests")]
#[path = "../e2e/forge_client.rs"]
mod forge_client;

use std::{
    fs,
    path::{Path, PathBuf},
};

use harness::{Server, assert_fails};
use serde_json::{Value, json};
use waymark_block::Digest;

fn shared(name: &str) -> String {
    format!("{}/../../../shared/{name}", env!("CARGO_MANIFEST_DIR"))
}

fn files(folder: &Path) -> Vec<PathBuf> {
    let entries = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

#[test]
fn every_file_gets_the_right_verdict() {
    let server = Server::start(&[]);
    let all = [files(shared("samples/filecoin").as_ref()), files(shared("samples/wam").as_ref())]
        .concat();
    assert_eq!(all.len(), 48);
    for path in all.iter().map(|path| path.to_str().unwrap()) {
        let faults = [
            (".car", "not UTF-8"),
            ("metadata-basic", "no known manifest"),
            (".invalid.", "trailing comma"),
            ("history-misnested", "is misnested"),
        ];
        let (plain, strict) = (
            server.cli(&["manifest", "check", path]),
            server.cli(&["manifest", "check", "--strict", path]),
        );
        match faults.iter().find(|(mark, _)| path.contains(mark)) {
            Some((_, reason)) => assert_fails(&plain, reason),
            // The packer leaves out `@type`.
            None => assert_eq!(
                (plain.status.success(), strict.status.success()),
                (true, path.contains("/wam/")),
                "{path}: {plain:?}"
            ),
        }
    }
}

#[test]
fn the_datasets_verify_and_any_flipped_byte_is_named() {
    let server = Server::start(&[]);
    for dataset in ["generated-split", "main-0.1.0", "release-1.0.0"] {
        let (folder, copy) = (shared(&format!("samples/filecoin/{dataset}")), server.path(dataset));
        let manifest = format!("{folder}/manifest.json");
        server.cli_json(&["manifest", "verify", &manifest]);
        fs::create_dir(&copy).unwrap();
        let cars: Vec<PathBuf> = files(folder.as_ref())
            .into_iter()
            .filter(|path| path.extension().unwrap() == "car")
            .collect();
        cars.iter().for_each(|car| {
            fs::write(copy.join(car.file_name().unwrap()), fs::read(car).unwrap()).unwrap()
        });
        let (name, sound) =
            (cars[0].file_name().unwrap().to_str().unwrap(), fs::read(&cars[0]).unwrap());
        for at in [0, 20, sound.len() / 2, sound.len() - 1] {
            let mut flipped = sound.clone();
            flipped[at] ^= 1;
            fs::write(copy.join(name), flipped).unwrap();
            assert_fails(
                &server.cli(&["manifest", "verify", &manifest, "--pieces", dataset]),
                &format!("{name}: error: its piece commitment"),
            );
        }
    }
}

#[tokio::test]
async fn a_published_dataset_serves_its_split_file_and_its_pieces() {
    let server = Server::start(&[]);
    let publish = |dataset: &str| {
        server.cli_json(&[
            "manifest",
            "publish",
            &shared(&format!("samples/filecoin/{dataset}/manifest.json")),
        ])["root"]
            .as_str()
            .unwrap()
            .to_owned()
    };
    let (split, main) = (publish("generated-split"), publish("main-0.1.0"));

    let joined = server.get(&format!("/manifests/{split}/d/big.bin")).await.bytes().await.unwrap();
    assert_eq!(
        server.json(&format!("/manifests/{split}/d/big.bin?format=json")).await["hash"],
        hex::encode(Digest::sha256(&joined).hash())
    );
    let car = files(shared("samples/filecoin/main-0.1.0").as_ref())
        .into_iter()
        .find(|path| path.extension().unwrap() == "car")
        .unwrap();
    for piece in [
        "baga6ea4seaqckdklt55ec4ayuc5sfmplaebprvfabchwnyeolwv7v4y6ljqxgfi",
        "bafkzcibdtieqqjinjopxuqlqdcqlwivr5maqf6guuaei6zxarzo2x6xtdzngc4yv",
    ] {
        assert_eq!(server.json(&format!("/pieces/{piece}")).await["datasets"], json!([main]));
        assert_eq!(
            server.get(&format!("/piece/{piece}")).await.bytes().await.unwrap(),
            fs::read(&car).unwrap()
        );
    }
}

#[test]
fn every_real_replay_link_reads_back() {
    let (server, index, page) = (
        Server::start(&[]),
        shared("samples/wam/webarchives.yaml"),
        "http://www.canada.gc.ca/a?b=1",
    );
    let resolve =
        |more: &[&str]| server.cli_json(&[&["manifest", "resolve", &index], more].concat());
    let mut links =
        resolve(&[page, "--at", "20170102030405"])["archives"].as_array().unwrap().clone();
    assert_eq!(
        (&links[0]["archive"], &links[0]["hinted"], &links[1]["hinted"]),
        (&json!("gc_wa"), &json!(true), &json!(false))
    );
    for collection in ["123", "user/list"] {
        links.extend(
            resolve(&[page, "--at", "20170102030405", "--collection", collection])["archives"]
                .as_array()
                .unwrap()
                .iter()
                .filter(|links| links["collection"] == collection)
                .cloned(),
        );
    }
    let mut archives = std::collections::BTreeSet::new();
    for (links, api) in links.iter().flat_map(|links| [(links, "replay"), (links, "raw")]) {
        let Value::String(link) = &links[api] else { continue };
        let expected = json!({
            "archive": links["archive"],
            "collection": links["collection"],
            "timestamp": "20170102030405",
            "url": page,
            "api": api,
        });
        assert_eq!(resolve(&[link, "--reverse"]), expected, "{link}");
        archives.insert(links["archive"].as_str().unwrap());
    }
    assert_eq!(archives.len(), 26);
}

#[test]
fn the_path_specifications_own_example_is_valid() {
    let (server, page) =
        (Server::start(&[]), fs::read_to_string(shared("specs/arweave-path-manifest.md")).unwrap());
    let example = page.rsplit_once("```json").unwrap().1.split("```").next().unwrap();
    fs::write(server.path("example"), example).unwrap();
    assert_eq!(
        server.cli_json(&["manifest", "check", "example"])["findings"].as_array().unwrap().len(),
        3
    );
    let index = serde_json::from_str::<Value>(example).unwrap()["paths"]["index.html"]["id"]
        .as_str()
        .unwrap()
        .to_owned();
    assert_eq!(
        server.cli(&["manifest", "resolve", "example", ""]).stdout,
        format!("{index}\n").as_bytes()
    );
}

#[test]
fn the_reference_packers_datasets_are_handled_whole() {
    let server = Server::start(&[]);
    for dataset in ["generated-split", "main-0.1.0", "release-1.0.0"] {
        let folder = shared(&format!("samples/filecoin/{dataset}"));
        let manifest = format!("{folder}/manifest.json");
        let listed: Value = serde_json::from_slice(&fs::read(&manifest).unwrap()).unwrap();
        let padded = server.path(&format!("{dataset}.padded"));
        fs::create_dir(&padded).unwrap();
        for piece in listed["pieces"].as_array().unwrap() {
            let payload = piece["payload_cid"].as_str().unwrap();
            let mut car = fs::read(format!("{folder}/piece-{payload}.car")).unwrap();
            car.resize(car.len().next_power_of_two() / 128 * 127, 0);
            let copy = padded.join(piece["piece_cid"].as_str().unwrap());
            fs::write(&copy, car).unwrap();
            let lone = server.cli_json(&["manifest", "verify", copy.to_str().unwrap()]);
            assert_eq!([&lone["piece"], &lone["payload"]], [&piece["piece_cid"], &json!(payload)]);
        }

        let unpacked = format!("{dataset}.unpacked");
        let pieces = padded.to_str().unwrap();
        server.cli_json(&["manifest", "unpack", &manifest, "--pieces", pieces, "-o", &unpacked]);
        let published = server.cli_json(&["manifest", "publish", &manifest]);
        let root = published["root"].as_str().unwrap();
        server.cli_json(&["get", root, "--dataset", "-o", dataset]);
        for output in [server.path(&unpacked), server.path(dataset)] {
            assert_eq!(count_as_listed(&listed, &output), files(&output).len());
        }
        assert_eq!(server.cli_json(&["rm", root, "--dataset"])["pieces"], published["pieces"]);
        assert_eq!(server.cli_json(&["ls"])["uploads"], json!([]));
    }
}

/// Holds each file under `folder` to the hash that `listed` gives for it.
fn count_as_listed(listed: &Value, folder: &Path) -> usize {
    let count = |entry: &Value| {
        let path = folder.join(entry["name"].as_str().unwrap());
        if entry["@type"] == "directory" {
            return count_as_listed(entry, &path);
        }
        assert_eq!(entry["hash"], hex::encode(Digest::sha256(&fs::read(path).unwrap()).hash()));
        1
    };
    listed["contents"].as_array().unwrap().iter().map(count).sum()
}
