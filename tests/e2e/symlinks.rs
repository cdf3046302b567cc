//! The symbolic links that `get` makes.

use std::{fs, path::Path};

use waymark_block::{Block, codec};

use crate::{
    choosing::make,
    content::{FOLDER, node, publish},
    harness::*,
    takedown::text,
};

fn publish_links(server: &Server, name: &str, entries: &str) -> String {
    make(&server.path(name), entries);
    text(&server.cli_json(&["publish", name, "--symlinks", "keep"])["root"])
}

/// Every link under `folder`, in the form that `make` takes.
fn links_in(folder: &Path) -> Vec<String> {
    let mut links = Vec::new();
    for entry in folder.read_dir().unwrap().map(Result::unwrap) {
        let name = entry.file_name().into_string().unwrap();
        if let Ok(target) = fs::read_link(entry.path()) {
            links.push(format!("{name}->{}", target.display()));
        } else if entry.path().is_dir() {
            links.extend(links_in(&entry.path()).iter().map(|link| format!("{name}/{link}")));
        }
    }
    links.sort();
    links
}

fn link_to(target: &[u8]) -> Block {
    node(&[&[0x08, 4, 0x12, target.len() as u8], target].concat(), &[])
}

#[test]
fn links_are_made_only_when_asked_and_only_if_they_stay_inside() {
    let server = Server::start(&[]);
    let safe = "a->d/file b->a d/e/up->../.. d/same->../d/./file gone->nothing via->d/e/up/d";
    let unsure = "absolute->/ out->.. d/out->../../x back->../output/a chain->out/x \
                  climb->d/e/up/.. later->nothing/../a loop->loop theirs->users/x";
    let root = publish_links(&server, "site", &format!("d/file {safe} {unsure}"));
    make(&server.path("output"), "users->..");
    let get = ["get", &root, "--output", "output", "--symlinks", "keep"];

    assert_eq!(server.cli_json(&get[..4])["symlinks"], 0);
    assert_eq!(links_in(&server.path("output")), ["users->.."]);

    let mut expected = Vec::from_iter(safe.split(' ').chain(["users->.."]));
    expected.sort();
    // The second time they are all there already.
    for _ in 0..2 {
        let output = server.cli(&get);
        let notes = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.success(), "{notes}");
        assert_eq!(notes.matches("not sure to stay inside").count(), 9, "{notes}");
        assert_eq!(links_in(&server.path("output")), expected);
    }
    assert_eq!(fs::read(server.path("output/via/same")).unwrap(), b"file");

    // A part of the content has less room, and a link alone has none.
    server.cli_json(&["get", &format!("{root}/d"), "--output", "part", "--symlinks", "keep"]);
    server.cli_json(&["get", &format!("{root}/a"), "--output", "part/a", "--symlinks", "keep"]);
    assert_eq!(links_in(&server.path("part")), [""; 0]);
}

#[test]
fn nothing_is_written_through_a_link_or_replaced_by_one() {
    let server = Server::start(&[]);
    let get = |root: &str| server.cli(&["get", root, "--output", "output", "--symlinks", "keep"]);
    let file = Block::new(codec::RAW, "text");
    let inner = node(FOLDER, &[("escaped", &file)]);
    let [up, here, malformed] = [&b".."[..], b".", b"a\0b"].map(link_to);

    // One name for a link and for a folder, or for two links.
    for entries in [[("x", &here), ("x", &inner)], [("x", &here), ("x", &up)]] {
        let root = publish(&server, &[&node(FOLDER, &entries), &here, &up, &inner, &file]);
        assert_fails(&get(&root), "exists");
        assert!(!server.path("output").exists());
    }
    let entries = [("x", &up), ("x", &inner), ("y", &malformed)];
    let root = publish(&server, &[&node(FOLDER, &entries), &up, &malformed, &inner, &file]);
    assert!(get(&root).status.success());
    assert!(server.path("output/x/escaped").is_file() && !server.path("escaped").exists());
    assert_eq!(links_in(&server.path("output")), [""; 0]);

    // A link from an earlier download is in the way of a folder, and of another link.
    assert!(get(&publish_links(&server, "first", "d->x")).status.success());
    for (name, entries) in [("second", "d/new"), ("third", "d->.")] {
        assert_fails(&get(&publish_links(&server, name, entries)), "exists");
    }
    assert!(!server.path("output/x/new").exists());
    assert_eq!(links_in(&server.path("output")), ["d->x"]);
}
