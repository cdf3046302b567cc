//! Programs on loopback, each with a folder of its own, that stop when they are dropped.

use std::{
    ffi::OsStr,
    fs,
    io::{BufRead, BufReader},
    net::TcpListener,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

/// A program that `bench/run` built.
pub(crate) fn built(name: &str) -> Result<PathBuf> {
    Ok(std::env::current_exe()?.with_file_name(name))
}

/// None of the user's settings reach it.
pub(crate) fn command(program: impl AsRef<OsStr>, home: &Path) -> Command {
    let mut command = Command::new(program);
    command.env_clear().env("HOME", home).env("PATH", std::env::var_os("PATH").unwrap_or_default());
    command
}

/// Runs `command` to its end, and returns what it printed.
pub(crate) fn output(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| format!("{command:?}"))?;
    ensure!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}

pub(crate) fn free_port() -> Result<String> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?.port().to_string())
}

/// The bytes of disk that everything under `path` takes.
pub(crate) fn disk_used(path: &Path) -> Result<u64> {
    let own = path.metadata()?;
    let entries = own.is_dir().then(|| path.read_dir()).transpose()?.into_iter().flatten();
    Ok(own.blocks() * 512 + entries.map(|entry| disk_used(&entry?.path())).sum::<Result<u64>>()?)
}

pub(crate) struct Process {
    child: Child,
    /// The line that it printed when it was ready.
    pub(crate) ready: String,
    pub(crate) home: TempDir,
}

impl Process {
    pub(crate) fn start(
        program: impl AsRef<OsStr>,
        configure: impl FnOnce(&mut Command, &Path),
    ) -> Result<Self> {
        let home = TempDir::new()?;
        let mut command = command(program, home.path());
        configure(&mut command, home.path());
        let child =
            command.stdout(Stdio::piped()).spawn().with_context(|| format!("{command:?}"))?;
        let mut process = Self { child, ready: String::new(), home };
        BufReader::new(process.child.stdout.as_mut().context("no output")?)
            .read_line(&mut process.ready)?;
        ensure!(!process.ready.is_empty(), "{command:?} stopped before it was ready");
        Ok(process)
    }

    pub(crate) fn peak_mib(&self) -> Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id()))?;
        let peak =
            status.lines().find_map(|line| line.strip_prefix("VmHWM:")).context("no VmHWM")?;
        Ok(peak.trim_end_matches("kB").trim().parse::<f64>()? / 1024.0)
    }

    /// Waits until it has no background work, or for two minutes, and flushes what set-up wrote.
    pub(crate) async fn settle(&self) -> Result<()> {
        let busy_ticks = || -> Result<Vec<String>> {
            let stat = fs::read_to_string(format!("/proc/{}/stat", self.child.id()))?;
            Ok(stat.split(' ').skip(13).take(2).map(String::from).collect())
        };
        for _ in 0..400 {
            let before = busy_ticks()?;
            tokio::time::sleep(Duration::from_millis(300)).await;
            if busy_ticks()? == before {
                break;
            }
        }
        output(Command::new("sync").arg("--file-system").arg(self.home.path()))?;
        Ok(())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

/// s3rver, with one bucket.
pub(crate) struct Bucket {
    pub(crate) port: u16,
    _process: Process,
}

impl Bucket {
    pub(crate) fn start() -> Result<Self> {
        let port = free_port()?;
        let process = Process::start("node", |node, home| {
            node.arg("conformance/peers/s3.js").arg(home).arg(&port);
        })?;
        Ok(Self { port: port.parse()?, _process: process })
    }

    /// Has `serve` keep its blobs in the bucket that `port` leads to.
    pub(crate) fn use_at(port: u16, serve: &mut Command) {
        serve.args(["--blobs", "s3://bucket"]);
        serve.env("AWS_ENDPOINT", format!("http://127.0.0.1:{port}")).env("AWS_ALLOW_HTTP", "true");
        // With credentials given, the S3 client asks no metadata service for them.
        serve.env("AWS_ACCESS_KEY_ID", "S3RVER").env("AWS_SECRET_ACCESS_KEY", "S3RVER");
    }
}

/// PostgreSQL with its default settings.
pub(crate) struct Postgres {
    pub(crate) folder: TempDir,
    pub(crate) port: u16,
    pub(crate) url: String,
}

impl Postgres {
    pub(crate) fn start() -> Result<Self> {
        let folder = TempDir::new()?;
        let port = free_port()?;
        output(Command::new("tests/postgres").arg("start").arg(folder.path()).arg(&port))?;
        let port = port.parse()?;
        Ok(Self { folder, port, url: Self::url_at(port) })
    }

    pub(crate) fn url_at(port: u16) -> String {
        format!("postgres://waymark@127.0.0.1:{port}/postgres")
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        _ = Command::new("tests/postgres").arg("stop").arg(self.folder.path()).output();
    }
}
