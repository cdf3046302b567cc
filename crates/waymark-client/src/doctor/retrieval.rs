//! Whether IPFS clients can fetch what is advertised. Each is imitated, since their rules differ.

use std::time::Duration;

use reqwest::{Method, Response, StatusCode, Version, header, redirect};
use url::Url;
use waymark_block::{Digest, Hasher, Link, codec};
use waymark_fetch::Reach;

use super::{Clients, Finding, Verdict};
use crate::{Client, Error, Result, peer::plainly};

const CHECK: &str = "retrieval";
/// The empty block, which lies in its own CID. boxo asks for it before it uses a host.
const PROBE: &str = "bafkqaaa";
const BOXO_AGENT: &str = "github.com/ipfs/boxo@v0.43.0";
const BOXO_HEADER_BYTES: usize = 2 << 10;
const BOXO_HEADER_TIMEOUT: Duration = Duration::from_secs(10);
const TIMEOUT: Duration = Duration::from_secs(30);
/// An entry may be a whole shard, so no more of it is read.
const MAX_SAMPLE_BYTES: usize = 2 << 20;

/// The finding, if no client would even try `public_url`.
pub(super) fn check_address(public_url: &Url) -> Result<Option<Finding>> {
    let reach = Reach::of(&root_of(public_url)?);
    if reach.boxo || reach.helia {
        return Ok(None);
    }
    let clients = Clients { boxo: false, helia: false };
    Ok(Some(finding(Verdict::Problem, reach.name, reach.message, clients)))
}

/// Fetches the first of `samples` that is still published.
pub(super) async fn check(
    client: &Client,
    public_url: &Url,
    samples: &[Digest],
) -> Result<Finding> {
    let host = Host::of(public_url)?;
    for sample in samples {
        let link = Link::new(codec::RAW, sample.clone());
        let finding = host.judge(Some(&link)).await;
        // It may have been removed since the walk, or from a pack that is still in force.
        if finding.verdict != Verdict::Problem
            || !client.locate(&link).await.is_ok_and(|places| places.is_empty())
        {
            return Ok(finding);
        }
    }
    Ok(host.judge(None).await)
}

/// The public URL without its path, which is all that clients keep of it.
struct Host {
    public_url: Url,
    root: Url,
    boxo: reqwest::Client,
    helia: reqwest::Client,
}

/// Why a client gives up.
struct Obstacle {
    name: Option<&'static str>,
    cause: String,
    cure: &'static str,
}

impl Host {
    fn of(public_url: &Url) -> Result<Self> {
        let client = || waymark_fetch::client_for(public_url).timeout(TIMEOUT);
        Ok(Self {
            public_url: public_url.clone(),
            root: root_of(public_url)?,
            boxo: client().user_agent(BOXO_AGENT).redirect(redirect::Policy::none()).build()?,
            helia: client().build()?,
        })
    }

    async fn judge(&self, sample: Option<&Link>) -> Finding {
        let reach = Reach::of(&self.root);
        let boxo = self.as_boxo(sample).await;
        let helia = if reach.helia { self.as_helia(sample).await } else { Ok(()) };
        let clients = Clients { boxo: boxo.is_ok(), helia: reach.helia && helia.is_ok() };
        let Err(obstacle) = boxo.and(helia) else {
            let verdict = if reach.name.is_some() { Verdict::Warning } else { Verdict::Ok };
            let seen = match sample {
                Some(link) => format!("the gateway serves {link}"),
                None => "the gateway answers, and has no block to try".to_owned(),
            };
            return finding(verdict, reach.name, format!("{seen}; {}", reach.message), clients);
        };

        let what = match sample {
            Some(link) => format!("{link} is advertised, and cannot be fetched"),
            None => "nothing could be fetched".to_owned(),
        };
        let who = match clients {
            Clients { helia: true, .. } => " by Kubo or the public gateways",
            Clients { boxo: true, .. } => " by Helia",
            _ => "",
        };
        let advertised = Reach::of(&self.public_url);
        let has_path = advertised != reach;
        let (name, cure) = if has_path && !clients.boxo && !clients.helia {
            (advertised.name, advertised.message.as_str())
        } else {
            (obstacle.name.map(String::from), obstacle.cure)
        };
        finding(Verdict::Problem, name, format!("{what}{who}: {}; {cure}", obstacle.cause), clients)
    }

    /// The block comes first, since its failure says more to a person than the probe's.
    async fn as_boxo(&self, sample: Option<&Link>) -> Result<(), Obstacle> {
        if let Some(link) = sample {
            read_block(link, self.ask_as_boxo(Method::GET, &link.to_string()).await?).await?;
        }
        match self.probe(Method::HEAD).await {
            Ok(()) => Ok(()),
            Err(_) => self.probe(Method::GET).await,
        }
    }

    async fn as_helia(&self, sample: Option<&Link>) -> Result<(), Obstacle> {
        let empty = Link::new(codec::RAW, Digest::new(vec![0, 0]).map_err(Obstacle::unserved)?);
        let link = sample.unwrap_or(&empty);
        read_block(link, self.ask(&self.helia, Method::GET, &link.to_string()).await?).await
    }

    async fn probe(&self, method: Method) -> Result<(), Obstacle> {
        match self.ask_as_boxo(method, PROBE).await?.status() {
            StatusCode::OK | StatusCode::NO_CONTENT => Ok(()),
            status => Err(Obstacle {
                name: Some("ProbeFailed"),
                cause: format!("{}ipfs/{PROBE} answers {status}", self.root),
                cure: "have the proxy forward every request under /ipfs/ to the service",
            }),
        }
    }

    async fn ask_as_boxo(&self, method: Method, cid: &str) -> Result<Response, Obstacle> {
        let asked = tokio::time::timeout(BOXO_HEADER_TIMEOUT, self.ask(&self.boxo, method, cid));
        let too_slow = |_| Obstacle::unserved("its answer takes over 10 seconds to start");
        let response = asked.await.map_err(too_slow)??;
        let (name, cause, cure) = if self.root.scheme() == "https"
            && response.version() != Version::HTTP_2
        {
            let cause = format!("{} does not offer HTTP/2", self.root);
            ("NoHttp2", cause, "turn it on in the proxy")
        } else if response.status().is_redirection() {
            let cause = format!("it answers {}, and they follow no redirect", response.status());
            ("Redirected", cause, "give the URL at its end as --public-url")
        } else if has_large_headers(&response) {
            let cause = "the headers of its answer are over 2 KiB".to_owned();
            ("HeadersTooLarge", cause, "have the proxy add fewer under /ipfs/")
        } else {
            return Ok(response);
        };
        Err(Obstacle { name: Some(name), cause, cure })
    }

    async fn ask(
        &self,
        client: &reqwest::Client,
        method: Method,
        cid: &str,
    ) -> Result<Response, Obstacle> {
        let request = client.request(method, format!("{}ipfs/{cid}?format=raw", self.root));
        Ok(request.header(header::ACCEPT, "application/vnd.ipld.raw").send().await?)
    }
}

impl Obstacle {
    fn unserved(cause: impl ToString) -> Self {
        let cure = "run `waymark status`, which names damaged blobs and dead origins; \
                    if it names none, see that /ipfs/ reaches the service";
        Self { name: None, cause: cause.to_string(), cure }
    }
}

impl From<reqwest::Error> for Obstacle {
    fn from(error: reqwest::Error) -> Self {
        Self::unserved(plainly(error.into()))
    }
}

/// The hash is checked, since a site may answer any path with its own page.
async fn read_block(link: &Link, mut response: Response) -> Result<(), Obstacle> {
    if response.status() != StatusCode::OK {
        return Err(Obstacle::unserved(format!("it answers {}", response.status())));
    }
    let mut hasher = Hasher::new(&link.digest).map_err(Obstacle::unserved)?;
    let mut length = 0;
    while let Some(chunk) = response.chunk().await? {
        length += chunk.len();
        if length > MAX_SAMPLE_BYTES {
            return Ok(());
        }
        hasher.update(&chunk);
    }
    if hasher.matches() { Ok(()) } else { Err(Obstacle::unserved("it answers with other bytes")) }
}

/// By Go's count. Over HTTP/2 that is 32 more for each field, and it allows for ten of them.
fn has_large_headers(response: &Response) -> bool {
    let (status_line, per_field, allowance) = match response.version() {
        Version::HTTP_2 => (":status200".len() + 32, 32, 10 * 32),
        _ => ("HTTP/1.1 200 OK\r\n\r\n".len(), ": \r\n".len(), 0),
    };
    let fields = response.headers().iter();
    let size: usize =
        fields.map(|(name, value)| name.as_str().len() + value.len() + per_field).sum();
    status_line + size > BOXO_HEADER_BYTES + allowance
}

fn root_of(url: &Url) -> Result<Url> {
    url.join("/").map_err(Error::protocol)
}

fn finding(verdict: Verdict, name: Option<String>, message: String, clients: Clients) -> Finding {
    Finding { name, clients: Some(clients), ..Finding::new(CHECK, verdict, message) }
}
