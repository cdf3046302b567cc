//! Blobs that live elsewhere. A location is only a hint: whatever comes from it is hashed.

mod claim;
mod error;
mod locator;
mod retrieval;
mod scan;

use std::sync::Arc;

pub(crate) use claim::Claim;
pub(crate) use error::SourceError;
pub(crate) use locator::Locator;
pub(crate) use scan::{Scan, Spool};
use url::Url;
use waymark_fetch::{Download, FetchError, Fetcher, Target};
use waymark_store::{Catalog, Source};
use waymark_ucan::Did;

use crate::{
    Fault, Limits, Origin, admission::Gate, basis::Basis, clock::Clock, identity::Identity,
};

/// When a block's oldest copy fails, so many are searched for one that is held here.
pub(crate) const MAX_COPIES: usize = 1000;
/// Each may take until its timeout.
pub(crate) const MAX_REMOTE_COPIES: usize = 8;

/// Knows whose word on a location counts, and owns the one fetcher for URLs that users give.
pub(crate) struct Remote {
    fetcher: Fetcher,
    origins: Vec<Origin>,
    trusted_nodes: Vec<Did>,
    pub(crate) limits: Limits,
    gate: Arc<Gate>,
    clock: Clock,
    identity: Arc<Identity>,
    catalog: Arc<dyn Catalog>,
}

impl Remote {
    pub(crate) fn new(basis: &Basis, gate: &Arc<Gate>) -> Result<Self, Fault> {
        let config = &basis.config;
        Ok(Self {
            fetcher: Fetcher::new(config.fetch.clone())?,
            origins: config.origins.clone(),
            trusted_nodes: config.trusted_nodes.clone(),
            limits: config.limits,
            gate: Arc::clone(gate),
            clock: basis.clock.clone(),
            identity: Arc::clone(&basis.identity),
            catalog: Arc::clone(&basis.catalog),
        })
    }

    pub(crate) fn fetcher(&self) -> &Fetcher {
        &self.fetcher
    }

    /// Starts reading `length` bytes of a blob from `source`, at `offset` into the blob.
    pub(crate) async fn download(
        &self,
        source: &Source,
        offset: u64,
        length: u64,
    ) -> Result<Download, FetchError> {
        tracing::debug!(url = logged(source), offset, length, "fetching");
        self.fetcher.open(target(source)?, source.offset.saturating_add(offset), Some(length)).await
    }
}

pub(crate) fn target(source: &Source) -> Result<Target, FetchError> {
    source
        .url
        .parse::<Url>()
        .map(Target::from)
        .map_err(|_| FetchError::Forbidden("it is not a URL"))
}

/// A source's URL for a message, without a query that may be a secret.
pub(crate) fn shown(source: &Source) -> &str {
    source.url.split(['?', '#']).next().unwrap_or_default()
}

/// The same for the log, where it must also lose a user and password that no fetch has checked yet.
pub(crate) fn logged(source: &Source) -> String {
    match Url::parse(&source.url) {
        Ok(url) => format!("{}{}", url.origin().ascii_serialization(), url.path()),
        Err(_) => "a source that is no URL".to_owned(),
    }
}
