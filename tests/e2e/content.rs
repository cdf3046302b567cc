//! Reading, listing and removing content.

use std::fs;

use axum::{Router, routing::get};
use ipld_core::ipld;
use waymark_block::{Block, Digest, codec};
use waymark_dag::{IndexBuilder, Slice, car};

use crate::harness::{Server, agent, assert_fails, refusal, serve};

pub(crate) const FOLDER: &[u8] = &[0x08, 1];
const LINK_TO_ROOT: &[u8] = &[0x08, 4, 0x12, 1, b'/'];

/// A dag-pb node, by hand, since our encoder would not write these names.
pub(crate) fn node(data: &[u8], links: &[(&str, &Block)]) -> Block {
    let field = |tag: u8, bytes: &[u8]| [&[tag, bytes.len() as u8], bytes].concat();
    let link = |(name, block): &(&str, &Block)| {
        field(0x12, &[field(0x0a, &block.cid().to_bytes()), field(0x12, name.as_bytes())].concat())
    };
    Block::new(
        codec::DAG_PB,
        links.iter().flat_map(link).chain(field(0x0a, data)).collect::<Vec<u8>>(),
    )
}

pub(crate) fn publish(server: &Server, blocks: &[&Block]) -> String {
    fs::write(
        server.path("dag.car"),
        car::encode(&[*blocks[0].cid()], blocks.iter().copied()).unwrap(),
    )
    .unwrap();
    server.cli_json(&["publish", "dag.car"])["root"].as_str().unwrap().to_owned()
}

#[test]
fn get_writes_only_new_files_under_its_output() {
    let server = Server::start(&[]);
    let (file, symlink) = (Block::new(codec::RAW, "text"), node(LINK_TO_ROOT, &[]));
    let inner = node(FOLDER, &[("escaped", &file)]);
    for name in ["..", "../escaped", "/escaped", "", "."] {
        let root =
            publish(&server, &[&node(FOLDER, &[(" first", &file), (name, &inner)]), &inner, &file]);
        assert_fails(&server.cli(&["get", &root, "--output", "out"]), "not a plain file name");
        assert!(!server.path("out").exists() && !server.path("escaped").exists());
    }

    let root = publish(
        &server,
        &[
            &node(FOLDER, &[("a", &file), ("link", &symlink), ("z", &inner)]),
            &inner,
            &file,
            &symlink,
        ],
    );
    assert_eq!(server.cli_json(&["get", &root, "--output", "out"])["files"], 2);
    assert!(server.path("out/link").symlink_metadata().is_err());
    server.cli_json(&["get", &format!("{root}/z/escaped"), "--output", "out"]);
    assert_eq!(fs::read(server.path("out/escaped")).unwrap(), b"text");

    // What is there stays, a link there is not followed, and what came before the failure is undone.
    fs::remove_file(server.path("out/a")).unwrap();
    fs::rename(server.path("out/z"), server.path("elsewhere")).unwrap();
    std::os::unix::fs::symlink("../elsewhere", server.path("out/z")).unwrap();
    assert_fails(&server.cli(&["get", &root, "--output", "out"]), "exists");
    assert_eq!((server.path("out/a").exists(), server.path("out/escaped").exists()), (false, true));
}

#[tokio::test(flavor = "multi_thread")]
async fn get_refuses_bytes_that_do_not_match() {
    let server = Server::start(&[]);
    let document = server.get("/.well-known/did.json").await.text().await.unwrap();
    let liar = serve(
        Router::new()
            .route("/.well-known/did.json", get(document))
            .route("/ipfs/{cid}", get("lies")),
    )
    .await;
    let cid = Block::new(codec::RAW, "text").cid().to_string();
    assert_fails(
        &server.cli(&["get", &cid, "--output", "out", "--url", &liar]),
        "do not match its hash",
    );
    assert!(!server.path("out").exists());
}

#[tokio::test]
async fn rm_frees_the_disk_and_holds_through_a_crash() {
    let server = Server::start(&[]);
    fs::write(server.path("file"), "text").unwrap();
    let root = server.cli_json(&["publish", "file"])["root"].as_str().unwrap().to_owned();
    assert_eq!(server.cli_json(&["ls"])["uploads"][0]["root"], root);
    assert_fails(&server.cli(&["status", &root, "--wait"]), "no indexer to wait for");

    assert_eq!(server.cli_json(&["rm", &root])["indexes"].as_array().unwrap().len(), 1);

    let server = server.crash_and_restart(&[]);
    crate::harness::eventually(|| server.blob_files() == 0).await;
    assert_eq!(server.chain().await.len(), 2);
    assert_eq!(server.cli_json(&["ls"])["uploads"], serde_json::json!([]));
    assert_eq!(server.cli_json(&["status", &root])["state"], "removed");
    assert_fails(&server.cli(&["rm", &root]), "UploadNotFound");
    assert_fails(&server.cli(&["get", &root]), "not available");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_range_at_the_end_of_all_numbers_proves_nothing_and_spoils_no_read() {
    let origin = serve(Router::new().route("/", get("text"))).await;
    let server = Server::start(&["--fetch-allow", "127.0.0.1"]);
    let (client, agent) = (server.client().await, agent());
    let locate = async |blob: &Digest, offset: u64, length: u64| {
        let claim = agent
            .capability("assert/location")
            .with("content", blob.as_bytes())
            .with("location", ipld!([origin.as_str()]))
            .with("range", ipld!({"offset": offset, "length": length}));
        client.invoke(&agent, claim).await.unwrap();
    };
    let add = async |digest: &Digest, length: u64| {
        let mut index = IndexBuilder::default();
        index.add(digest.clone(), [Slice { digest: digest.clone(), offset: 0, length }]);
        let archive = index.encode(digest.to_cid(codec::RAW).unwrap()).unwrap();
        client.add_index(&agent, &client.add_bytes(&agent, archive).await?).await
    };

    let (empty, text) = (Digest::sha256(b""), Digest::sha256(b"text"));
    locate(&empty, u64::MAX, 1000).await;
    assert!(refusal(add(&empty, 1000).await).starts_with("ShardNotFound"));

    locate(&text, 0, 4).await;
    add(&text, 4).await.unwrap();
    locate(&text, u64::MAX, 4).await;
    let served =
        server.get(&format!("/ipfs/{}?format=raw", text.to_cid(codec::RAW).unwrap())).await;
    assert_eq!(served.text().await.unwrap(), "text");
}
