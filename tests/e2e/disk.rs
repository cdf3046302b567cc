//! A disk that fails at each step of a write, and one that is full.

use std::{
    fs,
    io::{BufRead, BufReader},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    sync::Arc,
};

use tempfile::TempDir;
use waymark_block::{Digest, Link, codec};

use crate::harness::{SERVE, Server, add, agent, assert_sound, refusal, waymark_after};

/// A file system in a mount namespace of its own, which lasts until its keeper's input closes.
pub(crate) struct SmallDisk {
    pub(crate) path: PathBuf,
    keeper: Child,
    _mount_point: TempDir,
}

impl SmallDisk {
    /// Mounts one of `size`, and makes it the data folder in `home`.
    pub(crate) fn as_data_of(home: &Path, size: &str) -> Self {
        let mount_point = TempDir::new().unwrap();
        let mut keeper = Command::new("unshare")
            .args(["-rm", "sh", "-c", "mount -t tmpfs -o size=$0 none \"$1\" && echo && cat", size])
            .arg(mount_point.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut output = BufReader::new(keeper.stdout.take().unwrap());
        assert_eq!(output.read_line(&mut String::new()).unwrap(), 1);
        let path = format!("/proc/{}/root{}", keeper.id(), mount_point.path().display());
        std::os::unix::fs::symlink(&path, home.join("data")).unwrap();
        Self { path: path.into(), keeper, _mount_point: mount_point }
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        drop(self.keeper.stdin.take());
        _ = self.keeper.wait();
    }
}

#[cfg(feature = "faults")]
#[tokio::test(flavor = "multi_thread")]
async fn a_failure_at_any_step_loses_nothing_and_shows_no_part() {
    use std::{collections::BTreeSet, time::Duration};

    use crate::harness::{eventually, http, store_wide_index};

    let has_no_backlog = async |server: &Server| {
        let Ok(answer) = http().get(format!("{}/metrics", server.url)).send().await else {
            return false;
        };
        answer.text().await.is_ok_and(|text| text.contains("\nwaymark_deletion_backlog 0\n"))
    };
    let run = async |kind: &'static str| {
        let (home, agent, mut steps) =
            (Arc::new(TempDir::new().unwrap()), agent(), BTreeSet::new());
        let plan = home.path().join("fault");
        let start = || {
            let mut command = waymark_after("ulimit -c 0", home.path());
            command.args(SERVE).env("TEST_FAULT", &plan).stderr(Stdio::null());
            Server::spawn(command, home.clone())
        };
        let mut server = start();
        for count in 0..60 {
            let (client, name) = (server.client().await, format!("{count}"));
            let write = async |client: &waymark_client::Client| {
                let (index, root) = store_wide_index(client, &agent, &name, 1100).await?;
                client.add_index(&agent, &index).await.map(|advertisement| (root, advertisement))
            };
            add(&client, &agent, &name).await.unwrap();
            fs::write(&plan, format!("{count} {kind}")).unwrap();
            let has_fired = || fs::read_to_string(&plan).unwrap().starts_with(char::is_alphabetic);
            let mut acknowledged = None;
            tokio::select! {
                () = async {
                    acknowledged = write(&client).await.ok();
                    _ = client.remove(&agent, Digest::sha256(name.as_bytes()).to_cid(codec::RAW).unwrap()).await;
                    // Deleting comes after the answer.
                    while !has_fired() && !has_no_backlog(&server).await {
                        tokio::time::sleep(Duration::from_millis(10)).await;
                    }
                } => {}
                // The client would go on trying a service that is dead.
                () = async {
                    eventually(has_fired).await;
                    tokio::time::sleep(Duration::from_millis(50)).await
                }, if kind == "crash" => {}
            }
            drop(server);
            let step = has_fired().then(|| fs::read_to_string(&plan).unwrap());
            fs::write(&plan, "").unwrap();
            assert_sound(home.path());

            server = start();
            let (root, advertisement) = write(&server.client().await).await.unwrap();
            assert!(acknowledged.is_none_or(|earlier| earlier.1 == advertisement), "{step:?}");
            let places = server.client().await.locate(&Link::new(codec::RAW, root)).await.unwrap();
            assert_eq!(places.len(), 1, "{step:?}");
            match step {
                Some(step) => steps.insert(step),
                None => {
                    let wide =
                        server.chain().await.into_iter().filter(|(_, all)| all.len() == 1100);
                    assert_eq!(wide.count(), count + 1);
                    return steps;
                }
            };
        }
        panic!("the steps never ended");
    };
    let (errors, crashes) = (run("error").await, run("crash").await);
    assert_eq!((errors.len(), &errors), (7, &crashes), "{errors:?}");
}

#[tokio::test]
async fn a_blob_that_the_disk_refuses_is_a_503_and_leaves_nothing() {
    let home = Arc::new(TempDir::new().unwrap());
    // No file may pass 65 MiB, which leaves room for the catalog's journal.
    let mut limited = waymark_after("trap '' XFSZ; ulimit -f 133120", home.path());
    limited.args(SERVE);
    let server = Server::spawn(limited, home.clone());
    let (client, agent) = (server.client().await, agent());
    assert!(
        refusal(client.add_bytes(&agent, vec![0; (65 << 20) + 1]).await).starts_with("Unavailable")
    );
    add(&client, &agent, "small").await.unwrap();
    assert_eq!(server.blob_files(), 2);
    drop(server);
    assert_sound(home.path());
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a mount namespace"]
async fn a_full_disk_refuses_writes_serves_reads_and_loses_nothing() {
    let home = Arc::new(TempDir::new().unwrap());
    let disk = SmallDisk::as_data_of(home.path(), "8m");
    let server = Server::start_in(home.clone(), "127.0.0.1:0", &[]);
    let (client, agent) = (server.client().await, agent());
    let first = add(&client, &agent, "first").await.unwrap();
    let mut staged = Vec::new();
    for number in 0..20 {
        staged.push(
            crate::harness::store_index(&client, &agent, &format!("{number}")).await.unwrap(),
        );
    }

    let ballast = disk.path.join("ballast");
    assert_eq!(
        fs::write(&ballast, vec![1; 8 << 20]).unwrap_err().kind(),
        std::io::ErrorKind::StorageFull
    );
    let mut acknowledged = vec![first];
    for index in &staged {
        match client.add_index(&agent, index).await {
            Ok(advertisement) => acknowledged.push(advertisement),
            failed => {
                assert!(refusal(failed).starts_with("Unavailable"));
                break;
            }
        }
    }
    assert!(acknowledged.len() <= staged.len());
    assert_eq!(server.get("/readyz").await.status(), 503);
    let chain_of = async |server: &Server| {
        Vec::from_iter(server.chain().await.into_iter().map(|(cid, _)| cid))
    };
    assert_eq!(chain_of(&server).await, acknowledged);
    let block = Link::new(codec::RAW, Digest::sha256(b"first"));
    assert_eq!(server.get(&format!("/ipfs/{block}")).await.text().await.unwrap(), "first");
    assert_eq!(server.get(&format!("/claims?multihash={}", block.digest)).await.status(), 200);

    fs::remove_file(ballast).unwrap();
    let server = server.crash_and_restart(&[]);
    assert!(chain_of(&server).await.starts_with(&acknowledged));
    add(&server.client().await, &agent, "last").await.unwrap();
    drop(server);
    assert_sound(home.path());
}
