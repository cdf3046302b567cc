//! Finds a copy of a published block that still has its bytes.

use std::ops::Range;

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, TryFutureExt, TryStreamExt, stream};
use waymark_block::{Digest, Link};
use waymark_dag::{Location, read::BlockSource};
use waymark_store::{Placement, Source};

use super::{
    BlockBytes, Reading,
    attempts::first_found,
    checked::part_of,
    stream::{checked, of_download},
};
use crate::{ByteStream, Fault, remote::logged};

impl Reading {
    /// The bytes of a published or inline block, from the first place that still has them.
    pub(crate) async fn read_block(&self, block: &Digest) -> Result<Option<BlockBytes>, Fault> {
        self.bar.check(block)?;
        if let Some(bytes) = block.inline_content() {
            let length = bytes.len() as u64;
            return Ok(Some(BlockBytes { length, stream: stream::iter([Ok(bytes)]).boxed() }));
        }
        let Some(Placement { location: best, .. }) = self.best_place(block).await? else {
            self.bar.check_absent(block)?;
            return Ok(None);
        };
        // An index may list a whole shard beside its blocks.
        if best.blob == *block {
            self.bar.check_blob(block).await?;
        }
        let others = async {
            let copies = self.other_copies(block, &best).await?;
            let reads = copies.iter().map(|copy| self.read_at(block, &copy.location).map_ok(Some));
            first_found(reads.collect()).await
        };
        let first = self.read_at(block, &best).map_ok(Some);
        first_found(vec![first.left_future(), others.right_future()]).await
    }

    /// Where the oldest index that lists `block` says that it lies.
    pub(crate) async fn oldest_place(&self, block: &Digest) -> Result<Option<Location>, Fault> {
        Ok(self.catalog.locate(block, None, 1).await?.pop().map(|place| place.location))
    }

    /// The size of the published block or held blob whose bytes hash to `digest`.
    pub(crate) async fn content_size(&self, digest: &Digest) -> Result<Option<u64>, Fault> {
        self.bar.check(digest)?;
        match self.oldest_place(digest).await? {
            Some(location) => Ok(Some(location.length)),
            None => Ok(self.catalog.blob_size(digest).await?),
        }
    }

    /// Part of that. `range` must be within it.
    pub(crate) async fn read_content(
        &self,
        digest: &Digest,
        range: Range<u64>,
    ) -> Result<ByteStream, Fault> {
        if self.is_held(digest).await? {
            return self.serve_blob(digest, range).await;
        }
        let Some(block) = self.read_block(digest).await? else {
            return Err(Fault::new(format!("{digest} was removed meanwhile")));
        };
        // The whole block is read, since only the whole can be checked.
        Ok(part_of(block, range))
    }

    async fn read_at(&self, block: &Digest, location: &Location) -> Result<BlockBytes, Fault> {
        let Location { blob, offset, length } = location;
        if !self.is_held(blob).await? {
            return self
                .reported(block, location, self.read_elsewhere(block, location).await)
                .await;
        }
        let read = async {
            checked(block, location, self.read_blob(blob, *offset..offset + length).await?).await
        };
        match self.reported(block, location, read.await).await {
            // Another space may have the same shard at an origin.
            Err(fault) => self.read_elsewhere(block, location).await.or(Err(fault)),
            read => read,
        }
    }

    async fn read_elsewhere(
        &self,
        block: &Digest,
        location: &Location,
    ) -> Result<BlockBytes, Fault> {
        let blob = &location.blob;
        let sources = self.sources_of(blob).await?;
        let attempts = sources.iter().map(|source| {
            let read = self.read_from(source, block, location);
            let read = self.setbacks.watch(blob, Some(source), read);
            read.map_ok(Some).map_err(|cause| cause.context(logged(source)))
        });
        let found = self.setbacks.watch(blob, None, first_found(attempts.collect())).await?;
        found.ok_or_else(|| Fault::new(format!("blob {blob} has no source")))
    }

    async fn read_from(
        &self,
        source: &Source,
        block: &Digest,
        location: &Location,
    ) -> Result<BlockBytes, Fault> {
        let download = self.remote.download(source, location.offset, location.length).await?;
        checked(block, location, of_download(download)).await
    }
}

impl BlockSource for Reading {
    type Error = Fault;

    async fn get(&self, link: &Link) -> Result<Option<Bytes>, Fault> {
        let Some(BlockBytes { length, stream }) = self.read_block(&link.digest).await? else {
            return Ok(None);
        };
        if length > self.node_bytes {
            return Err(Fault::past_limit(format!(
                "block {link} exceeds the limit max-node-size, so it is served only with format=raw"
            )));
        }
        let mut chunks: Vec<Bytes> = stream.try_collect().await?;
        Ok(Some(if chunks.len() == 1 { chunks.swap_remove(0) } else { chunks.concat().into() }))
    }
}
