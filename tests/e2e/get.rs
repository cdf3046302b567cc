//! `waymark get` and the client's other requests, over a link that fails.

use std::{
    collections::BTreeMap,
    fs,
    os::unix::fs::MetadataExt,
    path::Path,
    process::{Child, Command, Output, Stdio},
    sync::{Arc, Mutex},
};

use axum::{
    Router,
    body::{Body, Bytes, to_bytes},
    extract::Request,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use futures_util::{StreamExt, stream};
use waymark_block::{Block, codec};
use waymark_dag::car::CarReader;

use crate::{
    content::{FOLDER, node, publish},
    harness::*,
};

#[derive(Clone, Copy)]
enum Mishap {
    None,
    Status(u16),
    Silence,
    EndsAfter(usize),
    StallsAfter(usize),
}

/// Stands before a service. It keeps each request, with the bytes that it answered.
struct Link {
    url: String,
    log: Arc<Mutex<Vec<(String, usize)>>>,
}

impl Link {
    /// `choose` gets a request's method and target, and how many like it came before.
    async fn to(
        server: &Server,
        choose: impl Fn(&str, usize) -> Mishap + Clone + Send + Sync + 'static,
    ) -> Self {
        let log: Arc<Mutex<Vec<(String, usize)>>> = Arc::default();
        let shared = (server.url.clone(), http(), Arc::clone(&log));
        let forward = move |request: Request| {
            let ((url, http, log), choose) = (shared.clone(), choose.clone());
            async move {
                let (mut head, body) = request.into_parts();
                let line = format!("{} {}", head.method, head.uri);
                let body = to_bytes(body, usize::MAX).await.unwrap();
                let (mishap, place) = {
                    let mut log = log.lock().unwrap();
                    let before = log.iter().filter(|(earlier, _)| *earlier == line).count();
                    log.push((line.clone(), 0));
                    (choose(&line, before), log.len() - 1)
                };
                match mishap {
                    Mishap::Status(code) => {
                        return StatusCode::from_u16(code).unwrap().into_response();
                    }
                    Mishap::Silence => return std::future::pending::<Response>().await,
                    _ => {}
                }
                head.headers.remove("host");
                let request = http.request(head.method, format!("{url}{}", head.uri));
                let answer = request.headers(head.headers).body(body).send().await.unwrap();
                let status = answer.status();
                let mut bytes = answer.bytes().await.unwrap();
                let mut end = stream::empty().boxed();
                if let Mishap::EndsAfter(length) | Mishap::StallsAfter(length) = mishap {
                    bytes.truncate(length);
                }
                if let Mishap::StallsAfter(_) = mishap {
                    end = stream::pending().boxed();
                }
                log.lock().unwrap()[place].1 = bytes.len();
                let chunks = stream::iter([Ok::<Bytes, std::io::Error>(bytes)]).chain(end);
                (status, Body::from_stream(chunks)).into_response()
            }
        };
        Self { url: serve(Router::new().fallback(forward)).await, log }
    }

    fn of_content(&self) -> Vec<usize> {
        let log = self.log.lock().unwrap();
        log.iter().filter(|(line, _)| line.starts_with("GET /ipfs/")).map(|entry| entry.1).collect()
    }

    fn start(&self, server: &Server, arguments: &[&str]) -> Child {
        let mut command = waymark(server.home.path());
        command.args(arguments).args(["--json", "--url", &self.url]);
        command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
    }

    async fn run(&self, server: &Server, arguments: &[&str]) -> Output {
        end_of(self.start(server, arguments)).await
    }

    async fn json(&self, server: &Server, arguments: &[&str]) -> serde_json::Value {
        let output = self.run(server, arguments).await;
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        serde_json::from_slice(&output.stdout).unwrap()
    }
}

async fn end_of(child: Child) -> Output {
    tokio::task::spawn_blocking(|| child.wait_with_output().unwrap()).await.unwrap()
}

/// Every file under `folder`, hidden ones too.
fn files_in(folder: &Path) -> BTreeMap<String, Vec<u8>> {
    let mut files = BTreeMap::new();
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let name = entry.file_name().into_string().unwrap();
        if entry.path().is_dir() {
            let inner = files_in(&entry.path()).into_iter();
            files.extend(inner.map(|(path, bytes)| (format!("{name}/{path}"), bytes)));
        } else if let Ok(bytes) = fs::read(entry.path()) {
            files.insert(name, bytes);
        }
    }
    files
}

const BIG_BYTES: usize = 3 << 20;

/// A sharded folder of 1,100 files, then a file of three blocks, then a plain folder with repeats.
fn publish_source(server: &Server) -> String {
    let source = server.path("source");
    for folder in ["1 many", "3 few"] {
        fs::create_dir_all(source.join(folder)).unwrap();
    }
    for number in 0..1100 {
        fs::write(source.join(format!("1 many/{number}")), format!("{number:1000}")).unwrap();
    }
    fs::write(source.join("2 big"), Vec::from_iter((0..BIG_BYTES).map(|at| (at % 251) as u8)))
        .unwrap();
    for (name, text) in [("a", "same"), ("b", "same"), ("empty", "")] {
        fs::write(source.join("3 few").join(name), text).unwrap();
    }
    server.cli_json(&["publish", "source"])["root"].as_str().unwrap().to_owned()
}

#[track_caller]
fn assert_copied(server: &Server, output: &str) {
    assert!(files_in(&server.path(output)) == files_in(&server.path("source")));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_folder_is_one_request_and_so_is_its_car() {
    let server = Server::start(&[]);
    let root = publish_source(&server);
    let link = Link::to(&server, |_, _| Mishap::None).await;
    assert_eq!(link.json(&server, &["get", &root, "-o", "out"]).await["files"], 1104);
    assert_copied(&server, "out");
    assert_eq!(link.of_content().len(), 1);

    link.json(&server, &["get", &root, "--car"]).await;
    assert_eq!(link.of_content().len(), 2);
    let served = server.get(&format!("/ipfs/{root}?format=car")).await.bytes().await.unwrap();
    assert!(fs::read(server.path(&format!("{root}.car"))).unwrap() == served);
    assert_fails(&link.run(&server, &["get", &root, "--car"]).await, "never replaced");

    let part = link.json(&server, &["get", &format!("{root}/3 few"), "--car"]).await;
    let car = fs::read(server.path(part["path"].as_str().unwrap())).unwrap();
    let mut car = CarReader::new(&car[..], 1 << 20).unwrap();
    let blocks = Vec::from_iter(std::iter::from_fn(|| car.next_block().unwrap()));
    assert_eq!((blocks.len(), blocks[0].cid()), (3, &car.roots()[0]));
}

#[tokio::test(flavor = "multi_thread")]
async fn faults_that_pass_cost_no_file_and_little_is_fetched_twice() {
    let server = Server::start(&[]);
    let root = publish_source(&server);
    let whole = server.get(&format!("/ipfs/{root}?format=car")).await.bytes().await.unwrap();
    // In the sharded folder, and in the middle of the large file.
    let mishaps = [Mishap::EndsAfter(600_000), Mishap::StallsAfter(whole.len() - BIG_BYTES / 2)];
    for (number, mishap) in mishaps.into_iter().enumerate() {
        let first = root.clone();
        let link = Link::to(&server, move |line, before| match before {
            0 if line.contains(&first) || line.contains("did.json") => Mishap::Status(503),
            1 if line.contains(&first) => mishap,
            0 if line.contains("aa") => Mishap::Status(502),
            _ => Mishap::None,
        })
        .await;
        let output = format!("out {number}");
        link.json(&server, &["get", &root, "-o", &output, "--read-timeout", "3"]).await;
        assert_copied(&server, &output);
        assert!(link.of_content().iter().sum::<usize>() < whole.len() * 3 / 2);

        link.log.lock().unwrap().clear();
        let output = format!("{output}.car");
        link.json(&server, &["get", &root, "--car", "-o", &output, "--read-timeout", "3"]).await;
        assert!(fs::read(server.path(&output)).unwrap() == whole);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn after_a_signal_or_a_kill_the_same_command_fetches_only_the_rest() {
    let server = Server::start(&[]);
    let root = publish_source(&server);
    let whole = server.get(&format!("/ipfs/{root}?format=car")).await.bytes().await.unwrap().len();
    for (signal, code) in [("INT", Some(130)), ("TERM", Some(143)), ("KILL", None)] {
        let stalled = Link::to(&server, move |line, _| {
            if line.contains("/ipfs/") {
                Mishap::StallsAfter(whole - BIG_BYTES / 2)
            } else {
                Mishap::None
            }
        })
        .await;
        let child = stalled.start(&server, &["get", &root, "-o", signal]);
        let output = server.path(signal);
        let has_draft = || {
            let mut entries = fs::read_dir(&output).into_iter().flatten().flatten();
            entries.any(|entry| entry.file_name().to_string_lossy().starts_with('.'))
        };
        eventually(has_draft).await;
        let direct = Link::to(&server, |_, _| Mishap::None).await;
        assert_fails(&direct.run(&server, &["get", &root, "-o", signal]).await, "another download");

        let kill = format!("kill -{signal} {}", child.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
        assert_eq!(end_of(child).await.status.code(), code);
        assert_eq!(has_draft(), signal == "KILL");
        assert_eq!(files_in(&output.join("1 many")).len(), 1100);

        direct.log.lock().unwrap().clear();
        let done = direct.json(&server, &["get", &root, "-o", signal]).await;
        assert_eq!((&done["files"], &done["kept"]), (&1104.into(), &1100.into()));
        assert_copied(&server, signal);
        assert!(direct.of_content().iter().sum::<usize>() < BIG_BYTES + 200_000);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn what_is_there_is_checked_and_never_replaced() {
    let server = Server::start(&[]);
    let root = publish_source(&server);
    fs::create_dir(server.path("out")).unwrap();
    fs::write(server.path("out/mine"), "mine").unwrap();
    let link = Link::to(&server, |_, _| Mishap::None).await;
    link.json(&server, &["get", &root, "-o", "out"]).await;
    assert!(link.of_content().len() <= 3);
    fs::remove_file(server.path("out/mine")).unwrap();

    link.log.lock().unwrap().clear();
    assert_eq!(link.json(&server, &["get", &root, "-o", "out"]).await["kept"], 1104);
    assert!(link.of_content().iter().sum::<usize>() < 200_000);

    for name in ["out/2 big", "out/1 many/7"] {
        let right = fs::read(server.path(name)).unwrap();
        let mut flipped = right.clone();
        flipped[right.len() - 1] ^= 1;
        for wrong in [&flipped[..], &right[1..], &[&right[..], b"x"].concat()] {
            fs::write(server.path(name), wrong).unwrap();
            assert_fails(&link.run(&server, &["get", &root, "-o", "out"]).await, name);
            assert!(fs::read(server.path(name)).unwrap() == wrong);
        }
        fs::write(server.path(name), right).unwrap();
    }
    assert_copied(&server, "out");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_block_that_is_gone_stops_it_with_the_finished_files_kept() {
    let server = Server::start(&[]);
    let root = publish_source(&server);
    let first = root.clone();
    let link = Link::to(&server, move |line, _| match line {
        _ if line.contains(&first) => Mishap::EndsAfter(2_000_000),
        _ if line.contains("/ipfs/") => Mishap::Status(404),
        _ => Mishap::None,
    })
    .await;
    let failed = link.run(&server, &["get", &root, "-o", "out"]).await;
    assert_fails(&failed, "the same command goes on");
    assert_eq!((failed.status.code(), files_in(&server.path("out")).len()), (Some(5), 1100));
}

#[test]
fn modes_and_times_are_restored_without_the_special_bits() {
    let server = Server::start(&[]);
    // Mode 04750 and 1,000 s with 5 ns. Then mode 0555 and 2,000 s.
    let file =
        node(b"\x08\x02\x12\x02hi\x18\x02\x38\xe8\x13\x42\x08\x08\xe8\x07\x15\x05\0\0\0", &[]);
    let plain = Block::new(codec::RAW, "plain");
    let inner = node(b"\x08\x01\x38\xed\x02\x42\x03\x08\xd0\x0f", &[("file", &file)]);
    let root = node(FOLDER, &[("inner", &inner), ("plain", &plain)]);
    let root = publish(&server, &[&root, &inner, &file, &plain]);
    for kept in [0, 2] {
        assert_eq!(server.cli_json(&["get", &root, "-o", "out"])["kept"], kept);
        let attributes = |path: &str| {
            let found = server.path(path).metadata().unwrap();
            (found.mode() & 0o7777, found.mtime(), found.mtime_nsec())
        };
        assert_eq!(attributes("out/inner/file"), (0o750, 1000, 5));
        assert_eq!(attributes("out/inner"), (0o555, 2000, 0));
        assert!(attributes("out/plain").1 > 2000);
    }
    assert!(
        Command::new("chmod").arg("u+w").arg(server.path("out/inner")).status().unwrap().success()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn every_kind_of_request_outlasts_a_silence_and_a_bad_gateway() {
    let server = Server::start(&[]);
    fs::write(server.path("file"), "text").unwrap();
    let once = |line: &str, before| match (line.starts_with("PUT"), before) {
        (true, 0) => Mishap::Status(502),
        (false, 0) => Mishap::Silence,
        _ => Mishap::None,
    };
    let link = Link::to(&server, once).await;
    let published = link.json(&server, &["publish", "file", "--read-timeout", "2"]).await;
    let root = published["root"].as_str().unwrap();
    assert_eq!(server.get(&format!("/ipfs/{root}")).await.text().await.unwrap(), "text");
    let status = link.json(&server, &["status", root, "--read-timeout", "2"]).await;
    assert_eq!(status["state"], "advertised");

    let deaf =
        Link::to(&server, |line, _| if line == "POST /" { Mishap::Silence } else { Mishap::None })
            .await;
    assert_eq!(deaf.run(&server, &["ls", "--read-timeout", "1"]).await.status.code(), Some(5));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upload_that_stands_still_is_given_up() {
    let server = Server::start(&[]);
    let link =
        Link::to(
            &server,
            |line, _| if line.starts_with("PUT") { Mishap::Silence } else { Mishap::None },
        )
        .await;
    let mut options = waymark_client::ConnectOptions::default();
    options.timeout = std::time::Duration::from_secs(1);
    let url = link.url.parse().unwrap();
    let client = waymark_client::Client::connect_with(&url, options);
    let digest = waymark_block::Digest::sha256(b"text");
    let error = client.await.unwrap().add_blob(&agent(), &digest, 4, "text").await.unwrap_err();
    assert!(error.to_string().contains("stood still for 5 s"), "{error}");
}
