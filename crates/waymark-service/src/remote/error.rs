//! How a source can fail, and whether that is its doing or ours.

use std::{io, sync::Arc};

use waymark_fetch::FetchError;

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
