//! Starts the binary, and reads its chain.

use std::{
    io::{BufRead, BufReader},
    path::{Path, PathBuf},
    process::{Child, ChildStdout, Command, Output, Stdio},
    sync::Arc,
    time::Duration,
};

use serde_json::Value;
use tempfile::TempDir;
use waymark_block::{Block, Cid, Digest, codec};
use waymark_client::{Agent, Client, Error};
use waymark_dag::{IndexBuilder, Slice};
use waymark_ipni::{Advertisement, EntryChunk, SignedHead};
use waymark_ucan::Signer;

/// The binary, with `home` as its home folder and none of the user's settings.
pub(crate) fn waymark(home: &Path) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_waymark"));
    command.env_clear().env("HOME", home).current_dir(home);
    command
}

/// As [`waymark`], after the shell has run `setup`.
pub(crate) fn waymark_after(setup: &str, home: &Path) -> Command {
    let mut command = Command::new("/bin/sh");
    command.args(["-c", &format!("{setup}; exec \"$@\""), "-", env!("CARGO_BIN_EXE_waymark")]);
    command.env_clear().env("HOME", home).current_dir(home);
    command
}

pub(crate) fn check(home: &Path) -> Output {
    waymark(home).args(["check", "--data-dir", "data", "--json"]).output().unwrap()
}

#[track_caller]
pub(crate) fn assert_sound(home: &Path) -> Value {
    let output = check(home);
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

pub(crate) const SERVE: [&str; 5] = ["serve", "--data-dir", "data", "--listen", "127.0.0.1:0"];

pub(crate) struct Server {
    child: Child,
    stdout: BufReader<ChildStdout>,
    pub(crate) home: Arc<TempDir>,
    pub(crate) url: String,
    pub(crate) ready: Value,
}

impl Server {
    pub(crate) fn start(flags: &[&str]) -> Self {
        Self::start_in(Arc::new(TempDir::new().unwrap()), "127.0.0.1:0", flags)
    }

    pub(crate) fn start_in(home: Arc<TempDir>, listen: &str, flags: &[&str]) -> Self {
        let mut command = waymark(home.path());
        command.args(["serve", "--data-dir", "data", "--listen", listen]).args(flags);
        Self::spawn(command, home)
    }

    /// It logs only errors, unless `command` has a `--log` flag.
    pub(crate) fn spawn(mut command: Command, home: Arc<TempDir>) -> Self {
        let mut child = command
            .arg("--json")
            .env("WAYMARK_LOG", "error")
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let stdout = BufReader::new(child.stdout.take().unwrap());
        let mut server = Self { child, stdout, home, url: String::new(), ready: Value::Null };
        server.ready = server.next_result();
        server.url = server.ready["listening"].as_str().unwrap().to_owned();
        server
    }

    /// The next line that the service prints.
    pub(crate) fn next_result(&mut self) -> Value {
        let mut line = String::new();
        self.stdout.read_line(&mut line).unwrap();
        serde_json::from_str(&line).unwrap()
    }

    /// Kills the service without warning, and starts it again at the same address.
    pub(crate) fn crash_and_restart(self, flags: &[&str]) -> Self {
        let (home, listen) = (self.home.clone(), self.url.replace("http://", ""));
        drop(self);
        Self::start_in(home, &listen, flags)
    }

    pub(crate) fn peak_mib(&self) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        peak.trim_end_matches("kB").trim().parse::<u64>().unwrap() / 1024
    }

    pub(crate) fn pid(&self) -> u32 {
        self.child.id()
    }

    pub(crate) fn terminate(mut self) -> std::process::ExitStatus {
        assert!(
            Command::new("sh")
                .args(["-c", "kill $0", &self.pid().to_string()])
                .status()
                .unwrap()
                .success()
        );
        self.child.wait().unwrap()
    }

    /// Waits for the service to end by itself.
    pub(crate) async fn exit_status(mut self) -> std::process::ExitStatus {
        eventually(|| self.child.try_wait().unwrap().is_some()).await;
        self.child.wait().unwrap()
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.home.path().join(name)
    }

    pub(crate) fn blob_file(&self, text: &str) -> PathBuf {
        let name = hex::encode(Digest::sha256(text.as_bytes()).as_bytes());
        self.path("data/blobs").join(&name[name.len() - 2..]).join(name)
    }

    /// Uploads under way count too.
    pub(crate) fn blob_files(&self) -> usize {
        let shelves = self.path("data/blobs").read_dir().unwrap();
        shelves.filter_map(|shelf| shelf.unwrap().path().read_dir().ok()).flatten().count()
    }

    pub(crate) fn cli(&self, arguments: &[&str]) -> Output {
        waymark(self.home.path()).env("WAYMARK_URL", &self.url).args(arguments).output().unwrap()
    }

    #[track_caller]
    pub(crate) fn cli_json(&self, arguments: &[&str]) -> Value {
        let output = self.cli(&[arguments, &["--json"]].concat());
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        serde_json::from_slice(&output.stdout).unwrap()
    }

    /// Runs `waymark admin` with the service's data folder.
    #[track_caller]
    pub(crate) fn admin(&self, arguments: &[&str]) -> Value {
        self.cli_json(&[&["admin"], arguments, &["--data-dir", "data"]].concat())
    }

    pub(crate) async fn client(&self) -> Client {
        Client::connect(&self.url.parse().unwrap()).await.unwrap()
    }

    pub(crate) async fn get(&self, path: &str) -> reqwest::Response {
        http().get(format!("{}{path}", self.url)).send().await.unwrap()
    }

    pub(crate) async fn json(&self, path: &str) -> Value {
        self.get(path).await.json().await.unwrap()
    }

    /// Every advertisement with its entries, oldest first, after checking each hash and signature.
    pub(crate) async fn chain(&self) -> Vec<(Cid, Vec<Digest>)> {
        let response = self.get("/ipni/v1/ad/head").await;
        if response.status() == 204 {
            return Vec::new();
        }
        let head = SignedHead::verify(&response.bytes().await.unwrap()).unwrap();
        let block = async |cid| {
            Block::checked(
                cid,
                self.get(&format!("/ipni/v1/ad/{cid}")).await.bytes().await.unwrap(),
            )
            .unwrap()
        };
        let (mut chain, mut next) = (Vec::new(), Some(head.head()));
        while let Some(cid) = next {
            let advertisement = Advertisement::verify(&block(cid).await).unwrap();
            assert_eq!(advertisement.signer(), head.signer());
            let (mut entries, mut chunk) =
                (Vec::new(), advertisement.has_entries().then(|| advertisement.entries()));
            while let Some(cid) = chunk {
                let decoded = EntryChunk::decode(&block(cid).await).unwrap();
                entries.extend(decoded.entries);
                chunk = decoded.next;
            }
            chain.insert(0, (cid, entries));
            next = advertisement.previous();
        }
        chain
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

/// A home with the store that `tests/formats` has of `format`.
pub(crate) fn unpack_format(format: &str) -> Arc<TempDir> {
    let home = TempDir::new().unwrap();
    let archive = format!("{}/../../tests/formats/{format}.tar.gz", env!("CARGO_MANIFEST_DIR"));
    let tar = Command::new("tar").args(["xzf", &archive]).current_dir(home.path()).status();
    assert!(tar.unwrap().success());
    Arc::new(home)
}

pub(crate) fn http() -> reqwest::Client {
    waymark_fetch::client_for(&"http://127.0.0.1".parse().unwrap()).build().unwrap()
}

/// Serves a test's own routes on loopback, and returns their URL.
pub(crate) async fn serve(routes: axum::Router) -> String {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, routes).into_future());
    url
}

pub(crate) fn agent() -> Agent {
    Agent::delegate(Signer::generate().unwrap(), &Signer::generate().unwrap()).unwrap()
}

/// Stores `text` as a blob, and an index of it as one raw block. Returns the index's digest.
pub(crate) async fn store_index(
    client: &Client,
    agent: &Agent,
    text: &str,
) -> Result<Digest, Error> {
    let digest = client.add_bytes(agent, text.into()).await?;
    let mut index = IndexBuilder::default();
    index.add(
        digest.clone(),
        [Slice { digest: digest.clone(), offset: 0, length: text.len() as u64 }],
    );
    client.add_bytes(agent, index.encode(digest.to_cid(codec::RAW).unwrap())?).await
}

/// As [`store_index`], of `count` blocks that start with `name`. Returns the first block's digest too.
pub(crate) async fn store_wide_index(
    client: &Client,
    agent: &Agent,
    name: &str,
    count: usize,
) -> Result<(Digest, Digest), Error> {
    let blob: String = (0..count).map(|number| format!("{name:32}{number:8}")).collect();
    let slice = |(bytes, at): (&[u8], u64)| Slice {
        digest: Digest::sha256(bytes),
        offset: at * 40,
        length: 40,
    };
    let slices: Vec<Slice> = blob.as_bytes().chunks(40).zip(0..).map(slice).collect();
    let (first, mut index) = (slices[0].digest.clone(), IndexBuilder::default());
    index.add(client.add_bytes(agent, blob.into()).await?, slices);
    Ok((client.add_bytes(agent, index.encode(first.to_cid(codec::RAW).unwrap())?).await?, first))
}

/// Publishes `text`, and returns its advertisement.
pub(crate) async fn add(client: &Client, agent: &Agent, text: &str) -> Result<Cid, Error> {
    client.add_index(agent, &store_index(client, agent, text).await?).await
}

#[track_caller]
pub(crate) fn refusal<T: std::fmt::Debug>(outcome: Result<T, Error>) -> String {
    match outcome {
        Err(Error::Refused { name, message, .. }) => format!("{name}: {message}"),
        other => panic!("not a refusal: {other:?}"),
    }
}

#[track_caller]
pub(crate) fn assert_fails(output: &Output, reason: &str) {
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(
        matches!(output.status.code(), Some(1..=5)) && message.contains(reason),
        "{}: {message}",
        output.status
    );
}

pub(crate) async fn eventually(mut holds: impl FnMut() -> bool) {
    for _ in 0..1200 {
        if holds() {
            return;
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    panic!("it never happened");
}

/// Publishes a node that has `name` and links `linked`, in an index that lists only the node.
pub(crate) async fn add_linking(
    client: &Client,
    agent: &Agent,
    name: &str,
    linked: &[Cid],
) -> Result<Cid, Error> {
    let links = Vec::from_iter(linked.iter().map(ipld_core::ipld::Ipld::from));
    let node = Block::dag_cbor(&ipld_core::ipld!({"name": name, "links": links}))?;
    let digest = client.add_bytes(agent, node.bytes().to_vec()).await?;
    let length = node.bytes().len() as u64;
    let mut index = IndexBuilder::default();
    index.add(digest.clone(), [Slice { digest, offset: 0, length }]);
    client.add_index(agent, &client.add_bytes(agent, index.encode(*node.cid())?).await?).await?;
    Ok(*node.cid())
}
