//! CARs as a Filecoin provider returns them, with zeros after the last block.

use std::fs;

use waymark_block::{Block, car, codec};

use crate::harness::{Server, assert_fails};

#[test]
fn a_padded_car_is_published_and_indexed_as_the_car_within() {
    let server = Server::start(&[]);
    let leaf = Block::new(codec::RAW, &b"ends in zeros\0\0"[..]);
    let root = Block::dag_cbor(leaf.cid()).unwrap();
    let plain = car::encode(&[*root.cid()], [&root, &leaf]).unwrap();
    let padded = [plain.clone(), vec![0; 1000]].concat();
    fs::write(server.path("plain.car"), plain).unwrap();
    fs::write(server.path("padded.car"), &padded).unwrap();
    fs::write(server.path("junk.car"), [&padded[..], b"junk\0"].concat()).unwrap();

    let reason = "something other than zeros follows an empty section";
    assert_fails(&server.cli(&["publish", "junk.car"]), reason);
    assert_fails(&server.cli(&["index", "build", "junk.car", "-o", "junk"]), reason);
    assert_eq!(
        server.cli_json(&["publish", "padded.car"]),
        server.cli_json(&["publish", "plain.car"])
    );
    assert_eq!(
        server.cli_json(&["index", "build", "padded.car", "-o", "index"]),
        server.cli_json(&["index", "build", "plain.car", "-o", "other"])
    );
    assert_eq!(server.cli_json(&["index", "verify", "index", "padded.car"])["proven"], 3);
    assert_fails(&server.cli(&["index", "verify", "index", "junk.car"]), "none of the files");
}

#[test]
fn a_padded_piece_is_verified_and_published_as_the_piece_within() {
    let server = Server::start(&[]);
    fs::create_dir(server.path("survey")).unwrap();
    fs::write(server.path("survey/counts"), "1 2 3").unwrap();
    let create = "manifest create dataset survey --output packed --description Tests --license MIT \
        --project-url https://project.invalid --dataset-version 1 --open-with cat";
    server.cli_json(&Vec::from_iter(create.split(' ')));
    let mut files = server.path("packed").read_dir().unwrap().map(|entry| entry.unwrap().path());
    let piece = files.find(|path| path.extension().unwrap() == "car").unwrap();
    let verify = ["manifest", "verify", "packed/manifest.json"];
    let verified = server.cli_json(&verify);

    let mut bytes = fs::read(&piece).unwrap();
    let shard = *Block::new(codec::CAR, bytes.clone()).cid();
    bytes.resize(1 << 16, 0);
    fs::write(&piece, &bytes).unwrap();
    assert_eq!(server.cli_json(&verify), verified);
    server.cli_json(&["manifest", "publish", "packed/manifest.json"]);
    server.cli_json(&["find", &shard.to_string()]);

    bytes[60_000] = 1;
    fs::write(&piece, &bytes).unwrap();
    assert_eq!(server.cli(&verify).status.code(), Some(1));
}
