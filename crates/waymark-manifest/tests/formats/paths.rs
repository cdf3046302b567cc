use waymark_manifest::Manifest;

use crate::{check, faults};

/// `<x>` stands for an id that starts with x.
fn manifest(version: &str, rest: &str) -> String {
    format!(r#"{{"manifest": "arweave/paths", "version": "{version}", {rest}}}"#)
        .replace('<', r#"{"id": ""#)
        .replace('>', &format!("{}\"}}", "A".repeat(42)))
}

#[test]
fn resolves_as_gateways_do() {
    let paths = r#""paths": {"p": <p>, "d/": <d>, "d": <x>, "/l": <l>, "e/index.html": <e>, "": <y>, "a%20b": <a>}"#;
    let both = r#""index": {"path": "p", "id": "iAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA"}, "fallback": <f>,"#;
    for (version, before, request, expected) in [
        ("0.2.0", both, "", Some('i')),
        ("0.1.0", both, "", Some('p')),
        ("0.2.0", both, "absent", Some('f')),
        ("0.1.0", both, "absent", None),
        ("0.2.1", both, "absent", None),
        ("0.2.0", r#""index": {"path": "absent"}, "fallback": <f>,"#, "", Some('f')),
        ("0.2.0", r#""index": {"path": "p/"},"#, "", None),
        ("0.2.0", "", "", None),
        ("0.2.0", "", "d", Some('d')),
        ("0.2.0", "", "d///", Some('d')),
        ("0.2.0", "", "/l", Some('l')),
        ("0.2.0", "", "a%20b", Some('a')),
        ("0.2.0", "", "a b", None),
        ("0.2.0", "", "l", None),
        ("0.2.0", "", "P", None),
        ("0.2.0", "", "e/", None),
        ("0.2.0", "", "e/../p", None),
    ] {
        let Some(Manifest::Paths(site)) =
            check(manifest(version, &format!("{before} {paths}"))).manifest
        else {
            panic!()
        };
        assert_eq!(
            site.resolve(request).and_then(|target| target.id.chars().next()),
            expected,
            "{version} {before} {request}"
        );
    }
}

#[test]
fn each_departure_is_found() {
    for (version, rest, expected) in [
        ("0.1.0", r#""paths": {"a": <a>}, "index": {"path": "a"}"#, &[][..]),
        ("0.3.0", r#""paths": {}"#, &["Error version"]),
        ("0.1.0", r#""paths": {}, "fallback": <f>"#, &["Warning fallback.id"]),
        (
            "0.2.0",
            r#""index": "a", "fallback": {"path": "a"}"#,
            &["Error paths", "Error index", "Error fallback.id"],
        ),
        (
            "0.2.0",
            r#""paths": {"a.txt": "x", "b": {"id": "short"}}, "index": {"path": "c"}"#,
            &[r#"Error paths["a.txt"]"#, "Error paths.b.id", "Error index.path"],
        ),
        (
            "0.2.0",
            r#""paths": {"a": <a>, "a": <b>, "a/": <c>}"#,
            &["Error paths.a", r#"Warning paths["a/"]"#],
        ),
        (
            "0.2.0",
            r#""paths": {"a": {"id": "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAB"}}"#,
            &["Warning paths.a.id"],
        ),
    ] {
        assert_eq!(faults(&check(manifest(version, rest))), expected, "{rest}");
    }
    let sorted: serde_json::Value =
        serde_json::from_str(&manifest("0.2.0", r#""paths": {}, "fallback": <f>"#)).unwrap();
    let mut report = check(sorted.to_string());
    report.make_strict();
    assert_eq!(faults(&report), ["Note fallback.id"]);
}
