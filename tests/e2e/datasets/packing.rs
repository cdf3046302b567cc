//! `manifest create dataset`.

use std::fs;

use serde_json::{Value, json};

use super::{Desk, Files, MORE, create, random, read, text};
use crate::harness::assert_fails;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// Packs `files`, and checks that each piece fits, that all but the last are over 95% full, and
/// that they unpack to the same. Returns what packing printed.
#[track_caller]
fn round_trip(files: &Files, piece_size: usize, layout: &str) -> Value {
    let desk = Desk::with(files);
    let flags = [&MORE[..], &["--layout", layout]].concat();
    let packed = desk.json(&create(&piece_size.to_string(), &flags));
    let cars = packed["cars"].as_array().unwrap();
    assert_eq!(read(&desk.path("packed")).len(), cars.len() + 1);
    for (position, car) in cars.iter().enumerate() {
        let size = fs::metadata(desk.path(text(&car["path"]))).unwrap().len() as usize;
        assert!(size <= piece_size / 128 * 127 && car["bytes"] == size, "{car}");
        if position + 1 < cars.len() {
            assert!(size * 100 > piece_size * 95, "{position} of {}: {car}", cars.len());
            let percent = size as f64 * 12_800.0 / (piece_size as f64 * 127.0);
            assert!((percent - car["percentFull"].as_f64().unwrap()).abs() < 0.11, "{car}");
        }
    }
    desk.json(&["manifest", "unpack", "--strict", "packed/manifest.json"]);
    assert!(read(&desk.path("unpacked")) == *files);
    packed
}

fn count(packed: &Value) -> usize {
    packed["pieces"].as_array().unwrap().len()
}

#[test]
fn four_files_of_a_mebibyte_no_longer_spill_over_a_piece_of_four() {
    let files = random((0..5).map(|number| (number, MIB)));
    assert_eq!(count(&round_trip(&files, 4 * MIB, "later")), 2);

    let desk = Desk::with(&files);
    let output = desk.run(&create("4MiB", &[]));
    let printed = String::from_utf8(output.stdout).unwrap();
    assert!(printed.contains(" 75.6% full, padded to 4.00 MiB"), "{printed}");
    assert!(String::from_utf8_lossy(&output.stderr).contains("--layout later splits files"));
    assert!(read(&desk.path("packed")).values().all(|car| car.len() <= 4 * MIB / 128 * 127));
}

#[test]
fn mixed_sizes_fill_every_piece_but_the_last_and_come_back_identical() {
    let mut source = fastrand::Rng::with_seed(1);
    let mut sizes = Vec::new();
    for number in 0..250 {
        let most = 1 << source.usize(0..18);
        sizes
            .push((format!("d{}/e{}/f{number}.csv", number % 7, number % 3), source.usize(..most)));
    }
    assert!(count(&round_trip(&random(sizes.clone()), 256 * KIB, "spec")) >= 3);
    sizes.push(("d1/large".to_owned(), 3 * MIB));
    assert!(count(&round_trip(&random(sizes), 256 * KIB, "later")) > 14);
}

#[test]
fn tiny_files_are_accounted_for_as_their_folder_becomes_sharded() {
    // The first piece is full at about the thousandth entry.
    let files = random((0..1300).map(|number| (format!("{number:04}"), 170)));
    assert_eq!(count(&round_trip(&files, 512 * KIB, "later")), 2);
}

#[test]
fn long_names_escapes_and_deep_folders_are_accounted_for() {
    let deep = "folder/".repeat(61);
    let mut sizes = vec![(format!("{deep}{}", "é".repeat(127)), 400 * KIB)];
    sizes.extend((0..60).map(|number| (format!("{deep}{number}"), 500)));
    sizes.extend((0..200).map(|number| (format!("{}{number}", "\u{1}\"".repeat(126)), 10)));
    assert!(count(&round_trip(&random(sizes), 256 * KIB, "later")) > 3);

    let desk = Desk::with(&random([(format!("{deep}more/file"), 1)]));
    assert_fails(&desk.run(&create("1MiB", &[])), "is under more than 61 folders");
}

#[test]
fn repeated_bytes_take_no_room_and_parts_take_no_files_name() {
    let mut files = random([("big", 100 * KIB), ("big.part.0", 9), ("big.part.1/inner", 9)]);
    files.extend((0..30).map(|number| (format!("same/{number}"), vec![7; 20 * KIB])));
    assert_eq!(count(&round_trip(&files, 64 * KIB, "later")), 3);

    let zeros = Files::from([("zeros".to_owned(), vec![0; 6 * MIB])]);
    assert_eq!(count(&round_trip(&zeros, 4 * MIB, "later")), 1);
}

#[test]
fn the_output_says_which_tools_read_the_layout() {
    let files = random([("a", 10)]);
    for (flags, layout, version, readers, words) in [
        (&[][..], "spec", "0.1.0", json!(["waymark"]), "(filecoin-prep) rejects it"),
        (
            &["--layout", "later"],
            "later",
            "1.0.0",
            json!(["waymark", "filecoin-prep"]),
            "and the reference",
        ),
    ] {
        let desk = Desk::with(&files);
        let command = create("1MiB", &[flags, &MORE].concat());
        assert!(String::from_utf8_lossy(&desk.run(&command).stdout).contains(words));
        fs::remove_dir_all(desk.path("packed")).unwrap();
        let packed = desk.json(&command);
        assert_eq!([&packed["layout"], &packed["readBy"]], [&json!(layout), &readers]);
        let report = desk.json(&["manifest", "verify", "--strict", "packed/manifest.json"]);
        assert_eq!(report["summary"]["@spec_version"], version);
    }
}

#[test]
fn the_later_layouts_sub_manifest_is_ascii_as_the_reference_verifier_needs() {
    let files = random([("é𝄞", 0)]);
    let desk = Desk::with(&files);
    let packed = desk.json(&create("1MiB", &[&MORE[..], &["--layout", "later"]].concat()));
    let car = fs::read(desk.path(text(&packed["cars"][0]["path"]))).unwrap();
    assert!(String::from_utf8_lossy(&car).contains(r#""name": "\u00e9\ud834\udd1e""#));
    desk.json(&["manifest", "unpack", "--strict", "packed/manifest.json"]);
    assert_eq!(read(&desk.path("unpacked")), files);
}

#[test]
fn what_cannot_be_packed_is_named_with_its_cure() {
    let desk = Desk::with(&random([("d/large", 16 * KIB)]));
    for (piece_size, flags, reason) in [
        ("16KiB", &["--layout", "spec"][..], r#""d/large" has 16384 bytes"#),
        ("16KiB", &[], "requires --dataset-version and --open-with"),
        ("1MiB", &["--layout", "later"], "--layout later requires --dataset-version"),
        ("0", &MORE, "raise --piece-size"),
        ("1KiB", &MORE, r#"no room for "d/large""#),
    ] {
        assert_fails(&desk.run(&create(piece_size, flags)), reason);
    }
    let output = desk.run(&create("30000", &[&MORE[..], &["--json"]].concat()));
    assert!(String::from_utf8_lossy(&output.stderr).contains("30000 was taken as 16.00 KiB"));
    assert_eq!(serde_json::from_slice::<Value>(&output.stdout).unwrap()["pieceSize"], 16 * KIB);
}
