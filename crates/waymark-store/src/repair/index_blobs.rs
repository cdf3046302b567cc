//! Reads indexes straight from the blob store, with no help from a catalog.

use std::io;

use bytes::Bytes;
use tokio::runtime::Handle;
use waymark_block::Digest;
use waymark_dag::{Holdings, IndexError, Layout, Limits, Location};

use crate::{BlobStore, Result, StoreError, audit::symptom_of};

struct Stored<'a>(&'a dyn BlobStore);

/// What the blob `index` says, unless it is no index, or is missing or damaged. It blocks.
pub(crate) fn read_index(blobs: &dyn BlobStore, index: &Digest) -> Result<Option<Layout>> {
    // It was within the operator's limits when it was added.
    let mut limits = Limits::default();
    limits.index_bytes = u64::MAX;
    limits.slices = usize::MAX;
    limits.shards = usize::MAX;
    let layout = match waymark_dag::list(index, &Stored(blobs), &limits) {
        Ok(listing) => listing.lay_out(),
        Err(IndexError::Io(error)) => return Err(StoreError::unavailable(error)),
        Err(_) => return Ok(None),
    };
    for blob in layout.linked_lists.iter().chain([index]) {
        let size = Stored(blobs).size(blob)?.unwrap_or(0);
        if Handle::current().block_on(symptom_of(blobs, blob, size))?.is_some() {
            return Ok(None);
        }
    }
    Ok((!layout.slices.is_empty()).then_some(layout))
}

impl Holdings for Stored<'_> {
    fn size(&self, blob: &Digest) -> io::Result<Option<u64>> {
        Handle::current().block_on(self.0.size(blob)).map_err(io::Error::other)
    }

    fn read(&self, blob: &Digest, offset: u64, length: u64) -> io::Result<Bytes> {
        Handle::current().block_on(self.0.read(blob, offset, length)).map_err(io::Error::other)
    }

    fn published(&self, _: &Digest) -> io::Result<Option<Location>> {
        Ok(None)
    }
}
