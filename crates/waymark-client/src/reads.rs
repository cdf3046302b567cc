//! What anyone may ask a service: where a block lies, its bytes, and how far indexers have got.

use bytes::{Bytes, BytesMut};
use reqwest::Response;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use url::Url;
use waymark_block::{Block, Cid, Link};
use waymark_dag::read::BlockSource;
use waymark_fetch::Reach;

use crate::{Client, Error, Result, transport::retried};

/// A block is held in memory until its hash is checked.
pub(crate) const MAX_BLOCK_BYTES: usize = 512 << 20;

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
    /// The advertisement that lists the block. It is empty while the index waits for a pack.
    pub advertisement: String,
}

/// The health of all of a service's blobs, there and elsewhere. Each count stops at 10,000.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Sources {
    /// How many held blobs are lost or have changed.
    pub damaged: u64,
    /// How many shards elsewhere are given by none of their origins.
    pub dead: u64,
    /// How many indexes are withdrawn from indexers for either reason.
    pub suspended: u64,
    /// When the scrub last finished a pass, in RFC 3339.
    pub scrubbed: Option<String>,
    /// Up to 100 of those blobs and shards.
    pub troubles: Vec<SourceTrouble>,
}

/// Who the service is as a publisher.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Summary {
    pub(crate) peer_id: String,
    pub(crate) url: Url,
    pub(crate) address: String,
    pub(crate) head: Option<String>,
}

waymark_ipni::status_types!(stage: String, name: String, derive: Serialize, Deserialize);

impl Client {
    /// Where the service has `block`. Empty if it has not published it.
    pub async fn locate(&self, block: &Link) -> Result<Vec<Located>> {
        #[derive(Deserialize)]
        struct Body {
            locations: Vec<Located>,
        }
        let body: Option<Body> = self.read(&format!("/locate/{block}")).await?;
        Ok(body.map(|body| body.locations).unwrap_or_default())
    }

    /// The progress of a root, an index or any block. `None` if it was never published here.
    pub async fn status(&self, block: &Link) -> Result<Option<Status>> {
        self.read(&format!("/status/{block}")).await
    }

    /// Which blobs are damaged, and which origins are dead.
    pub async fn sources(&self) -> Result<Sources> {
        #[derive(Deserialize)]
        struct Body {
            sources: Option<Sources>,
        }
        let sources = self.read::<Body>("/status").await?.and_then(|body| body.sources);
        sources.ok_or_else(|| Error::protocol("it gives no status of its blobs"))
    }

    /// Whether IPFS clients dial the service's public URL.
    pub async fn reach(&self) -> Result<Reach> {
        Ok(Reach::of(&self.summary().await?.url))
    }

    pub(crate) async fn summary(&self) -> Result<Summary> {
        self.read("/").await?.ok_or_else(|| Error::protocol("it gives no status"))
    }

    /// The standing of each indexer that the service watches.
    pub(crate) async fn overviews(&self) -> Result<Vec<Overview>> {
        #[derive(Deserialize)]
        struct Body {
            indexers: Vec<Overview>,
        }
        match self.read::<Body>("/status").await? {
            Some(body) => Ok(body.indexers),
            None => Err(Error::protocol("it gives no status")),
        }
    }

    pub(crate) async fn has_chain_block(&self, cid: &Cid) -> Result<bool> {
        Ok(self.found(&format!("/ipni/v1/ad/{cid}")).await?.is_some())
    }

    /// The JSON at `path`, or `None` for a 404.
    pub(crate) async fn read<T: DeserializeOwned>(&self, path: &str) -> Result<Option<T>> {
        match self.found(path).await? {
            Some(body) => serde_json::from_slice(&body).map(Some).map_err(Error::protocol),
            None => Ok(None),
        }
    }

    pub(crate) async fn found(&self, path: &str) -> Result<Option<Bytes>> {
        let url = self.url(path);
        let attempt = || async {
            match self.transport.get(&url).await? {
                Some(response) => bounded(response, MAX_BLOCK_BYTES).await.map(Some),
                None => Ok(None),
            }
        };
        retried(attempt).await
    }
}

/// The service is not trusted: each block is hashed before it is given.
impl BlockSource for Client {
    type Error = Error;

    async fn get(&self, link: &Link) -> Result<Option<Bytes>> {
        match self.found(&format!("/ipfs/{link}?format=raw")).await? {
            Some(bytes) => Ok(Some(checked(link, bytes)?.bytes().clone())),
            None => Ok(None),
        }
    }
}

pub(crate) async fn checked_block(link: &Link, response: Response) -> Result<Block> {
    checked(link, bounded(response, MAX_BLOCK_BYTES).await?)
}

pub(crate) fn checked(link: &Link, bytes: Bytes) -> Result<Block> {
    let cid = link.digest.to_cid(link.codec).map_err(Error::protocol)?;
    Block::checked(cid, bytes).map_err(|_| mismatch(link))
}

pub(crate) fn mismatch(link: &Link) -> Error {
    Error::Protocol(format!("the bytes sent for {link} do not match its hash"))
}

pub(crate) async fn bounded(mut response: Response, limit: usize) -> Result<Bytes> {
    let mut body = BytesMut::new();
    while let Some(chunk) = response.chunk().await? {
        if body.len() + chunk.len() > limit {
            return Err(Error::Protocol(format!(
                "{} is over {limit} bytes",
                response.url().path()
            )));
        }
        body.extend_from_slice(&chunk);
    }
    Ok(body.freeze())
}
