//! Many small adds.

use std::{path::Path, process::Command};

use anyhow::Result;

use crate::{
    floors, large,
    processes::{Bucket, Postgres, disk_used},
    report::{self, Target, ms},
    service::{Service, warmed},
};

pub(crate) const ADDS: usize = 4000;

pub(crate) async fn against_storacha() -> Result<()> {
    let ours = (Service::waymark().await?.add_rate(ADDS, &[]).await?, "/s");
    let storacha = Service::storacha().await?.add_rate(300, &[]).await?;
    report::ratio("Small adds", ours, ("Storacha", storacha), Target::AtLeast(30.0));
    report::ratio(
        "Small adds",
        ours,
        ("signature floor", floors::signatures()),
        Target::AtLeast(0.5),
    );
    Ok(())
}

pub(crate) async fn on_other_stores() -> Result<()> {
    let fjall = Service::waymark().await?;
    let large = large::median_add(&fjall).await?.0;
    let rate = fjall.add_rate(ADDS / 2, &[]).await?;
    drop(fjall);
    let compare = async |name: &str, service: &Service, folder: &Path| {
        let before = disk_used(folder)?;
        let (time, slices) = large::median_add(service).await?;
        service.process.settle().await?;
        let bytes = disk_used(folder)?.saturating_sub(before) as f64 / slices as f64;
        report::ratio(
            &format!("{name}: one add of 100,000"),
            ms(time),
            ("fjall", ms(large).0),
            Target::None,
        );
        report::figure(&format!("{name}: disk for a slice"), (bytes, " B"), Target::None);
        let before = disk_used(folder)?;
        let ours = service.add_rate(ADDS / 2, &[]).await?;
        report::ratio(&format!("{name}: small adds"), (ours, "/s"), ("fjall", rate), Target::None);
        let bytes = disk_used(folder)?.saturating_sub(before) as f64 / warmed(ADDS / 2) as f64;
        let work = format!("{name}: disk for one, with its two uploads");
        report::figure(&work, (bytes / 1000.0, " kB"), Target::None);
        anyhow::Ok(())
    };

    let in_sled = |command: &mut Command, home: &Path| {
        _ = command.arg(format!("--store=sled:{}/catalog", home.display()))
    };
    let sled = Service::waymark_with(in_sled).await?;
    compare("sled", &sled, &sled.process.home.path().join("catalog")).await?;
    drop(sled);

    let database = Postgres::start()?;
    let node =
        Service::waymark_with(|command, _| _ = command.args(["--store", &database.url])).await?;
    compare("PostgreSQL", &node, &database.folder.path().join("data/base")).await?;
    drop((node, database));
    on_shared_stores(rate).await
}

async fn on_shared_stores(fjall_rate: f64) -> Result<()> {
    let database = Postgres::start()?;
    let bucket = Bucket::start()?;
    let share = |command: &mut Command| {
        Bucket::use_at(bucket.port, command.args(["--store", &database.url]))
    };
    let first = Service::waymark_with(|command, _| share(command)).await?;
    let alone = first.add_rate(400, &[]).await?;
    let second = Service::waymark_with(|command, home| {
        _ = std::fs::copy(first.process.home.path().join("service.key"), home.join("service.key"));
        share(command.args(["--open", "--public-url", &first.url]));
    })
    .await?;
    let together = first.add_rate(400, &[&second.url]).await?;
    report::ratio(
        "PostgreSQL and s3rver: small adds",
        (alone, "/s"),
        ("fjall", fjall_rate),
        Target::None,
    );
    report::ratio("The same on two nodes", (together, "/s"), ("one node", alone), Target::None);
    Ok(())
}
