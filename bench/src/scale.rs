//! Reads, adds and disk, with ten million slices stored.

use std::cell::Cell;

use anyhow::{Context, Result};
use waymark_block::{Block, codec};

use crate::{
    adds::ADDS,
    content::Content,
    large::LEAF_BYTES,
    load::{self, Request},
    processes::disk_used,
    report::{self, Target, ms, percentile},
    service::Service,
};

/// Half are hits. No block is asked for twice in one pass.
const FINDS: usize = 200_000;
const TURNS: usize = 20;

pub(crate) async fn run() -> Result<()> {
    let when_empty = Service::waymark().await?.add_rate(ADDS, &[]).await?;
    let service = Service::waymark().await?;
    let mut finds = Vec::new();
    let mut slices = 0;
    let mut seconds = 0.0;
    for _ in 0..10 {
        let mut content = Content::new(1_000_000, LEAF_BYTES)?;
        seconds += service.time(&service.prepare(&mut content).await?).await?.as_secs_f64();
        slices += content.slices;
        for hit in &content.leaves[..FINDS / 20] {
            let miss = *Block::new(codec::RAW, hit.to_bytes()).cid();
            finds.extend(
                [(*hit, 200), (miss, 404)]
                    .map(|(cid, status)| Request::get(&format!("/cid/{cid}"), status)),
            );
        }
    }
    // Files that compaction has replaced go once the catalog is idle.
    service.process.settle().await?;
    tokio::time::sleep(std::time::Duration::from_secs(5)).await;
    report::figure(
        "Filling it with 10 million slices",
        (slices as f64 / seconds, "/s"),
        Target::None,
    );
    let disk = disk_used(&service.process.home.path().join("catalog"))? as f64 / slices as f64;
    report::figure("Disk for a slice", (disk, " B"), Target::AtMost(130.0));

    against_the_empty_route(&service, &finds).await?;

    let when_full = (service.add_rate(ADDS, &[]).await?, "/s");
    report::ratio(
        "Small adds beside them",
        when_full,
        ("empty store", when_empty),
        Target::AtLeast(0.5),
    );
    reads_during_an_add(&service, finds).await
}

/// The two take turns, so that a machine whose speed wanders slows both alike.
async fn against_the_empty_route(service: &Service, finds: &[Request]) -> Result<()> {
    let turns = || finds.chunks(FINDS / TURNS);
    let empty_route = Vec::from_iter((0..FINDS / TURNS).map(|_| Request::get("/healthz", 200)));
    let mut floors = Vec::new();
    let mut rates = Vec::new();
    for turn in turns() {
        floors.push(load::flood(&[&service.url], &empty_route, |_| {}).await?);
        rates.push(load::flood(&[&service.url], turn, |_| {}).await?);
    }
    let floor = percentile(floors, 50);
    let rate = percentile(rates, 50);
    report::ratio("Finds among them", (rate, "/s"), ("empty route", floor), Target::AtLeast(0.5));

    let paced = async |requests: &[Request]| {
        load::paced(&service.url, requests, rate / 2.0, &Cell::new(false)).await
    };
    let mut floors = Vec::new();
    let mut times = Vec::new();
    for turn in turns() {
        floors.extend(paced(&empty_route).await?);
        times.extend(paced(turn).await?);
    }
    report::figure("Their p99 at half that rate", ms(percentile(times, 99)), Target::AtMost(5.0));
    report::figure("The empty route's, at the same rate", ms(percentile(floors, 99)), Target::None);
    Ok(())
}

async fn reads_during_an_add(service: &Service, finds: Vec<Request>) -> Result<()> {
    let add = service.prepare(&mut Content::new(1_000_000, LEAF_BYTES)?).await?;
    let mut connection = load::Connection::open(&service.url).await?;
    let summary: serde_json::Value =
        serde_json::from_slice(connection.send(&Request::get("/", 200)).await?)?;
    let chain = ["head", summary["head"].as_str().context("no head")?]
        .map(|name| format!("/ipni/v1/ad/{name}"));
    let mix = |(find, path): (Request, &String)| [find, Request::get(path, 200)];
    let reads: Vec<Request> = finds.into_iter().zip(chain.iter().cycle()).flat_map(mix).collect();
    service.process.settle().await?;
    let is_added = Cell::new(false);
    let adding = async { service.time(&add).await.map(|_| is_added.set(true)) };
    let ((), times) =
        tokio::try_join!(adding, load::paced(&service.url, &reads, 2000.0, &is_added))?;
    report::figure(
        "p99 of chain reads and finds during a large add",
        ms(percentile(times, 99)),
        Target::AtMost(20.0),
    );
    Ok(())
}
