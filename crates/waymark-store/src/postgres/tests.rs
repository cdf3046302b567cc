//! What the contract cannot see: many nodes, and a link or a server that lets one down.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use futures_util::future::try_join_all;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

use super::*;
use crate::{Catalog, Change, Page, Publication, Quota, StoreError, fixtures::*};

impl Inspected for PostgresCatalog {
    fn queued(&self) -> usize {
        self.committer.queued.load(SeqCst)
    }

    fn take_unforeseen(&self) -> Vec<&'static str> {
        std::mem::take(&mut self.readers.database.unforeseen.lock().unwrap())
    }
}

async fn open(name: &str) -> (PostgresCatalog, String) {
    let url = new_database(name).await;
    (PostgresCatalog::open(&url).await.unwrap(), url)
}

async fn count(catalog: &PostgresCatalog, rows: &str) -> u64 {
    catalog.read(format!("SELECT count(*) FROM {rows}"), ()).await.unwrap().one().unwrap()
}

/// A way to the database that goes silent, and stays open, once a client has sent `last_words`.
async fn relay(url: &str, last_words: &'static [u8]) -> (String, Arc<AtomicBool>) {
    let server = url::Url::parse(url).unwrap().port().unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    let has_stalled = Arc::new(AtomicBool::new(false));
    let flag = Arc::clone(&has_stalled);
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            let server = TcpStream::connect(("127.0.0.1", server)).await.unwrap();
            let (mut from_client, mut to_client) = client.into_split();
            let (mut from_server, mut to_server) = server.into_split();
            tokio::spawn(async move { tokio::io::copy(&mut from_server, &mut to_client).await });
            let has_stalled = Arc::clone(&flag);
            tokio::spawn(async move {
                let mut sent = Vec::new();
                let mut passed = 0;
                while from_client.read_buf(&mut sent).await.is_ok_and(|bytes| bytes > 0) {
                    let found = sent.windows(last_words.len()).position(|at| at == last_words);
                    let end = found.map_or(sent.len(), |at| at + last_words.len());
                    _ = to_server.write_all(&sent[passed..end]).await;
                    passed = end;
                    if found.is_some() {
                        has_stalled.store(true, SeqCst);
                        std::future::pending::<()>().await;
                    }
                }
            });
        }
    });
    (url.replace(&format!(":{server}/"), &format!(":{port}/")), has_stalled)
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn nodes_start_together_one_leads_and_a_later_schema_is_refused() {
    let url = new_database("nodes").await;
    let nodes = try_join_all([&url; 3].map(|url| PostgresCatalog::open(url))).await.unwrap();
    assert!(nodes.iter().all(|node| node.id() == nodes[0].id()));
    let leads = try_join_all(nodes.iter().map(Catalog::lead)).await.unwrap();
    assert_eq!(leads.iter().filter(|leads| **leads).count(), 1);
    execute(&url, "INSERT INTO migrations VALUES (1000)").await;
    assert!(matches!(PostgresCatalog::open(&url).await, Err(StoreError::Format { .. })));
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn writes_that_wait_share_one_transaction_and_a_refusal_drops_only_its_own() {
    let (catalog, _) = open("group").await;
    let add = |task| {
        let quota = Quota { bytes: None, slices: (task == 5).then_some(0) };
        catalog.publish(Publication { quota, ..publication(task, 1, task) })
    };
    let outcomes = in_one_group(&catalog, (1..=20).map(add).collect()).await;
    let refused: Vec<_> = (1..).zip(outcomes).filter(|(_, outcome)| outcome.is_err()).collect();
    assert!(matches!(refused[..], [(5, Err(StoreError::OverQuota { .. }))]));
    assert_eq!(catalog.head().await.unwrap().unwrap().length, 19);
    let writers =
        "(SELECT xmin::text FROM receipts UNION SELECT xmin::text FROM advertisements) AS x";
    assert_eq!(count(&catalog, writers).await, 1);
    assert_eq!(catalog.take_unforeseen(), [""; 0]);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn commits_are_synchronous_whatever_the_database_and_the_url_say() {
    let (catalog, url) = open("synchronous").await;
    // Deferred, so that it sees the setting at the moment of the commit.
    let watch = "
        CREATE TABLE seen (setting text);
        CREATE FUNCTION watch() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            INSERT INTO seen VALUES (current_setting('synchronous_commit'));
            RETURN NULL;
        END $$;
        CREATE CONSTRAINT TRIGGER watch AFTER INSERT ON receipts INITIALLY DEFERRED
            FOR EACH ROW EXECUTE FUNCTION watch()";
    execute(&url, watch).await;
    catalog.publish(publication(1, 1, 3)).await.unwrap();
    catalog.publish(publication(2, 1, 2000)).await.unwrap();
    for (task, setting) in [(3, "off"), (4, "remote_apply")] {
        let url = format!("{url}?options=-c%20synchronous_commit%3D{setting}");
        let node = PostgresCatalog::open(&url).await.unwrap();
        node.commit(write(task, 0, Vec::new())).await.unwrap();
    }
    let seen = catalog.read("SELECT setting FROM seen", ()).await.unwrap().all::<String>().unwrap();
    assert_eq!(seen, ["on", "on", "on", "remote_apply"]);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_load_that_is_refused_or_overtaken_leaves_no_rows() {
    let (catalog, _) = open("loads").await;
    let quota = Quota { bytes: None, slices: Some(1) };
    assert!(catalog.publish(Publication { quota, ..publication(1, 1, 2000) }).await.is_err());
    assert_eq!(count(&catalog, "slices").await + count(&catalog, "chunks").await, 0);

    let equal = [2, 3].map(|task| catalog.publish(publication(task, task as u8, 2000)));
    assert!(in_one_group(&catalog, equal.into()).await.iter().all(Result::is_ok));
    assert_eq!([count(&catalog, "slices").await, count(&catalog, "chunks").await], [2000, 1]);
    assert_eq!(count(&catalog, "index_holders").await, 2);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_node_that_stalls_with_the_lock_loses_it_and_its_write() {
    // Between two statements, which the server times out, and inside one, which it does not.
    for (name, last_words) in [("idle", &b"INSERT INTO replays"[..]), ("mid", b"stalls here")] {
        let (other, url) = open(name).await;
        let (relayed, has_stalled) = relay(&url, last_words).await;
        let stalled = PostgresCatalog::open(&relayed).await.unwrap();
        let change = Change::Indexer("stalls here".to_owned(), Default::default());
        let (lost, ()) = tokio::join!(stalled.commit(write(1, 0, vec![change])), async {
            eventually(async || has_stalled.load(SeqCst)).await;
            other.publish(publication(2, 1, 3)).await.unwrap();
        });
        assert!(matches!(lost, Err(StoreError::Unavailable(_))));
        assert_eq!(count(&other, "receipts").await, 1);
        stalled.note(vec![Change::Allow(space(1), true)]).await.unwrap();
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_database_is_marked_so_that_earlier_releases_refuse_it() {
    let (catalog, url) = open("versions").await;
    assert_eq!(count(&catalog, "migrations WHERE version = 6").await, 1);
    PostgresCatalog::open(&url).await.unwrap();
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_group_that_is_only_slow_keeps_the_lock() {
    let (catalog, url) = open("slow").await;
    let other = PostgresCatalog::open(&url).await.unwrap();
    let slowly = |task| {
        let sign = move |_: &_| {
            std::thread::sleep(Duration::from_millis(600));
            Ok(receipt(task, 0))
        };
        catalog.publish(Publication { receipt: Box::new(sign), ..publication(task, 1, task) })
    };
    let (outcomes, ()) =
        tokio::join!(in_one_group(&catalog, (1..=10).map(slowly).collect()), async {
            tokio::time::sleep(Duration::from_secs(1)).await;
            other.publish(publication(11, 1, 11)).await.unwrap();
        });
    assert!(outcomes.iter().all(Result::is_ok), "{outcomes:?}");
    assert_eq!(catalog.timeline(Page::first(99)).await.unwrap().len(), 11);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_write_outlives_the_death_of_an_idle_connection() {
    let (catalog, url) = open("killed").await;
    catalog.publish(publication(1, 1, 3)).await.unwrap();
    let kill = "
        SELECT pg_terminate_backend(pid) FROM pg_stat_activity
        WHERE datname = current_database() AND application_name = 'waymark'";
    execute(&url, kill).await;
    catalog.publish(publication(2, 1, 4)).await.unwrap();
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn sessions_that_turn_read_only_are_not_ready_and_are_replaced() {
    let (catalog, url) = open("fenced").await;
    let name = url.rsplit('/').next().unwrap();
    let fence = async |setting| {
        let server = std::env::var("TEST_POSTGRES").unwrap();
        let sql = format!("ALTER DATABASE {name} SET default_transaction_read_only = {setting}");
        execute(&format!("{server}/postgres"), &sql).await;
    };
    // As a reload of the server's settings would leave the one session that is open.
    let turn_read_only = async || catalog.read("SET default_transaction_read_only = on", ()).await;

    fence("on").await;
    turn_read_only().await.unwrap();
    assert!(catalog.check_ready().await.unwrap_err().to_string().contains("takes no writes"));
    assert!(catalog.check_ready().await.unwrap_err().to_string().contains("not allow writes"));
    fence("off").await;
    catalog.check_ready().await.unwrap();

    turn_read_only().await.unwrap();
    assert!(catalog.lead().await.is_err());
    assert!(catalog.lead().await.unwrap());
}
