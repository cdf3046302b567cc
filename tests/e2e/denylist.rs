//! `--denylist`. The rules themselves are tested beside their parser.

use std::{fs, sync::Arc, time::Duration};

use tempfile::TempDir;
use waymark_block::Digest;

use crate::{
    harness::{SERVE, Server, add, agent, assert_fails, eventually, http, refusal, waymark},
    site::{Blobs, Catalog, Site},
    takedown::{assert_gone, publish, raw, status, text},
};

const LIST: [&str; 2] = ["--denylist", "list.deny"];

pub(crate) fn with_empty_list() -> Server {
    let home = Arc::new(TempDir::new().unwrap());
    fs::write(home.path().join("list.deny"), "").unwrap();
    Server::start_in(home, "127.0.0.1:0", &LIST)
}

/// Replaces the list, and waits until `path` answers with `wanted`.
pub(crate) async fn set_list(server: &Server, rules: &str, path: &str, wanted: u16) {
    fs::write(server.path("draft"), rules).unwrap();
    fs::rename(server.path("draft"), server.path("list.deny")).unwrap();
    for _ in 0..1200 {
        if status(server, path).await == wanted {
            return;
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    panic!("{path} never answered {wanted}");
}

#[tokio::test]
async fn a_denylist_bars_every_route_and_every_write_until_it_changes() {
    let server = with_empty_list();
    let (root, shard) = publish(&server, &["bad", "good"], &[]);
    let (_, innocent) = publish(&server, &["other"], &[]);
    let site = text(&server.cli_json(&["manifest", "create", "paths", "bad+good"])["root"]);
    let client = server.client().await;
    let bad = raw("bad");
    let path = format!("/ipfs/{root}/bad");
    let base58 = |digest: Digest| digest.to_string()[1..].to_owned();
    let modern = base58(Digest::sha256(base58(Digest::sha256(b"bad")).as_bytes()));
    let legacy = hex::encode(Digest::sha256(format!("{bad}/").as_bytes()).hash());

    for rule in [format!("/ipfs/{bad}"), format!("//{modern}"), format!("//{legacy}")] {
        set_list(&server, &rule, &path, 410).await;
        assert_gone(&server, &bad).await;
        for (path, expected) in [
            (format!("/manifests/{site}/bad"), 410),
            (format!("/blob/{shard}"), 410),
            (format!("/manifests/{site}/good"), 200),
            (format!("/ipfs/{root}/good"), 200),
            (format!("/blob/{innocent}"), 200),
        ] {
            assert_eq!(status(&server, &path).await, expected, "{rule}: {path}");
        }
        assert!(refusal(add(&client, &agent(), "bad").await).starts_with("TakenDown"));
        for profile in [&[][..], &["--profile", "other"]] {
            assert_fails(&server.cli(&[&["publish", "bad+good"], profile].concat()), "TakenDown");
        }

        set_list(&server, &format!("{rule}\n!{rule}"), &path, 200).await;
        assert_eq!(status(&server, &format!("/blob/{shard}")).await, 200);
    }
}

#[tokio::test]
async fn a_path_rule_bars_that_path_and_not_its_file() {
    let server = with_empty_list();
    let (root, _) = publish(&server, &["a b", "index.html", "other"], &[]);
    let rules = format!("/ipfs/{root}/a%20*\n/ipfs/{root}/index.html");
    set_list(&server, &rules, &format!("/ipfs/{root}/a%20b"), 410).await;
    for (path, expected) in [
        (format!("{root}//%61%20b/?format=car"), 410),
        (format!("{root}/"), 410),
        (format!("{root}/other"), 200),
        (raw("a b"), 200),
    ] {
        assert_eq!(status(&server, &format!("/ipfs/{path}")).await, expected, "{path}");
    }
}

#[tokio::test]
async fn a_listed_version_is_shown_nowhere() {
    let server = with_empty_list();
    let first = server.cli_json(&["entity", "create", "-c", "a=bafkqaaa", "-m", "libel"]);
    let entity = format!("/entities/{}", text(&first["pi"]));
    server.cli_json(&["entity", "update", &text(&first["pi"]), "-m", "harmless"]);

    set_list(&server, &text(&first["manifest_cid"]), &format!("{entity}/versions/ver:1"), 410)
        .await;

    assert_eq!(status(&server, &entity).await, 200);
    let history = server.json(&format!("{entity}/versions")).await.to_string();
    assert!(history.contains("harmless") && !history.contains("libel"), "{history}");
    let page = http().get(format!("{}/?q={}", server.url, text(&first["pi"])));
    let page = page.header("accept", "text/html").send().await.unwrap().text().await.unwrap();
    assert!(page.contains("harmless") && !page.contains("libel"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_list_that_cannot_be_read_stops_a_start_and_later_keeps_its_rules() {
    let site = Site::new(Catalog::Fjall, Blobs::Disk).await;
    let home = site.home.path();
    assert_fails(&waymark(home).args(SERVE).args(LIST).output().unwrap(), "list.deny");

    fs::write(home.join("list.deny"), format!("/ipfs/bafy\n/ipfs/{}", raw("bad"))).unwrap();
    let server = site.start(&LIST);
    assert!(site.log().contains("line 1 is"));
    fs::remove_file(home.join("list.deny")).unwrap();
    eventually(|| site.log().contains("old rules stay in force")).await;
    assert_gone(&server, &raw("bad")).await;
}

#[tokio::test]
async fn a_list_that_is_not_wholly_in_force_shows_in_the_metrics() {
    let server = with_empty_list();
    let path = format!("/ipfs/{}", raw("bad"));
    for (rules, wanted, faulty) in [(format!("{path}\nno rule\n"), 410, 1), (String::new(), 404, 0)]
    {
        set_list(&server, &rules, &path, wanted).await;
        let metrics = server.get("/metrics").await.text().await.unwrap();
        assert!(metrics.contains(&format!("waymark_denylists_faulty {faulty}\n")), "{metrics}");
    }
}
