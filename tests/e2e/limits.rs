//! Limits refuse by name, and memory does not follow the size of an upload.

use std::fs;

use futures_util::future::join_all;
use ipld_core::ipld::Ipld;
use waymark_block::{Block, Digest, codec};
use waymark_client::Agent;
use waymark_ucan::{Dialect, Signer};

use crate::harness::{Server, add, agent, assert_fails, http, refusal};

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
        ("max-space-bytes", "100"),
        ("max-space-slices", "0"),
    ] {
        let server = Server::start(&[&format!("--{limit}"), value]);
        let message = refusal(add(&server.client().await, &agent(), "text").await);
        assert!(message.contains(limit), "{message}");
        assert_eq!(server.chain().await, []);
    }
    let server = Server::start(&["--max-node-size", "10"]);
    fs::write(server.path("file"), "text").unwrap();
    assert_fails(&server.cli(&["publish", "file", "--wrap"]), "max-node-size");

    fs::write(server.path("file"), "a leaf that is longer").unwrap();
    let leaf = format!("/ipfs/{}", server.cli_json(&["publish", "file"])["root"].as_str().unwrap());
    assert_eq!(server.get(&format!("{leaf}?format=raw")).await.status(), 200);
    let refused = server.get(&format!("{leaf}?format=car")).await;
    assert_eq!(refused.status(), 413);
    assert!(refused.text().await.unwrap().contains("max-node-size"));
}

#[tokio::test]
async fn a_quota_holds_for_each_space_against_allocations_made_ahead_and_across_a_restart() {
    let flags = ["--max-space-bytes", "10"];
    let server = Server::start(&flags);
    let client = server.client().await;
    let spender = agent();
    let mut urls = Vec::new();
    for text in ["first!", "second", "third!"] {
        urls.push((
            client.allocate(&spender, &Digest::sha256(text.as_bytes()), 6).await.unwrap().unwrap(),
            text,
        ));
    }
    let puts = urls.iter().map(async |(url, text)| {
        http().put(url).body(*text).send().await.unwrap().status().as_u16()
    });
    let mut statuses = join_all(puts).await;
    statuses.sort();
    assert_eq!(statuses, [200, 403, 403]);

    let server = server.crash_and_restart(&flags);
    let client = server.client().await;
    assert!(refusal(client.add_bytes(&spender, "fifth".into()).await).starts_with("QuotaExceeded"));
    for holder in [&spender, &spender, &agent()] {
        client.add_bytes(holder, "four".into()).await.unwrap();
    }
}

#[tokio::test]
async fn a_batch_meets_the_rate_limit_and_the_bound_on_answers() {
    for (flag, limit) in [
        ("--max-invocation-rate=2", "max-invocation-rate"),
        ("--max-message-size=30000", "max-message-size"),
    ] {
        let server = Server::start(&[flag]);
        let client = server.client().await;
        let agent = Agent::owner(Signer::generate().unwrap());
        let shards: Vec<Digest> = (0..100).map(|number| Digest::sha256(&[number])).collect();
        client.add_upload(&agent, shards[0].to_cid(0x55).unwrap(), &shards).await.unwrap();
        let sign = |_| {
            agent
                .sign(client.service(), agent.capability("upload/list"), Default::default(), None)
                .unwrap()
                .0
        };
        let body = Dialect::V09.encode_request(&(0..40).map(sign).collect::<Vec<_>>(), []).unwrap();

        let response = http()
            .post(&server.url)
            .header("content-type", Dialect::V09.content_type())
            .body(body)
            .send()
            .await
            .unwrap();

        let (receipts, _) = Dialect::V09
            .decode_response(&response.bytes().await.unwrap(), &Default::default())
            .unwrap();
        let errors: Vec<_> = receipts.iter().filter_map(|receipt| receipt.result().err()).collect();
        assert!(
            (20..40).contains(&errors.len())
                && errors.iter().all(|error| error.get("limit").unwrap() == Some(&limit.into()))
        );
        // Another space has its own allowance, and the client waits out its own.
        add(&client, &crate::harness::agent(), "text").await.unwrap();
    }
}

/// The stock client sends a message for each shard that it removes, and reads none of the answers.
#[tokio::test(flavor = "multi_thread")]
async fn lone_tasks_wait_for_their_rate_within_a_bound() {
    for (max_wait, all_succeed) in [("--max-wait=50", true), ("--max-wait=0", false)] {
        let server = Server::start(&["--max-invocation-rate=10", max_wait]);
        let (client, http) = (server.client().await, http());
        let owner = Agent::owner(Signer::generate().unwrap());
        let send = async |_| {
            let list = owner.capability("upload/list");
            let (task, _) = owner.sign(client.service(), list, Default::default(), None).unwrap();
            let request =
                http.post(&server.url).header("content-type", Dialect::V09.content_type());
            let request = request.body(Dialect::V09.encode_request(&[task], []).unwrap());
            let answer = request.send().await.unwrap().bytes().await.unwrap();
            Dialect::V09.decode_response(&answer, &Default::default()).unwrap().0[0]
                .result()
                .is_ok()
        };
        let outcomes = join_all((0..60).map(send)).await;
        assert_eq!(!outcomes.contains(&false), all_succeed, "{max_wait}");
    }
}

/// Both lists pass 4 MiB. The longer nearly fills a message, and its answer holds it twice.
#[tokio::test]
async fn an_upload_may_list_as_many_shards_as_fit_in_a_message() {
    let server = Server::start(&[]);
    let client = server.client().await;
    for (dialect, count) in
        [(Dialect::V09, 100_000), (Dialect::V09, 190_000), (Dialect::V1, 100_000)]
    {
        let agent = Agent::owner(Signer::generate().unwrap()).speaking(dialect);
        let shard = |number: u32| *Block::new(codec::CAR, number.to_be_bytes().to_vec()).cid();
        let shards: Vec<Ipld> = (0..count).map(|number| shard(number).into()).collect();
        let root = *Block::new(codec::RAW, "root").cid();
        let add = agent.capability("upload/add").with("root", root).with("shards", shards.clone());

        let answer = client.invoke(&agent, add).await.unwrap();

        assert!(answer.value.get("shards").unwrap() == Some(&Ipld::List(shards.clone())));
        let stored = server.get(&format!("/receipt/{}", answer.receipt.task())).await;
        let stored = stored.bytes().await.unwrap();
        let (receipts, _) = dialect.decode_response(&stored, &Default::default()).unwrap();
        assert_eq!(receipts[0].block().cid(), answer.receipt.block().cid());
        let list = agent.capability("upload/shard/list").with("root", root).with("size", 1);
        let page = client.invoke(&agent, list).await.unwrap().value;
        assert!(shards.contains(page.get("results").unwrap().unwrap().get(0).unwrap().unwrap()));
    }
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
    let mut download = server.get(&format!("/ipfs/{shard}?format=raw")).await;
    let mut received = 0;
    while let Some(chunk) = download.chunk().await.unwrap() {
        received += chunk.len();
    }
    assert!(received > 1 << 30);
    let peak_mib = server.peak_mib();
    println!("peak resident memory: {peak_mib} MiB");
    assert!(peak_mib < 200);
}
