//! What a user waits for: an upload, and an indexer.

use std::{
    fs,
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;
use serde_json::Value;
use tempfile::TempDir;

use crate::{
    content::{Content, random, write_random},
    processes::{Process, built, command, output},
    relay,
    report::{self, Target, ms, percentile},
    service::Service,
};

/// The one of IPIP-499 in which both sides encode, so that their CIDs can be compared.
const PROFILE: &str = "unixfs-v1-2025";

pub(crate) async fn against_storacha() -> Result<()> {
    let home = TempDir::new()?;
    let path = home.path().join("file");
    write_random(&path, 1024)?;

    let service = Service::waymark().await?;
    let started = Instant::now();
    output(
        command(built("waymark")?, home.path()).args(["publish", "--url", &service.url]).arg(&path),
    )?;
    let ours = started.elapsed();

    let service = Service::waymark().await?;
    let storacha = |arguments: &[&str]| {
        let mut cli = command("node", home.path());
        cli.arg("conformance/node_modules/@storacha/cli/bin.js")
            .args(arguments)
            .env("NO_UPDATE_NOTIFIER", "1");
        cli.env("STORACHA_SERVICE_URL", &service.url)
            .env("STORACHA_SERVICE_DID", service.client.service().as_str());
        output(cli.env("STORACHA_RECEIPTS_URL", format!("{}/receipt/", service.url)))
    };
    storacha(&[
        "space",
        "create",
        "bench",
        "--no-recovery",
        "--no-customer",
        "--no-account",
        "--no-gateway-authorization",
    ])?;
    let started = Instant::now();
    storacha(&["up", &path.to_string_lossy()])?;
    let theirs = ("`storacha up`", started.elapsed().as_secs_f64());
    report::ratio(
        "`waymark publish` of 1 GiB",
        (ours.as_secs_f64(), " s"),
        theirs,
        Target::AtMost(1.0 / 3.0),
    );
    Ok(())
}

/// Medians of five turns, in which the contenders alternate, each into a new store.
pub(crate) async fn against_boxo() -> Result<()> {
    let home = TempDir::new()?;
    let file = home.path().join("file");
    write_random(&file, 1024)?;
    let folder = home.path().join("folder");
    for number in 0..30_000 {
        let parent = folder.join((number / 300).to_string());
        fs::create_dir_all(&parent)?;
        fs::write(parent.join(format!("{number}.txt")), random(4096)?)?;
    }
    let work = "`waymark publish` of 1 GiB";
    let (ours, [unsynced, synced]) = take_turns(&file, home.path(), [&[], &["sync"]]).await?;
    report::ratio(work, (ours, " s"), ("boxo's importer", unsynced), Target::AtMost(1.0));
    report::ratio(work, (ours, " s"), ("boxo's importer, synced", synced), Target::None);

    let work = "`waymark publish` of 30,000 files of 4 KiB";
    let (ours, [unsynced]) = take_turns(&folder, home.path(), [&[]]).await?;
    report::ratio(work, (ours, " s"), ("boxo's importer", unsynced), Target::None);
    Ok(())
}

/// Our median seconds for `path`, and boxo's with each of `options`.
async fn take_turns<const N: usize>(
    path: &Path,
    home: &Path,
    options: [&[&str]; N],
) -> Result<(f64, [f64; N])> {
    let mut ours = Vec::new();
    let mut theirs = options.map(|_| Vec::new());
    // A virtual machine gives idle memory back to its host, and is slow to regain it. So the services
    // start first, and each contender runs just after the last one's store is deleted.
    for service in try_join_all((0..5).map(|_| Service::waymark())).await? {
        let mut publish = command(built("waymark")?, home);
        publish.args(["publish", "--json", "--layout", PROFILE, "--url", &service.url]);
        let (published, time) = timed(publish.arg(path), home)?;
        ours.push(time);
        drop(service);

        for (options, times) in options.iter().zip(&mut theirs) {
            let store = TempDir::new()?;
            let mut import = command(built("boxo")?, home);
            import.args(["import", PROFILE]).arg(path).arg(store.path().join("blocks"));
            let (root, time) = timed(import.args(*options), home)?;
            times.push(time);
            ensure!(published.contains(root.trim()), "boxo gives {root}, and we {published}");
        }
    }
    Ok((percentile(ours, 50), theirs.map(|times| percentile(times, 50))))
}

/// What `program` prints, and its seconds. What earlier work left unwritten is not charged to it.
fn timed(program: &mut std::process::Command, home: &Path) -> Result<(String, f64)> {
    output(command("sync", home).arg("--file-system").arg(home))?;
    let started = Instant::now();
    Ok((output(program)?, started.elapsed().as_secs_f64()))
}

/// Adds a photo to 400 MiB of them. What is sent is counted on the wire, with every header and question.
pub(crate) async fn one_more_photo() -> Result<()> {
    const PHOTO_MIB: usize = 4;
    let home = TempDir::new()?;
    let photos = home.path().join("photos");
    fs::create_dir(&photos)?;
    for number in 1..=100 {
        write_random(&photos.join(format!("{number:03}.jpg")), PHOTO_MIB)?;
    }
    let service = Service::waymark().await?;
    let port = service.url.rsplit(':').next().context("it names no port")?.parse()?;
    let relay = relay::start(port, Duration::ZERO)?;
    let relayed = format!("http://127.0.0.1:{}", relay.port);
    let waymark = |url: &str, arguments: &[&str]| -> Result<Value> {
        let mut cli = command(built("waymark")?, home.path());
        cli.current_dir(home.path()).args(arguments).args(["--json", "--url", url]);
        Ok(serde_json::from_str(&output(&mut cli)?)?)
    };
    let held = || waymark(&service.url, &["space", "usage"])?["bytes"].as_f64().context("no usage");

    waymark(&service.url, &["publish", "photos"])?;
    let before = held()?;
    // It comes first, so that every shard would be cut at another place.
    write_random(&photos.join("000.jpg"), PHOTO_MIB)?;
    let published = waymark(&relayed, &["publish", "photos"])?;

    let index =
        format!("{}/blob/{}", service.url, published["index"].as_str().context("no index")?);
    let http = waymark_fetch::client_for(&index.parse()?).build()?;
    let index = http.get(index).send().await?.error_for_status()?.bytes().await?;
    let least = ("the photo and the index", ((PHOTO_MIB << 20) + index.len()) as f64 / 1024.0);
    for (what, bytes) in [("Sent", relay.sent() as f64), ("Stored", held()? - before)] {
        let work = format!("{what} for a photo of {PHOTO_MIB} MiB that is added to 400 MiB");
        report::ratio(&work, (bytes / 1024.0, " KiB"), least, Target::AtMost(1.1));
    }
    Ok(())
}

pub(crate) async fn findable() -> Result<()> {
    let indexer =
        Process::start(built("indexer")?, |indexer, home| _ = indexer.arg("-store").arg(home))?;
    let url = indexer.ready.trim();
    let service = Service::waymark_with(|command, _| _ = command.args(["--announce", url])).await?;
    let http = waymark_fetch::client_for(&url.parse()?).build()?;
    for (leaves, rounds, name) in [(2, 9, "4"), (100_000, 3, "100,000")] {
        let mut times = Vec::new();
        for _ in 0..rounds {
            let mut content = Content::new(leaves, 64)?;
            let add = service.prepare(&mut content).await?;
            service.process.settle().await?;
            service.time(&add).await?;
            let received = Instant::now();
            // Entries go in the order of their digests, so these are the first and the last.
            let ends = [content.leaves.iter().min(), content.leaves.iter().max()];
            for cid in ends.into_iter().flatten() {
                while !http.get(format!("{url}/cid/{cid}")).send().await?.status().is_success() {
                    ensure!(received.elapsed().as_secs() < 60, "the indexer never had {cid}");
                    tokio::time::sleep(Duration::from_millis(1)).await;
                }
            }
            times.push(received.elapsed());
        }
        report::figure(
            &format!("Receipt to findable at the indexer, {name} slices"),
            ms(percentile(times, 50)),
            Target::None,
        );
    }
    Ok(())
}
