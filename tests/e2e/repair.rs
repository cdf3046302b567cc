//! Stores that are damaged at random, and `waymark repair`.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader},
    path::{Path, PathBuf},
    process::Stdio,
    sync::Arc,
};

use serde_json::Value;
use tempfile::TempDir;
use waymark_block::{Cid, Digest, codec};
use waymark_manifest::entity::Edit;

use crate::{
    harness::{
        SERVE, Server, add, add_linking, agent, assert_fails, eventually, store_wide_index, waymark,
    },
    removal::raw,
    witness::{
        JOURNAL, add_numbered, aged_blobs, copy, engines, files_under, overwrite, run, stop,
        used_length,
    },
};

const FJALL: &str = "--store=fjall:data/catalog";

/// A store as a service left it.
struct Sample {
    home: Arc<TempDir>,
    store: &'static str,
    ending: Ending,
    /// The roots of what it serves.
    roots: Vec<Cid>,
    audit: Value,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Ending {
    /// Every row is in a table and in the journal.
    Stopped,
    /// The newer rows are only in the journal.
    Killed,
    /// Every row is only in a table, as the older rows of a large store are.
    Rotated,
}

#[track_caller]
fn succeed(home: &Path, arguments: &[&str]) -> Value {
    let output = run(home, arguments);
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

fn start(home: &Arc<TempDir>, store: &str) -> Server {
    Server::start_in(home.clone(), "127.0.0.1:0", &[store])
}

impl Sample {
    async fn new(store: &'static str, ending: Ending) -> Self {
        let server = Server::start(&[store]);
        let holder = agent();
        add_numbered(&server, 0..3).await;
        let client = server.client().await;
        let (index, wide) = store_wide_index(&client, &holder, "wide", 1100).await.unwrap();
        client.add_index(&holder, &index).await.unwrap();
        add(&client, &holder, "removed").await.unwrap();

        let server = start(&stop(server), store);
        let client = server.client().await;
        client.remove(&holder, raw("removed")).await.unwrap();
        let edit = Edit::to_create(br#"{"components": {"a": "bafkqaaa"}}"#).unwrap().1;
        let version = client.create_entity(&holder, None, edit).await.unwrap().cid();
        add(&client, &holder, "lender").await.unwrap();
        let borrower = add_linking(&client, &holder, "borrower", &[raw("lender")]).await.unwrap();
        add_numbered(&server, 3..5).await;
        let home = server.home.clone();
        if ending == Ending::Killed {
            // The second mark from now was begun after the last add.
            for _ in 0..2 {
                let witness = || files_under(&server.path("data/blobs")).pop();
                let before = witness();
                client.allocate(&agent(), &Digest::sha256(b"never sent"), 10).await.unwrap();
                eventually(|| witness() != before).await;
            }
            drop(server);
        } else {
            stop(server);
        }
        if ending == Ending::Rotated {
            fs::remove_file(home.path().join(JOURNAL)).unwrap();
            File::create(home.path().join(JOURNAL).with_file_name("1.jnl")).unwrap();
        }
        let mut roots: Vec<_> = (0..5).map(|number| raw(&format!("text {number}"))).collect();
        roots.extend([wide.to_cid(codec::RAW).unwrap(), version, raw("lender"), borrower]);
        let audit = succeed(home.path(), &["check", store]);
        Self { home, store, ending, roots, audit }
    }

    fn copy(&self) -> Arc<TempDir> {
        let home = TempDir::new().unwrap();
        copy(&self.home.path().join("data"), &home.path().join("data"));
        Arc::new(home)
    }

    async fn unserved(&self, home: &Arc<TempDir>) -> Vec<String> {
        let server = start(home, self.store);
        let mut unserved = Vec::new();
        for root in &self.roots {
            if server.get(&format!("/ipfs/{root}?format=raw")).await.status() != 200 {
                unserved.push(root.to_string());
            }
        }
        add(&server.client().await, &agent(), "afterwards").await.unwrap();
        unserved
    }

    /// Returns what came of the damage.
    async fn survive(&self, home: &Arc<TempDir>) -> &'static str {
        let blobs = aged_blobs(home.path());
        let checked = run(home.path(), &["check", self.store]);
        if checked.status.success() {
            assert_eq!(serde_json::from_slice::<Value>(&checked.stdout).unwrap(), self.audit);
            assert_eq!(self.unserved(home).await, [""; 0]);
            return "harmless";
        }
        assert_fails(&checked, "damaged");
        assert_eq!(checked.status.code(), Some(1));
        start_or_name_damage(home.path(), self.store);

        let repair = succeed(home.path(), &["repair", self.store]);
        let audit = succeed(home.path(), &["check", self.store]);
        let unserved = self.unserved(home).await;
        let lost = repair["lost"].to_string();
        assert!(unserved.iter().all(|root| lost.contains(root)), "{unserved:?}: {repair}");
        assert!(blobs.iter().all(|blob| blob.exists()), "{repair}");
        if lost != "[]" {
            return if unserved.is_empty() {
                "all served, with some loss named"
            } else {
                "loss named"
            };
        }
        for count in ["indexes", "slices", "blobs", "entities"] {
            assert_eq!(audit[count], self.audit[count], "{count}: {repair}");
        }
        "repaired whole"
    }
}

/// Damage to a blob does not keep the service from serving the others.
fn start_or_name_damage(home: &Path, store: &str) {
    let mut serve = waymark(home);
    serve.args(SERVE).arg(store).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = serve.spawn().unwrap();
    let mut ready = BufReader::new(child.stdout.take().unwrap());
    let has_started = ready.read_line(&mut String::new()).unwrap() > 0;
    if has_started {
        child.kill().unwrap();
    }
    let output = child.wait_with_output().unwrap();
    if !has_started {
        assert_fails(&output, "damaged");
    }
}

/// Returns what it did.
fn damage(home: &Path, random: &mut fastrand::Rng) -> String {
    let mut tables = files_under(&home.join("data/catalog/tables"));
    tables.retain(|file| file.metadata().unwrap().len() > 0);
    let is_log = |file: &PathBuf| file.ends_with("0.jnl") || file.ends_with("db");
    let (logs, tables): (Vec<_>, Vec<_>) = tables.into_iter().partition(is_log);
    let mut kinds = vec![logs, tables, aged_blobs(home)];
    kinds.retain(|files| !files.is_empty());
    let files = random.choice(kinds).unwrap();
    let file = random.choice(files).unwrap();
    let length = used_length(&file).max(1);
    let at = random.u64(..length);
    let how = match random.u8(..3) {
        0 => {
            let page = at / 4096 * 4096;
            overwrite(&file, page, &vec![0; 4096.min(length - page) as usize]);
            "a hole"
        }
        1 => {
            overwrite(&file, at, &[fs::read(&file).unwrap()[at as usize] ^ (1 << random.u8(..8))]);
            "a flip"
        }
        _ => {
            File::options().write(true).open(&file).unwrap().set_len(at).unwrap();
            "a cut"
        }
    };
    format!("{how} at {at} of {length} in {}", file.strip_prefix(home).unwrap().display())
}

/// `TEST_DAMAGES` sets how many rounds, and `TEST_SEED` the first round's seed.
#[tokio::test(flavor = "multi_thread")]
async fn random_damage_is_harmless_or_is_named_and_repaired() {
    let setting =
        |name, usual: u64| std::env::var(name).map_or(usual, |text| text.parse().unwrap());
    let mut samples = Vec::new();
    for ending in [Ending::Stopped, Ending::Killed, Ending::Rotated] {
        samples.push(Sample::new(FJALL, ending).await);
    }
    for store in engines().skip(1) {
        samples.push(Sample::new(store, Ending::Stopped).await);
    }
    for seed in (setting("TEST_SEED", 0)..).take(setting("TEST_DAMAGES", 8) as usize) {
        let sample = &samples[seed as usize % samples.len()];
        let home = sample.copy();
        let done = damage(home.path(), &mut fastrand::Rng::with_seed(seed));
        print!("seed {seed}, {} {:?}, {done}: ", sample.store, sample.ending);
        println!("{}", sample.survive(&home).await);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hole_in_the_journal_or_a_lost_table_costs_nothing_while_another_copy_is_there() {
    let sample = Sample::new(FJALL, Ending::Stopped).await;
    let home = sample.copy();
    let journal = home.path().join(JOURNAL);
    overwrite(&journal, used_length(&journal) / 2, &[0; 4096]);
    let damaged = fs::read(&journal).unwrap();
    let repair = succeed(home.path(), &["repair"]);
    assert_eq!((&repair["lost"], &repair["compacted"]), (&Value::Array(vec![]), &false.into()));
    assert_eq!(succeed(home.path(), &["check"]), sample.audit);
    let original = home.path().join(repair["original"].as_str().unwrap());
    assert_eq!(fs::read(original.join("0.jnl")).unwrap(), damaged);
    assert_eq!(succeed(home.path(), &["repair"])["repaired"], false);

    // With no journal, only the index blobs have the slices and the chunks again.
    let home = sample.copy();
    fs::rename(home.path().join(JOURNAL), home.path().join("journal")).unwrap();
    for keyspace in ["16", "21"] {
        for file in files_under(&home.path().join("data/catalog/tables/keyspaces").join(keyspace)) {
            fs::write(file, "").unwrap();
        }
    }
    let repair = succeed(home.path(), &["repair"]);
    assert!(repair["rebuilt"].as_u64() >= sample.audit["indexes"].as_u64(), "{repair}");
    assert_eq!(succeed(home.path(), &["check"])["slices"], sample.audit["slices"]);
    assert_eq!(sample.unserved(&home).await, [""; 0]);
}

#[tokio::test]
async fn the_blobs_of_lost_adds_are_named_and_spared_until_they_are_released() {
    for store in engines() {
        let server = Server::start(&[store]);
        add_numbered(&server, 0..1).await;
        let home = stop(server);
        let [catalog, older] = ["data/catalog", "older"].map(|name| home.path().join(name));
        copy(&catalog, &older);
        let server = start(&home, store);
        add_numbered(&server, 1..2).await;
        assert_fails(&run(home.path(), &["repair", store]), "stop the service first");
        let lost = server.blob_file("text 1");
        stop(server);
        fs::remove_dir_all(&catalog).unwrap();
        fs::rename(older, catalog).unwrap();

        let repair = succeed(home.path(), &["repair", store]);

        assert!(repair["lost"].to_string().contains(&raw("text 1").to_string()), "{repair}");
        assert_eq!((&repair["spared"], &repair["compacted"]), (&2.into(), &true.into()));
        assert_eq!(succeed(home.path(), &["check", store])["indexes"], 1);
        assert!(lost.exists());
        assert_eq!(succeed(home.path(), &["repair", store, "--release-spared"])["released"], 2);
    }
}

#[tokio::test]
async fn a_repair_refuses_another_key_or_blob_store_untouched() {
    let [ours, theirs] = [Server::start(&[]), Server::start(&[])];
    for server in [&ours, &theirs] {
        add_numbered(server, 0..1).await;
    }
    let [ours, theirs] = [ours, theirs].map(stop);
    let blobs = format!("--blobs=file:{}/data/blobs", theirs.path().display());
    assert_fails(&run(ours.path(), &["repair", &blobs]), "belongs to another catalog");
    let key = "data/service.key";
    fs::copy(theirs.path().join(key), ours.path().join(key)).unwrap();
    assert_fails(&run(ours.path(), &["repair"]), "restore the original key");
    assert_eq!(ours.path().join("data/catalog").read_dir().unwrap().count(), 2);
}

#[tokio::test]
async fn a_repair_writes_a_changed_catalog_id_again() {
    let server = Server::start(&[]);
    add(&server.client().await, &agent(), "text").await.unwrap();
    let home = Arc::clone(&server.home);
    assert!(server.terminate().success());
    let file = home.path().join("data/catalog.id");
    let id = fs::read_to_string(&file).unwrap();
    fs::write(&file, format!("x{}", &id[1..])).unwrap();

    assert_eq!(succeed(home.path(), &["repair"])["repaired"], true);

    assert_eq!(fs::read_to_string(&file).unwrap(), id);
}

#[tokio::test]
async fn a_repair_that_loses_anything_names_each_add_that_left_only_an_index_or_an_upload() {
    let server = Server::start(&[]);
    let (client, agent) = (server.client().await, agent());
    add(&client, &agent, "damaged").await.unwrap();
    let root = Digest::sha256(b"its add was lost").to_cid(0x55).unwrap();
    client.add_upload(&agent, root, &[]).await.unwrap();
    crate::harness::store_index(&client, &agent, "only its index is held").await.unwrap();
    let (home, blob) = (Arc::clone(&server.home), server.blob_file("damaged"));
    assert!(server.terminate().success());
    fs::write(blob, "DAMAGED").unwrap();

    let lost = succeed(home.path(), &["repair"])["lost"].to_string();

    assert!(lost.contains(&format!("{root}, which space {} lists", agent.space())), "{lost}");
    assert!(lost.contains(&raw("only its index is held").to_string()), "{lost}");
}

#[tokio::test]
async fn a_repair_writes_a_lost_or_damaged_format_again_and_leaves_a_later_one() {
    for store in engines() {
        let server = Server::start(&[store]);
        add_numbered(&server, 0..2).await;
        let home = stop(server);
        let audit = succeed(home.path(), &["check", store]);
        for folder in ["catalog", "blobs"] {
            let file = home.path().join("data").join(folder).join("FORMAT");
            let label = fs::read_to_string(&file).unwrap();
            for damage in [None, Some(""), Some("\0\0\0\0"), Some(&label[..10])] {
                match damage {
                    Some(text) => fs::write(&file, text).unwrap(),
                    None => fs::remove_file(&file).unwrap(),
                }
                assert_fails(&run(home.path(), &["check", store]), "run `waymark repair`");
                assert_eq!(succeed(home.path(), &["repair", store])["repaired"], true);
                assert_eq!(fs::read_to_string(&file).unwrap(), label);
                assert_eq!(succeed(home.path(), &["check", store]), audit);
            }

            let later = format!("{}9\n", label.trim_end());
            fs::write(&file, &later).unwrap();
            assert_fails(&run(home.path(), &["repair", store]), "this release reads");
            assert_eq!(fs::read_to_string(&file).unwrap(), later);
            fs::write(&file, label).unwrap();
        }
    }
}

#[tokio::test]
async fn a_restore_over_a_damaged_catalog_says_to_move_it_away() {
    let server = Server::start(&[]);
    add_numbered(&server, 0..2).await;
    let home = stop(server);
    succeed(home.path(), &["backup", "saved"]);
    overwrite(&home.path().join(JOURNAL), 40, &[0xff; 64]);
    assert_fails(&run(home.path(), &["check"]), "Damaged");

    assert_fails(&run(home.path(), &["restore", "saved"]), "move the old catalog away");

    fs::rename(home.path().join("data/catalog"), home.path().join("old")).unwrap();
    succeed(home.path(), &["restore", "saved"]);
    assert_eq!(succeed(home.path(), &["check"])["indexes"], 2);
}
