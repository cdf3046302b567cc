//! Adds of many slices, and of many bytes.

use std::time::Duration;

use anyhow::Result;

use crate::{
    content::Content,
    floors,
    report::{self, Target, ms, percentile},
    service::Service,
};

pub(crate) const LEAF_BYTES: usize = 64;

/// The median of three adds of 100,000 slices, and how many slices they had in all.
pub(crate) async fn median_add(service: &Service) -> Result<(Duration, usize)> {
    median_of_three(service, 100_000).await
}

async fn median_of_three(service: &Service, leaves: usize) -> Result<(Duration, usize)> {
    let mut times = Vec::new();
    let mut slices = 0;
    for _ in 0..3 {
        let mut content = Content::new(leaves, LEAF_BYTES)?;
        let add = service.prepare(&mut content).await?;
        service.process.settle().await?;
        times.push(service.time(&add).await?);
        slices += content.slices;
    }
    Ok((percentile(times, 50), slices))
}

async fn peak_for_one(service: Service) -> Result<f64> {
    service.time(&service.prepare(&mut Content::new(100_000, LEAF_BYTES)?).await?).await?;
    service.process.peak_mib()
}

pub(crate) async fn against_storacha() -> Result<()> {
    let measure = async |service: Service, leaves: usize| {
        anyhow::Ok((
            ms(median_of_three(&service, leaves).await?.0),
            (service.process.peak_mib()?, " MiB"),
        ))
    };
    let (time, memory) = measure(Service::waymark().await?, 100_000).await?;
    let (their_time, their_memory) = measure(Service::storacha().await?, 100_000).await?;
    report::ratio(
        "One add of 100,000 slices",
        time,
        ("Storacha", their_time.0),
        Target::AtMost(0.1),
    );
    let work = "Peak memory over three such adds";
    report::ratio(work, memory, ("Storacha", their_memory.0), Target::AtMost(0.25));
    report::ratio(
        "Peak memory for one, in a new process",
        (peak_for_one(Service::waymark().await?).await?, " MiB"),
        ("Storacha", peak_for_one(Service::storacha().await?).await?),
        Target::AtMost(0.25),
    );
    let (tenfold, memory) = measure(Service::waymark().await?, 1_000_000).await?;
    report::ratio(
        "One add of 1,000,000 slices",
        tenfold,
        ("100,000", time.0),
        Target::AtMost(12.0),
    );
    report::figure(work, memory, Target::AtMost(300.0));
    Ok(())
}

pub(crate) async fn proof() -> Result<()> {
    const MEBIBYTES: usize = 2048;
    let service = Service::waymark().await?;
    let mut content = Content::new(MEBIBYTES, 1 << 20)?;
    let add = service.prepare(&mut content).await?;
    service.process.settle().await?;
    let floor = floors::hashing()?;
    let rate = (MEBIBYTES as f64 / service.time(&add).await?.as_secs_f64(), " MiB/s");
    report::ratio(
        "Proving 2 GiB of 1 MiB blocks",
        rate,
        ("SHA-256 floor", floor),
        Target::AtLeast(0.8),
    );
    Ok(())
}
