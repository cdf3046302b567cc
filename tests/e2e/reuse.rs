//! A new version of a folder sends and stores only what is new.

use std::{
    fs,
    path::PathBuf,
    process::Stdio,
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use axum::{Router, body::to_bytes, extract::Request};
use serde_json::{Value, json};
use waymark_block::Link;

use crate::{
    harness::*,
    takedown::{status, text},
};

const PHOTO: u64 = 600_000;
/// Three photos to a shard.
const PUBLISH: [&str; 4] = ["publish", "photos", "--shard-size", "2000000"];

type Interference = Box<dyn FnOnce() + Send>;

/// Stands before a service, and counts the bytes of every request's body.
#[derive(Clone, Default)]
struct Meter {
    url: String,
    bytes: Arc<AtomicU64>,
    /// Runs once, before the next index is added.
    interference: Arc<Mutex<Option<Interference>>>,
}

impl Meter {
    async fn before(server: &Server) -> Self {
        let meter = Self { url: server.url.clone(), ..Self::default() };
        let shared = meter.clone();
        let forward = move |request: Request| {
            let meter = shared.clone();
            async move {
                let (head, body) = request.into_parts();
                let body = to_bytes(body, usize::MAX).await.unwrap();
                meter.bytes.fetch_add(body.len() as u64, Relaxed);
                let ability = b"space/index/add";
                if head.method == "POST"
                    && body.windows(ability.len()).any(|window| window == ability)
                    && let Some(interfere) = meter.interference.lock().unwrap().take()
                {
                    interfere();
                }
                let onward = http().request(head.method, format!("{}{}", meter.url, head.uri));
                let answer = onward.headers(head.headers).body(body).send().await.unwrap();
                (answer.status(), answer.bytes().await.unwrap())
            }
        };
        Self { url: serve(Router::new().fallback(forward)).await, ..meter }
    }

    /// Returns the result, and the bytes that were sent.
    fn run(&self, server: &Server, arguments: &[&str]) -> (Value, u64) {
        let result = server.cli_json(&[arguments, &["--url", &self.url]].concat());
        (result, self.bytes.swap(0, Relaxed))
    }

    fn remove_before_the_add(&self, server: &Server, root: &Value) {
        let mut remove = waymark(server.home.path());
        remove.args(["rm", &text(root), "--url", &server.url]);
        let interfere = move || assert!(remove.output().unwrap().status.success());
        *self.interference.lock().unwrap() = Some(Box::new(interfere));
    }
}

fn add_photos(server: &Server, names: &str) {
    fs::create_dir_all(server.path("photos")).unwrap();
    for name in names.split(' ') {
        let bytes = name.bytes().cycle().take(PHOTO as usize);
        fs::write(server.path("photos").join(name), Vec::from_iter(bytes)).unwrap();
    }
}

fn remove_photos(server: &Server, names: &str) {
    for name in names.split(' ') {
        fs::remove_file(server.path("photos").join(name)).unwrap();
    }
}

fn held(server: &Server) -> u64 {
    server.cli_json(&["space", "usage"])["bytes"].as_u64().unwrap()
}

fn file_of(server: &Server, blob: &Value) -> PathBuf {
    let name = hex::encode(text(blob).parse::<Link>().unwrap().digest.as_bytes());
    server.path("data/blobs").join(&name[name.len() - 2..]).join(name)
}

fn flip_a_bit(server: &Server, blob: &Value) {
    let mut bytes = fs::read(file_of(server, blob)).unwrap();
    bytes[1000] ^= 1;
    fs::write(file_of(server, blob), bytes).unwrap();
}

fn has_shard(published: &Value, shard: &Value) -> bool {
    published["shards"].as_array().unwrap().contains(shard)
}

async fn assert_serves(server: &Server, published: &Value, names: &str) {
    for name in names.split(' ') {
        let answer = server.get(&format!("/ipfs/{}/{name}", text(&published["root"]))).await;
        assert_eq!(answer.status(), 200, "{name}");
        let bytes = answer.bytes().await.unwrap();
        assert!(bytes.len() as u64 == PHOTO && bytes.starts_with(name.as_bytes()), "{name}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn one_more_photo_costs_its_own_bytes_and_the_index() {
    let server = Server::start(&[]);
    let meter = Meter::before(&server).await;
    add_photos(&server, "b c d e f g");
    let (first, sent) = meter.run(&server, &PUBLISH);
    assert!(sent > 6 * PHOTO);
    let before = held(&server);

    // It comes first, so every shard would be cut at another place.
    add_photos(&server, "a");
    let (second, sent) = meter.run(&server, &PUBLISH);

    let index = file_of(&server, &second["index"]).metadata().unwrap().len();
    let allowed = PHOTO..PHOTO * 11 / 10 + index;
    let stored = held(&server) - before;
    assert!(allowed.contains(&sent) && allowed.contains(&stored), "{sent} {stored}");
    assert_eq!(second["blocks"], 8);

    let assert_repeats = |earlier: &Value| {
        let (again, sent) = meter.run(&server, &["publish", "photos"]);
        assert!(again["index"] == earlier["index"] && sent < PHOTO / 10, "{sent}");
    };
    assert_repeats(&second);
    remove_photos(&server, "a");
    assert_repeats(&first);
    assert_eq!(server.chain().await.len(), 2);

    let removed = server.cli_json(&["rm", &text(&first["root"])]);
    assert!(removed["bytes"].as_u64().unwrap() < 2000, "{removed}");
    assert_serves(&server, &second, "a b c d e f g").await;
    server.cli_json(&["rm", &text(&second["root"])]);
    assert_eq!(held(&server), 0);
}

#[tokio::test]
async fn a_mostly_dead_shard_is_repacked_for_every_version_that_uses_it() {
    let server = Server::start(&[]);
    add_photos(&server, "a b c d e f g h i j");
    let first = server.cli_json(&["publish", "photos", "--shard-size", "3100000"]);
    // Of the first shard two in five stay, and of the second three.
    remove_photos(&server, "a b c f g");
    let second = server.cli_json(&PUBLISH);
    remove_photos(&server, "d");
    let third = server.cli_json(&PUBLISH);
    assert_eq!(server.cli_json(&["repack"])["shards"], 0);
    server.cli_json(&["rm", &text(&first["root"])]);
    assert!(held(&server) > 10 * PHOTO);

    let reading = async {
        while file_of(&server, &first["shards"][0]).exists() {
            assert_serves(&server, &second, "d e").await;
        }
    };
    let mut repack = waymark(server.home.path());
    repack.args(["repack", "--json", "--url", &server.url]);
    let repack = repack.stdout(Stdio::piped()).spawn().unwrap();
    tokio::time::timeout(std::time::Duration::from_secs(120), reading).await.unwrap();
    let done: Value = serde_json::from_slice(&repack.wait_with_output().unwrap().stdout).unwrap();

    assert_eq!((&done["shards"], done["roots"].as_array().unwrap().len()), (&json!(1), 2));
    assert!((7 * PHOTO..7 * PHOTO + 9000).contains(&held(&server)));
    assert_serves(&server, &second, "d e h i j").await;
    assert_serves(&server, &third, "e h i j").await;
    assert_eq!(server.cli_json(&["repack"])["shards"], 0);
    let advertisements = server.chain().await.len();
    assert_eq!(server.cli_json(&PUBLISH)["root"], third["root"]);
    assert_eq!(server.chain().await.len(), advertisements);
    for published in [second, third] {
        server.cli_json(&["rm", &text(&published["root"])]);
    }
    assert_eq!(held(&server), 0);
    let home = Arc::clone(&server.home);
    server.terminate();
    assert_sound(home.path());
}

#[tokio::test(flavor = "multi_thread")]
async fn blocks_that_are_removed_during_a_publication_are_sent_after_all() {
    let server = Server::start(&[]);
    let meter = Meter::before(&server).await;
    add_photos(&server, "b c d e");
    let first = server.cli_json(&PUBLISH);
    add_photos(&server, "a");
    meter.remove_before_the_add(&server, &first["root"]);

    let (second, sent) = meter.run(&server, &PUBLISH);

    assert!((5 * PHOTO..5 * PHOTO * 11 / 10).contains(&sent), "{sent}");
    assert_serves(&server, &second, "a b c d e").await;
    assert_eq!(server.cli_json(&["rm", "--unused"])["blobs"], 0);

    // Standard input cannot be read again.
    meter.remove_before_the_add(&server, &second["root"]);
    let mut publish = waymark(server.home.path());
    publish.args(["publish", "-", "--json", "--url", &meter.url]);
    let output = publish.stdin(fs::File::open(server.path("photos/c")).unwrap()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    assert!(meter.interference.lock().unwrap().is_none());
    let piped: Value = serde_json::from_slice(&output.stdout).unwrap();
    let served = server.get(&format!("/ipfs/{}", text(&piped["root"]))).await;
    assert!(served.bytes().await.unwrap() == fs::read(server.path("photos/c")).unwrap());
}

#[tokio::test]
async fn a_damaged_shard_is_not_reused_and_publishing_again_mends_it() {
    let server = Server::start(&[]);
    add_photos(&server, "a b c d e f g");
    let first = server.cli_json(&PUBLISH);
    let middle = &first["shards"][1];

    flip_a_bit(&server, middle);
    assert_eq!(server.cli_json(&PUBLISH)["index"], first["index"]);
    fs::remove_file(file_of(&server, middle)).unwrap();
    assert_eq!(server.cli_json(&PUBLISH)["index"], first["index"]);
    assert_eq!(server.cli_json(&["check", "--data-dir", "data"])["sound"], true);

    // This version has only a part of that shard, so it cannot mend it. It does without it.
    remove_photos(&server, "e");
    let second = server.cli_json(&PUBLISH);
    server.cli_json(&["rm", &text(&first["root"])]);
    assert!(has_shard(&second, middle));
    flip_a_bit(&server, middle);
    let third = server.cli_json(&PUBLISH);
    assert!(third["root"] == second["root"] && !has_shard(&third, middle));
    assert_serves(&server, &third, "a b c d f g").await;
    eventually(|| !file_of(&server, middle).exists()).await;
    assert_eq!(server.cli_json(&["check", "--data-dir", "data"])["sound"], true);
}

#[tokio::test]
async fn a_barred_shard_is_not_reused_and_a_barred_block_is_still_refused() {
    let server = Server::start(&[]);
    add_photos(&server, "a b c d");
    let first = server.cli_json(&PUBLISH);
    let photo = server.cli_json(&["publish", "photos/b", "--dry-run"]);
    server.admin(&["remove", &text(&photo["root"])]);

    add_photos(&server, "e");
    assert_fails(&server.cli(&PUBLISH), "TakenDown");
    remove_photos(&server, "b");
    let second = server.cli_json(&PUBLISH);

    assert!(!has_shard(&second, &first["shards"][0]) && has_shard(&second, &first["shards"][1]));
    assert_serves(&server, &second, "a c d e").await;
}

#[tokio::test]
async fn little_in_common_does_not_tie_two_folders_together() {
    let server = Server::start(&[]);
    add_photos(&server, "a");
    fs::write(server.path("photos/LICENSE"), "the same in both").unwrap();
    let first = server.cli_json(&PUBLISH);
    remove_photos(&server, "a");
    add_photos(&server, "b");
    let second = server.cli_json(&PUBLISH);
    // The licence is in two shards now, and the older is the one that the service names.
    assert_eq!(server.cli_json(&PUBLISH)["index"], second["index"]);
    add_photos(&server, "c");
    let apart = server.cli_json(&["publish", "photos", "--no-reuse"]);

    for published in [first, second, apart] {
        let root = text(&published["root"]);
        assert_eq!(status(&server, &format!("/ipfs/{root}/LICENSE")).await, 200);
        assert_eq!(server.cli_json(&["rm", &root])["kept"], Value::Null);
    }
    assert_eq!(held(&server), 0);
}

#[tokio::test]
async fn an_agent_that_may_not_ask_sends_every_block() {
    let server = Server::start(&[]);
    add_photos(&server, "a");
    let first = server.cli_json(&PUBLISH);
    for (dialect, name) in [("0.9.1", "b"), ("1.0", "c")] {
        let guest = text(&server.cli_json(&["space", "ls", "--profile", name])["agent"]);
        let mut delegate = vec!["space", "delegate", &guest, "--ucan", dialect];
        let file = format!("{name}.ucan");
        delegate.extend(["--output", &file]);
        for ability in ["space/blob/add", "space/index/add", "upload/add"] {
            delegate.extend(["--can", ability]);
        }
        server.cli_json(&delegate);
        server.cli_json(&["space", "add", &file, "--name", "shared", "--profile", name]);
        add_photos(&server, name);

        let published =
            server.cli_json(&["publish", "photos", "--profile", name, "--space", "shared"]);

        assert!(!has_shard(&published, &first["shards"][0]));
        assert_serves(&server, &published, "a b").await;
    }
    assert_eq!(server.cli_json(&["ls"])["uploads"].as_array().unwrap().len(), 3);
}

#[tokio::test]
async fn a_repack_of_all_is_rid_of_a_small_deleted_file() {
    let server = Server::start(&[]);
    add_photos(&server, "a b c");
    fs::write(server.path("photos/b-secret"), "x").unwrap();
    let first = server.cli_json(&PUBLISH);
    fs::remove_file(server.path("photos/b-secret")).unwrap();
    let second = server.cli_json(&PUBLISH);
    assert_eq!(server.cli_json(&["repack", "--all"])["shards"], 0);
    server.cli_json(&["rm", &text(&first["root"])]);

    assert_eq!(server.cli_json(&["repack"])["shards"], 0);
    assert_eq!(server.cli_json(&["repack", "--all"])["shards"], 1);
    let old_shard = format!("/blob/{}", text(&first["shards"][0]));
    assert_eq!(server.get(&old_shard).await.status(), 404);
    assert_serves(&server, &second, "a b c").await;
    assert_eq!(server.cli_json(&["repack", "--all"])["shards"], 0);
}
