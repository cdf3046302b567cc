//! `manifest verify` and `manifest unpack`, with no service.

use std::{fs, os::unix::fs::symlink};

use serde_json::{Value, json};
use waymark_block::{Block, Cid};
use waymark_dag::{car, unixfs};

use super::{Desk, MORE, create, read, split_set, text};
use crate::harness::assert_fails;

const UNPACK: [&str; 3] = ["manifest", "unpack", "packed/manifest.json"];

fn packed() -> (Desk, Vec<Value>) {
    let desk = Desk::with(&split_set());
    let cars = desk.json(&create("16KiB", &MORE))["cars"].as_array().unwrap().clone();
    assert_eq!(cars.len(), 3);
    (desk, cars)
}

#[test]
fn pieces_padded_with_zeros_verify_and_unpack_and_other_padding_is_refused() {
    let (desk, cars) = packed();
    for (car, size) in cars.iter().zip([16_256, 16_384, 100_000]) {
        let path = desk.path(text(&car["path"]));
        fs::File::options().write(true).open(&path).unwrap().set_len(size).unwrap();
        fs::rename(path, desk.path("packed").join(text(&car["piece"]))).unwrap();
    }
    desk.json(&["manifest", "verify", "--strict", "packed/manifest.json"]);
    desk.json(&UNPACK);
    assert!(read(&desk.path("unpacked")) == split_set());

    let last = format!("packed/{}", text(&cars[2]["piece"]));
    assert_eq!(desk.json(&["manifest", "verify", &last])["piece"], cars[2]["piece"]);
    let mut bytes = fs::read(desk.path(&last)).unwrap();
    bytes[99_000] = 1;
    fs::write(desk.path(&last), bytes).unwrap();
    for input in [&last, "packed/manifest.json"] {
        for command in ["verify", "unpack"] {
            assert_fails(&desk.run(&["manifest", command, input]), "other than zeros");
        }
    }
}

#[test]
fn a_lone_piece_is_verified_and_unpacked() {
    let (desk, cars) = packed();
    let first = text(&cars[0]["path"]);
    let report = desk.json(&["manifest", "verify", "--strict", first]);
    assert_eq!([&report["piece"], &report["payload"]], [&cars[0]["piece"], &cars[0]["payload"]]);
    assert_eq!(report["summary"]["type"], "sub-manifest");
    desk.json(&["manifest", "verify", "packed/manifest.json", "--pieces", first]);

    let output = desk.run(&["manifest", "unpack", first]);
    assert!(String::from_utf8_lossy(&output.stderr).contains("café.bin.part.0 is only a part"));
    let files = read(&desk.path("unpacked"));
    assert_eq!(Vec::from_iter(files.keys()), ["a.txt", "d/café.bin.part.0", "d/e/empty", "z"]);
    assert!(split_set()["d/café.bin"].starts_with(&files["d/café.bin.part.0"]));

    let mut bytes = fs::read(desk.path(first)).unwrap();
    bytes[2000] ^= 1;
    fs::write(desk.path(first), bytes).unwrap();
    let output = desk.run(&["manifest", "verify", first, "--json"]);
    assert_fails(&output, "do not hash to its CID");
    assert_eq!(serde_json::from_slice::<Value>(&output.stdout).unwrap()["valid"], false);
    let against_super = ["manifest", "verify", "packed/manifest.json", "--pieces", first];
    assert_fails(&desk.run(&against_super), "which the manifest does not list");
}

#[test]
fn a_missing_piece_or_a_false_hash_is_named_and_nothing_is_written() {
    let (desk, cars) = packed();
    let zeros = "0".repeat(64);
    desk.edit(|manifest| manifest["contents"][1]["contents"][0]["hash"] = json!(zeros));
    assert_fails(&desk.run(&UNPACK), "d/café.bin: its parts join to the SHA-256");
    fs::remove_file(desk.path(text(&cars[1]["path"]))).unwrap();
    assert_fails(&desk.run(&UNPACK), &format!("is the piece {}", text(&cars[1]["piece"])));
    assert!(!desk.path("unpacked").exists());
}

#[test]
fn a_super_manifest_with_no_contents_is_joined_by_its_sub_manifests() {
    let (desk, _) = packed();
    desk.edit(|manifest| {
        manifest.as_object_mut().unwrap().remove("contents");
        manifest["pieces"].as_array_mut().unwrap().reverse();
        manifest["license"] = json!("CC-BY-4.0");
    });
    desk.json(&UNPACK);
    assert!(read(&desk.path("unpacked")) == split_set());
}

#[test]
fn unpacking_goes_on_replaces_nothing_and_follows_no_link() {
    let (desk, _) = packed();
    desk.json(&UNPACK);
    fs::remove_file(desk.path("unpacked/z")).unwrap();
    assert_eq!(desk.json(&UNPACK)["kept"], 3);
    assert!(read(&desk.path("unpacked")) == split_set());

    fs::write(desk.path("unpacked/z"), "mine").unwrap();
    assert_fails(&desk.run(&UNPACK), "unpacked/z: something else exists there");
    assert_eq!(fs::read(desk.path("unpacked/z")).unwrap(), b"mine");

    fs::remove_dir_all(desk.path("unpacked/d")).unwrap();
    fs::remove_file(desk.path("unpacked/z")).unwrap();
    fs::create_dir(desk.path("outside")).unwrap();
    symlink("../outside", desk.path("unpacked/d")).unwrap();
    assert_fails(&desk.run(&UNPACK), "unpacked/d: something else exists there");
    assert_eq!(desk.path("outside").read_dir().unwrap().count(), 0);
}

/// A piece as the reference packer's `--lite` makes it, with metadata that it never checks.
fn lite_piece(name: &str) -> Vec<u8> {
    let sub_manifest = r#"{"@spec": "https://a.invalid/", "@spec_version": "0.1.0", "name": "n",
        "version": "1", "license": "ours", "project_url": "none",}"#;
    let mut blocks: Vec<Block> = Vec::new();
    let entries = [(name, "text"), ("manifest.json", sub_manifest)].map(|(name, bytes)| {
        (name.to_owned(), unixfs::write_file(bytes.as_bytes(), &mut blocks).unwrap())
    });
    let root: Cid = unixfs::write_directory(entries.into(), &mut blocks).unwrap().cid;
    car::encode(&[root], &blocks).unwrap()
}

#[test]
fn no_name_in_a_manifest_or_a_piece_leads_outside_the_output() {
    let (desk, _) = packed();
    let absolute = desk.path("escaped").to_str().unwrap().to_owned();
    for name in ["..", "../escaped", "d/../../escaped", &absolute] {
        desk.edit(|manifest| manifest["contents"][1]["contents"][0]["name"] = json!(name));
        assert_fails(&desk.run(&UNPACK), &format!("{name:?} must be one file name"));
        fs::write(desk.path("lite.car"), lite_piece(name)).unwrap();
        assert_fails(&desk.run(&["manifest", "unpack", "lite.car"]), "not a plain file name");
    }
    assert!(!desk.path("escaped").exists() && !desk.path("unpacked").exists());

    fs::write(desk.path("lite.car"), lite_piece("plain")).unwrap();
    assert_fails(&desk.run(&["manifest", "verify", "lite.car"]), r#""ours" must be an SPDX"#);
    desk.json(&["manifest", "unpack", "lite.car"]);
    assert_eq!(read(&desk.path("unpacked")), [("plain".to_owned(), b"text".to_vec())].into());
}
