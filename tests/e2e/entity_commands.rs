//! `waymark entity`.

use std::fs;

use serde_json::{Value, json};

use crate::harness::{Server, assert_fails};

const ELSEWHERE: &str = "bafkreidkihxb4ni6i6oqb3lz337jx5smd3id3d7qiucvxvfqbm3zzghbaq";

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

#[tokio::test]
async fn an_export_imports_into_an_empty_service_with_the_same_tips() {
    let (source, target) = (Server::start(&[]), Server::start(&[]));
    fs::write(source.path("scan"), vec![7; 3 << 20]).unwrap();
    let child = source.cli_json(&["entity", "create", "-c", &format!("far={ELSEWHERE}")]);
    let parent = source.cli_json(&[
        "entity",
        "create",
        "-c",
        "scan=scan",
        "--child",
        text(&child["pi"]),
        "--ucan",
        "1.0",
    ]);
    let pi = text(&parent["pi"]);
    for number in 0..34 {
        source.cli_json(&["entity", "update", &pi.to_lowercase(), "-m", &number.to_string()]);
    }
    let counts = json!({"entities": 2, "versions": 36, "components": 1, "elsewhere": 1});
    let folder = target.path("export");
    assert_eq!(source.cli_json(&["entity", "export", folder.to_str().unwrap()]), counts);
    let tip_file = folder.join(format!("arke/index/{}/{}/{pi}.tip", &pi[..2], &pi[2..4]));
    let tip = fs::read_to_string(&tip_file).unwrap();
    assert_eq!(source.json(&format!("/resolve/{pi}")).await["tip"], tip);

    fs::write(&tip_file, text(&child["manifest_cid"])).unwrap();
    assert_fails(&target.cli(&["entity", "import", "export"]), "is a version of");
    assert_eq!(target.chain().await, []);
    fs::write(&tip_file, format!("\u{feff}{tip}\r\n")).unwrap();
    for _ in 0..2 {
        assert_eq!(target.cli_json(&["entity", "import", "export"]), counts);
    }

    for command in
        [&["entity", "ls"][..], &["entity", "log", pi], &["entity", "show", pi, "--ver", "1"]]
    {
        assert_eq!(target.cli_json(command), source.cli_json(command));
    }
    let scan = target.get(&format!("/cat/{}", text(&parent["components"]["scan"]))).await;
    assert!(scan.bytes().await.unwrap() == vec![7; 3 << 20]);
}

#[tokio::test]
async fn a_bad_edit_publishes_nothing() {
    let server = Server::start(&[]);
    fs::write(server.path("file"), "text").unwrap();
    assert_fails(&server.cli(&["entity", "create", "-c", "a/b=file"]), "components.a/b");
    assert_fails(
        &server.cli(&["entity", "create", "-c", "a=file", "-c", "b=absent"]),
        "neither a CID nor a file",
    );
    assert_fails(&server.cli(&["entity", "create"]), "at least one");
    assert_eq!(server.chain().await, []);
}

#[tokio::test]
async fn a_version_goes_only_with_its_entity_and_the_pi_keeps_its_owner() {
    let server = Server::start(&[]);
    fs::write(server.path("file"), "text").unwrap();
    let first = server.cli_json(&["entity", "create", "-c", "text=file"]);
    let pi = text(&first["pi"]);
    server.cli_json(&["entity", "update", pi, "-m", "second"]);
    assert_fails(
        &server.cli(&["entity", "update", pi, "--expect-tip", text(&first["manifest_cid"])]),
        "StaleTip",
    );
    fs::write(server.path("private"), "other text").unwrap();
    assert_fails(
        &server.cli(&["entity", "create", "--pi", pi, "-c", "text=private"]),
        "EntityExists",
    );
    assert_eq!(server.chain().await.len(), 3);
    assert_fails(&server.cli(&["rm", text(&first["manifest_cid"])]), "waymark entity rm");

    let server = server.crash_and_restart(&[]);
    assert_eq!(server.cli_json(&["entity", "show", pi])["ver"], 2);
    server.cli_json(&["space", "create", "other"]);
    assert_fails(&server.cli(&["entity", "rm", pi]), "NotEntityOwner");
    server.cli_json(&["entity", "rm", pi, "--space", "default"]);

    assert_eq!(server.json("/entities").await["total"], 0);
    for (cid, status) in [(&first["manifest_cid"], 404), (&first["components"]["text"], 200)] {
        assert_eq!(server.get(&format!("/ipfs/{}", text(cid))).await.status(), status);
    }
    let again = ["entity", "create", "--pi", pi, "-c", "text=file"];
    for reason in ["NotEntityOwner", "its files stay published"] {
        assert_fails(&server.cli(&again), reason);
    }
    server.cli_json(&[&again[..], &["--space", "default"]].concat());
}
