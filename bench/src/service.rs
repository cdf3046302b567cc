//! A service under load, ours or Storacha's. Both get the same signed messages.

use std::{
    cell::RefCell,
    path::Path,
    process::Command,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use waymark_block::{Digest, codec};
use waymark_client::{Agent, Client};
use waymark_ucan::{Dialect, Limits, Signer};

use crate::{
    content::Content,
    load::{self, Connection, IN_FLIGHT, Request},
    processes::{Process, built},
};

pub(crate) struct Service {
    pub(crate) process: Process,
    pub(crate) url: String,
    pub(crate) client: Client,
    pub(crate) agent: Agent,
    is_storacha: bool,
}

impl Service {
    pub(crate) async fn waymark() -> Result<Self> {
        Self::waymark_with(|_, _| {}).await
    }

    pub(crate) async fn waymark_with(configure: impl FnOnce(&mut Command, &Path)) -> Result<Self> {
        Self::start("waymark", configure).await
    }

    /// `program` is one of the builds of Waymark.
    pub(crate) async fn start(
        program: &str,
        configure: impl FnOnce(&mut Command, &Path),
    ) -> Result<Self> {
        let process = Process::start(built(program)?, |command, home| {
            command.args(["serve", "--json", "--log", "warn", "--data-dir"]).arg(home);
            // A variable, so that a flag can overrule it.
            command.env("WAYMARK_LISTEN", "127.0.0.1:0");
            configure(command, home);
        })?;
        Self::connect(process, false).await
    }

    pub(crate) async fn storacha() -> Result<Self> {
        Self::connect(
            Process::start("node", |node, _| _ = node.arg("conformance/peers/storacha.js"))?,
            true,
        )
        .await
    }

    async fn connect(process: Process, is_storacha: bool) -> Result<Self> {
        let ready: serde_json::Value = serde_json::from_str(&process.ready)?;
        let url = ready["listening"].as_str().context("it names no URL")?.to_owned();
        Ok(Self {
            client: Client::connect(&url.parse()?).await?,
            process,
            url,
            agent: Agent::delegate(Signer::generate()?, &Signer::generate()?)?,
            is_storacha,
        })
    }

    /// Stores the shards and the index, and returns the request that adds it.
    pub(crate) async fn prepare(&self, content: &mut Content) -> Result<Request> {
        for shard in std::mem::take(&mut content.shards) {
            self.store(shard).await?;
        }
        let index = self.store(content.index(content.root)?).await?;
        let add = self.agent.capability("space/index/add").with("index", index.to_cid(codec::CAR)?);
        let (task, proofs) =
            self.agent.sign(self.client.service(), add, Default::default(), Some(4_000_000_000))?;
        Ok(Request::post(&Dialect::V09.encode_request(&[task], &proofs)?))
    }

    /// From request to receipt.
    pub(crate) async fn time(&self, add: &Request) -> Result<Duration> {
        let mut connection = Connection::open(&self.url).await?;
        let started = Instant::now();
        let answer = connection.send(add).await?;
        let taken = started.elapsed();
        require_success(answer).map(|()| taken)
    }

    /// Distinct adds of four slices, each second, spread over this node and `others`.
    pub(crate) async fn add_rate(&self, count: usize, others: &[&str]) -> Result<f64> {
        let prepare = async |_| self.prepare(&mut Content::new(2, 256)?).await;
        let requests: Vec<Request> =
            stream::iter(0..warmed(count)).map(prepare).buffered(IN_FLIGHT).try_collect().await?;
        self.process.settle().await?;
        let urls = [&[&self.url[..]], others].concat();
        let answers = RefCell::new(Vec::new());
        let keep = |answer: &[u8]| answers.borrow_mut().push(answer.to_vec());
        load::flood(&urls, &requests[count..], keep).await?;
        let rate = load::flood(&urls, &requests[..count], keep).await?;
        answers.take().iter().try_for_each(|answer| require_success(answer)).map(|()| rate)
    }

    async fn store(&self, bytes: Vec<u8>) -> Result<Digest> {
        if !self.is_storacha {
            return Ok(self.client.add_bytes(&self.agent, bytes).await?);
        }
        let digest = Digest::sha256(&bytes);
        let url = format!("{}/seed/{}", self.url, self.agent.space());
        waymark_fetch::client_for(&url.parse()?)
            .build()?
            .put(url)
            .body(bytes)
            .send()
            .await?
            .error_for_status()?;
        Ok(digest)
    }
}

/// How many adds are made when `count` are timed: a tenth more go first, to warm up.
pub(crate) fn warmed(count: usize) -> usize {
    count + count / 10
}

pub(crate) fn require_success(answer: &[u8]) -> Result<()> {
    let (receipts, _) = Dialect::V09.decode_response(answer, &Limits::default())?;
    let result = receipts.first().context("no receipt")?.result();
    ensure!(result.is_ok(), "the add was refused: {result:?}");
    Ok(())
}
