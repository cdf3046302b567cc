//! Stores and backups of release 91dc730, which recorded no borrows.
//!
//! The archive has a borrower and its lender, two folders that share a shard, and a removed file.

use std::{fs, sync::Arc};

use serde_json::Value;
use tempfile::TempDir;
use waymark_block::{Cid, Digest};
use waymark_store::{Catalog, DiskBlobs, EmbeddedCatalog, Removal, StoredReceipt, Unwanted};

use crate::{
    harness::{
        Server, add_linking, agent, assert_fails, assert_sound, check, unpack_format, waymark,
    },
    removal::{raw, served},
};

fn names(home: &TempDir) -> Value {
    serde_json::from_slice(&fs::read(home.path().join("names.json")).unwrap()).unwrap()
}

fn roots(home: &TempDir) -> [Cid; 5] {
    let names = names(home);
    ["lender", "borrower", "one", "two", "gone"]
        .map(|name| names[name].as_str().unwrap().parse().unwrap())
}

/// Removes everything, in the order that would have harmed the rest.
async fn assert_nothing_needed_is_taken(home: Arc<TempDir>, flags: &[&str]) {
    let [lender, borrower, one, two, gone] = roots(&home);
    let server = Server::start_in(home, "127.0.0.1:0", flags);
    let remove = |root: Cid| server.cli_json(&["rm", &root.to_string(), "--profile", "profile"]);
    assert_eq!(
        served(&server, [lender, borrower, one, two, gone]).await,
        [true, true, true, true, false]
    );

    assert_eq!(remove(lender)["kept"]["neededBy"][0], borrower.to_string());
    assert_eq!(remove(one)["kept"]["neededBy"][0], two.to_string());
    assert_eq!(served(&server, [lender, borrower, one, two]).await, [true, true, false, true]);
    assert_eq!(server.get(&format!("/ipfs/{two}/a")).await.bytes().await.unwrap().len(), 1 << 20);

    remove(borrower);
    remove(two);
    assert_eq!(served(&server, [lender, borrower, two]).await, [false; 3]);
    let home = server.home.clone();
    drop(server);
    let checked =
        waymark(home.path()).args(["check", "--data-dir", "data", "--json"]).args(flags).output();
    let audit: Value = serde_json::from_slice(&checked.unwrap().stdout).unwrap();
    assert_eq!([&audit["sound"], &audit["blobs"]], [&Value::from(true), &Value::from(0)]);
}

#[tokio::test]
async fn a_released_store_has_its_borrows_worked_out() {
    let home = unpack_format("1-borrows");
    assert_eq!(assert_sound(home.path())["indexes"], 4);
    assert_nothing_needed_is_taken(home, &[]).await;
}

#[tokio::test]
async fn so_has_a_released_backup() {
    let sled = cfg!(feature = "sled").then_some("--store=sled:catalog");
    for store in ["--store=fjall:catalog"].into_iter().chain(sled) {
        let home = unpack_format("1-borrows");
        fs::remove_dir_all(home.path().join("data")).unwrap();
        let restored =
            waymark(home.path()).args(["restore", "backup", "--data-dir", "data", store]).output();
        assert!(restored.as_ref().unwrap().status.success(), "{restored:?}");
        assert_nothing_needed_is_taken(home, &[store]).await;
    }
}

/// The store of the archive, as the library sees it before any service has upgraded it.
fn open(home: &TempDir) -> (EmbeddedCatalog, DiskBlobs) {
    let catalog = EmbeddedCatalog::open_fjall(&home.path().join("data/catalog")).unwrap();
    (catalog, DiskBlobs::open(&home.path().join("data/blobs")).unwrap())
}

async fn remove(catalog: &dyn Catalog, home: &TempDir, root: Cid) {
    let profile = waymark_client::Profile::open(&home.path().join("profile")).unwrap();
    let key = waymark_client::keyfile::load(&home.path().join("data/service.key")).unwrap();
    let publisher =
        waymark_ipni::Publisher::new(key.seed(), &"http://127.0.0.1:1".parse().unwrap());
    let block = waymark_block::Block::new(0x55, root.to_bytes());
    let receipt =
        StoredReceipt { task: *block.cid(), root: block, attached: Vec::new(), expires: None };
    let removal = Removal {
        replay_key: Digest::of(&receipt.task),
        space: profile.space(None).unwrap().agent.space().clone(),
        target: Unwanted::Content { root, with_blobs: true },
        publisher: Arc::new(publisher.unwrap()),
        receipt: Box::new(|_| Ok(receipt)),
        now: 0,
    };
    catalog.remove(removal).await.unwrap();
}

#[tokio::test]
async fn the_upgrade_charges_the_rows_that_are_there_and_frees_withdrawn_slices() {
    let home = unpack_format("1-borrows");
    let [lender, borrower, one, two, gone] = roots(&home);
    let (catalog, blobs) = open(&home);
    let withdrawn = catalog.indexes_of(&Digest::of(&gone), 1).await.unwrap().remove(0).digest;
    let slices = async || catalog.places(&withdrawn, vec![Digest::of(&gone)]).await.unwrap().len();
    assert_eq!(slices().await, 1);

    waymark_store::upgrade(&catalog, &blobs, false).await.unwrap();
    waymark_store::prune_slices(&catalog, 0).await.unwrap();
    assert_eq!(slices().await, 0);
    let space = catalog
        .holders(&catalog.next_blob(None).await.unwrap().unwrap().0, 1)
        .await
        .unwrap()
        .remove(0);
    for root in [one, two, borrower] {
        remove(&catalog, &home, root).await;
    }
    // Two blobs, an upload of one shard, and an index on both blobs.
    let left = catalog.indexes_of(&Digest::of(&lender), 1).await.unwrap().remove(0).slices;
    assert_eq!(
        catalog.footprint(&space).await.unwrap(),
        2 * 512 + (512 + 320) + (1024 + left * 128 + 2 * 320)
    );
}

#[tokio::test]
async fn check_names_a_dag_that_was_cut_before_the_upgrade() {
    let home = unpack_format("1-borrows");
    let [lender, ..] = roots(&home);
    // With no borrow on record, this does what the release did.
    remove(&open(&home).0, &home, lender).await;
    assert_fails(&check(home.path()), &format!("its DAG lacks block {lender}"));

    let server = Server::start_in(home.clone(), "127.0.0.1:0", &["--allow-partial-dags"]);
    add_linking(&server.client().await, &agent(), "partial", &[raw("absent")]).await.unwrap();
    drop(server);
    assert_sound(home.path());
}

/// The store of `format`'s archive, or else what a restore of its backup gives.
fn unpack_or_restore(format: &str, is_restored: bool) -> Arc<TempDir> {
    let home = unpack_format(format);
    if is_restored {
        fs::remove_dir_all(home.path().join("data")).unwrap();
        let restore = ["restore", "backup", "--data-dir", "data"];
        assert!(waymark(home.path()).args(restore).status().unwrap().success());
    }
    home
}

/// The same content in format 3, after the removal of the lender and of one folder.
#[tokio::test]
async fn a_store_and_a_backup_of_format_3_open_whole() {
    for is_restored in [false, true] {
        let home = unpack_or_restore("3", is_restored);
        assert_eq!(assert_sound(home.path())["indexes"], 3);
        let [lender, borrower, one, two, _] = roots(&home);
        let server = Server::start_in(home.clone(), "127.0.0.1:0", &[]);
        assert_eq!(served(&server, [lender, one, two]).await, [true, false, true]);
        for root in [borrower, two] {
            server.cli_json(&["rm", &root.to_string(), "--profile", "profile"]);
        }
        drop(server);
        assert_eq!(assert_sound(home.path())["blobs"], 0);
    }
}

/// That store in format 4, with a takedown, a ban and a quota.
#[tokio::test]
async fn a_store_and_a_backup_of_format_4_keep_their_rulings() {
    for is_restored in [false, true] {
        let home = unpack_or_restore("4", is_restored);
        assert_eq!(assert_sound(home.path())["indexes"], 3);
        let [lender, _, one, two, _] = roots(&home);
        let names = names(&home);
        let server = Server::start_in(home, "127.0.0.1:0", &[]);

        assert_eq!(served(&server, [lender, one, two]).await, [true, false, true]);
        let taken_down = format!("/ipfs/{}", names["takenDown"].as_str().unwrap());
        assert_eq!(server.get(&taken_down).await.status(), 410);
        let spaces = server.admin(&["spaces"])["spaces"].as_array().unwrap().clone();
        assert!(spaces.iter().any(|row| row["space"] == names["banned"] && row["banned"] == true));
        let usage = server.cli_json(&["space", "usage", "--profile", "profile"]);
        assert_eq!(usage["quota"]["bytes"], 1 << 30);
    }
}

/// That store in format 5, with an account, a space that may have partial DAGs, and a typed entity.
#[tokio::test]
async fn a_store_and_a_backup_of_format_5_keep_their_accounts() {
    for is_restored in [false, true] {
        let home = unpack_or_restore("5", is_restored);
        assert_eq!(assert_sound(home.path())["indexes"], 4);
        let names = names(&home);
        let server = Server::start_in(home, "127.0.0.1:0", &[]);

        let account = &server.cli_json(&["account", "ls", "--data-dir", "data"])["accounts"][0];
        assert_eq!(account["spaces"][0], names["accountSpace"]);
        let sessions = account["sessions"].as_array().unwrap();
        assert_eq!(sessions.len(), 2);
        for session in sessions {
            assert_eq!(session["revoked"], session["agent"] != names["agent"]);
        }
        let usage = server.cli_json(&["space", "usage", "--profile", "profile"]);
        assert_eq!(usage["partialDags"], true);
        let entity = server.cli_json(&["entity", "show", names["entity"].as_str().unwrap()]);
        assert_eq!(entity["label"], "Ada");
    }
}
