//! `format=tar`, as the system's own `tar` unpacks it.

use std::{fs, os::unix::fs::MetadataExt, path::Path, process::Command};

use waymark_block::{Block, codec};

use crate::{
    content::{FOLDER, node, publish},
    harness::{Server, http},
};

fn symlink(destination: &str) -> Block {
    node(&[&[0x08, 4, 0x12, destination.len() as u8], destination.as_bytes()].concat(), &[])
}

async fn download(server: &Server, path: &str) -> reqwest::Result<Vec<u8>> {
    let response = http().get(format!("{}/ipfs/{path}?format=tar", server.url)).send().await?;
    Ok(response.error_for_status()?.bytes().await?.into())
}

/// Unpacks the archive of `path` into the folder `out`.
async fn unpack(server: &Server, path: &str) {
    fs::write(server.path("got.tar"), download(server, path).await.unwrap()).unwrap();
    fs::create_dir_all(server.path("out")).unwrap();
    let tar =
        Command::new("tar").args(["xf", "../got.tar"]).current_dir(server.path("out")).output();
    let tar = tar.unwrap();
    assert!(
        tar.status.success() && tar.stderr.is_empty(),
        "{}",
        String::from_utf8_lossy(&tar.stderr)
    );
}

#[tokio::test]
async fn a_tree_comes_back_whole() {
    let server = Server::start(&[]);
    let long_name = format!("ą {}/{}", "ę".repeat(100), "x".repeat(200));
    let large: Vec<u8> = (0..(2 << 20) + 7).map(|at: u32| (at % 251) as u8).collect();
    let mut files = vec![
        ("empty".to_owned(), Vec::new()),
        ("one record".to_owned(), vec![1; 512]),
        ("large".to_owned(), large.clone()),
        (long_name, b"long".to_vec()),
    ];
    files.extend((0..1001).map(|number| (format!("sharded/{number}"), format!("{number}").into())));
    for (name, bytes) in &files {
        let path = server.path("tree").join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
    let published = server.cli_json(&["publish", "tree"]);
    let root = published["root"].as_str().unwrap();

    unpack(&server, root).await;
    let out = server.path("out").join(root);
    for (name, bytes) in &files {
        assert!(fs::read(out.join(name)).unwrap() == *bytes, "{name}");
    }
    assert_eq!(out.join("sharded").read_dir().unwrap().count(), 1001);

    unpack(&server, &format!("{root}/large")).await;
    assert!(fs::read(server.path("out/large")).unwrap() == large);
}

#[tokio::test]
async fn a_file_keeps_its_time_and_mode_but_is_not_setuid() {
    let server = Server::start(&[]);
    // One byte, the mode 04700, and a time of 100 seconds.
    let file = node(&[0x08, 2, 0x12, 1, b'x', 0x38, 0xc0, 0x13, 0x42, 2, 0x08, 100], &[]);
    let root = publish(&server, &[&file]);
    unpack(&server, &root).await;
    let unpacked = server.path("out").join(root).metadata().unwrap();
    assert_eq!((unpacked.mode() & 0o7777, unpacked.mtime()), (0o700, 100));
}

#[tokio::test]
async fn dots_and_links_that_stay_under_the_root_are_kept() {
    let server = Server::start(&[]);
    let file = Block::new(codec::RAW, "text");
    let [inside, absolute, above] = ["../moved", "/etc", "../.."].map(symlink);
    let inner = node(
        FOLDER,
        &[("../moved", &file), ("above", &above), ("absolute", &absolute), ("inside", &inside)],
    );
    let top = node(FOLDER, &[("inner", &inner)]);
    let root = publish(&server, &[&top, &inner, &file, &inside, &absolute, &above]);

    unpack(&server, &root).await;
    let inner = server.path("out").join(root).join("inner");
    assert_eq!(fs::read_link(inner.join("inside")).unwrap(), Path::new("../moved"));
    assert_eq!(fs::read(inner.join("inside")).unwrap(), b"text");
    assert_eq!(inner.read_dir().unwrap().count(), 1);
}

#[tokio::test]
async fn a_name_that_leads_outside_fails_the_download() {
    let server = Server::start(&[]);
    let file = Block::new(codec::RAW, "text");
    for name in ["..", "../escaped", "a/../../escaped", "..\\escaped", "", "."] {
        let root = publish(&server, &[&node(FOLDER, &[(name, &file)]), &file]);
        assert_eq!(download(&server, &root).await.unwrap_err().status().unwrap(), 422, "{name}");
    }

    // These are found only after the headers have gone, so the connection is cut.
    let inner = node(FOLDER, &[("../../escaped", &file)]);
    let root = publish(&server, &[&node(FOLDER, &[("inner", &inner)]), &inner, &file]);
    assert_eq!(download(&server, &root).await.unwrap_err().status(), None);
    let [here, up] = [".", ".."].map(symlink);
    let root = publish(&server, &[&node(FOLDER, &[("A", &here), ("a/up", &up)]), &here, &up]);
    assert_eq!(download(&server, &root).await.unwrap_err().status(), None);
}
