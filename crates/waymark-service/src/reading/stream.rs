//! Bytes on their way out, in chunks of a bounded size.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use waymark_block::{Digest, Hasher};
use waymark_dag::Location;
use waymark_fetch::Download;
use waymark_store::BlobReader;

use crate::{ByteStream, Fault};

/// Blocks up to this size are checked whole before any byte is sent.
const READ_BYTES: u64 = 2 << 20;

/// A published block, on its way out.
#[non_exhaustive]
pub struct BlockBytes {
    /// How many bytes `stream` will give.
    pub length: u64,
    /// The bytes. It fails rather than end if they do not hash to the block's digest.
    pub stream: ByteStream,
}

/// The part of a block that is still to be read and hashed.
struct Unread {
    chunks: ByteStream,
    hasher: Hasher,
    length: u64,
    block: Digest,
    blob: Digest,
}

pub(super) fn of_blob(
    reader: Arc<dyn BlobReader>,
    range: Range<u64>,
) -> impl Stream<Item = Result<Bytes, Fault>> {
    let end = range.end;
    stream::iter(range.step_by(READ_BYTES as usize)).then(move |offset| {
        let reader = Arc::clone(&reader);
        async move { Ok(reader.read(offset, READ_BYTES.min(end - offset)).await?) }
    })
}

/// A download in chunks as large as those from disk.
pub(super) fn of_download(download: Download) -> ByteStream {
    let next = async |mut download: Download| {
        let mut chunk = Vec::new();
        while (chunk.len() as u64) < READ_BYTES
            && let Some(bytes) = download.next().await?
        {
            chunk.extend_from_slice(&bytes);
        }
        Ok((!chunk.is_empty()).then(|| (chunk.into(), download)))
    };
    stream::try_unfold(download, next).boxed()
}

/// Holds the last chunk back until the hash is known, and fails at once if that is the first.
pub(super) async fn checked(
    block: &Digest,
    location: &Location,
    chunks: ByteStream,
) -> Result<BlockBytes, Fault> {
    let unread = Unread {
        chunks,
        hasher: Hasher::new(block).map_err(Fault::new)?,
        length: location.length,
        block: block.clone(),
        blob: location.blob.clone(),
    };
    let mut chunks = stream::try_unfold(Some(unread), next_chunk).boxed();
    let first = chunks.try_next().await?;
    let stream = stream::iter(first.map(Ok)).chain(chunks).boxed();
    Ok(BlockBytes { length: location.length, stream })
}

async fn next_chunk(unread: Option<Unread>) -> Result<Option<(Bytes, Option<Unread>)>, Fault> {
    let Some(mut unread) = unread else { return Ok(None) };
    let chunk = unread.chunks.try_next().await?;
    let is_last = chunk.as_ref().is_none_or(|chunk| chunk.len() as u64 >= unread.length);
    let chunk = chunk.unwrap_or_default();
    unread.hasher.update(&chunk);
    if !is_last {
        unread.length -= chunk.len() as u64;
        return Ok(Some((chunk, Some(unread))));
    }
    let Unread { hasher, length, block, blob, .. } = unread;
    if chunk.len() as u64 != length || !hasher.matches() {
        return Err(Fault::new(format!("blob {blob} no longer contains block {block}")));
    }
    Ok(Some((chunk, None)))
}
