//! The files of path manifests that are not held here, from the operator's Arweave gateway.
//!
//! An Arweave id is no hash of the bytes, so these are taken on the gateway's word. They are read
//! whole all the same, since only then can they be held against what is taken down.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    sync::Arc,
};

use bytes::Bytes;
use quick_cache::{OptionsBuilder, Weighter, sync::Cache};
use url::{Host, Url};
use waymark_block::Digest;
use waymark_fetch::{FetchError, Fetcher, IpNet};
use waymark_manifest::paths;

use crate::{Fault, bar::Bar, basis::Basis};

/// Room for any page, script or style, which are what have relative links.
const MAX_FILE_BYTES: u64 = 16 << 20;
/// With the size of a file, this bounds the memory that strangers can take.
const MAX_FETCHES: usize = 16;
const KEPT_BYTES: u64 = 64 << 20;
const KEPT_FILES: u64 = 4096;

/// What the Arweave gateway has under an id.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum ArweaveAnswer {
    /// A file that can be served in place.
    File(Arc<ArweaveFile>),
    /// One that the client must fetch from this URL itself.
    Elsewhere(String),
    /// Nothing, or no gateway is configured.
    Absent,
    /// The gateway did not say, for this reason.
    Failed(FetchError),
}

/// A file from the Arweave gateway.
#[derive(Debug)]
#[non_exhaustive]
pub struct ArweaveFile {
    /// All of it.
    pub bytes: Bytes,
    /// The `Content-Type` that it came with.
    pub media_type: Option<String>,
    /// The `Content-Encoding` that it came with. Some sites are stored compressed.
    pub encoding: Option<String>,
    digest: Digest,
}

pub(crate) struct Arweave {
    gateway: Url,
    /// Its own, so that readers of sites take no slot that a blob's origin needs.
    fetcher: Fetcher,
    files: Cache<String, Arc<ArweaveFile>, Scale>,
    bar: Arc<Bar>,
}

#[derive(Clone)]
struct Scale;

impl Arweave {
    /// `None` if no gateway is configured.
    pub(crate) fn new(basis: &Basis) -> Result<Option<Self>, Fault> {
        let Some(gateway) = basis.config.arweave_gateway.clone() else { return Ok(None) };
        let mut settings = basis.config.fetch.clone();
        settings.concurrency = settings.concurrency.min(MAX_FETCHES);
        settings.addresses.0.extend(addresses_in(&gateway).into_iter().map(IpNet::from));
        let options = OptionsBuilder::new()
            .estimated_items_capacity(KEPT_FILES as usize)
            .weight_capacity(KEPT_BYTES)
            // Shards divide the capacity, and a large file would fit in none.
            .shards(1)
            .build()
            .map_err(Fault::new)?;
        Ok(Some(Self {
            gateway,
            fetcher: Fetcher::new(settings)?,
            files: Cache::with_options(options, Scale, Default::default(), Default::default()),
            bar: Arc::clone(&basis.bar),
        }))
    }

    pub(crate) async fn get(&self, id: &str) -> Result<ArweaveAnswer, Fault> {
        if !paths::is_id(id) {
            return Ok(ArweaveAnswer::Absent);
        }
        let url = format!("{}/{id}", self.gateway.as_str().trim_end_matches('/'));
        let target = url.parse().map_err(Fault::new)?;
        Ok(match self.files.get_or_insert_async(id, self.fetch(target)).await {
            Ok(file) => {
                self.bar.check(&file.digest)?;
                ArweaveAnswer::File(file)
            }
            Err(FetchError::TooLarge(_)) => ArweaveAnswer::Elsewhere(url),
            Err(FetchError::Forbidden(reason)) => {
                tracing::warn!(reason, "a file of the Arweave gateway is only redirected to");
                ArweaveAnswer::Elsewhere(url)
            }
            Err(FetchError::Status(404 | 410 | 451, _)) => ArweaveAnswer::Absent,
            Err(error) => ArweaveAnswer::Failed(error),
        })
    }

    async fn fetch(&self, url: Url) -> Result<Arc<ArweaveFile>, FetchError> {
        let download = self.fetcher.open(url.into(), 0, None).await?;
        if download.total_size().is_some_and(|size| size > MAX_FILE_BYTES) {
            return Err(FetchError::TooLarge(MAX_FILE_BYTES));
        }
        let media_type = download.header("content-type").map(str::to_owned);
        let encoding = download.header("content-encoding").map(str::to_owned);
        let bytes = download.collect(MAX_FILE_BYTES).await?;
        Ok(Arc::new(ArweaveFile { digest: Digest::sha256(&bytes), bytes, media_type, encoding }))
    }
}

impl Weighter<String, Arc<ArweaveFile>> for Scale {
    fn weight(&self, _: &String, file: &Arc<ArweaveFile>) -> u64 {
        (file.bytes.len() as u64).max(KEPT_BYTES / KEPT_FILES)
    }
}

/// The addresses that the operator has named by giving `url`, which need no `--fetch-allow`.
fn addresses_in(url: &Url) -> Vec<IpAddr> {
    match url.host() {
        Some(Host::Ipv4(address)) => vec![address.into()],
        Some(Host::Ipv6(address)) => vec![address.into()],
        _ if waymark_fetch::is_loopback(url) => {
            vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()]
        }
        _ => Vec::new(),
    }
}
