//! Where blocks lie, their bytes, and signed claims about them.

use std::ops::Range;

use bytes::Bytes;
use futures_util::TryStreamExt;
use waymark_block::{Cid, Digest, Link};
use waymark_dag::{Location, read::BlockSource};
use waymark_store::Placement;
use waymark_ucan::Did;

use crate::{BlockBytes, ByteStream, ClaimQuery, Copies, Fault, ReadAhead, Service, Sources};

/// A common block, such as the empty file, may be in any number of indexes.
const MAX_PLACEMENTS: usize = 100;

impl Service {
    /// Whether both stores answer, and still belong together.
    pub async fn check_ready(&self) -> Result<(), Fault> {
        self.0.reading.check_ready().await
    }

    /// Which blobs are damaged, and which origins are dead.
    pub async fn sources(&self) -> Result<Sources, Fault> {
        self.0.health.sources().await
    }

    /// Where the oldest indexes that list `block` say that it lies.
    pub async fn locate(&self, block: &Digest) -> Result<Vec<Placement>, Fault> {
        self.0.bar.check(block)?;
        Ok(self.0.catalog.locate(block, None, MAX_PLACEMENTS).await?)
    }

    /// Up to `limit` of the blobs that `index` lists.
    pub async fn shards(&self, index: &Digest, limit: usize) -> Result<Vec<Digest>, Fault> {
        Ok(self.0.catalog.shards(index, limit).await?)
    }

    /// The size of a shard, whether it is held here or lives elsewhere.
    pub async fn shard_size(&self, shard: &Digest) -> Result<Option<u64>, Fault> {
        self.0.reading.shard_size(shard).await
    }

    /// The size of `blob`, if any space holds it.
    pub async fn blob_size(&self, blob: &Digest) -> Result<Option<u64>, Fault> {
        self.0.bar.check_blob(blob).await?;
        let size = self.0.catalog.blob_size(blob).await?;
        if size.is_none() {
            self.0.bar.check_absent(blob)?;
        }
        Ok(size)
    }

    /// Part of a held blob. `range` must be within [`Service::blob_size`]. The whole is hashed on
    /// its way out, and so is any part of a blob of up to 2 MiB.
    pub async fn read_blob(&self, blob: &Digest, range: Range<u64>) -> Result<ByteStream, Fault> {
        Ok(self.0.bar.watch(blob, self.0.reading.serve_blob(blob, range).await?))
    }

    /// The URL that serves the blob of `location`, and where the block starts at that URL.
    pub async fn address_of(&self, location: &Location) -> Result<(String, u64), Fault> {
        self.0.reading.address_of(location, None).await
    }

    /// As [`Service::address_of`]. A shard that lives elsewhere has the URL that the index's own space gave.
    pub async fn address_in_index(&self, place: &Placement) -> Result<(String, u64), Fault> {
        self.0.reading.address_of(&place.location, Some(&place.index.digest)).await
    }

    /// The bytes of a published or inline block, from the first place that still has them.
    pub async fn read_block(&self, block: &Digest) -> Result<Option<BlockBytes>, Fault> {
        self.0.reading.read_block(block).await
    }

    /// Whether `block` is held here, lives elsewhere, or both.
    pub async fn copies(&self, block: &Digest) -> Result<Copies, Fault> {
        self.0.reading.copies(block).await
    }

    /// Whether reading `block` failed with `fault` for a cause that leaves other blocks readable:
    /// a dead origin, a lost blob, or bytes that fail their hash.
    pub async fn is_block_at_fault(&self, block: &Digest, fault: &Fault) -> bool {
        self.0.reading.is_block_at_fault(block, fault).await
    }

    /// A source of blocks for one long answer, which reads many at once.
    pub fn reader(&self) -> ReadAhead {
        ReadAhead::new(&self.0.reading)
    }

    /// The size of the published block or held blob whose bytes hash to `digest`.
    pub async fn content_size(&self, digest: &Digest) -> Result<Option<u64>, Fault> {
        self.0.reading.content_size(digest).await
    }

    /// Part of that. `range` must be within [`Service::content_size`].
    pub async fn read_content(
        &self,
        digest: &Digest,
        range: Range<u64>,
    ) -> Result<ByteStream, Fault> {
        Ok(self.0.bar.watch(digest, self.0.reading.read_content(digest, range).await?))
    }

    /// The CAR that `GET /claims` answers. `spaces`, unless empty, filters the location claims.
    pub async fn query_claims(
        &self,
        digests: &[Digest],
        query: ClaimQuery,
        spaces: &[Did],
    ) -> Result<Vec<u8>, Fault> {
        let answer = self.stream_claims(digests, query, spaces).await?;
        Ok(answer.stream.try_collect::<Vec<_>>().await?.concat())
    }

    /// As [`Service::query_claims`], reading large indexes only as they are wanted.
    pub async fn stream_claims(
        &self,
        digests: &[Digest],
        query: ClaimQuery,
        spaces: &[Did],
    ) -> Result<BlockBytes, Fault> {
        for digest in digests {
            self.0.bar.check(digest)?;
        }
        self.0.reading.query_claims(digests, query, spaces).await
    }

    /// The archive of a claim that was advertised or lately given out, for as long as what it is about is here.
    pub async fn claim(&self, cid: Cid) -> Result<Option<Vec<u8>>, Fault> {
        self.0.reading.claim(cid).await
    }
}

impl BlockSource for Service {
    type Error = Fault;

    async fn get(&self, link: &Link) -> Result<Option<Bytes>, Fault> {
        self.0.reading.get(link).await
    }
}
