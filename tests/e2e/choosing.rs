//! Which of a folder's entries `publish` takes.

use std::{
    fs,
    os::unix::fs::symlink,
    path::Path,
    process::{Output, Stdio},
};

use tempfile::TempDir;
use waymark_block::{Block, codec};
use waymark_dag::car;

use crate::{harness::*, takedown::text};

/// Makes `entries`, of which `a/` is a folder and `a->b` a link. A file holds its own name.
pub(crate) fn make(folder: &Path, entries: &str) {
    for entry in entries.split_whitespace() {
        let (name, target) = entry.split_once("->").unwrap_or((entry, ""));
        let path = folder.join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        if !target.is_empty() {
            symlink(target, path).unwrap();
        } else if name.ends_with('/') {
            fs::create_dir(path).unwrap();
        } else {
            fs::write(&path, path.file_name().unwrap().as_encoded_bytes()).unwrap();
        }
    }
}

fn dry_run(entries: &str, flags: &str) -> Output {
    let home = TempDir::new().unwrap();
    make(&home.path().join("site"), entries);
    let mut publish = waymark(home.path());
    let output =
        publish.args(["publish", "site", "--dry-run"]).args(flags.split_whitespace()).output();
    assert_eq!(home.path().read_dir().unwrap().count(), 1, "it wrote something");
    output.unwrap()
}

/// With `flags`, a folder of `entries` has the CID of all of a folder of `expected`. Returns the notes.
#[track_caller]
fn assert_takes(entries: &str, flags: &str, expected: &str) -> String {
    let chosen = dry_run(entries, flags);
    let notes = String::from_utf8(chosen.stderr).unwrap();
    let whole = dry_run(expected, "--hidden --symlinks keep --empty-folders keep");
    assert!(chosen.status.success() && chosen.stdout.starts_with(b"bafy"), "{flags}: {notes}");
    assert!(chosen.stdout == whole.stdout, "{flags}: {notes}");
    notes
}

#[test]
fn a_hidden_name_is_taken_only_by_a_pattern_that_has_its_dot() {
    let site = "a .env .git/HEAD .git/refs/main .well-known/one .well-known/more/two \
                .well-known/.env docs/.well-known/three";
    for (flags, expected) in [
        ("", ""),
        ("--include .well-known", ".well-known/one .well-known/more/two docs/.well-known/three"),
        ("--include /.well-known/", ".well-known/one .well-known/more/two"),
        ("--include ./.well-known", ".well-known/one .well-known/more/two"),
        ("--include .well-known/**", ".well-known/one .well-known/more/two"),
        ("--include .well-known/more/two", ".well-known/more/two"),
        ("--include **/.well-known/t*", "docs/.well-known/three"),
        ("--include * --include **/* --include *env", ""),
        ("--include .git/HEAD --include */", ".git/HEAD"),
        ("--include /.well-known --exclude more", ".well-known/one"),
        ("--hidden --exclude .git --exclude .well-known", ".env"),
    ] {
        assert_takes(site, flags, &format!("a {expected}"));
    }
}

#[test]
fn patterns_follow_gitignore() {
    let site = "a.html a.log keep.log #b build/c.html docs/build docs/d.log docs/deep/e.html";
    for (flags, expected) in [
        ("--exclude *.log --exclude docs", "a.html #b build/c.html"),
        ("--exclude /*.log --exclude build/ --exclude deep", "a.html #b docs/build docs/d.log"),
        ("--exclude *.* --exclude build --include keep.log", "keep.log #b"),
        ("--exclude *.* --exclude build --exclude !keep.log", "keep.log #b"),
        ("--include keep.log --exclude *.* --exclude build", "#b"),
        ("--exclude #b --exclude ./docs --exclude *.log", "a.html build/c.html"),
        ("--exclude * --include */ --include *.html", "a.html build/c.html docs/deep/e.html"),
        ("--exclude */ --include build/c.html --exclude ?.*", "keep.log #b"),
    ] {
        assert_takes(site, flags, expected);
    }
    let notes = assert_takes("a", "--exclude site/a", "a");
    assert!(notes.contains("\"site/a\" matches nothing"), "{notes}");
    for wrong in ["[a", "../a", "/", "!", ""] {
        assert_fails(&dry_run("a", &format!("--exclude={wrong}")), &format!("pattern {wrong:?}"));
    }
    assert_fails(&dry_run("a", "--exclude a"), "no files to publish");
}

#[test]
fn links_and_empty_folders_are_skipped_kept_or_followed() {
    let site = "d/a empty/ a->d/a e->d gone->nothing self->self d/up->.. above->..";
    assert_takes(site, "", "d/a");
    assert_takes(site, "--empty-folders keep", "d/a empty/");
    assert_takes(site, "--symlinks keep", &site.replace("empty/", ""));
    let notes = assert_takes(site, "--symlinks follow", "d/a a e/a");
    for told in ["gone: it is a symbolic link that leads nowhere", "up: it is a symbolic link to"] {
        assert!(notes.contains(told), "{notes}");
    }
    assert_takes("a/x b/y a/b->../b b/a->../a", "--symlinks follow", "a/x a/b/y b/y b/a/x");
    let profile = "--layout unixfs-v1-2025";
    assert_takes(site, profile, site);
    assert_takes(site, &format!("{profile} --symlinks skip --empty-folders skip"), "d/a");
}

#[test]
fn no_link_or_pattern_leads_to_private_keys() {
    let server = Server::start(&[]);
    server.cli_json(&["space", "ls", "--profile", "site/.profile"]);
    let links =
        "key->../data/service.key data->../data blobs->../data/blobs agent->.profile/agent.key";
    make(&server.path("site"), &format!("a {links}"));
    make(&server.path("plain"), "a");
    let flags = ["--dry-run", "--symlinks", "follow", "--include", ".profile/agent.key"];
    let [site, plain] = ["site", "plain"]
        .map(|folder| server.cli_json(&[&["publish", folder], &flags[..]].concat()));
    assert_eq!(site, plain);
}

#[tokio::test]
async fn standard_input_is_published_as_a_file_or_as_a_car() {
    let server = Server::start(&[]);
    let piped = |bytes: &[u8], flags: &[&str]| {
        let mut publish = waymark(server.home.path());
        publish.args(["publish", "-", "--json", "--url", &server.url]).args(flags);
        publish.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = publish.spawn().unwrap();
        _ = std::io::Write::write_all(&mut child.stdin.take().unwrap(), bytes);
        child.wait_with_output().unwrap()
    };
    let root = |output: Output| {
        text(&serde_json::from_slice::<serde_json::Value>(&output.stdout).unwrap()["root"])
    };
    for bytes in [Vec::new(), Vec::from_iter((0..400_000_u32).flat_map(u32::to_be_bytes))] {
        fs::write(server.path("file"), &bytes).unwrap();
        let cid = root(piped(&bytes, &[]));
        assert_eq!(server.cli_json(&["publish", "file", "--dry-run"])["root"], cid);
        assert!(server.get(&format!("/ipfs/{cid}")).await.bytes().await.unwrap() == bytes);
    }
    let block = Block::new(codec::RAW, "inside");
    let archive = car::encode(&[*block.cid()], [&block]).unwrap();
    assert_eq!(root(piped(&archive, &["--car"])), block.cid().to_string());
    assert_fails(&piped(b"", &["--wrap"]), "no name");
    fs::write(server.path("a.car"), archive).unwrap();
    assert_fails(&server.cli(&["publish", "a.car", "--layout", "unixfs-v0-2015"]), "its own CIDs");
}

#[test]
fn a_well_known_folder_that_is_left_out_is_named_with_its_flag() {
    let notes = assert_takes("a .env .well-known/one", "", "a");
    assert_eq!(notes.matches("give --include .well-known").count(), 1, "{notes}");
}
