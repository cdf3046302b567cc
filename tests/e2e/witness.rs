//! Catalogs that go backwards, tear or die. None may do so in silence.

use std::{
    fs::{self, File},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    process::{Command, Output},
    sync::Arc,
    time::{Duration, SystemTime},
};

use tempfile::TempDir;

use crate::harness::{SERVE, Server, add, agent, assert_fails, assert_sound, eventually, waymark};

pub(crate) const JOURNAL: &str = "data/catalog/tables/0.jnl";

/// The flag of each embedded catalog that this build has.
pub(crate) fn engines() -> impl Iterator<Item = &'static str> {
    let sled = cfg!(feature = "sled").then_some("--store=sled:data/catalog");
    ["--store=fjall:data/catalog"].into_iter().chain(sled)
}

pub(crate) fn run(home: &Path, arguments: &[&str]) -> Output {
    waymark(home).args(arguments).args(["--data-dir", "data", "--json"]).output().unwrap()
}

pub(crate) fn copy(from: &Path, to: &Path) {
    assert!(Command::new("cp").arg("-Rp").args([from, to]).status().unwrap().success());
}

pub(crate) fn files_under(folder: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in folder.read_dir().unwrap() {
        let path = entry.unwrap().path();
        files.extend(if path.is_dir() { files_under(&path) } else { vec![path] });
    }
    files.sort();
    files
}

/// Also makes each so old that a sweep would take it.
pub(crate) fn aged_blobs(home: &Path) -> Vec<PathBuf> {
    let mut blobs = files_under(&home.join("data/blobs"));
    blobs.retain(|path| path.file_name().unwrap().to_str().unwrap().starts_with("1220"));
    let long_ago = SystemTime::now() - Duration::from_secs(90 * 24 * 3600);
    for blob in &blobs {
        File::open(blob).unwrap().set_modified(long_ago).unwrap();
    }
    blobs
}

/// The length of a file, without the zeros at its end.
pub(crate) fn used_length(path: &Path) -> u64 {
    let bytes = fs::read(path).unwrap();
    let pages = bytes.chunks(4096).rposition(|page| page != &[0; 4096][..page.len()]).unwrap_or(0);
    let head = &bytes[..bytes.len().min((pages + 1) * 4096)];
    head.iter().rposition(|byte| *byte != 0).map_or(0, |last| last as u64 + 1)
}

pub(crate) fn overwrite(path: &Path, offset: u64, bytes: &[u8]) {
    File::options().write(true).open(path).unwrap().write_all_at(bytes, offset).unwrap();
}

pub(crate) fn stop(server: Server) -> Arc<TempDir> {
    let home = server.home.clone();
    assert!(server.terminate().success());
    home
}

pub(crate) async fn add_numbered(server: &Server, numbers: std::ops::Range<usize>) {
    let client = server.client().await;
    let agent = agent();
    for number in numbers {
        add(&client, &agent, &format!("text {number}")).await.unwrap();
    }
}

/// Every command must call it damage, which is exit code 1, and not 5.
#[track_caller]
fn assert_damaged(home: &Path, store: &str) {
    let blobs = aged_blobs(home);
    for command in [&["serve", "--listen", "127.0.0.1:0"][..], &["check"], &["backup", "copy"]] {
        let output = run(home, &[command, &[store]].concat());
        assert_fails(&output, "damaged");
        assert_fails(&output, "waymark repair");
        assert_eq!(output.status.code(), Some(1), "{command:?}");
    }
    assert_eq!(aged_blobs(home), blobs);
}

#[tokio::test]
async fn an_older_copy_of_the_catalog_does_not_start() {
    for store in engines() {
        let server = Server::start(&[store]);
        add_numbered(&server, 0..1).await;
        let home = stop(server);
        let [catalog, older] = ["data/catalog", "older"].map(|name| home.path().join(name));
        copy(&catalog, &older);

        // No clean stop: the witness must keep up by itself.
        let server = Server::start_in(home.clone(), "127.0.0.1:0", &[store]);
        let witness = || files_under(&server.path("data/blobs")).pop();
        let before = witness();
        add_numbered(&server, 1..2).await;
        eventually(|| witness() != before).await;
        drop(server);
        fs::remove_dir_all(&catalog).unwrap();
        fs::rename(older, catalog).unwrap();

        assert_damaged(home.path(), store);
    }
}

#[tokio::test]
async fn a_hole_a_flipped_bit_or_a_lost_end_in_the_journal_is_damage() {
    let server = Server::start(&[]);
    add_numbered(&server, 0..10).await;
    let home = stop(server);
    let journal = home.path().join(JOURNAL);
    let length = used_length(&journal);
    let whole = fs::read(&journal).unwrap()[..length as usize].to_vec();
    let middle = length / 2;
    let flipped = |at: u64| vec![whole[at as usize] ^ 4];
    for (offset, bytes) in [
        (middle, vec![0; 4096]),
        (middle, flipped(middle)),
        (length - 20, flipped(length - 20)),
        (middle, vec![0; whole.len()]),
    ] {
        overwrite(&journal, offset, &bytes);
        assert_damaged(home.path(), "--store=fjall:data/catalog");
        fs::write(&journal, &whole).unwrap();
    }
    assert_eq!(assert_sound(home.path())["indexes"], 10);
}

#[tokio::test]
async fn a_torn_tail_past_the_witness_is_dropped_and_a_copy_is_kept() {
    let server = Server::start(&[]);
    add_numbered(&server, 0..2).await;
    let home = stop(server);
    let journal = home.path().join(JOURNAL);
    let witnessed = used_length(&journal) as usize;
    let [data, saved] = ["data", "saved"].map(|name| home.path().join(name));
    copy(&data, &saved);
    // A start at another address is one more commit.
    stop(Server::start_in(home.clone(), "127.0.0.1:0", &[]));
    let mut torn = fs::read(&journal).unwrap();
    let length = torn[witnessed..].windows(4).position(|end| end == b"FJL\x03").unwrap() + 4;
    torn.truncate(witnessed + length);
    // Its end reached the disk, and a part before did not. fjall alone refuses such a journal.
    torn[witnessed + 80..witnessed + 90].fill(0);
    fs::remove_dir_all(&data).unwrap();
    fs::rename(saved, &data).unwrap();
    fs::write(&journal, &torn).unwrap();

    let server = Server::start_in(home.clone(), "127.0.0.1:0", &[]);
    add_numbered(&server, 2..3).await;
    drop(server);

    assert_eq!(assert_sound(home.path())["indexes"], 3);
    let copies = files_under(&data.join("catalog/cut-journals"));
    assert_eq!(copies.iter().map(|copy| fs::read(copy).unwrap()).collect::<Vec<_>>(), [torn]);
}

#[tokio::test]
async fn a_clean_stop_flushes_the_tables_and_a_flipped_bit_in_one_is_damage() {
    let server = Server::start(&[]);
    add_numbered(&server, 0..3).await;
    let home = stop(server);
    let has_chain =
        |path: &PathBuf| fs::read(path).unwrap().windows(7).any(|word| word == b"Entries");
    let tables = files_under(&home.path().join("data/catalog/tables/keyspaces"));
    let table = tables.into_iter().find(has_chain).unwrap();

    overwrite(&table, 100, &[fs::read(&table).unwrap()[100] ^ 1]);

    assert_damaged(home.path(), "--store=fjall:data/catalog");
}

#[test]
fn a_catalog_id_that_a_power_cut_emptied_is_written_again() {
    let home = stop(Server::start(&[]));
    let file = home.path().join("data/catalog.id");
    let id = fs::read(&file).unwrap();
    let edited = [b"\xef\xbb\xbf", &id[..], b"\r\n"].concat();
    for (left, expected) in [(&[][..], &id), (&[0; 32], &id), (&edited, &edited)] {
        fs::write(&file, left).unwrap();
        drop(Server::start_in(home.clone(), "127.0.0.1:0", &[]));
        assert_eq!(&fs::read(&file).unwrap(), expected);
    }
}

#[tokio::test]
async fn a_restore_gives_its_date_and_keeps_what_the_ledger_has_revoked() {
    let server = Server::start(&[]);
    server.cli_json(&["space", "create", "shared"]);
    let guest = server.cli_json(&["space", "ls", "--profile", "guest"])["agent"].clone();
    let granted = server.cli_json(&["space", "delegate", guest.as_str().unwrap()]);
    fs::write(server.path("granted"), granted["delegation"].as_str().unwrap()).unwrap();
    server.cli_json(&["space", "add", "granted", "--profile", "guest"]);
    let taken = server.cli_json(&["backup", "copy", "--data-dir", "data"])["taken"].clone();
    server.cli_json(&["space", "revoke", granted["cid"].as_str().unwrap()]);
    add_numbered(&server, 0..1).await;
    let home = stop(server);
    fs::remove_dir_all(home.path().join("data/catalog")).unwrap();
    fs::write(home.path().join("file"), "text").unwrap();
    let blobs = aged_blobs(home.path());

    for (data_dir, flags, is_revoked) in [
        ("new", &[][..], false),
        ("other", &["--ledger-from", "file:data/blobs"], true),
        ("data", &[], true),
    ] {
        let mut restore = waymark(home.path());
        restore.args(["restore", "copy", "--data-dir", data_dir]).args(flags);
        let output = restore.output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success() && said.contains(taken.as_str().unwrap()), "{said}");
        assert!(
            said.contains(if is_revoked { "stay in force: 1" } else { "valid again" }),
            "{said}"
        );

        let mut serve = waymark(home.path());
        serve.args(SERVE.map(|word| if word == "data" { data_dir } else { word }));
        let server = Server::spawn(serve, home.clone());
        let listed = server.cli(&["ls", "--profile", "guest"]);
        assert_eq!(String::from_utf8_lossy(&listed.stderr).contains("is revoked"), is_revoked);
        assert_eq!(listed.status.success(), !is_revoked);
    }
    assert_eq!(aged_blobs(home.path()), blobs);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_dead_catalog_stays_unready_and_the_service_exits_once_the_disk_takes_writes() {
    use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};

    use crate::harness::{store_index, waymark_after};

    for store in engines() {
        let home = Arc::new(TempDir::new().unwrap());
        let mut command = waymark_after("trap '' XFSZ", home.path());
        command.args(SERVE).arg(store).stderr(std::process::Stdio::null());
        let server = Server::spawn(command, home.clone());
        let client = server.client().await;
        let agent = agent();
        add(&client, &agent, "kept").await.unwrap();
        let index = store_index(&client, &agent, "refused").await.unwrap();
        let pid = Pid::from_raw(server.pid() as i32);
        let usual = getrlimit(Resource::Fsize);
        prlimit(pid, Resource::Fsize, Rlimit { current: Some(1), ..usual }).unwrap();

        assert!(client.add_index(&agent, &index).await.is_err());
        // It writes no row.
        _ = client.remove(&agent, index.to_cid(0x55).unwrap()).await;
        assert_eq!(server.get("/readyz").await.status(), 503);

        prlimit(pid, Resource::Fsize, usual).unwrap();
        assert_eq!(server.exit_status().await.code(), Some(5));
        let server = Server::start_in(home.clone(), "127.0.0.1:0", &[store]);
        server.client().await.add_index(&agent, &index).await.unwrap();
        assert!(run(stop(server).path(), &["check", store]).status.success());
    }
}

#[cfg(target_os = "linux")]
#[tokio::test(flavor = "multi_thread")]
async fn idle_connections_leave_the_stores_their_open_files() {
    use crate::harness::waymark_after;

    let home = Arc::new(TempDir::new().unwrap());
    let mut command = waymark_after("ulimit -Sn 128; ulimit -Hn 256", home.path());
    command.args(SERVE);
    let server = Server::spawn(command, home.clone());
    let limits = fs::read_to_string(format!("/proc/{}/limits", server.pid())).unwrap();
    let files = limits.lines().find_map(|line| line.strip_prefix("Max open files")).unwrap();
    assert_eq!(files.split_whitespace().collect::<Vec<_>>(), ["256", "256", "files"]);

    let mut idle = Vec::new();
    for _ in 0..300 {
        idle.push(tokio::net::TcpStream::connect(server.url.replace("http://", "")).await.unwrap());
    }
    add_numbered(&server, 0..3).await;

    assert_eq!(server.get("/readyz").await.status(), 200);
    assert_eq!(assert_sound(stop(server).path())["indexes"], 3);
}
