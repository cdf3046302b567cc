//! DAGs that link outside themselves: the refusal, one space's leave, and how they are marked.

use serde_json::Value;

use crate::{
    dags::{assert_checks, car_of, is_served, leaf, name, node, result_despite, upload_of, write},
    harness::{Server, assert_fails, waymark},
    site::{Site, on_stores},
};

on_stores!(every: one_space_may_publish_partial_dags_which_are_marked);

fn text(server: &Server, arguments: &[&str]) -> String {
    String::from_utf8(server.cli(arguments).stdout).unwrap()
}

async fn one_space_may_publish_partial_dags_which_are_marked(site: Site) {
    let server = site.start(&[]);
    let picture = leaf("picture");
    let repository = node(&[&picture]);
    write(&server, "repository.car", &car_of(&[&repository], &[&repository]));
    write(&server, "picture.car", &car_of(&[&picture], &[&picture]));
    let publish = ["publish", "repository.car"];
    assert_fails(&server.cli(&publish), "waymark admin partial-dags");

    let space = server.cli_json(&["ls"])["space"].as_str().unwrap().to_owned();
    assert_eq!(server.admin(&["partial-dags", &space])["partialDags"], true);
    let server = site.restart(server, &[]);
    assert_eq!(server.admin(&["spaces"])["spaces"][0]["partialDags"], true);
    assert_fails(&server.cli(&[&publish[..], &["--profile", "other"]].concat()), "IncompleteDAG");
    server.cli_json(&publish);

    let root = name(&repository);
    let listed = || upload_of(&server.cli_json(&["ls"]), &repository).clone();
    assert_eq!([&listed()["state"], &listed()["missing"]], ["incomplete", &name(&picture)]);
    assert!(text(&server, &["ls"]).contains(&format!("incomplete: it lacks {}", picture.cid())));
    assert!(text(&server, &["status", &root]).contains("incomplete"));

    server.cli_json(&["publish", "picture.car"]);
    assert_eq!(listed()["state"], "published");
    assert_eq!(server.cli_json(&["status", &root])["complete"], true);
    server.cli_json(&["rm", &name(&picture)]);
    assert_eq!(server.cli_json(&["status", &root])["complete"], false);

    assert_eq!(server.admin(&["partial-dags", &space, "--off"])["partialDags"], false);
    let later = node(&[&picture, &picture]);
    write(&server, "later.car", &car_of(&[&later], &[&later]));
    assert_fails(&server.cli(&["publish", "later.car"]), "IncompleteDAG");
    assert!(is_served(&server, &repository).await);
    assert_checks(&server);
}

#[tokio::test]
async fn a_space_with_leave_imports_gaps_and_its_whole_dags_still_borrow() {
    let server = Server::start(&[]);
    let [lent, absent] = ["lent", "absent"].map(leaf);
    let borrower = node(&[&lent]);
    let holed = node(&[&absent]);
    for block in [&lent, &borrower, &holed] {
        write(&server, &name(block), &car_of(&[block], &[block]));
    }
    let space = server.cli_json(&["import", &name(&lent)])["space"].clone();
    server.admin(&["partial-dags", space.as_str().unwrap()]);

    let result = result_despite(&server, 1, &["import", &name(&borrower), &name(&holed)]);
    assert_eq!(upload_of(&result, &borrower)["state"], "imported");
    assert_eq!(upload_of(&result, &holed)["state"], "partial");
    server.cli_json(&["rm", &name(&lent)]);
    assert!(is_served(&server, &lent).await && is_served(&server, &holed).await);
    assert_checks(&server);
}

#[tokio::test]
async fn a_walk_that_would_be_long_gives_no_verdict() {
    let server = Server::start(&["--allow-partial-dags"]);
    let mut chain = vec![leaf("end")];
    for _ in 0..300 {
        chain.push(node(&[chain.last().unwrap()]));
    }
    let root = chain.last().unwrap();
    write(&server, "chain.car", &car_of(&[root], &Vec::from_iter(&chain[1..])));
    server.cli_json(&["publish", "chain.car"]);
    assert_eq!(server.cli_json(&["status", &name(root)])["complete"], Value::Null);
    assert_eq!(upload_of(&server.cli_json(&["ls"]), root)["missing"], name(&chain[0]));
}

#[tokio::test]
async fn what_is_listed_but_unpublished_is_marked_and_uploads_sort_by_time() {
    let server = Server::start(&[]);
    let mut blocks = ["one", "two"].map(leaf);
    blocks.sort_by_key(|block| block.cid().to_bytes());
    let [published, listed] = &blocks;
    write(&server, "one.car", &car_of(&[published], &[published]));
    server.cli_json(&["publish", "one.car", "--profile", "keys"]);
    let profile = waymark_client::Profile::open(&server.path("keys")).unwrap();
    let agent = profile.space(None).unwrap().agent;
    // Times are in whole seconds.
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    server.client().await.add_upload(&agent, *listed.cid(), &[]).await.unwrap();

    let states = |flags: &[&str]| {
        let result = server.cli_json(&[&["ls", "--profile", "keys"], flags].concat());
        Vec::from_iter(result["uploads"].as_array().unwrap().iter().map(|row| row["state"].clone()))
    };
    assert_eq!(states(&[]), ["published", "unpublished"]);
    assert_eq!(states(&["--by-time"]), ["unpublished", "published"]);
    assert_eq!(text(&server, &["ls", "--profile", "keys"]).matches("unpublished").count(), 1);

    let status = ["status", &name(listed), "--url", &server.url, "--profile"];
    let status = |keys| waymark(server.home.path()).args(status).arg(keys).output().unwrap();
    assert_fails(&status("keys"), "is listed but unpublished");
    assert_fails(&status("none"), "is not published on this service");
    assert!(!server.path("none").exists());
}
