//! `waymark import` of files.

use std::{collections::BTreeSet, fs};

use serde_json::{Value, json};
use waymark_block::{Block, car, codec};

use crate::{
    dags::{
        assert_checks, car_of, count_listed, is_served, leaf, name, node, result_despite,
        upload_of, write,
    },
    harness::{Server, assert_fails},
};

/// As the stock client cuts them: only the last names the root, which is its last block.
fn shards_of(runs: &[&[&Block]]) -> Vec<Vec<u8>> {
    let (last, early) = runs.split_last().unwrap();
    let early = early.iter().map(|blocks| car_of(&[], blocks));
    early.chain([car_of(&last[last.len() - 1..], last)]).collect()
}

fn cid_of(shard: &[u8]) -> String {
    name(&Block::new(codec::CAR, shard.to_vec()))
}

fn write_by_cid(server: &Server, shards: &[Vec<u8>]) {
    for shard in shards {
        write(server, &format!("in/{}", cid_of(shard)), shard);
    }
}

#[track_caller]
fn assert_imported(result: &Value, root: &Block, shards: &[Vec<u8>]) {
    let upload = upload_of(result, root);
    assert_eq!(upload["state"], "imported", "{result}");
    let listed: BTreeSet<String> = serde_json::from_value(upload["shards"].clone()).unwrap();
    assert_eq!(listed, shards.iter().map(|shard| cid_of(shard)).collect());
}

/// Each file of the report, as its state and its name.
fn files(result: &Value) -> BTreeSet<String> {
    let line = |file: &Value| {
        let path = file["path"].as_str().unwrap();
        format!("{} {}", file["state"].as_str().unwrap(), path.rsplit('/').next().unwrap())
    };
    result["files"].as_array().unwrap().iter().map(line).collect()
}

#[tokio::test]
async fn mixed_uploads_come_apart_by_their_links_and_are_stored_as_they_are() {
    let server = Server::start(&[]);
    let [a, b, c, d, e, f, x, y, z] = &["a", "b", "c", "d", "e", "f", "x", "y", "z"].map(leaf);
    // Two versions with the same middle, cut at different places, and one that shares a whole shard.
    let old = node(&[x, a, b, c, d, e, f]);
    let new = node(&[y, z, a, b, c, d, e, f]);
    let twin = node(&[x, a]);
    let of_old = shards_of(&[&[x, a], &[b, c], &[d, e], &[f, &old]]);
    let of_new = shards_of(&[&[y, z], &[a, b], &[c, d], &[e, f], &[&new]]);
    let of_twin = shards_of(&[&[x, a], &[&twin]]);
    write_by_cid(&server, &[&of_old[..], &of_new[1..]].concat());
    write(&server, "in/deep/er/padded.CAR", &[of_new[0].clone(), vec![0; 500]].concat());
    write(&server, &format!("in/{}.shard-0.car", old.cid()), &of_twin[1]);
    write(&server, "in/z-copy.car", &of_old[1]);
    write(&server, "in/cut-copy.car", &of_old[1][..of_old[1].len() - 1]);
    write(&server, "in/notes.txt", b"exported in May");
    write(&server, "in/._resource.car", b"\0\x05\x16\x07");
    std::os::unix::fs::symlink("..", server.path("in/deep/up")).unwrap();
    let paths = Vec::from_iter(of_old.iter().map(|shard| format!("in/{}", cid_of(shard))));
    let paths = Vec::from_iter(paths.iter().map(String::as_str));
    let built = server.cli_json(&[&["index", "build", "-o", "index.car"], &paths[..]].concat());

    let result = server.cli_json(&["import", "in"]);

    assert_imported(&result, &old, &of_old);
    assert_imported(&result, &new, &of_new);
    assert_imported(&result, &twin, &of_twin);
    assert_eq!(upload_of(&result, &old)["index"], built["index"]);
    let noted = [
        "replaced cut-copy.car",
        "redundant z-copy.car",
        "stray notes.txt",
        "stray ._resource.car",
    ];
    assert_eq!(files(&result), noted.map(String::from).into());
    for shard in of_old.iter().chain(&of_new) {
        let stored = server.get(&format!("/blob/{}", cid_of(shard))).await.bytes().await.unwrap();
        assert_eq!(stored, shard);
    }

    let again = server.cli_json(&["import", "index.car", "in"]);
    assert!(again["uploads"].as_array().unwrap().iter().all(|upload| upload["sent"] == 0));
    assert!(files(&again).contains("stray index.car"));
    assert_eq!((count_listed(&server), server.chain().await.len()), (3, 3));
    server.cli_json(&["rm", &name(&old)]);
    for block in [x, a, b, c, d, e, f] {
        assert!(is_served(&server, block).await);
    }
    assert_checks(&server);
}

#[tokio::test]
async fn sets_with_gaps_are_reported_and_the_rest_comes() {
    let server = Server::start(&[]);
    let set = |title: &str| {
        let [first, second] = [1, 2].map(|number| leaf(&format!("{title}{number}")));
        let root = node(&[&first, &second]);
        let shards = shards_of(&[&[&first], &[&second], &[&root]]);
        for (number, shard) in shards.iter().enumerate() {
            write(&server, &format!("in/{}.shard-{number}.car", root.cid()), shard);
        }
        (root, second, shards)
    };
    let path = |root: &Block, number: u8| format!("in/{}.shard-{number}.car", root.cid());
    let (sound, _, of_sound) = set("sound");
    let (gapped, lost, of_gapped) = set("gapped");
    let (headless, ..) = set("headless");
    let (flipped, changed, mut of_flipped) = set("flipped");
    let (cut, _, of_cut) = set("cut");
    let build = [0, 1, 2].map(|number| path(&gapped, number));
    server.cli_json(&["index", "build", "-o", "in/index.car", &build[0], &build[1], &build[2]]);
    fs::remove_file(server.path(&path(&gapped, 1))).unwrap();
    fs::remove_file(server.path(&path(&headless, 2))).unwrap();
    of_flipped[1][100] ^= 1;
    write(&server, &path(&flipped, 1), &of_flipped[1]);
    write(&server, &path(&cut, 2), &of_cut[2][..80]);

    let result = result_despite(&server, 1, &["import", "in"]);

    assert_imported(&result, &sound, &of_sound);
    for (root, missing) in
        [(&gapped, &lost), (&headless, &headless), (&flipped, &changed), (&cut, &cut)]
    {
        let upload = upload_of(&result, root);
        assert_eq!(
            (&upload["state"], &upload["missing"]),
            (&json!("incomplete"), &json!([name(missing)]))
        );
    }
    assert_eq!(upload_of(&result, &gapped)["missingShards"], json!([cid_of(&of_gapped[1])]));
    let damaged = |root: &Block, number: u8| format!("damaged {}", &path(root, number)[3..]);
    let noted = [damaged(&flipped, 1), damaged(&cut, 2), "stray index.car".to_owned()];
    assert_eq!(files(&result), noted.into());
    assert_eq!((count_listed(&server), server.blob_files()), (1, 4));

    write(&server, "found", &of_gapped[1]);
    let result = server.cli_json(&["import", "in", "found", "--root", &name(&gapped)]);
    assert_imported(&result, &gapped, &of_gapped);
}

#[tokio::test]
async fn a_root_that_no_shard_names_is_inferred_only_for_null_roots() {
    let server = Server::start(&[]);
    let [a, b, c, d] = &["a", "b", "c", "d"].map(leaf);
    let by_guppy = node(&[a, b]);
    let part = node(&[c]);
    let with_null = |blocks: &[&Block]| {
        let sections = &car_of(&[], blocks)[car::header(&[]).unwrap().len()..];
        [b"\x11\xa2\x65roots\xf6\x67version\x01", sections].concat()
    };
    let of_guppy = [with_null(&[a]), with_null(&[b, &by_guppy])];
    write_by_cid(&server, &of_guppy);
    write(&server, "in/early.car", &car_of(&[], &[c, &part]));

    let result = result_despite(&server, 1, &["import", "in"]);
    assert_imported(&result, &by_guppy, &of_guppy);
    assert_eq!(upload_of(&result, &by_guppy)["inferred"], true);
    assert_eq!(files(&result), ["unclaimed early.car".to_owned()].into());
    assert!(result["files"][0]["reason"].as_str().unwrap().contains(&name(&part)));
    server.cli_json(&["import", "in", "--root", &name(&part)]);

    write(&server, "more.car", &car_of(&[a], &[a, d]));
    assert_eq!(
        files(&server.cli_json(&["import", "more.car"])),
        ["surplus more.car".to_owned()].into()
    );
    assert!(is_served(&server, c).await && !is_served(&server, d).await);
}

#[tokio::test]
async fn it_resumes_and_a_refused_upload_leaves_nothing() {
    let server = Server::start(&["--max-blob-size", "1000"]);
    let [a, b, large] = &["a", "b", &"c".repeat(60)].map(leaf);
    let refused = node(&[b, large]);
    let resumed = node(&[a]);
    let of_resumed = shards_of(&[&[a], &[&resumed]]);
    for (number, shard) in
        shards_of(&[&[b], &[large, &refused]]).iter().chain(&of_resumed).enumerate()
    {
        write(&server, &format!("in/{number}.car"), shard);
    }
    let profile = waymark_client::Profile::open(&server.path("keys")).unwrap();
    let agent = profile.space(None).unwrap().agent;
    server.client().await.add_bytes(&agent, of_resumed[0].clone()).await.unwrap();

    let result = result_despite(&server, 4, &["import", "in", "--profile", "keys"]);
    assert!(upload_of(&result, &refused)["error"].as_str().unwrap().contains("max-blob-size"));
    assert_eq!(upload_of(&result, &resumed)["sent"], of_resumed[1].len());
    assert_eq!(server.cli_json(&["rm", "--unused", "--profile", "keys"])["blobs"], 0);
}

#[test]
fn publish_points_to_import_and_import_names_what_it_cannot_use() {
    let server = Server::start(&[]);
    let child = leaf("child");
    let shards = shards_of(&[&[&child], &[&node(&[&child])]]);
    write(&server, "in/0.car", &shards[0]);
    write(&server, "in/1.car", &shards[1]);
    for shard in ["in/0.car", "in/1.car"] {
        assert_fails(&server.cli(&["publish", shard]), "`waymark import`");
    }
    let as_files = server.cli(&["publish", "in"]);
    assert!(String::from_utf8_lossy(&as_files.stderr).contains("`waymark import`"));

    fs::create_dir(server.path("empty")).unwrap();
    write(&server, "in/page.car", b"<html>");
    assert_fails(&server.cli(&["import", "absent"]), "absent: No such file");
    assert_fails(&server.cli(&["import", "empty"]), "no upload was found");
    let result = result_despite(&server, 1, &["import", "in"]);
    assert_eq!(files(&result), ["damaged page.car".to_owned()].into());
    let own_data = result_despite(&server, 1, &["import", "data"]);
    assert_eq!(files(&own_data), ["stray data".to_owned()].into());
}

#[tokio::test]
async fn blocks_that_only_another_space_has_do_not_make_a_partial_upload_whole() {
    let server = Server::start(&[]);
    let picture = leaf("picture");
    let album = node(&[&picture]);
    write(&server, "picture.car", &car_of(&[&picture], &[&picture]));
    write(&server, "album.car", &car_of(&[&album], &[&album]));
    server.cli_json(&["publish", "picture.car", "--profile", "other"]);
    let space = server.cli_json(&["ls"])["space"].as_str().unwrap().to_owned();
    server.admin(&["partial-dags", &space]);

    let imported = server.cli(&["import", "album.car", "--json"]);
    let result: Value = serde_json::from_slice(&imported.stdout).unwrap();
    assert_eq!(imported.status.code(), Some(1));
    assert_eq!(upload_of(&result, &album)["state"], "partial");
    server.cli_json(&["publish", "picture.car"]);
    assert_eq!(upload_of(&server.cli_json(&["import", "album.car"]), &album)["state"], "imported");
}
