//! Looks at a service from outside, as indexers and IPFS clients do.

use std::{
    collections::{HashMap, HashSet},
    time::Duration,
};

use reqwest::{Response, StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use url::Url;
use waymark_block::{Block, Cid, Digest, Link, codec};
use waymark_fetch::{is_private, root_cause};
use waymark_ipni::{Advertisement, EntryChunk, SignedHead};

use crate::{
    Client, Error, Overview, Result,
    reads::{bounded, checked_block},
};

const MAX_JSON_BYTES: usize = 1 << 20;
const TIMEOUT: Duration = Duration::from_secs(30);

/// The result of one check.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Finding {
    /// What was checked: `address`, `chain`, `retrieval` or `indexer`.
    pub check: &'static str,
    /// How it went.
    pub verdict: Verdict,
    /// What was seen, and what to do about it.
    pub message: String,
}

/// How a check went.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    /// All is well.
    Ok,
    /// It may be meant, or may pass.
    Warning,
    /// Content is not findable until this is mended.
    Problem,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Summary {
    peer_id: String,
    url: Url,
    address: String,
    head: Option<String>,
}

#[derive(Deserialize)]
struct Overviews {
    indexers: Vec<Overview>,
}

#[derive(Default)]
struct Chain {
    /// How many advertisements follow each one.
    behind: HashMap<String, usize>,
    live_contexts: usize,
    entries: usize,
    sample: Option<Digest>,
}

type Checked<T> = std::result::Result<T, String>;

impl Client {
    /// Reads the whole chain through the public URL, and compares each indexer's view with it.
    pub async fn diagnose(&self) -> Result<Vec<Finding>> {
        let lacking = || Error::protocol("it gives no status");
        let service: Summary = self.read("/").await?.ok_or_else(lacking)?;
        let overviews: Overviews = self.read("/status").await?.ok_or_else(lacking)?;
        let urls =
            overviews.indexers.iter().map(|indexer| indexer.url.parse().map_err(Error::protocol));
        let indexer_urls: Vec<Url> = urls.collect::<Result<_>>()?;
        let mut findings = Vec::new();
        let mut report = |check: &'static str, (verdict, message): (Verdict, String)| {
            findings.push(Finding { check, verdict, message })
        };

        let public = Peer::at(&service.url)?;
        let head = public.head(&service).await;
        report(
            "address",
            match &head {
                Ok(_) if is_private(&service.url) && !indexer_urls.iter().all(is_private) => (
                    Verdict::Problem,
                    format!(
                        "{} is a private address, which a public indexer cannot reach; serve with --public-url",
                        public.base
                    ),
                ),
                Ok(_) => (Verdict::Ok, format!("{} leads to this service", public.base)),
                Err(cause) => (
                    Verdict::Problem,
                    format!(
                        "indexers cannot read the head at {}: {cause}; check --public-url, and any proxy or firewall in between",
                        public.base
                    ),
                ),
            },
        );
        let chain = match head {
            Ok(head) => Some(public.walk(head, &service).await),
            Err(_) => None,
        };
        match &chain {
            Some(Ok(chain)) => {
                report(
                    "chain",
                    (
                        Verdict::Ok,
                        format!(
                            "{} advertisements verify; {} in force, with {} multihashes",
                            chain.behind.len(),
                            chain.live_contexts,
                            chain.entries
                        ),
                    ),
                );
                if let Some(sample) = &chain.sample {
                    report(
                        "retrieval",
                        public.retrieve(Link::new(codec::RAW, sample.clone())).await,
                    );
                }
            }
            Some(Err(cause)) => report("chain", (Verdict::Problem, cause.clone())),
            None => {}
        }
        if overviews.indexers.is_empty() {
            report("indexer", (Verdict::Warning, "none is configured, so none is told of new content or watched; serve with --announce URL".to_owned()));
        }
        for (indexer, url) in overviews.indexers.iter().zip(&indexer_urls) {
            let peer = Peer::at(url)?;
            let (verdict, message) = peer
                .compare(indexer, &service, chain.as_ref().and_then(|chain| chain.as_ref().ok()))
                .await;
            report("indexer", (verdict, format!("{}: {message}", peer.base)));
        }
        Ok(findings)
    }
}

/// The service's public face, or an indexer.
struct Peer {
    http: reqwest::Client,
    base: String,
}

impl Peer {
    fn at(url: &Url) -> Result<Self> {
        Ok(Self {
            http: waymark_fetch::client_for(url).timeout(TIMEOUT).build()?,
            base: url.as_str().trim_end_matches('/').to_owned(),
        })
    }

    async fn get(&self, path: &str) -> Checked<Response> {
        self.http
            .get(format!("{}{path}", self.base))
            .send()
            .await
            .map_err(|error| root_cause(&error).to_string())
    }

    async fn block(&self, link: &Link, path: &str) -> Checked<Block> {
        checked_block(link, expect_ok(self.get(path).await?)?).await.map_err(plainly)
    }

    async fn chain_block(&self, cid: Cid) -> Checked<Block> {
        self.block(&Link::from(&cid), &format!("/ipni/v1/ad/{cid}")).await
    }

    async fn head(&self, service: &Summary) -> Checked<Option<Cid>> {
        let response = self.get("/ipni/v1/ad/head").await?;
        if response.status() == StatusCode::NO_CONTENT {
            return service
                .head
                .as_ref()
                .map_or(Ok(None), |_| Err("it shows an empty chain".to_owned()));
        }
        let body = bounded(expect_ok(response)?, MAX_JSON_BYTES).await.map_err(plainly)?;
        let head = SignedHead::verify(&body)
            .map_err(|error| format!("its answer is not a signed head ({error})"))?;
        if head.signer().to_string() != service.peer_id {
            return Err(format!("it leads to another publisher, {}", head.signer()));
        }
        Ok(Some(head.head()))
    }

    async fn walk(&self, mut next: Option<Cid>, service: &Summary) -> Checked<Chain> {
        let (mut chain, mut contexts) = (Chain::default(), HashSet::new());
        while let Some(cid) = next {
            let broken = |cause: String| format!("indexers stop at advertisement {cid}: {cause}");
            let advertisement =
                Advertisement::verify(&self.chain_block(cid).await.map_err(broken)?)
                    .map_err(|error| broken(error.to_string()))?;
            if advertisement.signer().to_string() != service.peer_id {
                return Err(broken(format!("{} signed it", advertisement.signer())));
            }
            // Only the newest word on a context counts.
            if contexts.insert(advertisement.context().to_vec()) && advertisement.has_entries() {
                self.read_entries(advertisement.entries(), &mut chain).await.map_err(broken)?;
            }
            chain.behind.insert(cid.to_string(), chain.behind.len());
            next = advertisement.previous();
        }
        match &service.head {
            Some(head) if !chain.behind.contains_key(head) => Err(format!(
                "the public URL shows an old chain, without {head}; a cache in between must not keep /ipni/v1/ad/head"
            )),
            _ => Ok(chain),
        }
    }

    async fn read_entries(&self, first: Cid, chain: &mut Chain) -> Checked<()> {
        let mut next = Some(first);
        while let Some(cid) = next {
            let broken = |cause: String| format!("its entry chunk {cid}: {cause}");
            let chunk = EntryChunk::decode(&self.chain_block(cid).await.map_err(broken)?)
                .map_err(|error| broken(error.to_string()))?;
            chain.entries += chunk.entries.len();
            chain.sample = chain.sample.take().or(chunk.entries.first().cloned());
            next = chunk.next;
        }
        chain.live_contexts += 1;
        Ok(())
    }

    /// An entry may be a whole shard, so only its start is asked for.
    async fn retrieve(&self, link: Link) -> (Verdict, String) {
        let started = async {
            expect_ok(self.get(&format!("/ipfs/{link}?format=raw")).await?)?
                .chunk()
                .await
                .map_err(|error| root_cause(&error).to_string())
        };
        match started.await {
            Ok(_) => (Verdict::Ok, format!("the gateway serves {link}")),
            Err(cause) => (
                Verdict::Problem,
                format!(
                    "{link} is advertised, and cannot be fetched: {cause}; /ipfs/ must reach the service, and so must any origin of its blobs"
                ),
            ),
        }
    }

    /// No multihash is looked up, since a miss would be cached.
    async fn compare(
        &self,
        overview: &Overview,
        service: &Summary,
        chain: Option<&Chain>,
    ) -> (Verdict, String) {
        if let Some(trouble) = &overview.error {
            return (Verdict::Problem, trouble.message.clone());
        }
        let view = match self.provider(&service.peer_id).await {
            Ok(Some(view)) => view,
            Ok(None) if service.head.is_none() => {
                return (Verdict::Ok, "it answers, and nothing is published yet".to_owned());
            }
            Ok(None) => return (Verdict::Warning, "it does not know this provider yet".to_owned()),
            Err(cause) => {
                return (Verdict::Problem, format!("its find API does not answer: {cause}"));
            }
        };
        let last = view["LastAdvertisement"]["/"].as_str().unwrap_or_default();
        let has_address = view["AddrInfo"]["Addrs"]
            .as_array()
            .is_some_and(|addresses| addresses.iter().any(|address| *address == service.address));
        match chain.map(|chain| chain.behind.get(last)) {
            None => (
                Verdict::Warning,
                "it knows this provider, and cannot be compared until the chain can be read"
                    .to_owned(),
            ),
            Some(None) if !last.is_empty() => (
                Verdict::Problem,
                format!(
                    "it has read advertisement {last:.100}, which is not on this chain; run `waymark advertise --all`"
                ),
            ),
            Some(None) => (Verdict::Warning, "it has read nothing of the chain yet".to_owned()),
            Some(Some(lag @ 1..)) => {
                (Verdict::Warning, format!("it is {lag} advertisements behind"))
            }
            _ if !has_address => (
                Verdict::Problem,
                format!(
                    "it sends clients to {}, not to {}; it may drop private addresses",
                    view["AddrInfo"]["Addrs"], service.address
                ),
            ),
            _ if overview.missing > 0 => (
                Verdict::Warning,
                format!(
                    "it has read the whole chain, and lacks {} indexes so far",
                    overview.missing
                ),
            ),
            _ => (Verdict::Ok, "it has read the whole chain".to_owned()),
        }
    }

    async fn provider(&self, peer_id: &str) -> Checked<Option<Value>> {
        let response = self.get(&format!("/providers/{peer_id}")).await?;
        if response.status() == StatusCode::NOT_FOUND {
            return Ok(None);
        }
        let body = bounded(expect_ok(response)?, MAX_JSON_BYTES).await.map_err(plainly)?;
        serde_json::from_slice(&body).map_err(|_| "its answer is not JSON".to_owned())
    }
}

fn expect_ok(response: Response) -> Checked<Response> {
    if response.status() == StatusCode::OK {
        Ok(response)
    } else {
        Err(format!("it answers {}", response.status()))
    }
}

fn plainly(error: Error) -> String {
    match error {
        Error::Protocol(cause) => cause,
        other => root_cause(&other).to_string(),
    }
}
