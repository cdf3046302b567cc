//! Deletions that fail, and the sweep's quarantine, on every pair of stores.

use std::{fs, path::PathBuf, process::Command};

use crate::{
    harness::{Server, agent, eventually},
    site::{Site, name_of, on_stores, remove_blob},
};

on_stores!(every:
    a_blob_that_cannot_be_deleted_is_named_stops_no_other_and_can_be_sent_again,
    an_orphan_waits_in_quarantine_and_a_blob_that_is_needed_comes_back,
    a_sweep_that_would_take_a_large_share_stops_until_it_is_told_to_go_on
);

/// Keeps one blob from being deleted, until it is dropped.
enum Obstacle<'a> {
    Policy(&'a Site),
    Immutable(PathBuf),
    /// Where there are no immutable files: a folder at a place that a deletion clears.
    Folder(PathBuf),
}

impl<'a> Obstacle<'a> {
    fn new(site: &'a Site, server: &Server, text: &str) -> Self {
        if site.has_bucket() {
            site.relay().conditions().undeletable = Some(name_of(text));
            return Self::Policy(site);
        }
        let file = server.blob_file(text);
        if Command::new("chattr")
            .arg("+i")
            .arg(&file)
            .output()
            .is_ok_and(|run| run.status.success())
        {
            return Self::Immutable(file);
        }
        let folder = server.path("data/blobs/quarantine").join(name_of(text));
        fs::create_dir_all(&folder).unwrap();
        Self::Folder(folder)
    }
}

impl Drop for Obstacle<'_> {
    fn drop(&mut self) {
        match self {
            Self::Policy(site) => site.relay().conditions().undeletable = None,
            Self::Immutable(file) => _ = Command::new("chattr").arg("-i").arg(file).status(),
            Self::Folder(folder) => _ = fs::remove_dir(folder),
        }
    }
}

async fn a_blob_that_cannot_be_deleted_is_named_stops_no_other_and_can_be_sent_again(site: Site) {
    let server = site.start(&[]);
    let agent = agent();
    let stuck = server.store(&agent, "stuck").await;
    let obstacle = Obstacle::new(&site, &server, "stuck");
    server.remove_blob(&agent, &stuck).await;
    let client = server.client().await;
    for number in 0..8 {
        let blob = client.add_bytes(&agent, vec![number]).await.unwrap();
        remove_blob(&client, &agent, &blob).await;
    }
    eventually(|| site.stored().iter().all(|name| name.ends_with(&name_of("stuck")))).await;

    let server = site.restart(server, &[]);
    let status = server.status_when(|status| status["deletions"]["failing"] == 1).await;
    assert_eq!(status["deletions"]["stuck"][0]["blob"], stuck.to_string());
    server.status_when(|status| status["deletions"]["backlog"] == 1).await;
    assert_eq!(server.metric("deletion_backlog").await, 1);
    assert_eq!(server.metric("deletions_failing").await, 1);
    assert!(site.log().contains(&format!("cannot be deleted blob={stuck}")), "{}", site.log());

    server.store(&agent, "stuck").await;
    assert_eq!(server.blob_text(&stuck).await, "stuck");
    assert_eq!(server.metric("deletion_backlog").await, 0);

    server.remove_blob(&agent, &stuck).await;
    server.status_when(|status| status["deletions"]["failing"] == 1).await;
    drop(obstacle);
    server.status_when(|status| status["deletions"]["backlog"] == 0).await;
    assert_eq!(site.stored(), [""; 0]);
    drop(server);
    site.assert_sound();
}

async fn an_orphan_waits_in_quarantine_and_a_blob_that_is_needed_comes_back(site: Site) {
    let mut server = site.start(&[]);
    let needed = server.store(&agent(), "needed").await;
    let in_quarantine = |text: &str| format!("quarantine/{}", name_of(text));
    // As a sweep left it, while the catalog did not know the blob.
    if site.has_bucket() {
        site.object("PUT", &in_quarantine("needed"), "");
    } else {
        fs::create_dir_all(server.path("data/blobs/quarantine")).unwrap();
        let apart = server.path("data/blobs").join(in_quarantine("needed"));
        fs::rename(server.blob_file("needed"), apart).unwrap();
    }
    assert_eq!(server.blob_text(&needed).await, "needed");
    site.plant("orphan");

    for _ in 0..2 {
        server = site.restart(server, &[]);
        server.status_when(|status| status["sweep"]["quarantined"] == 1).await;
        let stored = site.stored();
        assert!(stored.contains(&in_quarantine("orphan")), "{stored:?}");
        assert!(stored.contains(&name_of("needed")) && !stored.contains(&in_quarantine("needed")));
    }

    let server = site.restart(server, &["--quarantine-days", "0"]);
    eventually(|| site.stored() == [name_of("needed")]).await;
    drop(server);
    site.assert_sound();
}

async fn a_sweep_that_would_take_a_large_share_stops_until_it_is_told_to_go_on(site: Site) {
    let server = site.start(&[]);
    server.store(&agent(), "held").await;
    drop(server);
    for number in 0..12 {
        site.plant(&format!("orphan {number}"));
    }
    let before = site.stored();

    let server = site.take_over(&["--quarantine-days", "0"]);
    let status = server.status_when(|status| status["sweep"]["stopped"].is_string()).await;
    let reason = status["sweep"]["stopped"].as_str().unwrap();
    assert!(reason.contains("12 of 13") && reason.contains("--max-sweep-share 100"), "{reason}");
    assert!(site.log().lines().any(|line| line.contains("ERROR") && line.contains(reason)));
    assert_eq!(server.metric("sweep_stopped").await, 1);
    assert_eq!(site.stored(), before);

    let server = site.restart(server, &["--max-sweep-share", "100"]);
    server.status_when(|status| status["sweep"]["quarantined"] == 12).await;
    let _server = site.restart(server, &["--quarantine-days", "0"]);
    eventually(|| site.stored() == [name_of("held")]).await;
}
