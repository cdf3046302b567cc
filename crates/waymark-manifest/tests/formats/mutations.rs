//! Seeded damage to valid manifests. Nothing may panic, and every finding must lie in the file.

use proptest::{
    prelude::*,
    test_runner::{Config, RngSeed},
};
use waymark_block::{Block, codec};
use waymark_manifest::{
    Manifest, Options,
    entity::{Edit, Pi, Version},
    recognize,
};

const PATHS: &str = r#"{"manifest":"arweave/paths","version":"0.2.0","index":{"path":"é"},"fallback":{"id":"x"},"paths":{"é":{"id":"\u00e9\ud83d\ude00"}}}"#;
const ARCHIVES: &str = "version: 1.0\nwebarchive_index: ['../*/[a-z].yaml']\nwebarchives:\n  é: &a\n    name: |\n      N\n    about: 'http://a/'\n    collections: '(\\w+)'\n    domain_hint: [.é]\n    apis: {wayback: {replay: {raw: \"http://a/{collection}/{timestamp}id_/{url}\"}}}\n  b: {<<: *a}\n";

fn damaged(mut bytes: Vec<u8>, edits: &[(prop::sample::Index, usize, &str)]) -> Vec<u8> {
    for (at, cut, insert) in edits {
        let start = at.index(bytes.len() + 1);
        bytes.splice(start..bytes.len().min(start + cut), insert.bytes());
    }
    bytes
}

fn edits() -> impl Strategy<Value = Vec<(prop::sample::Index, usize, &'static str)>> {
    let pieces = &[
        "", "{", "}", "[", "]", "\"", "'", ",", ":", ": ", "\\", "\\u", "\n", "  ", "\t", "-",
        "- ", "?", "*a", "&a", "!", "|", "#", "%", "/", "é", "0", "1e999", "null", "{url}",
        "---\n",
    ][..];
    prop::collection::vec(
        (any::<prop::sample::Index>(), 0..4_usize, prop::sample::select(pieces)),
        1..4,
    )
}

proptest! {
    #![proptest_config(Config { cases: 4000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn damaged_text_is_judged(which in 0..3_usize, edits in edits()) {
        let bytes = damaged([PATHS.to_owned(), ARCHIVES.to_owned(), format!("{:#}", crate::dataset::valid())][which].clone().into(), &edits);
        let (report, lines) = (crate::check(&bytes), bytes.split(|byte| *byte == b'\n').count() as u32);
        prop_assert!(report.findings.iter().all(|finding| finding.line.is_none_or(|line| (1..=lines + 1).contains(&line))));
        prop_assert!(recognize(&bytes, Options::default()).is_none_or(|kind| report.kind == Some(kind)));
        // Our reader of JSON may be stricter than another, and never laxer.
        prop_assert!(which == 1 || !report.is_valid() || serde_json::from_slice::<serde::de::IgnoredAny>(&bytes).is_ok());
        if let Some(Manifest::Archives(archives)) = report.manifest {
            for links in archives.lookup("http://é/?é", &"2020".parse().unwrap(), Some("c")).unwrap() {
                links.raw.map(|link| archives.reverse(&String::from_utf8_lossy(&damaged(link.into(), &edits))));
            }
        }
    }

    #[test]
    fn a_damaged_version_is_refused_or_survives_a_round_trip(edits in edits()) {
        let edit = Edit::to_create(br#"{"components": {"a": "bafkqaaa"}, "note": "n", "children_pi": ["ZZZZZZZZZZZZZZZZZZZZZZZZZZ"]}"#).unwrap().1;
        let bytes = damaged(Version::first(Pi::new(0, [0; 10]), edit, 0).unwrap().block().bytes().to_vec(), &edits);
        if let Ok(version) = Version::decode(Block::new(codec::DAG_CBOR, bytes)) {
            prop_assert_eq!(Version::encode(version.manifest()).unwrap().manifest().clone(), version.manifest().clone());
        }
    }
}
