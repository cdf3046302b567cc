//! What a user waits for: an upload, and an indexer.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tempfile::TempDir;

use crate::{
    content::{Content, write_random},
    processes::{Process, built, command, output},
    report::{self, Target, ms, percentile},
    service::Service,
};

pub(crate) async fn against_storacha() -> Result<()> {
    let home = TempDir::new()?;
    let path = home.path().join("file");
    write_random(&path, 1024)?;

    let (service, started) = (Service::waymark().await?, Instant::now());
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
