//! What one space does costs no other space its reads, its adds or its lists.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use axum::{Router, routing::get};
use futures_util::future::try_join_all;
use ipld_core::ipld;
use serde_json::json;
use tokio::time::timeout;
use waymark_block::{Block, Digest, codec};
use waymark_client::{Agent, Client};
use waymark_dag::{IndexBuilder, Slice, car};

use crate::{
    harness::{Server, add, agent, eventually, http, serve},
    padded,
};

const TEXT: &str = "shared";
/// An origin that hangs outlasts every test.
const PATIENT: [&str; 4] = ["--fetch-allow", "127.0.0.1", "--fetch-timeout", "3600"];

/// Serves one shard: some padding, and then [`TEXT`].
struct Origin {
    url: String,
    shard: String,
    hangs: Arc<AtomicBool>,
    requests: Arc<AtomicUsize>,
}

impl Origin {
    async fn start(padding: &str) -> Self {
        let shard = format!("{padding}{TEXT}");
        let hangs = Arc::new(AtomicBool::new(false));
        let requests = Arc::new(AtomicUsize::new(0));
        let state = (shard.clone(), Arc::clone(&hangs), Arc::clone(&requests));
        let answer = async move || {
            let (shard, hangs, requests) = state;
            requests.fetch_add(1, SeqCst);
            while hangs.load(SeqCst) {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
            shard
        };
        let url = serve(Router::new().route("/", get(answer))).await + "/";
        Self { url, shard, hangs, requests }
    }

    /// Says that the shard lives here, and stores an index of `blocks` in it, by their offsets.
    async fn store_index(&self, client: &Client, agent: &Agent, starts: &[usize]) -> Digest {
        let shard = Digest::sha256(self.shard.as_bytes());
        let claim = agent
            .capability("assert/location")
            .with("content", shard.as_bytes())
            .with("location", ipld!([self.url.as_str()]))
            .with("range", ipld!({"offset": 0, "length": self.shard.len()}));
        client.invoke(agent, claim).await.unwrap();
        let slice = |start: &usize| {
            let bytes = &self.shard.as_bytes()[*start..];
            Slice {
                digest: Digest::sha256(bytes),
                offset: *start as u64,
                length: bytes.len() as u64,
            }
        };
        let mut index = IndexBuilder::default();
        index.add(shard, starts.iter().map(slice));
        let root = slice(&starts[0]).digest.to_cid(codec::RAW).unwrap();
        client.add_bytes(agent, index.encode(root).unwrap()).await.unwrap()
    }

    /// Publishes [`TEXT`] in a new space, with the blocks that start at `others`.
    async fn publish(&self, client: &Client, others: &[usize]) {
        let agent = agent();
        let starts = [&[self.shard.len() - TEXT.len()], others].concat();
        let index = self.store_index(client, &agent, &starts).await;
        client.add_index(&agent, &index).await.unwrap();
    }

    /// From now on it answers nothing, and counts from zero.
    fn hang(&self) {
        self.hangs.store(true, SeqCst);
        self.requests.store(0, SeqCst);
    }

    fn requests(&self) -> usize {
        self.requests.load(SeqCst)
    }
}

fn cid() -> String {
    Digest::sha256(TEXT.as_bytes()).to_cid(codec::RAW).unwrap().to_string()
}

/// Waits until the search for manifests has read what was published, as a list of them does.
async fn let_survey_end(server: &Server) {
    let page = http().get(format!("{}/?view=manifests", server.url)).header("accept", "text/html");
    assert_eq!(page.send().await.unwrap().status(), 200);
}

async fn assert_served(server: &Server) {
    for form in ["", "?format=raw", "?format=car"] {
        let answer = server.get(&format!("/ipfs/{}{form}", cid())).await;
        assert!(answer.bytes().await.unwrap().ends_with(TEXT.as_bytes()), "{form}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_held_copy_is_read_before_an_older_one_at_an_origin() {
    let server = Server::start(&PATIENT);
    let client = server.client().await;
    let origin = Origin::start("first").await;
    origin.publish(&client, &[]).await;
    add(&client, &agent(), TEXT).await.unwrap();
    let_survey_end(&server).await;

    origin.hang();
    assert_served(&server).await;

    assert_eq!(origin.requests(), 0);
    let digest = Digest::sha256(TEXT.as_bytes());
    let claims = server.get(&format!("/claims?multihash={digest}&type=standard_compressed")).await;
    let claims = String::from_utf8_lossy(&claims.bytes().await.unwrap()).into_owned();
    assert!(claims.contains(&server.url) && !claims.contains(&origin.url), "{claims}");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_origin_that_hung_is_not_asked_while_another_answers() {
    // As another source of the same shard, and as the source of another shard.
    for padding in ["first", "second"] {
        let server = Server::start(&PATIENT);
        let client = server.client().await;
        let origins = [Origin::start("first").await, Origin::start(padding).await];
        for origin in &origins {
            origin.publish(&client, &[]).await;
        }
        let_survey_end(&server).await;

        // Each in turn, since either may be the first that is tried.
        for origin in &origins {
            origin.hang();
            assert_served(&server).await;
            origin.hang();
            assert_served(&server).await;
            assert_eq!(origin.requests(), 0, "{padding}");
            origin.hangs.store(false, SeqCst);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn each_index_is_located_at_its_own_spaces_url() {
    let server = Server::start(&PATIENT);
    let client = server.client().await;
    let origins = [Origin::start("same").await, Origin::start("same").await];
    origins[0].publish(&client, &[0]).await;
    origins[1].publish(&client, &[1]).await;

    let located = server.json(&format!("/locate/{}", cid())).await;

    let urls = located["locations"].as_array().unwrap().iter().map(|place| &place["url"]);
    assert_eq!(Vec::from_iter(urls), [&origins[0].url, &origins[1].url]);
}

#[tokio::test(flavor = "multi_thread")]
async fn adds_that_wait_on_one_spaces_origin_hold_up_no_other_space() {
    let server = Server::start(&PATIENT);
    let client = server.client().await;
    let slow = Origin::start("twelve bytes").await;
    let hog = agent();
    let mut indexes = Vec::new();
    for start in 0..12 {
        indexes.push(slow.store_index(&client, &hog, &[start]).await);
    }
    slow.hang();
    let adds = try_join_all(indexes.iter().map(|index| client.add_index(&hog, index)));

    let others = async {
        eventually(|| slow.requests() == 6).await;
        while !server.get("/metrics").await.text().await.unwrap().contains("proofs_waiting 6\n") {}
        add(&client, &agent(), "held here").await.unwrap();
        add(&client, &hog, "the same space's, held here").await.unwrap();
        Origin::start("quick").await.publish(&client, &[]).await;
        slow.hangs.store(false, SeqCst);
    };

    let both = timeout(Duration::from_secs(100), async { tokio::join!(adds, others).0 });
    assert_eq!(both.await.unwrap().unwrap().len(), 12);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_folder_that_takes_endless_reading_cuts_short_only_its_own_list_which_says_so() {
    let paths = r#"{"manifest": "arweave/paths", "version": "0.1.0", "paths": {}}"#;
    let server = Server::start(&[]);
    let blocks = padded::folder(Block::new(codec::RAW, paths));
    let root = *blocks[0].cid();
    std::fs::write(server.path("padded.car"), car::encode(&[root], &blocks).unwrap()).unwrap();
    server.cli_json(&["publish", "padded.car"]);
    let client = server.client().await;
    let other = agent();
    add(&client, &other, paths).await.unwrap();

    let listed = client.manifest_list(&other).await.unwrap();
    assert_eq!((listed.manifests.len(), listed.is_behind, listed.cut_short.len()), (1, false, 0));

    eventually(|| server.cli_json(&["manifest", "ls"])["behind"].is_null()).await;
    let own = server.cli_json(&["manifest", "ls"]);
    assert_eq!(own["cutShort"], json!([root.to_string()]));
    assert_eq!(own["manifests"][0]["name"], "manifest.json");
    assert_eq!(server.get(&format!("/manifests/{root}")).await.status(), 200);

    server.cli_json(&["rm", &root.to_string()]);
    assert_eq!(server.cli_json(&["manifest", "ls"]), json!({"manifests": []}));
}
