//! The connection: who the service is, and where it is reached.

use serde::Deserialize;
use url::Url;
use waymark_ucan::Did;

use crate::{
    Error, Result,
    transport::{ConnectOptions, Transport, retried_once_reached, succeeded},
};

/// A connection to one service.
#[derive(Debug, Clone)]
pub struct Client {
    pub(crate) transport: Transport,
    base: String,
    public_base: String,
    service: Did,
    service_key: Did,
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
}
