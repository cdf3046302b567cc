//! A service on any pair of stores, whose blob store a test can reach behind its back.

use std::{
    fs::{self, File},
    process::Command,
    sync::Arc,
    time::{Duration, SystemTime},
};

use serde_json::Value;
use tempfile::TempDir;
use waymark_block::Digest;
use waymark_client::{Agent, Client};

use crate::{
    harness::{SERVE, Server, waymark},
    relay::{Relay, upstream},
};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Catalog {
    Fjall,
    Postgres,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Blobs {
    Disk,
    Bucket,
}

/// Makes tests of each case, which takes a [`Site`]. `tests/run bucket` runs those that need servers.
macro_rules! on_stores {
    (every: $($case:ident),*) => {$(
        mod $case {
            #[tokio::test(flavor = "multi_thread")]
            async fn fjall_and_disk() {
                use crate::site::{Blobs, Catalog, Site};
                super::$case(Site::new(Catalog::Fjall, Blobs::Disk).await).await;
            }
            crate::site::on_stores!(served $case, postgres_and_disk, Postgres, Disk);
            crate::site::on_stores!(served $case, fjall_and_bucket, Fjall, Bucket);
            crate::site::on_stores!(served $case, postgres_and_bucket, Postgres, Bucket);
        }
    )*};
    (buckets: $($case:ident),*) => {$(
        mod $case {
            crate::site::on_stores!(served $case, fjall_and_bucket, Fjall, Bucket);
            crate::site::on_stores!(served $case, postgres_and_bucket, Postgres, Bucket);
        }
    )*};
    (served $case:ident, $name:ident, $catalog:ident, $blobs:ident) => {
        #[tokio::test(flavor = "multi_thread")]
        #[ignore = "needs PostgreSQL and radosgw"]
        async fn $name() {
            use crate::site::{Blobs, Catalog, Site};
            super::$case(Site::new(Catalog::$catalog, Blobs::$blobs).await).await;
        }
    };
}
pub(crate) use on_stores;

pub(crate) struct Site {
    pub(crate) home: Arc<TempDir>,
    /// Names its database, and its prefix in the bucket.
    name: String,
    relay: Option<Relay>,
    pub(crate) variables: Vec<(&'static str, String)>,
}

impl Site {
    pub(crate) async fn new(catalog: Catalog, blobs: Blobs) -> Self {
        let home = Arc::new(TempDir::with_prefix("site").unwrap());
        let name = home.path().file_name().unwrap().to_str().unwrap().to_lowercase();
        let mut site = Self { home, name: name.clone(), relay: None, variables: Vec::new() };
        if catalog == Catalog::Postgres {
            let server = std::env::var("TEST_POSTGRES").unwrap();
            let create = format!("CREATE DATABASE {name}");
            let psql =
                Command::new("psql").args([&format!("{server}/postgres"), "-qc", &create]).status();
            assert!(psql.unwrap().success());
            site.variables.push(("WAYMARK_STORE", format!("{server}/{name}")));
        }
        if blobs == Blobs::Bucket {
            let (relay, endpoint) = Relay::start().await;
            site.relay = Some(relay);
            // With both an endpoint and a key, the client has no reason to ask any other address.
            site.variables.extend([
                ("WAYMARK_BLOBS", format!("s3://bucket/{name}")),
                ("AWS_ENDPOINT", endpoint),
                ("AWS_ALLOW_HTTP", "true".into()),
                ("AWS_ACCESS_KEY_ID", "waymark".into()),
                ("AWS_SECRET_ACCESS_KEY", "secret".into()),
            ]);
        }
        site
    }

    /// Starts a node, which adds to the file `log`.
    pub(crate) fn start(&self, flags: &[&str]) -> Server {
        let log = File::options().create(true).append(true).open(self.home.path().join("log"));
        let mut command = self.command();
        command.args(SERVE).args(["--log", "warn"]).args(flags).stderr(log.unwrap());
        // The relay has to answer meanwhile.
        tokio::task::block_in_place(|| Server::spawn(command, self.home.clone()))
    }

    /// Kills `server`, and has a new node take over.
    pub(crate) fn restart(&self, server: Server, flags: &[&str]) -> Server {
        drop(server);
        self.take_over(flags)
    }

    /// Starts a node that sweeps at once, without waiting for the lease of the last.
    pub(crate) fn take_over(&self, flags: &[&str]) -> Server {
        if let Some((_, url)) = self.variables.iter().find(|(name, _)| *name == "WAYMARK_STORE") {
            let lapse = "UPDATE lease SET until = '-infinity'";
            assert!(Command::new("psql").args([url, "-qc", lapse]).status().unwrap().success());
        }
        self.start(flags)
    }

    pub(crate) fn assert_sound(&self) {
        let mut check = self.command();
        check.args(["check", "--data-dir", "data"]);
        let output = tokio::task::block_in_place(|| check.output().unwrap());
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }

    pub(crate) fn log(&self) -> String {
        fs::read_to_string(self.home.path().join("log")).unwrap()
    }

    pub(crate) fn has_bucket(&self) -> bool {
        self.relay.is_some()
    }

    pub(crate) fn relay(&self) -> &Relay {
        self.relay.as_ref().unwrap()
    }

    /// The names of the stored blobs and of what is in quarantine, from the store's root but with no shelf.
    pub(crate) fn stored(&self) -> Vec<String> {
        let mut names: Vec<String> = if self.has_bucket() {
            let list = s3("GET", &format!("?prefix={}", self.name), "");
            let keys = list.split("<Key>").skip(1).map(|rest| rest.split_once('<').unwrap().0);
            keys.map(|key| key.split_once('/').unwrap().1.to_owned()).collect()
        } else {
            let root = self.home.path().join("data/blobs");
            let folders =
                root.read_dir().unwrap().filter_map(|entry| entry.unwrap().path().read_dir().ok());
            let paths = folders.flatten().map(|entry| entry.unwrap().path());
            let paths =
                paths.map(|path| path.strip_prefix(&root).unwrap().to_str().unwrap().to_owned());
            paths
                .map(|path| if path.find('/') == Some(2) { path[3..].to_owned() } else { path })
                .collect()
        };
        names.retain(|name| name.trim_start_matches("quarantine/").starts_with("1220"));
        names.sort();
        names
    }

    /// Stores `text` with no word to the catalog, as if it had been there for years.
    pub(crate) fn plant(&self, text: &str) {
        let name = name_of(text);
        if self.has_bucket() {
            self.relay().conditions().backdates = true;
            self.object("PUT", &name, text);
        } else {
            let path = self.home.path().join("data/blobs").join(&name[name.len() - 2..]).join(name);
            fs::write(&path, text).unwrap();
            File::open(path).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
        }
    }

    /// Makes a request of one object, past the relay.
    pub(crate) fn object(&self, method: &str, name: &str, body: &str) -> String {
        s3(method, &format!("/{}/{name}", self.name), body)
    }

    fn command(&self) -> Command {
        let mut command = waymark(self.home.path());
        command.envs(self.variables.iter().cloned());
        command
    }
}

/// Makes a request of the bucket with curl, which signs it.
pub(crate) fn s3(method: &str, target: &str, body: &str) -> String {
    let mut curl = Command::new("curl");
    curl.args(["--silent", "--fail-with-body", "--noproxy", "*", "--request", method])
        .args(["--aws-sigv4", "aws:amz:us-east-1:s3", "--user", "waymark:secret"])
        .args(["--header", "x-amz-content-sha256: UNSIGNED-PAYLOAD"])
        .args(["--header", "content-type: text/plain", "--data-raw", body])
        .arg(format!("{}/bucket{target}", upstream()));
    let output = curl.output().unwrap();
    let answer = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success(), "{method} {target}: {answer}");
    answer
}

/// What a blob store calls the blob `text`.
pub(crate) fn name_of(text: &str) -> String {
    hex::encode(Digest::sha256(text.as_bytes()).as_bytes())
}

pub(crate) async fn remove_blob(client: &Client, agent: &Agent, blob: &Digest) {
    let remove = agent.capability("space/blob/remove").with("digest", blob.as_bytes());
    client.invoke(agent, remove).await.unwrap();
}

impl Server {
    pub(crate) async fn store(&self, agent: &Agent, text: &str) -> Digest {
        self.client().await.add_bytes(agent, text.into()).await.unwrap()
    }

    pub(crate) async fn remove_blob(&self, agent: &Agent, blob: &Digest) {
        remove_blob(&self.client().await, agent, blob).await;
    }

    pub(crate) async fn blob_text(&self, blob: &Digest) -> String {
        self.get(&format!("/blob/{blob}")).await.text().await.unwrap()
    }

    pub(crate) async fn metric(&self, name: &str) -> u64 {
        let metrics = self.get("/metrics").await.text().await.unwrap();
        let start = format!("waymark_{name} ");
        metrics.lines().find_map(|line| line.strip_prefix(&start)).unwrap().parse().unwrap()
    }

    /// `/status`, once `holds` of it.
    pub(crate) async fn status_when(&self, holds: impl Fn(&Value) -> bool) -> Value {
        for _ in 0..1200 {
            let status = self.json("/status").await;
            if holds(&status) {
                return status;
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        panic!("it stayed {}", self.json("/status").await);
    }
}
