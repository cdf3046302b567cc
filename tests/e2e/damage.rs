//! A blob that changes is never passed off as sound, is named, and is mended by sending it again.

use std::{fs, path::PathBuf};

use serde_json::{Value, json};
use waymark_block::{Digest, codec};
use waymark_client::{Agent, Client, Error};
use waymark_dag::{IndexBuilder, Slice};

use crate::harness::{Server, add, agent, assert_fails, http, refusal};

const STORES: &[&[&str]] = &[
    &[],
    #[cfg(feature = "sled")]
    &["--store", "sled:data/catalog"],
];

/// A held shard: a byte of padding, and then one block.
struct Shard {
    text: String,
    blob: Digest,
    file: PathBuf,
    client: Client,
    holder: Agent,
}

impl Shard {
    async fn store(server: &Server, length: usize) -> Self {
        let text = format!("-{}", "x".repeat(length));
        let client = server.client().await;
        let holder = agent();
        let blob = client.add_bytes(&holder, text.clone().into()).await.unwrap();
        Self { file: server.blob_file(&text), text, blob, client, holder }
    }

    /// Adds an index of the block, with an empty slice at `variant` to set it apart from others.
    async fn add_index(&self, variant: u64) -> Result<waymark_block::Cid, Error> {
        let block = Digest::sha256(&self.text.as_bytes()[1..]);
        let slices = [
            Slice { digest: block.clone(), offset: 1, length: self.text.len() as u64 - 1 },
            Slice { digest: Digest::sha256(b""), offset: variant, length: 0 },
        ];
        let mut index = IndexBuilder::default();
        index.add(self.blob.clone(), slices);
        let archive = index.encode(block.to_cid(codec::RAW).unwrap()).unwrap();
        let index = self.client.add_bytes(&self.holder, archive).await?;
        self.client.add_index(&self.holder, &index).await
    }

    /// Returns whether the service wanted the bytes.
    async fn send_again(&self) -> bool {
        let size = self.text.len() as u64;
        self.client.add_blob(&self.holder, &self.blob, size, self.text.clone()).await.unwrap()
    }
}

fn flip_a_bit(file: &PathBuf) {
    let mut bytes = fs::read(file).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    fs::write(file, bytes).unwrap();
}

async fn troubles(server: &Server) -> Vec<(Value, Value)> {
    let status = server.json("/status").await;
    let troubles = status["sources"]["troubles"].as_array().unwrap();
    troubles.iter().map(|trouble| (trouble["name"].clone(), trouble["blob"].clone())).collect()
}

fn damaged(blob: &Digest) -> [(Value, Value); 1] {
    [(json!("BlobDamaged"), json!(blob.to_string()))]
}

/// The body, if a whole and successful answer arrives.
async fn fetch(server: &Server, path: &str, range: Option<&str>) -> Option<String> {
    let mut request = http().get(format!("{}{path}", server.url));
    if let Some(range) = range {
        request = request.header("range", range);
    }
    request.send().await.ok()?.error_for_status().ok()?.text().await.ok()
}

#[tokio::test]
async fn a_changed_blob_never_arrives_whole_and_its_holder_mends_it() {
    for flags in STORES {
        let mut server = Server::start(flags);
        for length in [100, 3 << 20] {
            let shard = Shard::store(&server, length).await;
            let path = format!("/blob/{}", shard.blob);
            assert!(!shard.send_again().await);
            flip_a_bit(&shard.file);

            assert!(fetch(&server, &path, None).await.is_none());
            assert!(fetch(&server, &path, Some("bytes=0-2")).await.is_none());
            server = server.crash_and_restart(flags);
            assert_eq!(troubles(&server).await, damaged(&shard.blob));
            let metrics = fetch(&server, "/metrics", None).await.unwrap();
            assert!(metrics.contains("waymark_blobs_damaged 1\n"), "{metrics}");
            let shown = String::from_utf8(server.cli(&["status"]).stdout).unwrap();
            assert!(shown.contains("BlobDamaged") && shown.contains(&shard.blob.to_string()));

            let shard = Shard { client: server.client().await, ..shard };
            assert!(shard.send_again().await);
            assert_eq!(troubles(&server).await, []);
            assert!(fetch(&server, &path, None).await == Some(shard.text));
            assert_eq!(fetch(&server, &path, Some("bytes=0-2")).await.unwrap(), "-xx");
        }
    }
}

#[tokio::test]
async fn no_index_is_accepted_over_a_changed_block_and_none_is_blamed_for_it() {
    for flags in STORES {
        let server = Server::start(flags);
        for length in [100, 1 << 20] {
            let shard = Shard::store(&server, length).await;
            shard.add_index(0).await.unwrap();
            let chain = server.chain().await;
            flip_a_bit(&shard.file);

            // A new index, and then the one that was proven before.
            for variant in [1, 0] {
                let refused = refusal(shard.add_index(variant).await);
                assert!(refused.starts_with("BlobDamaged"), "{refused}");
                assert!(refused.contains(&shard.blob.to_string()), "{refused}");
            }
            assert_eq!(server.chain().await, chain);
            assert!(shard.send_again().await);
            shard.add_index(1).await.unwrap();
        }
    }
}

#[tokio::test]
async fn a_proof_finds_damage_to_a_blob_that_is_one_block_and_to_the_index_itself() {
    let server = Server::start(&[]);
    let client = server.client().await;
    let holder = agent();
    for is_of_index in [false, true] {
        let text = format!("damage to the index: {is_of_index}");
        let index = crate::harness::store_index(&client, &holder, &text).await.unwrap();
        let blob = if is_of_index { index.clone() } else { Digest::sha256(text.as_bytes()) };
        let name = hex::encode(blob.as_bytes());
        flip_a_bit(&server.path("data/blobs").join(&name[name.len() - 2..]).join(name));

        assert!(refusal(client.add_index(&holder, &index).await).starts_with("BlobDamaged"));
        assert_eq!(troubles(&server).await, damaged(&blob));
        add(&client, &holder, &text).await.unwrap();
    }
}

#[tokio::test]
async fn a_file_of_a_path_manifest_is_hashed_on_its_way_out() {
    use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};

    let server = Server::start(&[]);
    let shard = Shard::store(&server, 100).await;
    let id = URL_SAFE_NO_PAD.encode(shard.blob.hash());
    let manifest =
        json!({"manifest": "arweave/paths", "version": "0.2.0", "paths": {"a.txt": {"id": id}}});
    add(&shard.client, &shard.holder, &manifest.to_string()).await.unwrap();
    let root = Digest::sha256(manifest.to_string().as_bytes()).to_cid(codec::RAW).unwrap();
    let path = format!("/manifests/{root}/a.txt");
    assert_eq!(fetch(&server, &path, None).await.unwrap(), shard.text);

    flip_a_bit(&shard.file);
    assert_eq!(fetch(&server, &path, Some("bytes=40-60")).await, None);
    assert_eq!(fetch(&server, &path, None).await, None);
    assert_eq!(troubles(&server).await, damaged(&shard.blob));
}

#[tokio::test]
async fn a_check_beside_writes_raises_no_false_alarm_and_marks_what_it_finds() {
    for flags in STORES {
        let server = Server::start(flags);
        let shard = Shard::store(&server, 100).await;
        let mut command = crate::harness::waymark(server.home.path());
        command.args(["check", "--json", "--data-dir", "data", "--url", &server.url]).args(*flags);
        let checks = tokio::task::spawn_blocking(move || {
            ([(); 3].map(|()| command.output().unwrap()), command)
        });
        let mut roots = Vec::new();
        while !checks.is_finished() {
            let text = format!("text {}", roots.len());
            add(&shard.client, &shard.holder, &text).await.unwrap();
            roots.push(Digest::sha256(text.as_bytes()).to_cid(codec::RAW).unwrap());
            if roots.len() % 2 == 0 {
                shard.client.remove(&shard.holder, roots[roots.len() / 2 - 1]).await.unwrap();
            }
        }
        let (outputs, mut command) = checks.await.unwrap();
        for output in &outputs {
            assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        }
        let last: Value = serde_json::from_slice(&outputs[2].stdout).unwrap();
        assert!(last["indexes"].as_u64().unwrap() > 0);

        flip_a_bit(&shard.file);
        assert_fails(&command.output().unwrap(), "its bytes have changed");
        assert_eq!(troubles(&server).await, damaged(&shard.blob));
        assert_eq!(server.get("/check").await.status(), 401);
    }
}

#[tokio::test]
async fn a_check_of_a_stopped_service_marks_damage_too() {
    let server = Server::start(&[]);
    let shard = Shard::store(&server, 100).await;
    let home = server.home.clone();
    drop(server);
    flip_a_bit(&shard.file);
    assert_fails(&crate::harness::check(home.path()), "its bytes have changed");
    let server = Server::start_in(home, "127.0.0.1:0", &[]);
    assert_eq!(troubles(&server).await, damaged(&shard.blob));
}

#[tokio::test]
async fn publishing_again_finds_damage_that_nobody_has_read() {
    let server = Server::start(&[]);
    let shard = Shard::store(&server, 1 << 20).await;
    shard.add_index(0).await.unwrap();
    // Past the start, which the search for manifests may still read.
    fs::write(&shard.file, format!("{}y", &shard.text[..1 << 20])).unwrap();

    assert!(refusal(shard.add_index(0).await).starts_with("BlobDamaged"));

    shard.client.add_bytes(&shard.holder, shard.text.clone().into()).await.unwrap();
    shard.add_index(0).await.unwrap();
}
