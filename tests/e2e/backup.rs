//! `backup` and `restore`.

use std::{fs, os::unix::fs::PermissionsExt, sync::Arc};

use tempfile::TempDir;
use waymark_block::Digest;

use crate::harness::{Server, add, agent, assert_fails, assert_sound, refusal, waymark};

fn restore(backup: &std::path::Path) -> (Arc<TempDir>, std::process::Output) {
    let home = Arc::new(TempDir::new().unwrap());
    let output = waymark(home.path()).args(["restore", "--data-dir", "data"]).arg(backup).output();
    (home, output.unwrap())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_under_load_restores_to_a_sound_store_with_what_was_acknowledged() {
    let sled = cfg!(feature = "sled").then_some("--store=sled:catalog");
    for store in ["--store=fjall:catalog"].into_iter().chain(sled) {
        let server = Server::start(&[store]);
        let (client, holder) = (server.client().await, agent());
        fs::write(server.path("file"), "kept").unwrap();
        let root = server.cli_json(&["publish", "file"])["root"].as_str().unwrap().to_owned();
        let pi = server.cli_json(&["entity", "create", "--component", "a=file"])["pi"].clone();
        let long = [&[0, 0xc8, 1][..], &[7; 200]].concat();
        let content = ipld_core::ipld!({"digest": ipld_core::ipld::Ipld::Bytes(long)});
        let claim = holder.capability("assert/location").with("content", content);
        let claim = claim.with("location", ipld_core::ipld!(["https://origin.invalid/"]));
        assert!(refusal(client.invoke(&holder, claim).await).starts_with("InvalidArguments"));
        let before = server.chain().await;
        let load = tokio::spawn(async move {
            for number in 0..2000 {
                let text = format!("{number}");
                add(&client, &holder, &text).await.unwrap();
                let root = Digest::sha256(text.as_bytes()).to_cid(0x55).unwrap();
                client.remove(&holder, root).await.unwrap();
            }
        });
        for copy in ["first", "second", "third"] {
            server.cli_json(&["backup", copy, "--data-dir", "data", store]);
        }
        assert!(!load.is_finished());
        load.abort();

        assert_eq!(server.path("third").metadata().unwrap().permissions().mode() & 0o077, 0);
        assert_fails(&server.cli(&["publish", "third"]), "private keys");
        assert_fails(&server.cli(&["backup", "third", "--data-dir", "data", store]), "in the way");
        let (home, output) = restore(&server.path("third"));
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        assert_sound(home.path());
        let restored = Server::start_in(home, "127.0.0.1:0", &[]);
        assert_eq!(restored.ready["peer"], server.ready["peer"]);
        assert!(restored.chain().await.starts_with(&before));
        assert_eq!(restored.get(&format!("/ipfs/{root}")).await.text().await.unwrap(), "kept");
        let as_owner =
            ["--profile", &server.path(".config/waymark").display().to_string()].map(String::from);
        let update =
            ["entity", "update", pi.as_str().unwrap(), "-mnext", &as_owner[0], &as_owner[1]];
        assert_eq!(restored.cli_json(&update)["ver"], 2);
    }
}

#[tokio::test]
async fn only_the_operator_can_take_a_backup() {
    let server = Server::start(&[]);
    assert_eq!(server.get("/backup").await.status(), 401);
    let taken = server.client().await.back_up(&agent()).await.map(drop);
    assert!(refusal(taken).starts_with("Unauthorized"));
}

#[tokio::test]
async fn a_damaged_backup_or_a_used_store_is_refused_untouched() {
    let server = Server::start(&[]);
    add(&server.client().await, &agent(), "text").await.unwrap();
    server.cli_json(&["backup", "copy", "--data-dir", "data"]);
    let (file, home) = (server.path("copy/store.backup"), server.home.clone());
    drop(server);
    let again = waymark(home.path()).args(["restore", "copy", "--data-dir", "data"]).output();
    assert_fails(&again.unwrap(), "restore into new ones");
    assert_sound(home.path());

    let whole = fs::read(&file).unwrap();
    for at in (0..whole.len()).step_by(whole.len() / 12).chain([whole.len() - 1]) {
        let mut flipped = whole.clone();
        flipped[at] ^= 1;
        for damaged in [&flipped[..], &whole[..at]] {
            fs::write(&file, damaged).unwrap();
            let (target, output) = restore(file.parent().unwrap());
            assert_fails(&output, "store.backup");
            assert_eq!(target.path().read_dir().unwrap().count(), 0);
        }
    }
}

#[tokio::test]
async fn a_lost_blob_is_named_and_the_rest_is_kept() {
    let server = Server::start(&[]);
    for text in ["lost", "kept"] {
        add(&server.client().await, &agent(), text).await.unwrap();
    }
    fs::write(server.blob_file("lost"), "l0st").unwrap();
    let lost = Digest::sha256(b"lost").to_string();
    assert_fails(&server.cli(&["backup", "copy", "--data-dir", "data"]), &lost);
    let (home, output) = restore(&server.path("copy"));
    assert_fails(&output, &lost);
    let restored = Server::start_in(home, "127.0.0.1:0", &[]);
    assert_eq!(["lost", "kept"].map(|text| restored.blob_file(text).exists()), [false, true]);
}
