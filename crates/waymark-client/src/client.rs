//! The connection: signed invocations out, checked receipts back.

use std::time::Duration;

use backon::{ConstantBuilder, Retryable};
use bytes::Bytes;
use ipld_core::ipld::Ipld;
use serde::Deserialize;
use url::Url;
use waymark_block::{Block, Cid};
use waymark_ucan::{Arguments, Bundle, Capability, Dialect, Did, Limits, PublicKey, Receipt};

use crate::{
    Agent, Error, Result,
    agent::now,
    capabilities::field,
    delivery::Message,
    transport::{ConnectOptions, Transport, retried_once_reached, succeeded},
};

/// Long enough for clocks that disagree by minutes.
const INVOCATION_SECONDS: i64 = 600;
/// Only their number is set here. The service says how long each is.
const RATE_WAITS: ConstantBuilder = ConstantBuilder::new().with_max_times(10);

/// A connection to one service.
#[derive(Debug, Clone)]
pub struct Client {
    pub(crate) transport: Transport,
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
        Self::connect_with(url, ConnectOptions::default()).await
    }

    /// As [`Client::connect`], with another timeout or address.
    pub async fn connect_with(url: &Url, options: ConnectOptions) -> Result<Self> {
        let transport = Transport::new(url, options)?;
        let base = url.as_str().trim_end_matches('/').to_owned();
        let attempt = || async {
            let request = transport.prompt.get(format!("{base}/.well-known/did.json"));
            Ok(succeeded(request.send().await?).await?.bytes().await?)
        };
        let document: DidDocument = serde_json::from_slice(&retried_once_reached(attempt).await?)
            .map_err(Error::protocol)?;
        Ok(Self {
            public_base: document
                .service
                .first()
                .map_or(base.clone(), |endpoint| endpoint.url.clone()),
            service_key: match document.keys.first() {
                Some(key) if !document.id.is_key() => {
                    format!("did:key:{}", key.multibase).parse().map_err(Error::protocol)?
                }
                _ => document.id.clone(),
            },
            service: document.id,
            transport,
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
        let ability = capability.ability.clone();
        let (task, proofs) = agent.sign(
            &self.service,
            capability,
            Arguments::new(),
            Some(now() + INVOCATION_SECONDS),
        )?;
        let dialect = agent.dialect();
        let bytes = Bytes::from(
            dialect.encode_request(std::slice::from_ref(&task), proofs.iter().chain(attached))?,
        );
        let message = Message { dialect, ability, task: task.task, bytes };
        let attempt = || async {
            let answer = self.deliver(&message).await?;
            self.read_receipt(dialect, task.task, &answer)
        };
        attempt
            .retry(RATE_WAITS)
            .when(|error| asked_pause(error).is_some())
            .adjust(|error, allowed| allowed.and(asked_pause(error)))
            .await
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

    fn read_receipt(&self, dialect: Dialect, task: Cid, answer: &[u8]) -> Result<Answer> {
        let key = PublicKey::of(&self.service_key).map_err(Error::protocol)?;
        let (receipts, bundle) =
            dialect.decode_response(answer, &answer_limits()).map_err(Error::protocol)?;
        let receipt = receipts
            .into_iter()
            .find(|receipt| receipt.task() == task && receipt.is_signed_by(&key))
            .ok_or_else(|| Error::protocol("no signed receipt for the task"))?;
        match receipt.result() {
            Ok(value) => Ok(Answer { value: value.clone(), receipt, bundle }),
            Err(error) => Err(Error::refused(error.clone())),
        }
    }
}

/// An answer repeats the task, and its receipt may repeat the task's arguments. With the bounds of
/// a request, a large write would succeed and its receipt be refused.
fn answer_limits() -> Limits {
    let mut limits = Limits::default();
    limits.bytes *= 3;
    limits.values *= 3;
    limits
}

/// How long a refusal for the rate limit asks the caller to wait.
fn asked_pause(error: &Error) -> Option<Duration> {
    let Error::Refused { details, .. } = error else { return None };
    let milliseconds = u16::try_from(field(details, "retryAfterMs")?.clone()).ok()?;
    Some(Duration::from_millis(milliseconds.into()))
}
