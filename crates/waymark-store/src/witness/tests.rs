//! Catalogs that go backwards, on every engine.

use std::{path::Path, process::Command, sync::Arc};

use tempfile::TempDir;

use super::*;
use crate::{Change, DiskBlobs, EmbeddedCatalog, PostgresCatalog, fixtures::*, tally::Witnessed};

fn is_behind<T>(outcome: Result<T>) -> bool {
    matches!(outcome, Err(StoreError::Behind(_)))
}

async fn allow(catalog: &dyn Catalog, number: u8) -> Result<()> {
    catalog.note(vec![Change::Allow(space(number), true)]).await
}

fn copy(from: &Path, to: &Path) {
    assert!(Command::new("cp").arg("-R").args([from, to]).status().unwrap().success());
}

async fn an_older_copy_is_behind(open: fn(&Path) -> Result<EmbeddedCatalog>) {
    let folder = TempDir::new().unwrap();
    let [current, older] = ["current", "older"].map(|name| folder.path().join(name));
    let blobs = DiskBlobs::open(&folder.path().join("blobs")).unwrap();
    allow(&open(&current).unwrap(), 1).await.unwrap();
    copy(&current, &older);
    let catalog = open(&current).unwrap();
    for number in 2..5 {
        allow(&catalog, number).await.unwrap();
        advance(&catalog, &blobs, "peer").await.unwrap();
    }
    assert_eq!(
        marks(&blobs).await.unwrap(),
        [Mark { commit: 4, run: catalog.tally().run.clone() }]
    );

    // More commits than the witness has seen do not make up for those that are missing.
    let older = open(&older).unwrap();
    for number in 10..20 {
        allow(&older, number).await.unwrap();
    }
    assert!(is_behind(check(&older, &blobs).await));
    assert!(is_behind(allow(&older, 20).await));
    assert!(is_behind(older.begin_reclaim(&digest(1)).await));
    assert!(is_behind(advance(&older, &blobs, "peer").await));
    assert_eq!(marks(&blobs).await.unwrap()[0].commit, 4);

    start_afresh(&older, &blobs, "peer").await.unwrap();
    check(&older, &blobs).await.unwrap();
    assert!(is_behind(check(&catalog, &blobs).await));
}

#[tokio::test]
async fn an_older_copy_of_fjall_is_behind() {
    an_older_copy_is_behind(EmbeddedCatalog::open_fjall).await;
}

#[cfg(feature = "sled")]
#[tokio::test]
async fn an_older_copy_of_sled_is_behind() {
    an_older_copy_is_behind(EmbeddedCatalog::open_sled).await;
}

#[tokio::test]
async fn the_ledger_gives_a_new_catalog_its_revocations_and_names_a_damaged_entry() {
    let folder = TempDir::new().unwrap();
    let catalog = |name| EmbeddedCatalog::open_fjall(&folder.path().join(name)).unwrap();
    let blobs = DiskBlobs::open(&folder.path().join("blobs")).unwrap();
    let decree = Decree::Revocation { token: digest(1), revoker: space(1) };
    let first = catalog("first");
    first.note(vec![Change::Reinstate(decree.clone())]).await.unwrap();
    open(&first, &blobs).await.unwrap();
    crate::notes::Notes::write_note(&blobs, Topic::Ledger, "00", "junk".into()).await.unwrap();

    let second = catalog("second");
    let reinstated = reinstate(&second, &blobs).await.unwrap();

    assert_eq!((reinstated.decrees, reinstated.damaged), (1, vec!["00".to_owned()]));
    assert_eq!(second.decrees().await.unwrap(), [decree]);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL"]
async fn nodes_that_write_together_never_move_the_witness_backwards() {
    let folder = TempDir::new().unwrap();
    let blobs = Arc::new(DiskBlobs::open(folder.path()).unwrap());
    let url = new_database("witness_of_many").await;
    let node = async || {
        let catalog = PostgresCatalog::open(&url).await.unwrap();
        for number in 0..20 {
            allow(&catalog, number).await.unwrap();
            advance(&catalog, &*blobs, "peer").await.unwrap();
            let witnessed = marks(&*blobs).await.unwrap().pop().unwrap();
            assert!(witnessed.commit >= catalog.tally().last());
        }
    };
    tokio::join!(node(), node(), node());
    assert_eq!(latest(&*blobs).await.unwrap().unwrap().commit, 60);
    assert!(marks(&*blobs).await.unwrap().len() <= 3);
}
