//! The operator takes content down, and bans and purges spaces.

use std::fs;

use serde_json::{Value, json};
use waymark_block::{Digest, Link, codec};
use waymark_client::Agent;
use waymark_ucan::Signer;

use crate::{
    harness::{Server, add, agent, assert_fails, assert_sound, eventually, http, refusal},
    site::{Blobs, Catalog, Site, on_stores},
    witness::{run, stop},
};

on_stores!(every:
    removed_content_leaves_every_space_and_cannot_come_back,
    a_purge_takes_all_of_one_space_and_nothing_of_another
);

pub(crate) fn raw(text: &str) -> String {
    Link::new(codec::RAW, Digest::sha256(text.as_bytes())).to_string()
}

pub(crate) fn text(value: &Value) -> String {
    value.as_str().unwrap().to_owned()
}

/// Publishes a folder of files that each hold their own name. Returns its root and its shard.
pub(crate) fn publish(server: &Server, names: &[&str], flags: &[&str]) -> (String, String) {
    let folder = names.join("+");
    fs::create_dir_all(server.path(&folder)).unwrap();
    for name in names {
        fs::write(server.path(&folder).join(name), name).unwrap();
    }
    let published = server.cli_json(&[&["publish", &folder], flags].concat());
    (text(&published["root"]), text(&published["shards"][0]))
}

pub(crate) async fn status(server: &Server, path: &str) -> u16 {
    server.get(path).await.status().as_u16()
}

/// Asks every route that takes a CID, in every form, and under another codec too.
pub(crate) async fn assert_gone(server: &Server, cid: &str) {
    let digest = cid.parse::<Link>().unwrap().digest;
    let respelled = Link::new(codec::DAG_CBOR, digest.clone());
    let forms = ["", "/", "/a", "?format=raw", "?format=car", "?format=tar", "?format=dag-json"];
    let routes = ["cat", "dag", "blob", "cid", "locate", "manifests", "routing/v1/providers"];
    let mut paths = Vec::from_iter(forms.map(|form| format!("/ipfs/{cid}{form}")));
    paths.extend(routes.map(|route| format!("/{route}/{cid}")));
    paths.extend([
        format!("/ipfs/{respelled}?format=raw"),
        format!("/multihash/{}", hex::encode(digest.as_bytes())),
        format!("/claims?multihash={digest}"),
    ]);
    for path in paths {
        let url = format!("{}{path}", server.url);
        let answer = http().get(&url).header("if-none-match", "*").send().await.unwrap();
        assert_eq!(answer.status(), 410, "{path}");
        assert_eq!(answer.headers()["cache-control"], "no-store");
        let problem: Value = answer.json().await.unwrap();
        assert!(problem["name"] == "TakenDown" || problem["error"] == "GONE", "{problem}");
    }
    let page = http().get(format!("{}/?q={cid}", server.url)).header("accept", "text/html");
    assert_eq!(page.send().await.unwrap().status(), 410);
}

async fn removed_content_leaves_every_space_and_cannot_come_back(site: Site) {
    let server = site.start(&[]);
    let (root, shard) = publish(&server, &["a", "b"], &[]);
    publish(&server, &["a", "b"], &["--profile", "other"]);
    let (innocent, _) = publish(&server, &["c"], &[]);

    let removed = server.admin(&["remove", &format!("https://gateway.example/ipfs/{root}/")]);
    assert_eq!(removed["roots"], json!([root]));
    assert_eq!(removed["spaces"].as_array().unwrap().len(), 2);
    eventually(|| site.stored().len() == 2).await;
    assert_eq!(server.cli_json(&["ls", "--profile", "other"])["uploads"], json!([]));
    assert_eq!(server.chain().await.len(), 3);

    let server = site.restart(server, &[]);
    assert_gone(&server, &root).await;
    assert_eq!(status(&server, &format!("/blob/{shard}")).await, 410);
    assert_eq!(status(&server, &format!("/ipfs/{}", raw("a"))).await, 404);
    assert_eq!(status(&server, &format!("/ipfs/{innocent}/c")).await, 200);
    assert_fails(&server.cli(&["get", &root]), "TakenDown");
    assert_fails(&server.cli(&["publish", "a+b", "--profile", "third"]), "TakenDown");

    assert_eq!(server.admin(&["permit", &root])["wasTakenDown"], true);
    assert_eq!(status(&server, &format!("/ipfs/{root}/a")).await, 404);
    publish(&server, &["a", "b"], &[]);
    assert_eq!(status(&server, &format!("/ipfs/{root}/a")).await, 200);
    drop(server);
    site.assert_sound();
}

#[tokio::test]
async fn a_block_is_barred_inside_content_that_stays() {
    let server = Server::start(&[]);
    let (root, shard) = publish(&server, &["bad", "good"], &[]);
    let (client, holder) = (server.client().await, agent());
    let address = client.allocate(&holder, &Digest::sha256(b"bad"), 3).await.unwrap().unwrap();

    assert_eq!(server.admin(&["remove", &raw("bad")])["within"], json!([root]));

    assert_gone(&server, &raw("bad")).await;
    assert_eq!(status(&server, &format!("/ipfs/{root}/bad")).await, 410);
    assert_eq!(status(&server, &format!("/blob/{shard}")).await, 410);
    assert_eq!(status(&server, &format!("/ipfs/{root}/good")).await, 200);
    for form in ["car", "tar"] {
        let request = http().get(format!("{}/ipfs/{root}?format={form}", server.url));
        let whole = async { request.send().await?.error_for_status()?.bytes().await };
        assert!(whole.await.is_err(), "{form}");
    }

    assert_eq!(http().put(address).body("bad").send().await.unwrap().status(), 410);
    assert!(refusal(add(&client, &holder, "bad").await).starts_with("TakenDown"));
    let listed = client.add_upload(&holder, raw("bad").parse().unwrap(), &[]).await;
    assert!(refusal(listed).starts_with("TakenDown"));
    fs::write(server.path("bad+good/more"), "in another shard").unwrap();
    assert_fails(&server.cli(&["publish", "bad+good"]), "TakenDown");
}

#[tokio::test]
async fn an_entity_goes_whole_with_one_of_its_versions() {
    let server = Server::start(&[]);
    let first = server.cli_json(&["entity", "create", "-c", "a=bafkqaaa", "-m", "libel"]);
    let pi = text(&first["pi"]);
    server.cli_json(&["entity", "update", &pi, "-m", "harmless"]);
    server.cli_json(&["entity", "create", "-c", "a=bafkqaaa", "--child", &pi]);

    assert_eq!(server.admin(&["remove", &text(&first["manifest_cid"])])["entities"], json!([pi]));

    assert_gone(&server, &text(&first["manifest_cid"])).await;
    assert_eq!(status(&server, &format!("/entities/{pi}/versions")).await, 404);
    assert_eq!(server.json("/entities").await["total"], 1);
    assert_sound(stop(server).path());
}

async fn a_purge_takes_all_of_one_space_and_nothing_of_another(site: Site) {
    let server = site.start(&["--open"]);
    let (shared, _) = publish(&server, &["shared"], &["--profile", "other"]);
    let kept = site.stored();
    publish(&server, &["shared"], &[]);
    let (own, shard) = publish(&server, &["own"], &[]);
    let entity = server.cli_json(&["entity", "create", "-c", "a=own/own"]);
    server.cli_json(&["entity", "update", &text(&entity["pi"]), "-m", "second"]);
    let space = text(&server.cli_json(&["ls"])["space"]);

    assert_eq!(server.admin(&["purge", &space])["entities"], json!([entity["pi"]]));
    assert_eq!(server.admin(&["purge", &space])["count"], 0);

    eventually(|| site.stored() == kept).await;
    assert_eq!(status(&server, &format!("/ipfs/{own}/own")).await, 410);
    assert_eq!(status(&server, &format!("/blob/{shard}")).await, 410);
    assert_eq!(status(&server, &format!("/ipfs/{shared}/shared")).await, 200);
    assert_eq!(server.json("/entities").await["total"], 0);
    assert_eq!(server.cli_json(&["ls"])["uploads"], json!([]));
    assert_fails(&server.cli(&["publish", "own"]), "has banned");

    server.cli_json(&["space", "allow", &space, "--data-dir", "data"]);
    assert_eq!(status(&server, &format!("/ipfs/{own}/own")).await, 404);
    publish(&server, &["own"], &[]);
    let server = site.restart(server, &[]);
    assert_eq!(status(&server, &format!("/ipfs/{own}/own")).await, 200);
    let purge_own = ["admin", "purge", &text(&server.ready["did"]), "--data-dir", "data"];
    assert_fails(&server.cli(&purge_own), "the service's own");
    drop(server);
    site.assert_sound();
}

#[tokio::test]
async fn a_ban_holds_in_every_mode_and_its_space_can_still_leave() {
    for mode in [&[][..], &["--open"], &["--public-url", "https://waymark.invalid"]] {
        let server = Server::start(mode);
        let space = text(&server.cli_json(&["space", "create", "photos"])["space"]);
        server.cli_json(&["space", "allow", &space, "--data-dir", "data"]);
        let (root, _) = publish(&server, &["a"], &[]);
        let token = text(&server.cli_json(&["space", "token"])["cid"]);

        server.cli_json(&["space", "disallow", &space, "--data-dir", "data"]);
        let server = server.crash_and_restart(mode);

        assert_fails(&server.cli(&["publish", "a/a"]), "has banned");
        assert_fails(&server.cli(&["entity", "create", "-c", "a=bafkqaaa"]), "has banned");
        assert_eq!(status(&server, &format!("/ipfs/{root}/a")).await, 200);
        assert_eq!(server.cli_json(&["ls"])["uploads"][0]["root"], root);
        server.cli_json(&["space", "revoke", &token]);
        server.cli_json(&["rm", &root]);
        assert_eq!(status(&server, &format!("/ipfs/{root}/a")).await, 404);

        server.cli_json(&["space", "allow", &space, "--data-dir", "data"]);
        server.cli_json(&["publish", "a/a"]);
    }
}

#[tokio::test]
async fn a_stranger_stores_nothing_by_removing_and_takes_nothing_down() {
    let server = Server::start(&["--public-url", "https://waymark.invalid"]);
    let client = server.client().await;
    let stranger = Agent::owner(Signer::generate().unwrap());
    let cid = raw("a").parse().unwrap();
    let remove =
        stranger.capability("space/blob/remove").with("digest", Digest::of(&cid).as_bytes());
    let task = client.invoke(&stranger, remove).await.unwrap().receipt.task();
    assert_eq!(status(&server, &format!("/receipt/{task}")).await, 404);
    assert!(refusal(client.remove(&stranger, cid).await).starts_with("UploadNotFound"));
    assert_eq!(server.admin(&["spaces"])["spaces"], json!([]));

    for refused in [
        refusal(client.take_down(&stranger, cid).await),
        refusal(client.permit(&stranger, cid).await),
        refusal(client.purge(&stranger, stranger.space()).await),
        refusal(client.spaces(&stranger).await),
        refusal(client.set_quota(&stranger, stranger.space(), None, None).await),
    ] {
        assert!(refused.starts_with("Unauthorized"), "{refused}");
    }
}

#[tokio::test]
async fn rulings_outlive_the_restore_of_an_older_backup() {
    let server = Server::start(&[]);
    let (removed, _) = publish(&server, &["removed"], &[]);
    let (folder, shard) = publish(&server, &["bad", "good"], &[]);
    let (purged, _) = publish(&server, &["purged"], &["--profile", "other"]);
    let space = text(&server.cli_json(&["ls"])["space"]);
    let other = text(&server.cli_json(&["ls", "--profile", "other"])["space"]);
    server.cli_json(&["backup", "before", "--data-dir", "data"]);
    server.admin(&["remove", &removed]);
    // This takedown finds no shard, and the restore brings one back.
    server.cli_json(&["rm", &folder]);
    server.admin(&["remove", &raw("bad")]);
    server.admin(&["purge", &other]);
    server.admin(&["quota", &space, "--slices", "7"]);
    server.cli_json(&["space", "disallow", &space, "--data-dir", "data"]);
    server.cli_json(&["backup", "after", "--data-dir", "data"]);
    let mut home = stop(server);

    // First over the old ledger, and then from a backup alone.
    for (backup, lost) in [("before", "data/catalog"), ("after", "data")] {
        fs::remove_dir_all(home.path().join(lost)).unwrap();
        assert!(run(home.path(), &["restore", backup]).status.success());
        let server = Server::start_in(home, "127.0.0.1:0", &[]);

        assert_gone(&server, &removed).await;
        assert_eq!(status(&server, &format!("/ipfs/{}", raw("removed"))).await, 404);
        assert_eq!(status(&server, &format!("/ipfs/{purged}/")).await, 410);
        if backup == "before" {
            assert_eq!(status(&server, &format!("/ipfs/{folder}/good")).await, 200);
            assert_eq!(status(&server, &format!("/blob/{shard}")).await, 410);
        }
        let usage = server.cli_json(&["space", "usage"]);
        assert_eq!([&usage["banned"], &usage["quota"]["slices"]], [&json!(true), &json!(7)]);
        home = stop(server);
        assert_sound(home.path());
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and radosgw"]
async fn a_takedown_holds_on_every_node_at_once() {
    let site = Site::new(Catalog::Postgres, Blobs::Bucket).await;
    let first = site.start(&[]);
    let second = site.start(&["--public-url", &first.url, "--open"]);
    publish(&first, &["bad", "good"], &[]);
    let banned = agent();

    first.admin(&["remove", &raw("bad")]);
    assert_gone(&second, &raw("bad")).await;
    second.cli_json(&["space", "disallow", banned.space().as_str(), "--data-dir", "data"]);
    assert!(refusal(add(&first.client().await, &banned, "text").await).contains("has banned"));
}

#[tokio::test]
async fn a_sites_copy_of_a_large_file_goes_with_that_file() {
    let server = Server::start(&[]);
    let large = Vec::from_iter((0..400_000_u32).flat_map(u32::to_be_bytes));
    fs::create_dir(server.path("site")).unwrap();
    fs::write(server.path("site/large"), &large).unwrap();
    fs::write(server.path("site/small"), "small").unwrap();
    let site = text(&server.cli_json(&["manifest", "create", "paths", "site"])["root"]);
    let file = text(&server.cli_json(&["find", &format!("{site}/files/large")])["cid"]);

    server.admin(&["remove", &file]);

    assert_gone(&server, &Link::new(codec::RAW, Digest::sha256(&large)).to_string()).await;
    assert_eq!(status(&server, &format!("/manifests/{site}/large")).await, 410);
    assert_eq!(status(&server, &format!("/manifests/{site}/small")).await, 200);
}

#[tokio::test]
async fn a_piece_is_refused_with_the_blob_to_remove() {
    let server = Server::start(&[]);
    let (client, agent) = (server.client().await, agent());
    let blob = client.add_bytes(&agent, vec![7; 1000]).await.unwrap().to_cid(codec::CAR).unwrap();
    let mut hasher = waymark_dag::piece::PieceHasher::default();
    hasher.update(&[7; 1000]);
    let piece = hasher.finish();
    let offer = agent.capability("filecoin/offer").with("content", blob).with("piece", piece);
    client.invoke(&agent, offer).await.unwrap();

    let refused = server.cli(&["admin", "remove", &piece.to_string(), "--data-dir", "data"]);
    assert_fails(&refused, &format!("its blob is {blob}"));

    assert_eq!(status(&server, &format!("/piece/{piece}")).await, 200);
    server.admin(&["remove", &blob.to_string()]);
    assert_ne!(status(&server, &format!("/piece/{piece}")).await, 200);
}
