use waymark_manifest::{Kind, Options, recognize};

use crate::check;

const ARCHIVE: &str = "version: 1.0\nwebarchives:\n  no:\n    name: Nasjonalbiblioteket æ\n    about: \
    https://example.no/\n";

#[test]
fn files_as_people_save_them_give_the_same_report() {
    let as_json =
        r#"{"webarchives": {"no": {"about": "https://example.no/", "name": "N"}}, "version": 1.0}"#;
    let clean = check(ARCHIVE).to_json();
    assert_eq!(
        (&clean["findings"], &clean["summary"]["ids"]),
        (&serde_json::json!([]), &serde_json::json!(["no"]))
    );
    for text in [ARCHIVE, as_json, &format!("---\n{ARCHIVE}...\n")] {
        let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        for bytes in [
            marked.clone().into_bytes(),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        ] {
            assert_eq!(
                (check(&bytes).to_json(), recognize(&bytes, Options::default())),
                (clean.clone(), Some(Kind::Archives))
            );
        }
    }
}

#[test]
fn what_is_broken_is_named_with_its_place() {
    let deep = format!("{{\"a\":{}", "[".repeat(100_000));
    let long = format!("a: [[{}]]", "b,".repeat(1 << 20));
    for (bytes, expected) in [
        (long.as_bytes(), "one item to a line"),
        (&b"{\n \"a\": 1,\n}"[..], "file:2:8: error: JSON allows no trailing comma"),
        ("{\"é\": 1 \"b\": 2}".as_bytes(), "file:1:9: error: not JSON: expected a comma or }"),
        (
            b"{\"a\": \"b,\n\"c\": 1}",
            "file:1:7: error: not JSON: this string lacks its closing quote",
        ),
        (b"{} {}", "nothing after"),
        (b"{// why\n}", "a comment"),
        (b"// why\n{\"a\": 1}", "a comment"),
        (b"```json\n{}\n```", "Markdown"),
        ("a:\u{a0}1\nb: 2".as_bytes(), "no-break space"),
        (b"{\"a\": [", "the end of the file"),
        (deep.as_bytes(), "128 deep"),
        (b"a: 1\n  b: 2\n", "file:2:4: error: not YAML"),
        (b"a: 1\n---\nb: 2\n", "second YAML document"),
        (b"a: &a [*a]", "its own anchor"),
        (b"name: caf\xe9", "save it as UTF-8"),
        (b"\x1f\x8b\x08", "gzip"),
        (b" \n", "empty"),
        (b"[1]", "no known manifest"),
        (b"manifest: arweave/paths", "must be JSON"),
    ] {
        let report = check(bytes);
        assert!(
            !report.is_valid() && report.findings[0].to_string().contains(expected),
            "{expected}: {:?}",
            report.findings
        );
    }
}

#[test]
fn aliases_work_and_cannot_run_away() {
    let shared = format!(
        "{}  other:\n    <<: *first\n    name: Other\n",
        ARCHIVE.replace("  no:", "  no: &first")
    );
    assert_eq!(
        (check(&shared).is_valid(), check(&shared).to_json()["summary"]["archives"].as_u64()),
        (true, Some(2))
    );
    // Written out, these would have 10^40 values, and be 200 deep.
    for (levels, width, expected) in [(40, 10, "max-manifest-size"), (200, 1, "128 deep")] {
        let levels: String = (1..levels)
            .map(|level| {
                format!("a{level}: &a{level} [{}]\n", format!("*a{},", level - 1).repeat(width))
            })
            .collect();
        assert!(
            check(format!("{ARCHIVE}a0: &a0 x\n{levels}")).findings[0].message.contains(expected)
        );
    }
}

#[test]
fn only_a_plain_claim_is_recognised() {
    for (text, kind) in [
        (r#"{"openapi": "3.1.0", "paths": {"/paths": {}}}"#, None),
        ("Notes\nwebarchives: many", None),
        ("defaults: &d {}\nwebarchives: {}", Some(Kind::Archives)),
        (r#"{"manifest": "arweave/paths", "#, Some(Kind::Paths)),
        (r#"{"@spec": 1}"#, Some(Kind::Dataset)),
    ] {
        assert_eq!(recognize(text.as_bytes(), Options::default()), kind, "{text}");
    }
}
