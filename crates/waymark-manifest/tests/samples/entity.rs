use waymark_block::{Block, codec};
use waymark_manifest::{
    Options,
    archives::NoFiles,
    entity::{History, Manifest, Version},
};

use crate::read;

fn decode(name: &str) -> Version {
    Version::decode(Block::new(codec::DAG_CBOR, read(&format!("arke/{name}.cbor")))).unwrap()
}

#[test]
fn both_encodings_are_read_and_real_links_are_written() {
    for (name, as_maps, as_links) in [
        (
            "v1",
            "bafyreidz6ouknvrb74dytwp4bezjdh6fqxdsz4nynmp2xjvjw6ia6ijbse",
            "bafyreieqqubc62skgoplfrvih75nh6wz6wurcxltjeaj4md2qw52ml35p4",
        ),
        (
            "v2",
            "bafyreidw2yistgsv37ercgfm7g3uwif6uj7oquzo6h2fwzo3lsesnzanwu",
            "bafyreigofkcpdutta3oh6cpiicw2ymi5nwjkh4rlm62p5icnofg4xjfovi",
        ),
    ] {
        let manifest = Manifest::from_value(
            serde_json::from_slice(&read(&format!("arke/{name}.json"))).unwrap(),
        )
        .unwrap();
        let (maps, links) =
            (decode(&format!("{name}.map-links")), decode(&format!("{name}.tag42-links")));
        assert_eq!((maps.manifest(), links.manifest()), (&manifest, &manifest));
        assert!(
            waymark_manifest::check("", maps.block().bytes(), &NoFiles, Options::default())
                .is_valid()
        );
        assert_eq!(
            [maps.cid(), Version::encode(&manifest).unwrap().cid()].map(|cid| cid.to_string()),
            [as_maps, as_links]
        );
    }
}

#[test]
fn a_history_follows_the_cid_and_not_the_content() {
    let mut history = History::new(decode("v2.tag42-links"));
    assert!(history.extend_back(decode("v1.tag42-links")).is_err());
    history.extend_back(decode("v1.map-links")).unwrap();
}
