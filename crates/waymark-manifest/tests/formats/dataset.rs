use serde_json::{Value, json};

use crate::{check, faults};

const PIECE: &str = "baga6ea4seaqaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa";
const EMPTY: &str = "bafkreihdwdcefgh4dqkjv67uzcmw7ojee6xedzdetojuzjevtenxquvyku";

fn valid() -> Value {
    let file = json!({"type": "file", "name": "f", "cid": "bafkqaaa", "byte_length": 0, "media_type": "text/plain"});
    json!({
        "@spec": "https://example.org/spec", "@spec_version": "0.1.0", "@type": "super-manifest",
        "name": "é".repeat(128), "description": "d",
        "license": "Apache-2.0 or MIT", "url": "https://example.org/",
        "uuid": "0F8FAD5B-D9CB-469F-A165-70867728950E", "n_pieces": 1, "tags": ["t"],
        "pieces": [{
            "piece_cid": PIECE, "payload_cid": "bafkqaaa",
            "contents": [{"type": "directory", "name": "d", "cid": "bafkqaaa", "contents": [file]}],
        }],
    })
}

#[test]
fn each_broken_rule_is_one_finding_at_its_path() {
    assert_eq!(faults(&check(valid().to_string())), [""; 0]);
    let file = "/pieces/0/contents/0/contents/0";
    for (pointer, value) in [
        ("/@spec", json!("spec")),
        ("/@spec_version", json!("0.1")),
        ("/@type", json!("manifest")),
        ("/name", json!("n".repeat(129))),
        ("/description", json!("d".repeat(4097))),
        ("/license", json!("Mine")),
        ("/url", json!("example.org")),
        ("/uuid", json!("0f8fad5b-d9cb-169f-a165-70867728950e")),
        ("/n_pieces", json!(0)),
        ("/tags", json!(vec!["t"; 33])),
        ("/tags/0", json!("t".repeat(65))),
        ("/pieces", json!([])),
        ("/pieces/0/piece_cid", json!("ppp")),
        ("/pieces/0/payload_cid", json!("QmUNLLsPACCz1vLxQVkXqqLX5R1X345qqfHbsf67hvA3Nn")),
        ("/pieces/0/contents/0/contents", json!({})),
        (&format!("{file}/type"), json!("link")),
        (&format!("{file}/name"), json!("../f")),
        (&format!("{file}/byte_length"), json!(-1)),
        (&format!("{file}/byte_length"), json!("1")),
        (&format!("{file}/media_type"), json!("text")),
    ] {
        let mut broken = valid();
        *broken.pointer_mut(pointer).unwrap() = value;
        assert_eq!(
            faults(&check(broken.to_string())),
            [format!("Error {}", pointer[1..].replace("/0", "[0]").replace('/', "."))]
        );
    }
    for key in [
        "@spec",
        "@spec_version",
        "@type",
        "name",
        "description",
        "license",
        "url",
        "uuid",
        "n_pieces",
        "pieces",
    ] {
        let mut broken = valid();
        broken.as_object_mut().unwrap().remove(key);
        assert_eq!(faults(&check(broken.to_string())), [format!("Error {key}")]);
    }
}

#[test]
fn the_later_layout_must_agree_with_itself() {
    let part = |name: &str, piece: &str| json!({"name": name, "cid": "bafkqaaa", "byte_length": 1, "piece_cid": piece});
    let split = |size: u64, piece: &str| {
        json!({
            "@type": "split-file",
            "name": "s",
            "hash": "0".repeat(64),
            "byte_length": size,
            "parts": [part("s.part.0", PIECE), part("s.part.1", piece)],
        })
    };
    let empty = json!({"@type": "file", "name": "s", "cid": EMPTY, "hash": "0".repeat(64), "piece_cid": PIECE});
    for (contents, expected) in [
        (json!([split(2, PIECE)]), &[][..]),
        (json!([split(3, PIECE)]), &["Error contents[0].parts"]),
        (json!([split(2, EMPTY)]), &["Error contents[0].parts[1].piece_cid"]),
        (
            json!([split(2, PIECE), empty]),
            &["Warning contents[1].byte_length", "Error contents[1]"],
        ),
    ] {
        let mut later = valid();
        later["pieces"][0].as_object_mut().unwrap().remove("contents");
        (later["contents"], later["version"], later["open_with"]) =
            (contents, json!("1"), json!("cat"));
        assert_eq!(faults(&check(later.to_string())), expected);
    }
}
