//! Parents, children and Arke's later schema: what takes the operator's flags, the commands or the store.

use std::fs;

use futures_util::future::join_all;
use serde_json::{Value, json};
use waymark_block::{Block, Cid};
use waymark_manifest::entity::{Edit, MAX_MANIFEST_BYTES, Pi, Version};

use crate::{
    entities::post,
    harness::{Server, agent, assert_fails, assert_sound, eventually, http, unpack_format},
    takedown::status,
};

const ROOT: &str = "00000000000000000000000000";

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn child_of(parent: &Value) -> Value {
    json!({"components": {"text": "bafkqaaa"}, "parent_pi": parent})
}

async fn schema_of(server: &Server, cid: &Value) -> Value {
    server.json(&format!("/dag/{}", text(cid))).await["schema"].take()
}

#[tokio::test]
async fn racing_children_leave_a_sound_store_and_no_loose_blobs() {
    let server = Server::start(&["--anonymous-entities", "--advertise-claims"]);
    let parent = post(&server, "/arke/init", json!({})).await.1;
    let racers = (0..12).map(|_| post(&server, "/entities", child_of(&parent["pi"])));
    assert!(join_all(racers).await.iter().all(|answer| answer.0 == 201));

    let server = server.crash_and_restart(&[]);
    assert_eq!(server.json("/arke").await["children_pi"].as_array().unwrap().len(), 12);
    // A manifest and an index for each of 25 versions.
    eventually(|| server.blob_files() == 50).await;
    let home = server.home.clone();
    drop(server);
    assert_eq!(assert_sound(home.path())["entities"], 13);
}

#[tokio::test]
async fn a_child_is_not_made_if_its_parent_has_no_room() {
    let server = Server::start(&[]);
    let client = server.client().await;
    let agent = agent();
    let mut edit = Edit::default();
    edit.components.insert("text".to_owned(), "bafkqaaa".parse().unwrap());
    let mut child = edit.clone();
    child.parent_pi = Some(Pi::root());
    // One long label leaves ten bytes to spare, where a child takes 28.
    let size = Version::first(Pi::root(), edit.clone(), 0).unwrap().block().bytes().len();
    edit.components.insert("a".repeat(MAX_MANIFEST_BYTES - size - 23), edit.components["text"]);
    client.create_entity(&agent, Some(Pi::root()), edit).await.unwrap();

    let refusal = client.create_entity(&agent, None, child).await.unwrap_err().to_string();
    assert!(refusal.contains(&format!("is {ROOT}, which has no room")), "{refusal}");
    assert_eq!(server.json("/entities").await["total"], 1);
}

#[tokio::test]
async fn the_parents_version_counts_against_the_quota() {
    let server = Server::start(&["--max-space-slices", "2"]);
    let parent = server.cli_json(&["entity", "create", "--type", "folder"]);
    let token = server.cli_json(&["space", "token"]);
    let request =
        http().post(format!("{}/entities", server.url)).bearer_auth(text(&token["token"]));
    assert_eq!(request.json(&child_of(&parent["pi"])).send().await.unwrap().status(), 403);

    assert_eq!(server.json("/entities").await["total"], 1);
    assert_eq!(server.chain().await.len(), 1);
    eventually(|| server.blob_files() == 2).await;
    // The child alone would have fitted.
    server.cli_json(&["entity", "create", "--type", "page"]);
}

#[tokio::test]
async fn the_commands_build_a_tree_that_an_export_keeps() {
    let source = Server::start(&[]);
    fs::write(source.path("file"), "text").unwrap();
    let parent = source.cli_json(&["entity", "create", "-c", "..a=file", "-c", "C:b.md=file"]);
    let pi = text(&parent["pi"]);
    let about = ["--type", "person", "--label", "Alice", "--properties", r#"{"born": 1866}"#];
    let links = ["entity", "create", "--ucan", "1.0", "--parent", pi, "--source", ROOT];
    let child = source.cli_json(&[&links[..], &about].concat());
    let show = |server: &Server, pi: &Value| server.cli_json(&["entity", "show", text(pi)]);
    assert_eq!(show(&source, &parent["pi"])["children_pi"], json!([child["id"]]));
    let shown = show(&source, &child["pi"]);
    for (field, value) in [
        ("type", json!("person")),
        ("label", json!("Alice")),
        ("properties", json!({"born": 1866})),
        ("parent_pi", json!(pi)),
        ("source_pi", json!(ROOT)),
    ] {
        assert_eq!(shown[field], value);
    }
    let orphan = ["entity", "create", "--parent", ROOT, "-c", "text=file"];
    assert_fails(&source.cli(&orphan), &format!("no entity {ROOT}"));
    assert_fails(&source.cli(&["entity", "create", "--properties", "[1]"]), "is [1], but must");

    let target = Server::start(&[]);
    source.cli_json(&["entity", "export", target.path("export").to_str().unwrap()]);
    let written = fs::read_dir(target.path("export")).unwrap().map(|it| it.unwrap().file_name());
    let mut written = Vec::from_iter(written);
    written.sort();
    assert_eq!(written, ["arke", "entities.car"], "no label names a file");
    target.cli_json(&["entity", "import", "export"]);
    assert_eq!(target.cli_json(&["entity", "ls"]), source.cli_json(&["entity", "ls"]));

    source.cli_json(&["entity", "update", pi, "--remove-child", text(&child["pi"])]);
    assert_eq!(show(&source, &child["pi"])["parent_pi"], Value::Null);
    for label in ["..", "../a", "/a", "a\\b"] {
        let update = ["entity", "update", pi, "-c", &format!("{label}=file")];
        assert_fails(&source.cli(&update), "has the label");
    }
}

#[tokio::test]
async fn an_update_that_changes_nothing_says_so_and_makes_no_version() {
    let server = Server::start(&[]);
    fs::write(server.path("file"), "text").unwrap();
    let said = ["-c", "text=file", "--child", ROOT, "--label", "A", "-m", "first"];
    let first = server.cli_json(&[&["entity", "create"][..], &said].concat());
    let update = ["entity", "update", text(&first["pi"])];
    for flags in [&[][..], &said, &said[..2]] {
        let shown = server.cli_json(&[&update[..], flags].concat());
        assert_eq!(shown["changed"], false);
        assert_eq!(shown["manifest_cid"], first["manifest_cid"]);
    }
    assert!(server.cli(&update).stdout.starts_with(b"nothing changed"));
    assert_eq!(server.chain().await.len(), 2);

    fs::write(server.path("file"), "other").unwrap();
    let second = server.cli_json(&[&update[..], &said].concat());
    assert_eq!([&second["changed"], &second["ver"]], [&json!(true), &json!(2)]);
}

#[tokio::test]
async fn an_entity_of_release_91dc730_keeps_its_cids_and_takes_new_versions() {
    let home = unpack_format("1");
    let server = Server::start_in(home.clone(), "127.0.0.1:0", &[]);
    let cli = |words: &[&str]| {
        server.cli_json(&[&["entity"], words, &["--profile", "profile"][..]].concat())
    };
    let history = async || server.json(&format!("/entities/{ROOT}/versions")).await["items"].take();
    let stored = history().await;
    assert_eq!(stored.as_array().unwrap().len(), 2);
    for item in stored.as_array().unwrap() {
        // What the release wrote is what would be written today.
        let cid: Cid = text(&item["cid"]).parse().unwrap();
        let bytes = server.get(&format!("/ipfs/{cid}?format=raw")).await.bytes().await.unwrap();
        let version = Version::decode(Block::checked(cid, bytes).unwrap()).unwrap();
        assert_eq!(Version::encode(version.manifest()).unwrap().cid(), cid);
    }

    cli(&["create", "--parent", ROOT]);
    assert_eq!(schema_of(&server, &history().await[0]["cid"]).await, "arke/manifest@v1");
    let labelled = cli(&["update", ROOT, "--label", "Top"]);
    assert_eq!(schema_of(&server, &labelled["manifest_cid"]).await, "arke/eidos@v1");
    assert_eq!(labelled["created_at"], stored[1]["ts"]);
    assert_eq!(history().await.as_array().unwrap()[2..], stored.as_array().unwrap()[..]);
    drop(server);
    assert_sound(home.path());
}

#[tokio::test]
async fn a_denylist_reaches_the_later_fields_and_the_children() {
    let server = Server::start(&["--anonymous-entities"]);
    let body = json!({"type": "secret", "label": "secret", "components": {}});
    let barred = post(&server, "/entities", body).await.1;
    fs::write(server.path("list.deny"), format!("/ipfs/{}\n", text(&barred["tip"]))).unwrap();
    let server = server.crash_and_restart(&["--anonymous-entities", "--denylist", "list.deny"]);

    assert_eq!(status(&server, &format!("/dag/{}", text(&barred["tip"]))).await, 410);
    assert!(!server.json("/entities?include_metadata=true").await.to_string().contains("secret"));
    assert_eq!(post(&server, "/entities", child_of(&barred["pi"])).await.0, 410);
    let versions = format!("/entities/{}/versions", text(&barred["pi"]));
    assert_eq!(post(&server, &versions, json!({"expect_tip": barred["tip"]})).await.0, 410);
    let top = post(&server, "/arke/init", json!({})).await.1;
    let adopt =
        json!({"parent_pi": ROOT, "expect_tip": top["tip"], "add_children": [barred["pi"]]});
    assert_eq!(post(&server, "/hierarchy", adopt).await.1["children_failed"], 1);
}
