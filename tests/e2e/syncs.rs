//! A write is answered only after the kernel has said that it is on disk.
//!
//! A kill cannot show this, since the page cache outlives the process. So these tests read the
//! service's system calls, from strace.

use std::{collections::HashMap, fs, path::Path, process::Command, sync::Arc};

use ipld_core::{ipld, ipld::Ipld};
use waymark_block::{Digest, codec};
use waymark_dag::{IndexBuilder, Slice};
use waymark_ucan::Capability;

use crate::harness::{SERVE, Server, agent, eventually, http};

const WRITES: &str = "write,writev,pwrite64,pwritev,sendto,sendmsg";
const RENAMES: &str = "?rename,?renameat,renameat2";
const SYNCS: &str = "fsync,fdatasync";

#[tokio::test]
#[ignore = "needs strace"]
async fn every_write_on_fjall_is_synced_before_its_answer() {
    assert_synced("fjall").await;
}

#[cfg(feature = "sled")]
#[tokio::test]
#[ignore = "needs strace"]
async fn every_write_on_sled_is_synced_before_its_answer() {
    assert_synced("sled").await;
}

async fn assert_synced(engine: &str) {
    let server = start_traced(engine);
    let requests = make_writes(&server).await;
    let read_trace = || Call::parse_all(&fs::read_to_string(server.path("trace")).unwrap());
    // The first answer is the DID document, for the client.
    eventually(|| read_trace().iter().filter(|call| call.is_answer()).count() > requests.len())
        .await;
    let calls = read_trace();
    let answers: Vec<&Call> = calls.iter().filter(|call| call.is_answer()).collect();
    assert_eq!(answers.len(), requests.len() + 1);

    let mut faults = Vec::new();
    for (request, bounds) in requests.iter().zip(answers.windows(2)) {
        let is_during = |call: &&Call| bounds[0].start < call.start && call.end < bounds[1].start;
        let during = Window(calls.iter().filter(is_during).collect());
        for missing in during.missing_syncs(request) {
            faults.push(format!("{}: {missing}", request.name));
        }
    }
    assert!(faults.is_empty(), "answered too soon, on {engine}:\n{}", faults.join("\n"));
}

fn start_traced(engine: &str) -> Server {
    let store = format!("--store={engine}:catalog");
    // Making a store takes hundreds of syncs, so that is done untraced.
    let untraced = Server::start(&[&store]);
    let home = Arc::clone(&untraced.home);
    assert!(untraced.terminate().success());

    let mut command = Command::new("strace");
    command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
    command.env("HOME", home.path()).current_dir(home.path());
    // `-D` leaves the service as our own child, so that it is the one that is killed.
    command.args(["-D", "-f", "-qq", "-y", "-xx", "-s", "1000000", "-o", "trace"]);
    command.arg(format!("--trace={WRITES},{RENAMES},{SYNCS}"));
    // Slow syncs, so that one that is started but not waited for ends after the answer.
    command.arg(format!("--inject={SYNCS}:delay_enter=50ms"));
    command.arg(env!("CARGO_BIN_EXE_waymark")).args(SERVE).arg(store);
    Server::spawn(command, home)
}

/// One HTTP request that writes.
struct Request {
    name: String,
    /// What its commit holds, and no other does meanwhile: its task's hash, or its blob's.
    mark: Digest,
    is_blob: bool,
}

/// Publishes a block and removes it, one request at a time.
async fn make_writes(server: &Server) -> Vec<Request> {
    let client = server.client().await;
    let agent = agent();
    let invoke = async |capability: Capability| {
        let name = capability.ability.clone();
        let answer = client.invoke(&agent, capability).await.unwrap();
        (Request { name, mark: Digest::of(&answer.receipt.task()), is_blob: false }, answer.value)
    };

    let shard = b"a block".to_vec();
    let digest = Digest::sha256(&shard);
    let root = digest.to_cid(codec::RAW).unwrap();
    let mut index = IndexBuilder::default();
    index.add(digest.clone(), [Slice { digest, offset: 0, length: shard.len() as u64 }]);
    let index = index.encode(root).unwrap();
    let index_link = Digest::sha256(&index).to_cid(codec::CAR).unwrap();

    let mut requests = Vec::new();
    for bytes in [shard, index] {
        let digest = Digest::sha256(&bytes);
        let blob = ipld!({"digest": Ipld::from(digest.as_bytes()), "size": bytes.len()});
        let (request, value) = invoke(agent.capability("space/blob/add").with("blob", blob)).await;
        requests.push(request);
        let url = value.get("address").unwrap().unwrap().get("url").unwrap().unwrap();
        let put = http().put(String::try_from(url.clone()).unwrap()).body(bytes);
        assert_eq!(put.send().await.unwrap().status(), 200);
        requests.push(Request { name: "PUT /blob".to_owned(), mark: digest, is_blob: true });
    }
    for capability in [
        agent.capability("space/index/add").with("index", index_link),
        agent.capability("upload/add").with("root", root),
        agent.capability("space/content/remove").with("root", root),
    ] {
        requests.push(invoke(capability).await.0);
    }
    requests
}

/// The calls that began after one answer, and succeeded before the next began.
struct Window<'a>(Vec<&'a Call>);

impl Window<'_> {
    fn missing_syncs(&self, request: &Request) -> Vec<&'static str> {
        let mut missing = Vec::new();
        // Only the hash's end, since sled leaves out the start that keys share.
        let mark = &request.mark.hash()[16..];
        let commit = self.0.iter().find(|call| {
            call.is_one_of(WRITES) && call.file.contains("/catalog/") && call.holds(mark)
        });
        let is_durable = |commit: &&Call| self.has_sync(&commit.file, commit.end, usize::MAX);
        if !commit.is_some_and(is_durable) {
            missing.push("the catalog's commit is not synced");
        }
        if !request.is_blob {
            return missing;
        }

        let name = hex::encode(request.mark.as_bytes());
        let rename =
            self.0.iter().find(|call| call.is_one_of(RENAMES) && call.holds(name.as_bytes()));
        let rename = rename.unwrap();
        let [draft, place] = [0, 1].map(|at| str::from_utf8(&rename.strings[at]).unwrap());
        let last_write =
            self.0.iter().rfind(|call| call.is_one_of(WRITES) && is_same(&call.file, draft));
        let last_write = last_write.unwrap();
        if !self.has_sync(draft, last_write.end, rename.start) {
            missing.push("the blob's file is not synced before it is renamed");
        }
        let (folder, _) = place.rsplit_once('/').unwrap();
        let committed = commit.map_or(usize::MAX, |commit| commit.start);
        if !self.has_sync(folder, rename.end, committed) {
            missing.push("the blob's folder is not synced before the catalog names the blob");
        }
        missing
    }

    fn has_sync(&self, file: &str, after: usize, before: usize) -> bool {
        let mut between = self.0.iter().filter(|call| after < call.start && call.end < before);
        between.any(|call| call.is_one_of(SYNCS) && is_same(&call.file, file))
    }
}

/// The kernel names a descriptor's file in full, and a call's argument may be relative.
fn is_same(full: &str, given: &str) -> bool {
    Path::new(full).ends_with(given)
}

/// One system call that succeeded.
struct Call {
    name: String,
    /// What its first descriptor is open on.
    file: String,
    strings: Vec<Vec<u8>>,
    /// The lines of the trace on which it began and returned.
    start: usize,
    end: usize,
}

impl Call {
    /// A call takes two lines if another thread's came between.
    fn parse_all(trace: &str) -> Vec<Self> {
        let mut calls = Vec::new();
        let mut unfinished = HashMap::new();
        // strace may be in the middle of the last line.
        let whole_lines = trace.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
        for (number, line) in whole_lines.enumerate() {
            let (thread, text) = line.split_once(' ').unwrap();
            let text = text.trim_start();
            if let Some(beginning) = text.strip_suffix(" <unfinished ...>") {
                unfinished.insert(thread, (number, beginning));
                continue;
            }
            let (start, beginning) = unfinished.remove(thread).unwrap_or((number, text));
            let result = text.rsplit_once(" = ").map(|(_, result)| result);
            if result.is_some_and(|result| result.starts_with(|c: char| c.is_ascii_digit())) {
                calls.push(Self::parse(beginning, start, number));
            }
        }
        calls
    }

    /// Every path and string is in hex, so none holds a quote or a bracket.
    fn parse(text: &str, start: usize, end: usize) -> Self {
        let unescape = |text: &str| hex::decode(text.replace("\\x", "")).unwrap_or_default();
        let (name, arguments) = text.split_once('(').unwrap();
        let file = arguments.split(['<', '>']).nth(1).map(unescape).unwrap_or_default();
        Self {
            name: name.to_owned(),
            file: String::from_utf8(file).unwrap(),
            strings: arguments.split('"').skip(1).step_by(2).map(unescape).collect(),
            start,
            end,
        }
    }

    fn is_one_of(&self, names: &str) -> bool {
        names.split(',').any(|name| name.trim_start_matches('?') == self.name)
    }

    fn holds(&self, bytes: &[u8]) -> bool {
        self.strings.iter().any(|string| string.windows(bytes.len()).any(|part| part == bytes))
    }

    fn is_answer(&self) -> bool {
        self.strings.first().is_some_and(|string| string.starts_with(b"HTTP/1.1 "))
    }
}
