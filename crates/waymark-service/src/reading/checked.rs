//! Hashes blobs on their way out, and reports each read that fails.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use waymark_block::Digest;
use waymark_dag::{Location, read::overlap};

use super::{BlockBytes, Reading, stream::checked};
use crate::{ByteStream, Fault, health::Health};

/// A blob up to this size is hashed whole even for a range of it, before any byte is sent.
const SMALL_BYTES: u64 = 2 << 20;

impl Reading {
    pub(crate) fn health(&self) -> &Arc<Health> {
        &self.health
    }

    /// Part of a held blob. All of it, or any of a small one, fails rather than end if it is wrong.
    /// A part of a large one has no hash of its own, and fails only if damage is known.
    pub(crate) async fn serve_blob(
        &self,
        blob: &Digest,
        range: Range<u64>,
    ) -> Result<ByteStream, Fault> {
        self.bar.check_blob(blob).await?;
        let Some(size) = self.catalog.blob_size(blob).await? else {
            return Err(Fault::new(format!("{blob} was removed meanwhile")));
        };
        let is_small = size <= SMALL_BYTES;
        if !is_small && self.health.is_marked_damaged(blob).await? {
            return Err(Fault::new(format!("blob {blob} is damaged")));
        }
        let whole = Location { blob: blob.clone(), offset: 0, length: size };
        if is_small || range == (0..size) {
            let read = async { checked(blob, &whole, self.read_blob(blob, 0..size).await?).await };
            return Ok(part_of(self.reported(blob, &whole, read.await).await?, range));
        }
        let read = self.read_blob(blob, range).await;
        let read = read.map(|stream| BlockBytes { length: size, stream });
        Ok(self.reported(blob, &whole, read).await?.stream)
    }

    /// Has the blob examined if `read` has failed, or fails later.
    pub(super) async fn reported(
        &self,
        block: &Digest,
        location: &Location,
        read: Result<BlockBytes, Fault>,
    ) -> Result<BlockBytes, Fault> {
        let Ok(BlockBytes { length, stream }) = read else {
            self.health.note_failed_read(block, location).await;
            return read;
        };
        if length <= SMALL_BYTES {
            return Ok(BlockBytes { length, stream });
        }
        let suspect = (Arc::clone(&self.health), block.clone(), location.clone());
        let report = move |fault| {
            let (health, block, location) = suspect.clone();
            async move {
                health.note_failed_read(&block, &location).await;
                Err(fault)
            }
        };
        Ok(BlockBytes { length, stream: stream.or_else(report).boxed() })
    }
}

/// The bytes of `block` that are in `range`. The last of them wait for the end of the block, since
/// a client that has them all would take the answer as complete whatever the hash turns out to be.
pub(super) fn part_of(block: BlockBytes, range: Range<u64>) -> ByteStream {
    if range == (0..block.length) {
        return block.stream;
    }
    let next = move |(mut chunks, mut offset): (ByteStream, u64)| {
        let range = range.clone();
        async move {
            let mut last = None::<Bytes>;
            while let Some(chunk) = chunks.try_next().await? {
                let wanted = overlap(&range, offset, chunk.len() as u64);
                offset += chunk.len() as u64;
                if wanted.is_empty() {
                    continue;
                }
                let part = chunk.slice(wanted.start as usize..wanted.end as usize);
                if offset < range.end {
                    return Ok(Some((part, (chunks, offset))));
                }
                last = Some(part);
            }
            Ok(last.map(|last| (last, (stream::empty().boxed(), offset))))
        }
    };
    stream::try_unfold((block.stream, 0), next).boxed()
}
