//! How fast small indexes become findable at an indexer that is some way off.

use std::{
    cell::RefCell,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::Value;

use crate::{
    content::Content,
    load::{self, IN_FLIGHT, Request},
    processes::{Process, built},
    report::{self, Target},
    service::{Service, require_success},
};

const BURST: usize = 20_000;
/// With an advertisement for each, the whole burst would take the indexer over half an hour.
const SHORT_BURST: usize = 200;
const ROUND_TRIP: &str = "50ms";
const POLL: Duration = Duration::from_millis(20);
const PATIENCE: Duration = Duration::from_secs(600);

struct Findable {
    /// Indexes a second, from the burst's start until the last is findable.
    rate: f64,
    after_end: Duration,
}

pub(crate) async fn run() -> Result<()> {
    let packed = burst(BURST, &["--max-advertisement-rate", "1"]).await?;
    let unpacked = burst(SHORT_BURST, &[]).await?;
    let work = "Small indexes made findable a second, 50 ms away";
    report::figure(work, (packed.rate, "/s"), Target::AtLeast(1000.0));
    report::ratio(work, (packed.rate, "/s"), ("with no ration", unpacked.rate), Target::None);
    report::figure(
        "From the end of a burst of 20,000 until all are findable",
        (packed.after_end.as_secs_f64(), " s"),
        Target::AtMost(60.0),
    );
    Ok(())
}

async fn burst(count: usize, flags: &[&str]) -> Result<Findable> {
    let indexer = Process::start(built("indexer")?, |indexer, home| {
        indexer.args(["-delay", ROUND_TRIP, "-store"]).arg(home);
    })?;
    let url = indexer.ready.trim();
    let service = Service::waymark_with(|command, _| {
        command.args(["--announce", url]).args(flags);
    })
    .await?;
    let prepare = async |_| {
        let mut content = Content::new(2, 256)?;
        let add = service.prepare(&mut content).await?;
        anyhow::Ok((add, content))
    };
    let (adds, contents): (Vec<Request>, Vec<Content>) =
        stream::iter(0..count).map(prepare).buffered(IN_FLIGHT).try_collect().await?;
    service.process.settle().await?;

    let answers = RefCell::new(Vec::new());
    let started = Instant::now();
    load::flood(&[&service.url], &adds, |answer| answers.borrow_mut().push(answer.to_vec()))
        .await?;
    let ended = Instant::now();
    let ingested = ingested(url, contents.iter().map(|content| content.slices).sum()).await?;

    for answer in answers.take() {
        require_success(&answer)?;
    }
    let blocks = contents.iter().flat_map(|content| content.leaves.iter().chain([&content.root]));
    let finds: Vec<Request> = blocks.map(|cid| Request::get(&format!("/cid/{cid}"), 200)).collect();
    load::flood(&[url], &finds, |_| {}).await?;
    Ok(Findable {
        rate: count as f64 / (ingested - started).as_secs_f64(),
        after_end: ingested - ended,
    })
}

/// Waits until the indexer has stored `multihashes`, and stops it from taking more. So whatever is
/// found there afterwards was findable at the time that this returns.
///
/// Looking each up meanwhile would take the processor from what is measured.
async fn ingested(url: &str, multihashes: usize) -> Result<Instant> {
    let http = waymark_fetch::client_for(&url.parse()?).build()?;
    let started = Instant::now();
    loop {
        let status: Value = http.get(format!("{url}/status")).send().await?.json().await?;
        if status["multihashes"].as_u64() >= Some(multihashes as u64) {
            http.post(format!("{url}/control/pause")).send().await?.error_for_status()?;
            return Ok(Instant::now());
        }
        ensure!(started.elapsed() < PATIENCE, "the indexer lacks some of {multihashes}: {status}");
        tokio::time::sleep(POLL).await;
    }
}
