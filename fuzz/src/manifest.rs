//! Every manifest format, and resolution through what was read.

use waymark_block::{Block, codec};
use waymark_manifest::{
    Kind, Manifest, Options,
    archives::NoFiles,
    entity::{Edit, Pi, Version},
    recognize, text,
};

use crate::Seed;

const PATHS: &str = concat!(
    r#"{"manifest":"arweave/paths","version":"0.2.0","index":{"path":"é"},"fallback":{"id":"x"},"#,
    r#""paths":{"é":{"id":"\u00e9\ud83d\ude00"}}}"#,
);
const ARCHIVES: &str = "version: 1.0\nwebarchive_index: ['../*/[a-z].yaml']\nwebarchives:\n  é: \
    &a\n    name: |\n      N\n    about: 'http://a/'\n    collections: '(\\w+)'\n    domain_hint: [.é]\n    \
    apis: {wayback: {replay: {raw: \"http://a/{collection}/{timestamp}id_/{url}\"}}}\n  b: {<<: *a}\n";
const DATASET: &str = concat!(
    r#"{"@spec":"https://example.org/spec","@spec_version":"0.1.0","@type":"super-manifest","name":"é","#,
    r#""description":"d","#,
    "\n",
    r#""license":"Apache-2.0 or MIT","url":"https://example.org/","#,
    r#""uuid":"0F8FAD5B-D9CB-469F-A165-70867728950E","n_pieces":1,"tags":["t"],"#,
    "\n",
    r#""pieces":[{"piece_cid":"baga6ea4seaqaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa","#,
    r#""payload_cid":"bafkqaaa","contents":["#,
    "\n",
    r#"{"type":"directory","name":"d","cid":"bafkqaaa","contents":[{"type":"file","name":"f","#,
    r#""cid":"bafkqaaa","byte_length":0,"media_type":"text/plain"}]}]}]}"#,
);

/// Returns whether any of it could be used.
pub fn check(kind: u8, bytes: &[u8]) -> bool {
    let mut options = Options::default();
    options.max_bytes = 1 << 20;
    options.forgive_commas = kind % 2 == 1;
    let report = waymark_manifest::check("", bytes, &NoFiles, options);
    let lines = bytes.split(|byte| b"\n\r".contains(byte)).count() as u32;
    assert!(
        report
            .findings
            .iter()
            .all(|finding| finding.line.is_none_or(|line| (1..=lines + 1).contains(&line)))
    );
    assert!(recognize(bytes, options).is_none_or(|kind| report.kind == Some(kind)));
    assert_eq!(report.to_json()["valid"], report.is_valid());
    let is_json =
        matches!(report.kind, Some(Kind::Paths | Kind::Dataset)) && !options.forgive_commas;
    if is_json && report.is_valid() {
        // Our reader of JSON may be stricter than another, and never laxer.
        serde_json::from_str::<serde::de::IgnoredAny>(&text::decode(bytes).unwrap()).unwrap();
    }
    match &report.manifest {
        Some(Manifest::Paths(site)) => _ = ["", "é/"].map(|path| site.resolve(path)),
        Some(Manifest::Dataset(dataset)) => {
            assert!(dataset.files.keys().all(|path| !path.split('/').any(|name| name == "..")));
            _ = ["", "d/f"].map(|path| dataset.resolve(path));
        }
        Some(Manifest::Archives(archives)) => {
            for links in archives
                .lookup("http://é/?é", &"2020".parse().unwrap(), Some("c"))
                .unwrap_or_default()
            {
                let link = links.raw.unwrap_or_default();
                link.char_indices()
                    .take(200)
                    .for_each(|(cut, _)| _ = archives.reverse(&link[..cut]));
            }
        }
        _ => {}
    }
    if let Ok(version) = Version::decode(Block::new(codec::DAG_CBOR, bytes.to_vec())) {
        assert_eq!(Version::encode(version.manifest()).unwrap().manifest(), version.manifest());
    }
    Edit::to_create(bytes).is_ok() || report.manifest.is_some()
}

pub fn seeds() -> Vec<Seed> {
    let request = r#"{"components": {"a": "bafkqaaa"}, "note": "n", "children_pi": ["ZZZZZZZZZZZZZZZZZZZZZZZZZZ"]}"#;
    let version =
        Version::first(Pi::new(0, [0; 10]), Edit::to_create(request.as_bytes()).unwrap().1, 0);
    let texts = [PATHS, ARCHIVES, DATASET, request].map(|text| (0, text.into()));
    texts.into_iter().chain([(0, version.unwrap().block().bytes().to_vec())]).collect()
}
