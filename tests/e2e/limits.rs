//! Limits refuse by name, and memory does not follow the size of an upload.

use std::fs;

use crate::harness::{Server, add, agent, assert_fails, refusal};

#[tokio::test]
async fn a_limit_that_is_set_refuses_by_name() {
    for (limit, value) in [
        ("max-message-size", "100"),
        ("max-message-values", "10"),
        ("max-invocations", "0"),
        ("max-proof-depth", "0"),
        ("max-blob-size", "3"),
        ("max-index-size", "50B"),
        ("max-slices", "0"),
        ("max-shards", "0"),
        ("max-coverage", "0"),
        ("max-overlap", "0"),
    ] {
        let server = Server::start(&[&format!("--{limit}"), value]);
        let message = refusal(add(&server.client().await, &agent(), "text").await);
        assert!(message.contains(limit), "{message}");
        assert_eq!(server.chain().await, []);
    }
    let server = Server::start(&["--max-node-size", "10"]);
    fs::write(server.path("file"), "text").unwrap();
    assert_fails(&server.cli(&["publish", "file", "--wrap"]), "max-node-size");
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_gibibyte_in_one_blob_keeps_the_service_under_200_mib() {
    use std::os::unix::fs::FileExt;

    let server = Server::start(&[]);
    // Sparse, but every mebibyte differs, so no block is left out as a repeat.
    let file = fs::File::create(server.path("large")).unwrap();
    for mebibyte in 1..=1024_u64 {
        file.write_all_at(&mebibyte.to_be_bytes(), (mebibyte << 20) - 8).unwrap();
    }

    let published = server.cli_json(&["publish", "large", "--shard-size", "2GiB"]);

    assert_eq!(published["blocks"], 1025);
    let shard = published["shards"][0].as_str().unwrap();
    let (mut download, mut received) = (server.get(&format!("/ipfs/{shard}?format=raw")).await, 0);
    while let Some(chunk) = download.chunk().await.unwrap() {
        received += chunk.len();
    }
    assert!(received > 1 << 30);
    let status = fs::read_to_string(format!("/proc/{}/status", server.pid())).unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    let peak_mib = peak.trim_end_matches("kB").trim().parse::<u64>().unwrap() / 1024;
    println!("peak resident memory: {peak_mib} MiB");
    assert!(peak_mib < 200);
}
