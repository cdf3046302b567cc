//! The operator's keys, tokens, port and signals.

use std::{
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
};

use crate::{
    harness::{Server, assert_fails, assert_sound, http, waymark},
    site::{Blobs, Catalog, Site},
    takedown::{publish, raw, status, text},
    witness::run,
};

const SPACE: &str = "did:key:z6MkhaXgBZDvotDkL5257faiztiGiC2QtKLGpbnnEGta2doK";

#[tokio::test(flavor = "multi_thread")]
async fn a_key_that_others_can_read_is_warned_of() {
    let site = Site::new(Catalog::Fjall, Blobs::Disk).await;
    let server = site.start(&[]);
    let allow = ["space", "allow", SPACE, "--data-dir", "data"];
    let list = ["ls", "--profile", "keys"];
    for (command, key, mode) in [
        (&allow[..], "data/service.key", 0o640),
        (&list, "keys/agent.key", 0o604),
        (&list, "keys/spaces/default/space.key", 0o644),
    ] {
        let cure = format!("chmod 600 {key}");
        let warns = || {
            let output = server.cli(command);
            assert!(output.status.success());
            String::from_utf8(output.stderr).unwrap().contains(&cure)
        };
        assert!(!warns(), "{key}");
        fs::set_permissions(server.path(key), Permissions::from_mode(mode)).unwrap();
        assert!(warns(), "{key}");
    }

    assert!(!site.log().contains("chmod"));
    let _server = site.restart(server, &[]);
    assert!(site.log().contains("chmod 600 data/service.key"));
}

fn token(server: &Server, flags: &[&str]) -> (String, String) {
    let issued = server.admin(&[&["token"], flags].concat());
    (text(&issued["token"]), text(&issued["cid"]))
}

#[tokio::test]
async fn a_token_does_what_it_grants_and_no_more_until_it_is_revoked() {
    let server = Server::start(&["--did", "did:web:waymark.invalid"]);
    let (narrow, cid) = token(&server, &["--can", "waymark/content/remove"]);
    let elsewhere = tempfile::tempdir().unwrap();
    let with = |token: &str, command: &[&str]| {
        let mut program = waymark(elsewhere.path());
        program.env("WAYMARK_URL", &server.url).env("WAYMARK_TOKEN", token);
        program.args(command).output().unwrap()
    };

    assert!(with(&format!("{narrow}\r\n"), &["admin", "remove", &raw("a")]).status.success());
    assert_eq!(status(&server, &format!("/ipfs/{}", raw("a"))).await, 410);
    for command in [&["admin", "purge", SPACE][..], &["space", "allow", SPACE], &["backup", "b"]] {
        assert_fails(&with(&narrow, command), "Unauthorized");
    }
    let of_space = text(&server.cli_json(&["space", "token", "--can", "*"])["token"]);
    assert_fails(&with(&of_space, &["admin", "spaces"]), "waymark admin token");
    let cut = with(&narrow[..narrow.len() - 9], &["admin", "spaces"]);
    assert_fails(&cut, "cut short");
    assert!(!String::from_utf8_lossy(&cut.stderr).contains(&narrow[..20]));
    assert_fails(&server.cli(&["admin", "token", "--can", "space/*"]), "starts with waymark/");

    server.admin(&["revoke", &cid]);
    assert_fails(&with(&narrow, &["admin", "remove", &raw("b")]), "is revoked");
}

#[test]
fn every_command_of_the_operator_takes_a_token() {
    let server = Server::start(&[]);
    let (root, _) = publish(&server, &["a"], &[]);
    let (token, _) = token(&server, &[]);
    for command in [
        &["space", "allow", SPACE][..],
        &["space", "disallow", SPACE],
        &["admin", "spaces"],
        &["admin", "quota", SPACE, "--bytes", "1"],
        &["admin", "purge", SPACE],
        &["admin", "permit", &root],
        &["admin", "compact"],
        &["advertise", "--all"],
        &["check"],
        &["backup", "saved"],
    ] {
        server.cli_json(&[command, &["--token", &token]].concat());
    }

    let home = tempfile::tempdir().unwrap();
    let saved = server.path("saved");
    let restore = || run(home.path(), &["restore", saved.to_str().unwrap()]);
    assert_fails(&restore(), "copy service.key into it");
    fs::copy(server.path("data/service.key"), saved.join("service.key")).unwrap();
    assert!(restore().status.success());
    assert_eq!(assert_sound(home.path())["indexes"], 1);
}

#[tokio::test]
async fn the_admin_port_takes_over_metrics_and_backups() {
    let server = Server::start(&["--admin-listen", "127.0.0.1:0"]);
    let admin = text(&server.ready["admin"]);
    let at_admin = async |path: &str| http().get(format!("{admin}{path}")).send().await.unwrap();
    for (path, public, private) in [
        ("/metrics", 404, 200),
        ("/backup", 404, 401),
        ("/check", 404, 401),
        ("/healthz", 200, 200),
        ("/ipni/v1/ad/head", 204, 404),
    ] {
        assert_eq!(status(&server, path).await, public, "{path}");
        assert_eq!(at_admin(path).await.status(), private, "{path}");
    }
    assert_eq!(http().post(&admin).send().await.unwrap().status(), 404);
    assert!(at_admin("/metrics").await.text().await.unwrap().contains("status=\"204\""));

    server.cli_json(&["check", "--data-dir", "data"]);
    server.cli_json(&["backup", "by-key", "--data-dir", "data"]);
    let (token, _) = token(&server, &[]);
    assert_fails(&server.cli(&["backup", "by-token", "--token", &token]), "--admin-listen");
    server.cli_json(&["backup", "by-token", "--token", &token, "--url", &admin]);

    let home = server.home.clone();
    assert!(server.terminate().success());
    Server::start_in(home, "127.0.0.1:0", &[]).cli_json(&["check", "--data-dir", "data"]);
}
