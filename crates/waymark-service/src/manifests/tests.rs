use waymark_block::codec;

use super::*;
use crate::{
    admission::Gate,
    testing::{Rig, space},
};

const PATHS: &str = r#"{"manifest": "arweave/paths", "version": "0.1.0", "paths": {}}"#;

fn manifests(rig: &Rig) -> Arc<Manifests> {
    let gate = Arc::new(Gate::new(&rig.basis));
    let remote = Arc::new(Remote::new(&rig.basis, &gate).unwrap());
    let reading = Arc::new(rig.reading(&remote));
    Arc::new(Manifests::new(&rig.basis, &reading, &remote).unwrap())
}

#[tokio::test]
async fn a_manifest_is_parsed_once_and_is_gone_with_its_index() {
    let rig = Rig::new(|_| {}).await;
    let manifests = manifests(&rig);
    let index = rig.publish(&space(1), "", PATHS).await;
    let root = Link::from(&index.content);

    let first = manifests.get(&root).await.unwrap().unwrap();
    assert_eq!(first.cid, Link::new(codec::RAW, Digest::sha256(PATHS.as_bytes())));
    rig.advance(3600);
    assert!(Arc::ptr_eq(&first, &manifests.get(&root).await.unwrap().unwrap()));

    rig.remove(&space(1), &index.digest).await;
    assert!(matches!(manifests.get(&root).await, Err(ReadError::Missing(_))));
}

#[tokio::test]
async fn a_list_has_what_was_just_published_and_only_by_its_space() {
    let rig = Rig::new(|_| {}).await;
    let manifests = manifests(&rig);
    rig.publish(&space(1), "", "no manifest").await;
    let root = rig.publish(&space(1), "", PATHS).await.content;

    let listed = manifests.list_for(&space(1), 0, 10).await.unwrap().indexes;
    let [(_, found)] = &listed[..] else { panic!("{listed:?}") };
    assert_eq!(found[..], [ManifestRecord { root, cid: root, name: None, kind: Kind::Paths }]);
    assert_eq!(manifests.list(0, 10).await.unwrap(), listed);
    assert_eq!(manifests.list_for(&space(2), 0, 10).await.unwrap().indexes, []);
}

#[tokio::test]
async fn content_that_cannot_be_read_does_not_hide_what_follows() {
    let rig = Rig::new(|_| {}).await;
    rig.publish(&space(1), "", "lost").await;
    rig.basis.blobs.delete(&Digest::sha256(b"lost")).await.unwrap();
    let index = rig.publish(&space(1), "", PATHS).await;

    assert_eq!(manifests(&rig).list(0, 10).await.unwrap().len(), 1);
    assert_eq!(rig.basis.catalog.surveyed().await.unwrap(), index.sequence);
}

#[tokio::test]
async fn a_space_lists_its_own_while_the_survey_is_stuck_and_says_what_it_could_not_read() {
    let rig = Rig::new(|_| {}).await;
    let manifests = manifests(&rig);
    let _stuck = manifests.surveying.lock().await;
    rig.publish(&space(1), "", "lost").await;
    rig.basis.blobs.delete(&Digest::sha256(b"lost")).await.unwrap();
    rig.publish(&space(2), "", PATHS).await;

    let listed = manifests.list_for(&space(2), 0, 10).await.unwrap();
    assert_eq!((listed.indexes.len(), listed.is_behind), (1, false));
    assert!(manifests.list_for(&space(1), 0, 10).await.unwrap().is_behind);
}
