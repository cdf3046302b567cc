//! Every finding shows the value at fault.
#![allow(clippy::unwrap_used, clippy::panic)]

use serde_json::{Value, json};
use url::Url;
use waymark_manifest::{Options, archives::Files, check};

const ID: &str = "47DEQpj8HBSa-_TImW-5JCeuQeRkm5NMpJWZG3hSuFU";
const PIECE: &str = "baga6ea4seaqckdklt55ec4ayuc5sfmplaebprvfabchwnyeolwv7v4y6ljqxgfi";

/// A folder with the file `other.yaml`, and an origin whose every answer is a secret.
struct Beside;

impl Files for Beside {
    fn list(&self, path: &str) -> Option<Vec<String>> {
        path.is_empty().then(Vec::new)
    }

    fn read(&self, path: &str, _: u64) -> Result<Vec<u8>, String> {
        if path == "other.yaml" { Ok(archives().to_string().into()) } else { Err("absent".into()) }
    }

    fn fetch(&self, url: &Url, _: u64) -> Option<Result<Vec<u8>, String>> {
        match url.path() {
            "/text" => Some(Ok("secret".into())),
            "/broken" => Some(Ok("{\"a\" \"secret\"}".into())),
            "/object" => Some(Ok("version: secret".into())),
            _ => None,
        }
    }
}

fn messages(bytes: &[u8]) -> Vec<String> {
    let findings = check("top.yaml", bytes, &Beside, Options::default()).findings;
    findings.into_iter().map(|finding| finding.message).collect()
}

/// Each case sets the member at a pointer, and names a finding that must follow.
#[track_caller]
fn assert_findings(sound: &Value, cases: &[(&str, Value, &str)]) {
    assert_eq!(messages(sound.to_string().as_bytes()), [""; 0]);
    for (pointer, value, expected) in cases {
        let mut faulty = sound.clone();
        let (parent, key) = pointer.rsplit_once('/').unwrap();
        faulty.pointer_mut(parent).unwrap()[key.replace("~1", "/")] = value.clone();
        let found = messages(faulty.to_string().as_bytes());
        assert!(found.iter().any(|message| message.contains(expected)), "{pointer}: {found:?}");
    }
}

fn site() -> Value {
    json!({"manifest": "arweave/paths", "version": "0.1.0", "paths": {"a": {"id": ID}}})
}

fn dataset() -> Value {
    let hash = "0".repeat(64);
    let part =
        |name: &str| json!({"name": name, "cid": "bafkqaaa", "byte_length": 1, "piece_cid": PIECE});
    let mut file = part("f");
    file["@type"] = json!("file");
    file["hash"] = json!(hash);
    json!({
        "@spec": "https://a.invalid/", "@spec_version": "1.0.0", "@type": "super-manifest",
        "name": "n", "description": "d", "version": "1", "open_with": "cat", "license": "MIT",
        "project_url": "https://a.invalid/", "uuid": "0f8fad5b-d9cb-469f-a165-70867728950e",
        "n_pieces": 1, "pieces": [{"piece_cid": PIECE, "payload_cid": "bafkqaaa"}],
        "contents": [
            file,
            {"@type": "split-file", "name": "s", "hash": hash, "byte_length": 2, "parts": [part("s.0"), part("s.1")]},
        ],
    })
}

fn archives() -> Value {
    let archive = json!({"name": "A", "about": "https://a.invalid/", "apis": {"cdx": {"query": "https://a.invalid/"}}});
    json!({"version": "1.0", "webarchives": {"a": archive}})
}

#[test]
fn a_path_manifests_findings_quote_their_values() {
    let stray = format!("{}V", &ID[..42]);
    let cases = [
        ("/index", json!({"path": "nope.html"}), r#""nope.html" must be a key of `paths`"#),
        ("/index", json!("a"), r#""a" must be an object"#),
        ("/index", json!({"path": 7}), "7 must be text"),
        ("/manifest", json!("other/paths"), r#""other/paths" must be arweave/paths"#),
        ("/manifest", json!("irys/paths"), r#""irys/paths" is Irys's name"#),
        ("/version", json!(0.2), "0.2 must be"),
        ("/paths", json!([]), "must be an object, and is a list"),
        ("/paths/a/id", json!("short"), r#""short" must be 43"#),
        ("/paths/a/id", json!(null), "null must be text"),
        ("/paths/a/id", json!(stray), &format!("{stray:?} has stray bits")),
        ("/paths/a~1", json!({"id": stray}), r#""a/" is never reached, since "a" comes"#),
        ("/fallback", json!({"id": ID}), r#"unless `version` is 0.2.0, not "0.1.0""#),
    ];
    assert_findings(&site(), &cases);
}

#[test]
fn a_datasets_findings_quote_their_values() {
    let piece = &dataset()["pieces"][0];
    let cases = [
        ("/@spec", json!("nowhere"), r#""nowhere" must be a URL"#),
        ("/@spec_version", json!("1"), r#""1" must be a SemVer"#),
        ("/@type", json!("super"), r#""super" must be super-manifest"#),
        ("/license", json!("Ours"), r#""Ours" must be an SPDX"#),
        ("/uuid", json!("1-2"), r#""1-2" must be a version 4 UUID"#),
        ("/name", json!("n".repeat(129)), r#"n" must have at most 128 characters, and has 129"#),
        ("/n_pieces", json!(0), "0 must be a whole number from 1"),
        ("/n_pieces", json!(2), "has 1 pieces, and `n_pieces` is 2"),
        ("/tags", json!("one"), r#""one" must be a list"#),
        ("/tags", json!(vec!["t"; 33]), "at most 32 tags, and has 33"),
        ("/pieces", json!([piece, piece]), &format!("{PIECE:?} is listed twice")),
        ("/pieces/0/piece_cid", json!("bafkqaaa"), r#""bafkqaaa" is no piece commitment"#),
        ("/pieces/0/payload_cid", json!("ppp"), r#""ppp" must be a version 1 CID"#),
        ("/contents/0/@type", json!("link"), r#""link" must be file, directory or"#),
        ("/contents/0/name", json!("../up"), r#""../up" must be one file name"#),
        ("/contents/0/name", json!("s"), r#""s" is listed twice"#),
        ("/contents/0/byte_length", json!(-1), "-1 must be a whole number"),
        ("/contents/0/hash", json!("abc"), r#""abc" must be a SHA-256"#),
        ("/contents/0/media_type", json!("text"), r#""text" must be a media type"#),
        ("/contents/0/piece_cid", json!("bafkqaaa"), r#""bafkqaaa" is not one of `pieces`"#),
        ("/contents/1/byte_length", json!(3), "add up to 2 bytes, and `byte_length` is 3"),
        ("/contents/1/parts/1/name", json!("s.0"), r#""s.0" is listed twice"#),
    ];
    assert_findings(&dataset(), &cases);
}

#[test]
fn a_web_archive_manifests_findings_quote_their_values() {
    let query = "/webarchives/a/apis/cdx/query";
    let twice = json!([{"id": "c", "name": "C"}, {"id": "c", "name": "C"}]);
    let cases = [
        ("/version", json!("2.0"), r#""2.0" must be 1.0"#),
        ("/version", json!("0.7"), r#""0.7" is a draft"#),
        ("/webarchives/a/about", json!("a.org"), r#""a.org" must be an http"#),
        ("/webarchives/a/name", json!(""), r#""" must have from 1 to 2,048 bytes, and has 0"#),
        ("/webarchives/a/colour", json!("red"), r#""colour" is not a key"#),
        ("/webarchives/a/replay", json!({}), r#""replay" is misnested"#),
        ("/webarchives/a/collections", json!("(a"), r#""(a" is not a regular expression"#),
        ("/webarchives/a/collections", twice, r#""c" is listed twice"#),
        (query, json!("http://a/{when}"), r#""http://a/{when}" has "{when}"; the"#),
        (query, json!("http://a/{collection}"), r#""http://a/{collection}" has {collection}"#),
        ("/webarchive_index", json!(["*.yml"]), r#""*.yml" matches no file"#),
        ("/webarchive_index", json!(["a["]), r#""a[" is not a glob"#),
        ("/webarchive_index", json!(["gone"]), r#""gone" cannot be read: absent"#),
        ("/webarchive_index", json!(["top.yaml"]), r#""top.yaml" makes a cycle"#),
        ("/webarchive_index", json!(["other.yaml"]), r#""a" is a duplicate id: "top.yaml""#),
        ("/webarchive_index", json!(["ftp://a/b"]), r#""ftp://a/b" must be a path, or"#),
        ("/webarchive_index", json!(["http://a/b"]), r#""http://a/b" is a URL, and was not"#),
    ];
    assert_findings(&archives(), &cases);
}

#[test]
fn a_file_that_cannot_be_read_is_quoted_where_it_fails() {
    for (bytes, expected) in [
        (&br#"{"paths": {"a": oops}}"#[..], r#"near "{\"paths\": {\"a\": oops}}""#),
        (br#"{"paths": {"k": 1, "k": 2}}"#, r#""k" is a duplicate key"#),
        (b"version: 1.0\nwebarchives: a: b", r#"near "webarchives: a: b""#),
        (b"a: 1\nname: caf\xe9\n", "line 2 has the byte 0xe9"),
        (br#"{"title": 1, "year": 2}"#, r#"its keys start "title", "year""#),
        (b"hello", r#"it is only "hello""#),
    ] {
        let found = messages(bytes);
        assert!(found.iter().any(|message| message.contains(expected)), "{found:?}");
    }
}

#[test]
fn a_hostile_value_is_cut_and_escaped_and_leaves_room_for_the_fault() {
    let mut faulty = site();
    faulty["index"] = json!({"path": "\u{1b}]0;\u{9b}\u{202e}\n".repeat(10_000)});
    let [message] = &messages(faulty.to_string().as_bytes())[..] else { panic!() };
    assert!(message.len() < 250 && message.ends_with("\"… must be a key of `paths`"), "{message}");
    assert!(message.starts_with(r#""\u{1b}]0;\u{9b}\u{202e}\n"#), "{message}");
}

#[test]
fn a_fetched_file_that_is_no_manifest_is_not_quoted() {
    for url in ["http://a/text", "http://a/broken", "http://a/object"] {
        let index = json!({"version": "1.0", "webarchive_index": [url]});
        let found = messages(index.to_string().as_bytes());
        assert!(!found.is_empty() && !found.concat().contains("secret"), "{found:?}");
    }
}
