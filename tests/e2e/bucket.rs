//! A real S3 server, behind a link that is slow, hangs, or delivers deletes late.

use axum::http::Method;
use futures_util::future::{join_all, try_join_all};
use waymark_block::Digest;

use crate::{
    harness::{Server, agent, eventually, http, refusal},
    site::{Blobs, Catalog, Site, name_of, on_stores, s3},
};

on_stores!(buckets:
    a_delete_that_lands_late_takes_only_its_own_generation,
    a_range_is_one_get_in_any_generation,
    an_object_of_the_first_release_is_read_and_deleted_in_any_epoch
);

async fn on_fjall() -> Site {
    Site::new(Catalog::Fjall, Blobs::Bucket).await
}

/// No two of its parts are alike.
fn content(seed: u8, length: usize) -> Vec<u8> {
    let pattern: Vec<u8> = (0..251).map(|byte| byte ^ seed).collect();
    let mut bytes = pattern.repeat(length / pattern.len() + 1);
    bytes.truncate(length);
    bytes
}

async fn remove_and_wait(server: &Server, agent: &waymark_client::Agent, blob: &Digest) {
    server.remove_blob(agent, blob).await;
    server.status_when(|status| status["deletions"]["backlog"] == 0).await;
}

async fn a_delete_that_lands_late_takes_only_its_own_generation(site: Site) {
    let server = site.start(&[]);
    let agent = agent();
    let blob = server.store(&agent, "text").await;
    for suffix in ["", ".1", ".2"] {
        site.relay().conditions().delays_deletes = true;
        server.remove_blob(&agent, &blob).await;
        // A delete of the last round may still be retried, and says nothing of this removal.
        let object = format!("{}{suffix}", name_of("text"));
        eventually(|| {
            let conditions = site.relay().conditions();
            conditions.delayed.iter().any(|(head, _)| head.uri.path().ends_with(&object))
        })
        .await;
        site.relay().conditions().delays_deletes = false;
        server.store(&agent, "text").await;

        site.relay().land_deletes().await;

        assert_eq!(server.blob_text(&blob).await, "text");
    }
    eventually(|| site.stored() == [format!("{}.3", name_of("text"))]).await;
    drop(server);
    site.assert_sound();
}

async fn a_range_is_one_get_in_any_generation(site: Site) {
    let server = site.start(&[]);
    let agent = agent();
    let first = server.store(&agent, "stored once").await;
    let again = server.store(&agent, "stored again").await;
    remove_and_wait(&server, &agent, &again).await;
    assert_eq!(site.object("GET", "FORMAT", ""), "waymark blobs 1");
    server.store(&agent, "stored again").await;
    assert_eq!(site.object("GET", "FORMAT", ""), "waymark blobs 2");

    let server = site.restart(server, &[]);
    for (blob, expected) in [(&first, "once"), (&again, "agai"), (&again, "agai")] {
        site.relay().conditions().requests.clear();
        let range = http().get(format!("{}/blob/{blob}", server.url)).header("range", "bytes=7-10");
        assert_eq!(range.send().await.unwrap().text().await.unwrap(), expected);
        let requests = site.relay().conditions().requests.clone();
        assert!(matches!(requests[..], [(Method::GET, _)]), "{requests:?}");
    }
}

async fn an_object_of_the_first_release_is_read_and_deleted_in_any_epoch(site: Site) {
    let server = site.start(&[]);
    let agent = agent();
    let blob = server.store(&agent, "text").await;
    remove_and_wait(&server, &agent, &blob).await;
    server.store(&agent, "text").await;
    drop(server);
    // That release counted epochs too, but stored every copy under the one name.
    site.object("DELETE", &format!("{}.1", name_of("text")), "");
    site.object("PUT", &name_of("text"), "text");
    site.assert_sound();

    let server = site.take_over(&[]);
    assert_eq!(server.blob_text(&blob).await, "text");
    remove_and_wait(&server, &agent, &blob).await;
    assert_eq!(site.stored(), [""; 0]);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and radosgw"]
async fn a_node_finds_a_blob_that_another_has_stored_again() {
    let site = Site::new(Catalog::Postgres, Blobs::Bucket).await;
    let reader = site.start(&[]);
    let writer = site.start(&["--public-url", &reader.url, "--open"]);
    let agent = agent();
    let client = writer.client().await;
    for _ in 0..3 {
        let blob = Digest::sha256(b"text");
        let address = client.allocate(&agent, &blob, 4).await.unwrap().unwrap();
        let put = http().put(address.replace(&reader.url, &writer.url)).body("text");
        assert_eq!(put.send().await.unwrap().status(), 200);
        assert_eq!(reader.blob_text(&blob).await, "text");
        remove_and_wait(&writer, &agent, &blob).await;
    }
    assert_eq!(site.stored(), [""; 0]);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs radosgw"]
async fn eight_uploads_of_20_mb_all_cross_a_link_of_20_mbit() {
    let site = on_fjall().await;
    let server = site.start(&[]);
    let client = server.client().await;
    let agent = agent();
    site.relay().conditions().rate = Some(20e6 / 8.0);
    let uploads = (0..8).map(|seed| client.add_bytes(&agent, content(seed, 20_000_000)));
    try_join_all(uploads).await.unwrap();

    site.relay().conditions().rate = None;
    drop(server);
    site.assert_sound();
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs radosgw"]
async fn one_read_may_take_over_30_seconds() {
    let site = on_fjall().await;
    let server = site.start(&[]);
    let bytes = content(0, 2 << 20);
    let blob = server.client().await.add_bytes(&agent(), bytes.clone()).await.unwrap();
    site.relay().conditions().rate = Some(bytes.len() as f64 / 35.0);
    assert!(server.get(&format!("/blob/{blob}")).await.bytes().await.unwrap() == bytes);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs radosgw"]
async fn a_request_that_stalls_is_given_up_and_leaves_no_parts() {
    let mut site = on_fjall().await;
    site.variables.push(("AWS_READ_TIMEOUT", "2s".into()));
    let server = site.start(&[]);
    let client = server.client().await;
    let agent = agent();
    let blob = client.add_bytes(&agent, content(0, 100_000)).await.unwrap();
    site.relay().conditions().stalls_answers = true;
    assert_eq!(server.get(&format!("/blob/{blob}")).await.status(), 503);
    site.relay().conditions().stalls_answers = false;

    site.relay().conditions().is_hung = true;
    // A removal does not wait for the bucket.
    server.remove_blob(&agent, &blob).await;
    assert_eq!(server.json("/status").await["deletions"]["backlog"], 1);
    for failed in
        join_all([10, 100_000].map(|size| client.add_bytes(&agent, content(1, size)))).await
    {
        assert!(refusal(failed).starts_with("Unavailable"));
    }
    site.relay().conditions().is_hung = false;

    let wrong = Digest::sha256(b"other bytes");
    let refused = refusal(client.add_blob(&agent, &wrong, 9 << 20, content(2, 9 << 20)).await);
    assert!(refused.starts_with("DigestMismatch"));
    let has_begun =
        |(method, target): &(Method, String)| method == Method::POST && target.contains("?uploads");
    assert!(site.relay().conditions().requests.iter().any(has_begun));
    eventually(|| !s3("GET", "?uploads=", "").contains(&name_of("other bytes"))).await;
}

#[cfg(target_os = "linux")]
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs radosgw"]
async fn uploads_that_wait_for_the_bucket_take_bounded_memory() {
    let site = on_fjall().await;
    let server = site.start(&[]);
    let client = server.client().await;
    let agent = agent();
    site.relay().conditions().is_hung = true;
    let uploads = (0..64).map(|seed| client.add_bytes(&agent, content(seed, 8 << 20)));
    let resume = async {
        // All but the 128 MiB of the budget has to wait in temporary files.
        let descriptors = format!("/proc/{}/fd", server.pid());
        let spooled = || {
            let open = std::fs::read_dir(&descriptors).unwrap().flatten();
            let files = open.filter_map(|entry| std::fs::metadata(entry.path()).ok());
            let unnamed = files.filter(|file| std::os::unix::fs::MetadataExt::nlink(file) == 0);
            unnamed.map(|file| file.len()).sum::<u64>()
        };
        eventually(|| spooled() >= (512 - 128) << 20).await;
        site.relay().conditions().is_hung = false;
    };
    let (blobs, ()) = tokio::join!(try_join_all(uploads), resume);

    assert!(site.relay().conditions().most_bytes_in_flight <= 64 << 20);
    assert_eq!(blobs.unwrap().len(), site.stored().len());
    drop(server);
    site.assert_sound();
}
