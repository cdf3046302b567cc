//! Blobs that live elsewhere. A location is only a hint: whatever comes from it is hashed.

mod claim;
mod locator;
mod retrieval;
mod scan;

use std::{io, sync::Arc};

pub(crate) use claim::Claim;
pub(crate) use locator::Locator;
pub(crate) use scan::{Scan, Spool};
use waymark_fetch::{FetchError, Target};
use waymark_store::Source;

use crate::Service;

/// Why a source did not give a blob.
#[derive(Debug, Clone, thiserror::Error)]
pub(crate) enum SourceError {
    #[error(transparent)]
    Fetch(#[from] FetchError),
    #[error("its bytes do not hash to the blob's digest")]
    Mismatch,
    /// The temporary file failed, which is our fault.
    #[error("a temporary file failed: {0}")]
    Spool(#[source] Arc<io::Error>),
}

impl SourceError {
    pub(crate) fn name(&self) -> &'static str {
        if let Self::Fetch(error) = self { error.name() } else { "OriginMismatch" }
    }

    pub(crate) fn is_ours(&self) -> bool {
        matches!(self, Self::Fetch(FetchError::Busy) | Self::Spool(_))
    }
}

impl Service {
    /// Starts reading `length` bytes of a blob from `source`, at `offset` into the blob.
    pub(crate) async fn download(
        &self,
        source: &Source,
        offset: u64,
        length: u64,
    ) -> Result<waymark_fetch::Download, FetchError> {
        self.0
            .fetcher
            .open(target(source)?, source.offset.saturating_add(offset), Some(length))
            .await
    }
}

pub(crate) fn target(source: &Source) -> Result<Target, FetchError> {
    source
        .url
        .parse::<url::Url>()
        .map(Target::from)
        .map_err(|_| FetchError::Forbidden("it is not a URL"))
}

/// A source's URL for a message or log, without a query that may be a secret.
pub(crate) fn shown(source: &Source) -> &str {
    source.url.split(['?', '#']).next().unwrap_or_default()
}
