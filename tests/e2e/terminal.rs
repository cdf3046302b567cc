//! Users' text in what the commands print.

use std::fs;

use serde_json::Value;

use crate::harness::Server;

const FORGERY: &str = "a\nforged \u{1b}[2J\u{9b}\r\u{2028}\u{202e}";

/// `printed` shows the forgery, with no line of its own and no character that a terminal obeys.
#[track_caller]
fn assert_harmless(printed: &[u8]) -> &str {
    let text = str::from_utf8(printed).unwrap();
    assert!(text.contains("forged") && !text.contains("\nforged"), "{text}");
    assert!(text.chars().all(|shown| matches!(shown, ' '..='~' | '\n')), "{text:?}");
    text
}

#[test]
fn a_note_cannot_add_a_component() {
    let server = Server::start(&[]);
    fs::write(server.path("file"), "text").unwrap();
    let made = server.cli_json(&["entity", "create", "-c", "text=file", "-m", FORGERY]);
    let pi = made["pi"].as_str().unwrap();
    assert_harmless(&server.cli(&["entity", "show", pi]).stdout);
    let json = server.cli(&["entity", "show", pi, "--json"]).stdout;
    assert_eq!(serde_json::from_str::<Value>(assert_harmless(&json)).unwrap()["note"], FORGERY);
}

#[test]
fn a_file_name_stays_on_its_line_in_results_warnings_and_errors() {
    let server = Server::start(&[]);
    assert_harmless(&server.cli(&["publish", FORGERY]).stderr);
    let json = server.cli(&["publish", FORGERY, "--json"]).stderr;
    let error: Value = serde_json::from_str(assert_harmless(&json)).unwrap();
    assert!(error["error"]["message"].as_str().unwrap().contains(FORGERY));

    fs::write(server.path(FORGERY), "{}").unwrap();
    assert_harmless(&server.cli(&["manifest", "check", FORGERY]).stdout);

    fs::create_dir(server.path("folder")).unwrap();
    fs::write(server.path("folder/file"), "text").unwrap();
    std::os::unix::fs::symlink("absent", server.path("folder").join(FORGERY)).unwrap();
    assert_harmless(&server.cli(&["publish", "folder"]).stderr);
}
