//! What a reader waits for: CARs beside boxo's gateway, and `waymark get` beside plain tools.

use std::{
    fs::{self, File},
    io::{Read, Write},
    path::{Path, PathBuf},
    process::Command,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;
use waymark_block::{Digest, Hasher};

use crate::{
    content::{random, write_random},
    processes::{Bucket, Process, built, command, output},
    relay,
    report::{self, Target, percentile},
    service::Service,
};

const TURNS: usize = 5;
const FILE_BYTES: usize = 2048;

pub(crate) async fn run() -> Result<()> {
    many_files("in one folder", 1).await?;
    many_files("in 100 folders", 100).await?;
    from_a_bucket().await?;
    far_away().await?;
    one_large_file().await
}

async fn many_files(layout: &str, folders: usize) -> Result<()> {
    let content = Published::new(|path| write_files(path, folders, 30_000)).await?;
    let boxo = content.start_boxo()?;
    let archive = content.home.path().join("source.tar");
    output(Command::new("tar").arg("cf").arg(&archive).arg("-C").arg(content.source()).arg("."))?;

    let [mut ours, mut theirs, mut got, mut untarred] = [const { Vec::new() }; 4];
    for turn in 0..TURNS {
        ours.push(content.time_car(&content.service.url).await?);
        theirs.push(content.time_car(boxo.ready.trim()).await?);
        got.push(content.time_get(&content.service.url, turn).await?);
        let folder = content.home.path().join(format!("untarred {turn}"));
        fs::create_dir(&folder)?;
        content.service.process.settle().await?;
        untarred.push(time(Command::new("tar").arg("xf").arg(&archive).arg("-C").arg(folder))?);
    }
    let car = median(ours);
    report::ratio(
        &format!("CAR of 30,000 files of 2 KB, {layout}"),
        (30_000.0 / car, " files/s"),
        ("boxo", 30_000.0 / median(theirs)),
        Target::AtLeast(2.0),
    );
    report::ratio(
        &format!("`waymark get` of 30,000 files, {layout}"),
        (median(got), " s"),
        ("`tar x` and that CAR", median(untarred) + car),
        Target::AtMost(1.5),
    );
    Ok(())
}

async fn from_a_bucket() -> Result<()> {
    for (size, name) in [(FILE_BYTES, "2 KB"), (240 << 10, "240 KB")] {
        let bucket = Bucket::start()?;
        let relay = relay::start(bucket.port, Duration::ZERO)?;
        let service =
            Service::waymark_with(|command, _| Bucket::use_at(relay.port, command)).await?;
        let write = |path: &Path| {
            fs::create_dir(path)?;
            (1..500)
                .try_for_each(|number| Ok(fs::write(path.join(number.to_string()), random(size)?)?))
        };
        let content = Published::on(service, write).await?;
        // This waits for the service's search for manifests, which also reads the new content.
        output(&mut content.waymark("manifest ls", &content.service.url)?)?;
        let before = relay.reads();
        content.time_car(&content.service.url).await?;
        report::figure(
            &format!("Requests to S3 for a CAR of 500 blocks of {name} in one shard"),
            ((relay.reads() - before) as f64, ""),
            Target::AtMost(10.0),
        );
    }
    Ok(())
}

async fn far_away() -> Result<()> {
    let content = Published::new(|path| write_files(path, 1, 1000)).await?;
    let boxo = content.start_boxo()?;
    let far = |url: &str| -> Result<String> {
        let port = url.trim().rsplit(':').next().context("no port")?.parse()?;
        Ok(format!("http://127.0.0.1:{}", relay::start(port, Duration::from_millis(50))?.port))
    };
    let far_service = far(&content.service.url)?;
    let far_boxo = far(&boxo.ready)?;
    let [mut got, mut ours, mut theirs] = [const { Vec::new() }; 3];
    for turn in 0..TURNS {
        got.push(content.time_get(&far_service, turn).await?);
        ours.push(content.time_car(&far_service).await?);
        theirs.push(content.time_car(&far_boxo).await?);
    }
    let work = "1,000 files, 50 ms away";
    report::figure(&format!("`waymark get` of {work}"), (median(got), " s"), Target::AtMost(2.0));
    report::ratio(
        &format!("CAR of {work}"),
        (median(ours), " s"),
        ("boxo", median(theirs)),
        Target::None,
    );
    Ok(())
}

async fn one_large_file() -> Result<()> {
    let content = Published::new(|path| write_random(path, 1024)).await?;
    let boxo = content.start_boxo()?;
    let [mut got, mut copied, mut ours, mut theirs] = [const { Vec::new() }; 4];
    for _ in 0..TURNS {
        // Both write just after a gibibyte was freed. A virtual machine is slow to touch other pages.
        let copy = content.output(0);
        time_copy_and_hash(&content.source(), &copy)?;
        fs::remove_file(&copy)?;
        got.push(content.time_get(&content.service.url, 0).await?);
        fs::remove_file(&copy)?;
        content.service.process.settle().await?;
        copied.push(time_copy_and_hash(&content.source(), &copy)?);
        fs::remove_file(&copy)?;
        ours.push(content.time_car(&content.service.url).await?);
        theirs.push(content.time_car(boxo.ready.trim()).await?);
    }
    report::ratio(
        "`waymark get` of 1 GiB",
        (median(got), " s"),
        ("copying and hashing it", median(copied)),
        Target::AtMost(1.5),
    );
    let beside = ("boxo, which hashes nothing", median(theirs));
    report::ratio("CAR of 1 GiB", (median(ours), " s"), beside, Target::None);
    Ok(())
}

/// A file or folder that a service of its own has published.
struct Published {
    service: Service,
    home: TempDir,
    root: String,
}

impl Published {
    async fn new(write: impl FnOnce(&Path) -> Result<()>) -> Result<Self> {
        Self::on(Service::waymark().await?, write).await
    }

    async fn on(service: Service, write: impl FnOnce(&Path) -> Result<()>) -> Result<Self> {
        let mut published = Self { service, home: TempDir::new()?, root: String::new() };
        write(&published.source())?;
        let mut publish = published.waymark("publish", &published.service.url)?;
        let result: serde_json::Value =
            serde_json::from_str(&output(publish.arg(published.source()))?)?;
        published.root = result["root"].as_str().context("it names no root")?.to_owned();
        published.service.process.settle().await?;
        Ok(published)
    }

    fn source(&self) -> PathBuf {
        self.home.path().join("source")
    }

    fn output(&self, turn: usize) -> PathBuf {
        self.home.path().join(format!("output {turn}"))
    }

    fn waymark(&self, subcommand: &str, url: &str) -> Result<Command> {
        let mut waymark = command(built("waymark")?, self.home.path());
        waymark.args(subcommand.split(' ')).args(["--json", "--url", url]);
        Ok(waymark)
    }

    /// boxo's gateway, with the same blocks.
    fn start_boxo(&self) -> Result<Process> {
        let car = self.home.path().join("source.car");
        output(
            self.waymark("get", &self.service.url)?.args([&self.root, "--car", "-o"]).arg(&car),
        )?;
        let boxo = Process::start(built("boxo")?, |boxo, home| {
            boxo.arg("gateway").arg(home.join("blocks")).arg(&car);
        })?;
        fs::remove_file(car)?;
        Ok(boxo)
    }

    async fn time_car(&self, url: &str) -> Result<Duration> {
        let http = waymark_fetch::client_for(&url.parse()?).build()?;
        let started = Instant::now();
        let request = http.get(format!("{url}/ipfs/{}?format=car", self.root));
        let mut response = request.send().await?.error_for_status()?;
        let mut length = 0;
        while let Some(chunk) = response.chunk().await? {
            length += chunk.len() as u64;
        }
        let taken = started.elapsed();
        ensure!(length > size_of_files(&self.source())?, "the CAR from {url} is too short");
        Ok(taken)
    }

    async fn time_get(&self, url: &str, turn: usize) -> Result<Duration> {
        self.service.process.settle().await?;
        let taken =
            time(self.waymark("get", url)?.args([&self.root, "-o"]).arg(self.output(turn)))?;
        ensure!(
            size_of_files(&self.output(turn))? == size_of_files(&self.source())?,
            "`get` missed some"
        );
        Ok(taken)
    }
}

fn write_files(path: &Path, folders: usize, files: usize) -> Result<()> {
    for number in 0..files {
        let folder = path.join((number % folders).to_string());
        fs::create_dir_all(&folder)?;
        fs::write(folder.join(format!("file-{number}")), random(FILE_BYTES)?)?;
    }
    Ok(())
}

fn size_of_files(path: &Path) -> Result<u64> {
    if path.is_dir() {
        path.read_dir()?.map(|entry| size_of_files(&entry?.path())).sum()
    } else {
        Ok(path.metadata()?.len())
    }
}

/// In one pass, with the SHA-256 that Waymark uses, which is faster than `cp` and then `sha256sum`.
fn time_copy_and_hash(from: &Path, to: &Path) -> Result<Duration> {
    let started = Instant::now();
    let mut source = File::open(from)?;
    let mut copy = File::create(to)?;
    let mut hasher = Hasher::new(&Digest::sha256(b""))?;
    let mut buffer = vec![0; 1 << 20];
    while let length @ 1.. = source.read(&mut buffer)? {
        hasher.update(&buffer[..length]);
        copy.write_all(&buffer[..length])?;
    }
    std::hint::black_box(hasher.matches());
    Ok(started.elapsed())
}

fn time(command: &mut Command) -> Result<Duration> {
    let started = Instant::now();
    output(command)?;
    Ok(started.elapsed())
}

fn median(times: Vec<Duration>) -> f64 {
    percentile(times, 50).as_secs_f64()
}
