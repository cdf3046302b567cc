//! Public reads: blobs, blocks, signed claims and the chain. They need no authority.

mod ahead;
mod attempts;
mod blame;
mod blocks;
mod chain;
mod checked;
mod claims;
mod copies;
mod runs;
mod stream;
#[cfg(test)]
mod tests;

use std::{ops::Range, sync::Arc};

use futures_util::{StreamExt, TryStreamExt};
use tokio::sync::Semaphore;
use waymark_block::Digest;
use waymark_store::{BlobStore, Catalog};

pub use self::{
    ahead::ReadAhead, blame::Copies, chain::ChainLink, claims::ClaimQuery, stream::BlockBytes,
};
use crate::{
    ByteStream, Fault, bar::Bar, basis::Basis, health::Health, identity::Identity, remote::Remote,
};

/// Enough to keep a bucket busy, and at 2 MiB each, little enough for a crowd that comes at once.
const MAX_FIRST_CHUNKS: usize = 64;
/// A read up to this size needs none of them.
const SMALL_READ_BYTES: u64 = 64 << 10;

/// Reads what spaces have stored or published. Nothing that it does depends on the time.
pub(crate) struct Reading {
    /// The largest block that is gathered in memory.
    node_bytes: u64,
    /// The memory that answers may read ahead into.
    ahead_bytes: Arc<Semaphore>,
    /// Slots for the first chunk of a large read, which is made before its answer can be charged.
    first_chunks: Semaphore,
    given_claims: claims::GivenClaims,
    setbacks: attempts::Setbacks,
    bar: Arc<Bar>,
    remote: Arc<Remote>,
    health: Arc<Health>,
    identity: Arc<Identity>,
    catalog: Arc<dyn Catalog>,
    blobs: Arc<dyn BlobStore>,
}

impl Reading {
    pub(crate) fn new(basis: &Basis, remote: &Arc<Remote>, health: &Arc<Health>) -> Self {
        Self {
            node_bytes: basis.config.limits.index.node_bytes,
            ahead_bytes: Arc::new(Semaphore::new(ahead::SHARED_BYTES)),
            first_chunks: Semaphore::new(MAX_FIRST_CHUNKS),
            given_claims: claims::given_claims(),
            setbacks: attempts::Setbacks::new(),
            bar: Arc::clone(&basis.bar),
            remote: Arc::clone(remote),
            health: Arc::clone(health),
            identity: Arc::clone(&basis.identity),
            catalog: Arc::clone(&basis.catalog),
            blobs: Arc::clone(&basis.blobs),
        }
    }

    /// Whether both stores answer, and still belong together.
    pub(crate) async fn check_ready(&self) -> Result<(), Fault> {
        self.catalog.check_ready().await?;
        waymark_store::witness::check_own(&*self.catalog).await?;
        self.health.require_blob_store().await
    }

    /// Whether any space holds `blob` here.
    pub(crate) async fn is_held(&self, blob: &Digest) -> Result<bool, Fault> {
        Ok(self.catalog.blob_size(blob).await?.is_some())
    }

    /// The size of a shard, whether it is held here or lives elsewhere.
    pub(crate) async fn shard_size(&self, shard: &Digest) -> Result<Option<u64>, Fault> {
        match self.catalog.blob_size(shard).await? {
            None => Ok(self.catalog.remote_blobs(shard, 1).await?.pop().map(|blob| blob.size)),
            held => Ok(held),
        }
    }

    /// Part of a held blob, as it is stored and unchecked. `range` must be within it.
    pub(crate) async fn read_blob(
        &self,
        blob: &Digest,
        range: Range<u64>,
    ) -> Result<ByteStream, Fault> {
        tracing::debug!(%blob, ?range, "reading a blob");
        let is_large = range.end.saturating_sub(range.start) > SMALL_READ_BYTES;
        let _slot = if is_large { self.first_chunks.acquire().await.ok() } else { None };
        let mut chunks = stream::of_blob(self.blobs.open(blob).await?, range).boxed();
        // An answer's headers go out before its body, so a missing blob must show here.
        let first = chunks.try_next().await?;
        Ok(futures_util::stream::iter(first.map(Ok)).chain(chunks).boxed())
    }
}
