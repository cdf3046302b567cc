//! What the files in `deploy/` need of the binary.

use std::{collections::BTreeSet, os::unix::net::UnixDatagram, sync::Arc, time::Duration};

use tempfile::TempDir;

use crate::harness::{SERVE, Server, add, agent, waymark};

fn metric_names(text: &str) -> BTreeSet<&str> {
    let words =
        text.split(|character: char| !character.is_ascii_alphanumeric() && character != '_');
    words.filter(|word| word.starts_with("waymark_")).collect()
}

fn figure(metrics: &str, name: &str) -> u64 {
    let line = metrics.lines().find_map(|line| line.strip_prefix(&format!("waymark_{name} ")));
    line.unwrap_or_else(|| panic!("{name} is not in {metrics}")).parse().unwrap()
}

#[tokio::test]
async fn every_alert_reads_a_metric_that_exists() {
    let indexer = crate::harness::serve(axum::Router::new()).await;
    let server = Server::start(&["--announce", &format!("{indexer}/ingest/announce")]);
    let metrics = server.get("/metrics").await.text().await.unwrap();
    let read = metric_names(include_str!("../../deploy/alerts.yml"));
    assert!(read.len() > 10);
    assert_eq!(read.difference(&metric_names(&metrics)).collect::<Vec<_>>(), [&""; 0]);
}

#[tokio::test]
async fn the_metrics_show_the_disk_the_bytes_held_and_the_connections() {
    let server = Server::start(&["--max-connections", "200"]);
    add(&server.client().await, &agent(), "hello").await.unwrap();
    let metrics = server.get("/metrics").await.text().await.unwrap();
    let shelves = server.path("data/blobs").read_dir().unwrap().map(|shelf| shelf.unwrap().path());
    let files = shelves
        .filter(|shelf| shelf.file_name().unwrap().len() == 2)
        .flat_map(|shelf| shelf.read_dir().unwrap());
    let stored: u64 = files.map(|file| file.unwrap().metadata().unwrap().len()).sum();
    assert_eq!(figure(&metrics, "held_bytes"), stored);
    assert!(
        (1..=figure(&metrics, "disk_size_bytes")).contains(&figure(&metrics, "disk_free_bytes"))
    );
    assert_eq!(figure(&metrics, "connections_limit"), 200);
    assert!((1..10).contains(&figure(&metrics, "connections")));
    assert_eq!(figure(&metrics, "proofs_waiting"), 0);
}

#[tokio::test]
async fn systemd_is_told_when_the_service_is_ready_and_when_it_stops() {
    let home = Arc::new(TempDir::new().unwrap());
    let path = home.path().join("notices");
    let systemd = UnixDatagram::bind(&path).unwrap();
    systemd.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let next_notice = || {
        let mut notice = [0; 64];
        let length = systemd.recv(&mut notice).unwrap();
        String::from_utf8_lossy(&notice[..length]).into_owned()
    };
    let mut command = waymark(home.path());
    command.args(SERVE).env("NOTIFY_SOCKET", &path);
    let server = Server::spawn(command, home);

    assert_eq!(next_notice(), "READY=1\n");
    assert_eq!(server.get("/readyz").await.status(), 200);
    assert!(server.terminate().success());
    assert_eq!(next_notice(), "STOPPING=1\n");
}
