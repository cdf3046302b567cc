//! `manifest check` of standard input and of a URL.

use std::{fs, process::Output};

use axum::{Router, routing::get};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::{assert_fails, serve, waymark};

const DANGLING: &str = r#"{"manifest": "arweave/paths", "version": "0.2.0",
"index": {"path": "home\u001b[2J.html"}, "paths": {}}"#;
const ARCHIVE: &str = "version: 1.0\nwebarchives: {far: {name: N, about: 'https://a.invalid/'}}";

fn summary(output: &Output) -> Value {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice::<Value>(&output.stdout).unwrap()["summary"].clone()
}

#[test]
fn standard_input_is_checked() {
    let home = TempDir::new().unwrap();
    let run = |text: &str, arguments: &[&str]| {
        let input = home.path().join("input");
        fs::write(&input, text).unwrap();
        let mut command = waymark(home.path());
        command.arg("manifest").args(arguments).stdin(fs::File::open(input).unwrap());
        command.output().unwrap()
    };
    assert_eq!(summary(&run(ARCHIVE, &["check", "-", "--json"]))["ids"], json!(["far"]));
    assert_fails(
        &run(DANGLING, &["check", "-"]),
        r#"standard input:2:19: error: index.path: "home\u{1b}[2J.html" must be a key of `paths`"#,
    );
    assert_fails(&run("", &["check", "-"]), "it is empty");
    assert_fails(&run(ARCHIVE, &["check", "-", "--max-manifest-size", "9"]), "max-manifest-size");
    assert_fails(&run(ARCHIVE, &["publish", "-"]), "save standard input as one first");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_url_is_checked_only_with_fetch_and_within_bounds() {
    let routes = Router::new()
        .route("/wam/index", get("version: 1.0\nwebarchive_index: [far.yaml]"))
        .route("/wam/far.yaml", get(ARCHIVE))
        .route("/prying", get("version: 1.0\nwebarchive_index: [local.yaml]"));
    let origin = serve(routes).await;
    let home = TempDir::new().unwrap();
    fs::write(home.path().join("local.yaml"), ARCHIVE).unwrap();
    let check = |path: &str, flags: &[&str]| {
        let url = format!("{origin}{path}");
        waymark(home.path()).args(["manifest", "check", &url]).args(flags).output().unwrap()
    };
    let allowed = ["--fetch", "--fetch-allow", "127.0.0.1", "--json"];

    assert_eq!(summary(&check("/wam/index", &allowed))["ids"], json!(["far"]));
    assert_fails(&check("/wam/index", &[]), "is a URL; give --fetch");
    assert_fails(&check("/wam/index", &["--fetch"]), "--fetch-allow");
    assert_fails(&check("/absent", &allowed), "/absent cannot be fetched: it answered 404");
    assert_fails(&check("/prying", &allowed), "/local.yaml\" cannot be read: it answered 404");
    let small = [&allowed[..], &["--max-manifest-size", "20"]].concat();
    assert_fails(&check("/wam/far.yaml", &small), "more than 20 bytes, which exceeds the limit");
}
