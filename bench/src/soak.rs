//! An honest space's adds and reads, alone, and then beside strangers and a hostile neighbour.

use std::{cell::Cell, thread, time::Duration};

use anyhow::{Result, anyhow, ensure};
use serde_json::json;
use tokio::time::{sleep, timeout};
use waymark_block::{Cid, Digest};
use waymark_client::{Agent, Client, PublishOptions, Terms};
use waymark_ucan::{Did, Signer};

use crate::{
    content::{Content, write_random},
    load::{self, Request},
    neighbour::Neighbour,
    processes::{built, command, free_port, output},
    report::{self, Target, ms, percentile},
    service::Service,
    strangers::Strangers,
};

/// For how long the honest space is timed, each time.
const SECONDS: usize = 60;
/// By then every stranger has come.
const BUILD_UP: Duration = Duration::from_secs(20);
const ADDS_PER_SECOND: usize = 25;
const READS_PER_SECOND: usize = 100;
const BLOCK_BYTES: usize = 4096;

/// The honest space's requests for one period.
struct Work {
    adds: Vec<Request>,
    roots: Vec<Cid>,
    reads: Vec<Request>,
}

pub(crate) async fn run() -> Result<()> {
    let listen = format!("127.0.0.1:{}", free_port()?);
    let service = Service::waymark_with(|serve, _| {
        serve.args(["--listen", &listen, "--public-url", &format!("http://{listen}")]);
        serve.args(["--trust-proxy", "127.0.0.1", "--fetch-allow", "127.0.0.1"]);
    })
    .await?;
    let other = Agent::delegate(Signer::generate()?, &Signer::generate()?)?;
    admit(&service, service.agent.space())?;
    admit(&service, other.space())?;

    // The neighbour publishes the honest space's blocks first, so that its copies are the oldest.
    let mut shared = Content::new(200, BLOCK_BYTES)?;
    let blocks = Vec::from_iter(shared.shards[0].chunks(BLOCK_BYTES).take(shared.leaves.len()));
    let neighbour = Neighbour::publish(&service.client, other, &blocks).await?;
    service.time(&service.prepare(&mut shared).await?).await?;
    let strangers = prepare_strangers(&service).await?;
    let quiet = Work::prepare(&service, &shared.leaves).await?;
    let loaded = Work::prepare(&service, &shared.leaves).await?;
    service.process.settle().await?;

    let (quiet_adds, quiet_reads) = quiet.time(&service).await?;
    // On a thread of their own, so that their work is not in the honest space's times.
    let hostile = thread::spawn(move || attack(&strangers, &neighbour));
    sleep(BUILD_UP).await;
    let (adds, reads) = loaded.time(&service).await?;
    require_pressure(&service).await?;
    let listed = service.client.manifest_list(&service.agent).await?;
    ensure!(!listed.is_behind, "the honest space's list of manifests was held up");
    hostile.join().map_err(|_| anyhow!("the strangers' thread panicked"))??;

    let within = Target::AtMost(5.0);
    report::ratio("p99 of adds during the soak", ms(adds), ("quiet", ms(quiet_adds).0), within);
    report::ratio("p99 of reads during it", ms(reads), ("quiet", ms(quiet_reads).0), within);
    let peak = (service.process.peak_mib()?, " MiB");
    report::figure("Its peak memory", peak, Target::AtMost(1024.0));
    Ok(())
}

/// Fails unless the service's own figures show each kind of attack at work.
async fn require_pressure(service: &Service) -> Result<()> {
    let http = waymark_fetch::client_for(&service.url.parse()?).build()?;
    let metrics = http.get(format!("{}/metrics", service.url)).send().await?.text().await?;
    for (name, least) in [
        ("connections", 600),
        ("proofs_waiting", 1),
        ("refusals_total{name=\"LimitExceeded\"}", 1000),
        ("refusals_total{name=\"SpaceNotAdmitted\"}", 1000),
    ] {
        let prefix = format!("waymark_{name} ");
        let figure = metrics.lines().find_map(|line| line.strip_prefix(&prefix)?.parse().ok());
        ensure!(figure >= Some(least), "the attack is too weak: {name} is {figure:?}");
    }
    Ok(())
}

fn admit(service: &Service, space: &Did) -> Result<()> {
    let home = service.process.home.path();
    let mut allow = command(built("waymark")?, home);
    allow.args(["space", "allow", space.as_str(), "--url", &service.url, "--data-dir"]).arg(home);
    output(&mut allow)?;
    Ok(())
}

/// Publishes what is costly to read.
async fn prepare_strangers(service: &Service) -> Result<Strangers> {
    let folder = tempfile::TempDir::new()?;
    let path = folder.path().join("large");
    write_random(&path, 32)?;
    let large = service.client.publish(&service.agent, &path, PublishOptions::default()).await?;
    let mut wide = Content::new(250_000, 64)?;
    service.time(&service.prepare(&mut wide).await?).await?;
    let http = waymark_fetch::client_for(&service.url.parse()?).build()?;
    let terms = Terms { abilities: vec!["space/*".to_owned()], expires: None, space_name: None };
    let token = service.agent.bridge_token(&terms)?.bearer();
    let entity = json!({"components": {"a": "bafkqaaa"}, "note": "n".repeat(60_000)});
    for _ in 0..1000 {
        let request =
            http.post(format!("{}/entities", service.url)).bearer_auth(&token).json(&entity);
        request.send().await?.error_for_status()?;
    }
    Ok(Strangers {
        url: service.url.clone(),
        service: service.client.service().clone(),
        large_file: large.root.to_string(),
        blocks: wide.leaves.iter().map(Digest::of).collect(),
    })
}

#[tokio::main(flavor = "current_thread")]
async fn attack(strangers: &Strangers, neighbour: &Neighbour) -> Result<()> {
    let client = Client::connect(&strangers.url.parse()?).await?;
    let both = async { tokio::try_join!(strangers.run(), neighbour.run(&client)) };
    // A little longer than the honest space is timed.
    match timeout(BUILD_UP + Duration::from_secs(SECONDS as u64 + 5), both).await {
        Ok(ended) => Err(ended.err().unwrap_or_else(|| anyhow!("the attack ended early"))),
        Err(_) => Ok(()),
    }
}

impl Work {
    async fn prepare(service: &Service, blocks: &[Cid]) -> Result<Self> {
        let mut adds = Vec::new();
        let mut roots = Vec::new();
        for _ in 0..SECONDS * ADDS_PER_SECOND {
            let mut content = Content::new(2, 256)?;
            adds.push(service.prepare(&mut content).await?);
            roots.push(content.root);
        }
        let read = |block| Request::get(&format!("/ipfs/{block}?format=raw"), 200);
        let reads = blocks.iter().cycle().take(SECONDS * READS_PER_SECOND).map(read).collect();
        Ok(Self { adds, roots, reads })
    }

    /// The p99 of the adds, and of the reads. It fails unless each of them succeeds.
    async fn time(&self, service: &Service) -> Result<(Duration, Duration)> {
        let never = Cell::new(false);
        let (adds, reads) = tokio::try_join!(
            load::paced(&service.url, &self.adds, ADDS_PER_SECOND as f64, &never),
            load::paced(&service.url, &self.reads, READS_PER_SECOND as f64, &never),
        )?;
        let find = |root| Request::get(&format!("/cid/{root}"), 200);
        load::flood(&[&service.url], &Vec::from_iter(self.roots.iter().map(find)), |_| {}).await?;
        Ok((percentile(adds, 99), percentile(reads, 99)))
    }
}
