//! Status and doctor, against indexers and proxies that misbehave in ways that real ones have.

use std::{
    fs,
    sync::{Arc, Mutex},
};

use axum::{
    Json, Router,
    extract::Path,
    http::StatusCode,
    response::IntoResponse,
    routing::{get, put},
};
use serde_json::{Value, json};

use crate::harness::{Server, add, agent, assert_fails, eventually, serve};

/// It accepts every announcement, and says what the test tells it to.
#[derive(Default)]
struct Script {
    provider: Option<Value>,
    record: Option<Value>,
    lookups: usize,
    announcements: usize,
}

struct Scene {
    server: Server,
    script: Arc<Mutex<Script>>,
    root: String,
    /// The first one of the root.
    advertisement: Value,
}

impl Scene {
    async fn start() -> Self {
        let script = Arc::new(Mutex::new(Script::default()));
        let (announced, asked, looked_up) = (script.clone(), script.clone(), script.clone());
        let routes = Router::new()
            .route("/announce", put(async move || announced.lock().unwrap().announcements += 1))
            .route(
                "/providers/{id}",
                get(async move || {
                    asked.lock().unwrap().provider.clone().map(Json).ok_or(StatusCode::NOT_FOUND)
                }),
            )
            .route(
                "/multihash/{multihash}",
                get(async move || {
                    let mut script = looked_up.lock().unwrap();
                    script.lookups += 1;
                    script
                        .record
                        .clone()
                        .map(|record| {
                            Json(json!({"MultihashResults": [{"ProviderResults": [record]}]}))
                        })
                        .ok_or(StatusCode::NOT_FOUND)
                }),
            );
        let server =
            Server::start(&["--announce", &serve(routes).await, "--indexer-patience", "2"]);
        fs::write(server.path("file"), "text").unwrap();
        let published = server.cli_json(&["publish", "file"]);
        let root = published["root"].as_str().unwrap().to_owned();
        Self { server, script, root, advertisement: published["advertisement"].clone() }
    }

    /// Reads the chain and its entries, and names the head as read.
    async fn sync(&self) {
        let (head, _) = self.server.chain().await.pop().unwrap();
        let provider = json!({"LastAdvertisement": {"/": head.to_string()}});
        self.script.lock().unwrap().provider = Some(provider);
    }

    /// Waits for the one advertisement that the service repeats by itself, and reads that too.
    async fn keeps_lacking(&self) {
        let repeats = || {
            let status = self.server.cli_json(&["status", &self.root]);
            status["advertisement"] != self.advertisement
        };
        eventually(repeats).await;
        self.sync().await;
    }

    async fn true_record(&self) -> Value {
        self.server.json(&format!("/cid/{}", self.root)).await["MultihashResults"][0]["ProviderResults"][0].clone()
    }

    async fn reaches(&self, state: &str, error: Option<&str>) {
        eventually(|| {
            let status = self.server.cli_json(&["status", &self.root]);
            status["state"] == state && status["indexers"][0]["error"]["name"] == json!(error)
        })
        .await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_indexer_that_never_fetches_is_named_and_reminded_and_never_asked_for_a_multihash() {
    let scene = Scene::start().await;
    scene.reaches("announced", Some("NeverFetched")).await;
    eventually(|| scene.script.lock().unwrap().announcements > 1).await;
    let doctor = scene.server.cli(&["doctor"]);
    assert!(
        !doctor.status.success()
            && String::from_utf8_lossy(&doctor.stdout).contains("has not fetched the entries")
    );
    assert_eq!(scene.script.lock().unwrap().lookups, 0);
    assert_eq!(scene.server.json("/status").await["indexers"][0]["lag"], 1);
    let metrics = scene.server.get("/metrics").await.text().await.unwrap();
    assert!(
        metrics
            .lines()
            .any(|line| line.starts_with("waymark_indexer_lag{") && line.ends_with(" 1")),
        "{metrics}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn only_our_provider_and_context_confirm() {
    let scene = Scene::start().await;
    let record = scene.true_record().await;
    scene.sync().await;
    for field in ["/Provider/ID", "/ContextID"] {
        let mut other = record.clone();
        *other.pointer_mut(field).unwrap() = "another".into();
        scene.script.lock().unwrap().record = Some(other);
        let lookups = scene.script.lock().unwrap().lookups;
        scene.keeps_lacking().await;
        eventually(|| scene.script.lock().unwrap().lookups > lookups + 1).await;
        scene.reaches("fetched", Some("NotIndexed")).await;
    }
    scene.script.lock().unwrap().record = Some(record);
    scene.reaches("confirmed", None).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn what_an_indexer_forgets_is_named_and_advertised_again() {
    let scene = Scene::start().await;
    scene.script.lock().unwrap().record = Some(scene.true_record().await);
    scene.sync().await;
    scene.reaches("confirmed", None).await;
    let advertise =
        || scene.server.cli_json(&["advertise", "--data-dir", "data"])["advertised"].clone();
    assert_eq!(advertise(), 0);

    let record = scene.script.lock().unwrap().record.take();
    scene.reaches("fetched", Some("Forgotten")).await;
    scene.keeps_lacking().await;
    scene.reaches("fetched", Some("NotIndexed")).await;
    assert_fails(&scene.server.cli(&["advertise"]), "service's key");
    assert_eq!(advertise(), 1);

    scene.script.lock().unwrap().record = record;
    scene.sync().await;
    scene.reaches("confirmed", None).await;
    // The first, the service's own repeat and the operator's. Address updates may lie between.
    let chain = scene.server.chain().await;
    assert_eq!(chain.iter().filter(|(_, entries)| *entries == chain[0].1).count(), 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_indexers_own_error_and_a_head_that_we_lack_are_shown() {
    let scene = Scene::start().await;
    scene.script.lock().unwrap().provider = Some(json!({"LastError": "no route to host"}));
    scene.reaches("announced", Some("IndexerError")).await;
    scene.script.lock().unwrap().provider = Some(json!({"LastAdvertisement": {"/": scene.root}}));
    scene.reaches("announced", Some("Diverged")).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_index_that_waits_for_a_pack_is_no_alarm_and_is_not_advertised_again() {
    let indexer = serve(Router::new().route("/announce", put(async || ()))).await;
    let server = Server::start(&["--announce", &indexer, "--max-advertisement-rate", "0.001"]);
    let client = server.client().await;
    let agent = agent();
    // These use up the burst.
    for number in 0..30 {
        add(&client, &agent, &number.to_string()).await.unwrap();
    }
    fs::write(server.path("file"), "text").unwrap();
    let root = server.cli_json(&["publish", "file"])["root"].as_str().unwrap().to_owned();

    let status = server.cli_json(&["status", &root]);
    assert_eq!((&status["waiting"], &status["advertisement"]), (&json!(true), &json!("")));
    assert_eq!(status["indexers"][0]["error"], Value::Null);
    let waited = server.cli(&["status", &root, "--wait", "--timeout", "0"]);
    assert_fails(&waited, "it still waits for a pack");
    assert!(String::from_utf8_lossy(&waited.stdout).contains("waiting        for a pack"));
    assert_eq!(server.cli_json(&["advertise", &root, "--data-dir", "data"])["advertised"], 0);

    server.cli_json(&["rm", &root]);
    let status = server.cli_json(&["status", &root]);
    assert_eq!((&status["state"], &status["waiting"]), (&json!("removed"), &json!(false)));
    assert_eq!((&status["advertisement"], &status["removal"]), (&json!(""), &json!([])));
}

#[tokio::test(flavor = "multi_thread")]
async fn doctor_says_what_is_wrong_between_the_public_url_and_the_service() {
    // The proxy's upstream, and the start of the paths that it spoils.
    let plan: Arc<Mutex<(String, &str)>> = Arc::default();
    let shared = plan.clone();
    let forward = async move |Path(path): Path<String>| {
        let (upstream, spoiled) = shared.lock().unwrap().clone();
        if path.starts_with(spoiled) {
            return (
                if spoiled == "ipfs" { StatusCode::BAD_GATEWAY } else { StatusCode::OK },
                "<html>",
            )
                .into_response();
        }
        let answer = crate::harness::http().get(format!("{upstream}/{path}")).send().await.unwrap();
        (answer.status(), answer.bytes().await.unwrap()).into_response()
    };
    let proxy = serve(Router::new().route("/{*path}", get(forward))).await;
    let (server, other) = (Server::start(&["--public-url", &proxy, "--open"]), Server::start(&[]));
    for server in [&server, &other] {
        fs::write(server.path("file"), "text").unwrap();
        server.cli_json(&["publish", "file"]);
    }
    for (upstream, spoiled, problem) in [
        (&server, "nothing", None),
        (&other, "nothing", Some("another publisher")),
        (&server, "ipni", Some("not a signed head")),
        (&server, "ipni/v1/ad/bagu", Some("do not match its hash")),
        (&server, "ipni/v1/ad/bafy", Some("its entry chunk")),
        (&server, "ipfs", Some("cannot be fetched: it answers 502")),
    ] {
        *plan.lock().unwrap() = (upstream.url.clone(), spoiled);
        let doctor = server.cli(&["doctor"]);
        let report = String::from_utf8(doctor.stdout).unwrap();
        let problems: Vec<&str> =
            report.lines().filter(|line| line.starts_with("PROBLEM")).collect();
        assert_eq!(
            (doctor.status.success(), problems.len()),
            (problem.is_none(), problem.iter().len()),
            "{report}"
        );
        assert!(problem.is_none_or(|words| problems[0].contains(words)), "{report}");
    }
}

#[tokio::test]
async fn doctor_sends_the_operator_to_status_for_a_damaged_block() {
    let server = Server::start(&[]);
    add(&server.client().await, &agent(), "sound").await.unwrap();
    fs::write(server.blob_file("sound"), "s0und").unwrap();

    let report = String::from_utf8(server.cli(&["doctor"]).stdout).unwrap();

    assert!(report.contains("run `waymark status`, which names damaged blobs"), "{report}");
}
