//! The connection: signed invocations out, checked receipts back.

use std::time::Duration;

use bytes::Bytes;
use ipld_core::ipld::Ipld;
use reqwest::{Response, StatusCode};
use serde::Deserialize;
use url::Url;
use waymark_block::Block;
use waymark_ucan::{Arguments, Bundle, Capability, Dialect, Did, Limits, PublicKey, Receipt};

use crate::{Agent, Error, Result, agent::now};

/// Long enough for clocks that disagree by minutes.
const INVOCATION_SECONDS: i64 = 600;
const MAX_RATE_WAITS: usize = 10;
const RETRY_DELAYS: [Duration; 3] =
    [Duration::from_millis(250), Duration::from_secs(1), Duration::from_secs(4)];

/// A connection to one service.
#[derive(Debug, Clone)]
pub struct Client {
    pub(crate) http: reqwest::Client,
    base: String,
    public_base: String,
    service: Did,
    service_key: Did,
}

/// A task that succeeded.
#[derive(Debug)]
#[non_exhaustive]
pub struct Answer {
    /// Its value.
    pub value: Ipld,
    /// The receipt, whose signature has been checked.
    pub receipt: Receipt,
    /// The blocks that came with the receipt.
    pub bundle: Bundle,
}

#[derive(Deserialize)]
struct DidDocument {
    id: Did,
    #[serde(default, rename = "verificationMethod")]
    keys: Vec<Key>,
    #[serde(default)]
    service: Vec<Endpoint>,
}

#[derive(Deserialize)]
struct Key {
    #[serde(rename = "publicKeyMultibase")]
    multibase: String,
}

#[derive(Deserialize)]
struct Endpoint {
    #[serde(rename = "serviceEndpoint")]
    url: String,
}

impl Client {
    /// Learns who the service at `url` is.
    pub async fn connect(url: &Url) -> Result<Self> {
        let http = waymark_fetch::client_for(url).build()?;
        let base = url.as_str().trim_end_matches('/').to_owned();
        let request =
            http.get(format!("{base}/.well-known/did.json")).timeout(Duration::from_secs(30));
        let document: DidDocument = succeeded(request.send().await?).await?.json().await?;
        Ok(Self {
            public_base: document
                .service
                .first()
                .map_or(base.clone(), |endpoint| endpoint.url.clone()),
            service_key: match document.keys.first().filter(|_| !document.id.is_key()) {
                Some(key) => {
                    format!("did:key:{}", key.multibase).parse().map_err(Error::protocol)?
                }
                None => document.id.clone(),
            },
            service: document.id,
            http,
            base,
        })
    }

    /// The service's DID.
    pub fn service(&self) -> &Did {
        &self.service
    }

    /// The key that signs its receipts, as a `did:key`.
    pub fn service_key(&self) -> &Did {
        &self.service_key
    }

    /// The URL at which others reach `path` on this service.
    pub fn public_url(&self, path: &str) -> String {
        format!("{}{path}", self.public_base)
    }

    /// Signs and runs one task. A refusal is [`Error::Refused`].
    pub async fn invoke(&self, agent: &Agent, capability: Capability) -> Result<Answer> {
        self.invoke_with(agent, capability, &[]).await
    }

    /// As [`Client::invoke`], with more blocks in the message. It waits out a rate limit.
    pub async fn invoke_with(
        &self,
        agent: &Agent,
        capability: Capability,
        attached: &[Block],
    ) -> Result<Answer> {
        let (task, proofs) = agent.sign(
            &self.service,
            capability,
            Arguments::new(),
            Some(now() + INVOCATION_SECONDS),
        )?;
        let (dialect, key) =
            (agent.dialect(), PublicKey::of(&self.service_key).map_err(Error::protocol)?);
        let request = Bytes::from(
            dialect.encode_request(std::slice::from_ref(&task), proofs.iter().chain(attached))?,
        );
        let mut waits = 0..MAX_RATE_WAITS;
        loop {
            let response = self.post(dialect, request.clone()).await?.bytes().await?;
            let (receipts, bundle) =
                dialect.decode_response(&response, &Limits::default()).map_err(Error::protocol)?;
            let is_ours =
                |receipt: &Receipt| receipt.task() == task.task && receipt.is_signed_by(&key);
            let receipt = receipts
                .into_iter()
                .find(is_ours)
                .ok_or_else(|| Error::protocol("no signed receipt for the task"))?;
            let error = match receipt.result() {
                Ok(value) => return Ok(Answer { value: value.clone(), receipt, bundle }),
                Err(error) => error,
            };
            let pause = crate::capabilities::field(error, "retryAfterMs")
                .and_then(|pause| u16::try_from(pause.clone()).ok());
            match pause.zip(waits.next()) {
                Some((pause, _)) => tokio::time::sleep(Duration::from_millis(pause.into())).await,
                None => return Err(Error::refused(error.clone())),
            }
        }
    }

    pub(crate) fn url(&self, path: &str) -> String {
        format!("{}{path}", self.base)
    }

    /// Turns one of the service's public URLs into the same on this connection. On the service's
    /// own machine the public name may not resolve, or not yet.
    pub(crate) fn nearby(&self, url: &str) -> String {
        match url.strip_prefix(&self.public_base).filter(|path| path.starts_with('/')) {
            Some(path) => self.url(path),
            None => url.to_owned(),
        }
    }

    /// Sending a message again is safe: a write that did finish only returns its receipt.
    async fn post(&self, dialect: Dialect, message: Bytes) -> Result<Response> {
        let mut delays = RETRY_DELAYS.into_iter();
        loop {
            let request = self
                .http
                .post(format!("{}/", self.base))
                .header("content-type", dialect.content_type());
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
        Ok(problem) if matches!(problem.get("message"), Ok(Some(_))) => {
            Err(Error::refused(problem))
        }
        _ => Err(Error::Protocol(format!("{status} from {}", url.path()))),
    }
}
