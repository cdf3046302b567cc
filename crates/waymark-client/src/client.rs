//! The connection: signed invocations out, checked receipts back.

use std::{
    io,
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use ipld_core::ipld::Ipld;
use reqwest::{Response, StatusCode};
use serde::{Deserialize, Serialize};
use url::Url;
use waymark_block::Link;
use waymark_ucan::{
    Capability, Did, Limits, PublicKey,
    v09::{self, Bundle, Draft, Receipt},
};

use crate::{Agent, Error, Result};

/// Long enough for clocks that disagree by minutes.
const INVOCATION_LIFETIME: Duration = Duration::from_secs(600);
const RETRY_DELAYS: [Duration; 3] =
    [Duration::from_millis(250), Duration::from_secs(1), Duration::from_secs(4)];

/// A connection to one service.
#[derive(Debug, Clone)]
pub struct Client {
    pub(crate) http: reqwest::Client,
    base: String,
    public_base: String,
    service: Did,
    service_key: PublicKey,
}

/// A task that succeeded.
#[derive(Debug)]
pub struct Answer {
    /// Its value.
    pub value: Ipld,
    /// The receipt, whose signature has been checked.
    pub receipt: Receipt,
    /// The blocks that came with the receipt.
    pub bundle: Bundle,
}

/// One place where a block lies.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Located {
    /// The blob's multihash.
    pub blob: String,
    /// Where the block starts in the blob.
    pub offset: u64,
    /// The block's size.
    pub length: u64,
    /// Where the blob is served.
    pub url: String,
    /// The index that says so.
    pub index: String,
    /// The root of that index's DAG.
    pub content: String,
    /// The advertisement that lists the block.
    pub advertisement: String,
}

#[derive(Deserialize)]
struct DidDocument {
    id: Did,
    #[serde(default)]
    service: Vec<Endpoint>,
}

#[derive(Deserialize)]
struct Endpoint {
    #[serde(rename = "serviceEndpoint")]
    url: String,
}

impl Client {
    /// Learns who the service at `url` is.
    pub async fn connect(url: &Url) -> Result<Self> {
        #[expect(
            deprecated,
            reason = "the other provider needs a long C build, for key exchange alone"
        )]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let http = reqwest::Client::builder()
            .user_agent(concat!("waymark/", env!("CARGO_PKG_VERSION")))
            .connect_timeout(Duration::from_secs(10))
            .build()?;
        let base = url.as_str().trim_end_matches('/').to_owned();
        let request =
            http.get(format!("{base}/.well-known/did.json")).timeout(Duration::from_secs(30));
        let document: DidDocument = succeeded(request.send().await?).await?.json().await?;
        Ok(Self {
            public_base: document
                .service
                .first()
                .map_or(base.clone(), |endpoint| endpoint.url.clone()),
            service_key: PublicKey::of(&document.id).map_err(Error::protocol)?,
            service: document.id,
            http,
            base,
        })
    }

    /// The service's DID.
    pub fn service(&self) -> &Did {
        &self.service
    }

    /// The URL at which others reach `path` on this service.
    pub fn public_url(&self, path: &str) -> String {
        format!("{}{path}", self.public_base)
    }

    /// Signs and runs one task. A refusal is [`Error::Refused`].
    pub async fn invoke(&self, agent: &Agent, capability: Capability) -> Result<Answer> {
        let mut nonce = [0; 12];
        getrandom::fill(&mut nonce).map_err(|error| io::Error::other(error.to_string()))?;
        let expires = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default() + INVOCATION_LIFETIME;
        let draft = Draft {
            proofs: agent.proofs.clone(),
            expires: Some(expires.as_secs() as i64),
            nonce: Some(hex::encode(nonce)),
            ..Draft::new(&self.service, capability)
        };
        let token = draft.sign(&agent.signer)?;
        let request =
            v09::encode_request(&[token.cid()], agent.proof_blocks.iter().chain([token.block()]))?;
        let response = self.post(request.into()).await?.bytes().await?;

        let (receipts, bundle) =
            v09::decode_response(&response, &Limits::default()).map_err(Error::protocol)?;
        let is_ours = |receipt: &Receipt| {
            receipt.task() == token.cid() && receipt.is_signed_by(&self.service_key)
        };
        let receipt = receipts
            .into_iter()
            .find(is_ours)
            .ok_or_else(|| Error::protocol("no signed receipt for the task"))?;
        let value = receipt.result().map_err(|error| Error::refused(error.clone()))?.clone();
        Ok(Answer { value, receipt, bundle })
    }

    /// Where the service has `block`. Empty if it has not published it.
    pub async fn locate(&self, block: &Link) -> Result<Vec<Located>> {
        #[derive(Deserialize)]
        struct Body {
            locations: Vec<Located>,
        }
        let response = self.http.get(format!("{}/locate/{block}", self.base)).send().await?;
        if response.status() == StatusCode::NOT_FOUND {
            return Ok(Vec::new());
        }
        Ok(succeeded(response).await?.json::<Body>().await?.locations)
    }

    /// Turns one of the service's public URLs into the same on this connection. On the service's
    /// own machine the public name may not resolve, or not yet.
    pub(crate) fn nearby(&self, url: &str) -> String {
        match url.strip_prefix(&self.public_base).filter(|path| path.starts_with('/')) {
            Some(path) => format!("{}{path}", self.base),
            None => url.to_owned(),
        }
    }

    /// Sending a message again is safe: a write that did finish only returns its receipt.
    async fn post(&self, message: Bytes) -> Result<Response> {
        let mut delays = RETRY_DELAYS.into_iter();
        loop {
            let request =
                self.http.post(format!("{}/", self.base)).header("content-type", v09::CONTENT_TYPE);
            let outcome = request.body(message.clone()).send().await;
            let is_passing = outcome
                .as_ref()
                .map_or(true, |response| response.status() == StatusCode::SERVICE_UNAVAILABLE);
            match delays.next().filter(|_| is_passing) {
                Some(delay) => tokio::time::sleep(delay).await,
                None => return succeeded(outcome?).await,
            }
        }
    }
}

/// Passes a 2xx on, and reads any other answer as an error.
pub(crate) async fn succeeded(response: Response) -> Result<Response> {
    let (status, url) = (response.status(), response.url().clone());
    if status.is_success() {
        return Ok(response);
    }
    match response.json::<Ipld>().await {
        Ok(problem) if matches!(problem.get("name"), Ok(Some(_))) => Err(Error::refused(problem)),
        _ => Err(Error::Protocol(format!("{status} from {}", url.path()))),
    }
}
