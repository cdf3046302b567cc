//! Public reads: the chain, where blocks lie, and their bytes.

use std::{collections::HashSet, ops::Range};

use bytes::Bytes;
use futures_util::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use waymark_block::{Block, Cid, Digest, Hasher, Link};
use waymark_dag::{
    Location,
    read::{BlockSource, overlap},
};
use waymark_fetch::Download;
use waymark_store::{Head, Placement};

use crate::{
    Fault, Service,
    remote::{Locator, logged},
};

/// Blocks up to this size are checked whole before any byte is sent.
const READ_BYTES: u64 = 2 << 20;
/// A common block, such as the empty file, may be in any number of indexes.
const MAX_PLACEMENTS: usize = 100;
/// When a block's oldest copy fails, so many are searched for one that is held here.
const MAX_COPIES: usize = 1000;
/// Each may take until its timeout.
const MAX_REMOTE_COPIES: usize = 8;

/// Bytes that are read as they are wanted. An error means that what came before is not to be used.
pub type ByteStream = BoxStream<'static, Result<Bytes, Fault>>;

/// A published block, on its way out.
#[non_exhaustive]
pub struct BlockBytes {
    /// How many bytes `stream` will give.
    pub length: u64,
    /// The bytes. It fails rather than end if they do not hash to the block's digest.
    pub stream: ByteStream,
}

impl Service {
    /// The newest advertisement, unless the chain is empty.
    pub async fn head(&self) -> Result<Option<Head>, Fault> {
        Ok(self.0.catalog.head().await?)
    }

    /// How many advertisements the chain has.
    pub async fn chain_length(&self) -> Result<u64, Fault> {
        Ok(self.head().await?.map_or(0, |head| head.length))
    }

    /// Whether both stores answer, and still belong together.
    pub async fn check_ready(&self) -> Result<(), Fault> {
        self.0.catalog.check_ready().await?;
        let is_ours = self.0.blobs.catalog_id().await?.as_deref() == Some(self.0.catalog.id());
        if is_ours {
            Ok(())
        } else {
            Err(Fault::new("the blob store is gone, or is another catalog's"))
        }
    }

    /// The signed head, unless the chain is empty.
    pub async fn signed_head(&self) -> Result<Option<Vec<u8>>, Fault> {
        self.head()
            .await?
            .map(|head| self.0.identity.publisher().sign_head(head.cid).map_err(Fault::new))
            .transpose()
    }

    /// An advertisement or entry chunk.
    pub async fn chain_block(&self, cid: Cid) -> Result<Option<Block>, Fault> {
        Ok(self.0.catalog.chain_block(cid).await?)
    }

    /// Where the oldest indexes that list `block` say that it lies.
    pub async fn locate(&self, block: &Digest) -> Result<Vec<Placement>, Fault> {
        Ok(self.0.catalog.locate(block, None, MAX_PLACEMENTS).await?)
    }

    /// The size of `blob`, if any space holds it.
    pub async fn blob_size(&self, blob: &Digest) -> Result<Option<u64>, Fault> {
        Ok(self.0.catalog.blob_size(blob).await?)
    }

    /// Part of a held blob. `range` must be within [`Service::blob_size`].
    pub async fn read_blob(&self, blob: &Digest, range: Range<u64>) -> Result<ByteStream, Fault> {
        let reader = self.0.blobs.open(blob).await?;
        let end = range.end;
        let chunks = stream::iter(range.step_by(READ_BYTES as usize)).then(move |offset| {
            let reader = reader.clone();
            async move { Ok(reader.read(offset, READ_BYTES.min(end - offset)).await?) }
        });
        Ok(chunks.boxed())
    }

    /// The URL that serves the blob of `location`, and where the block starts at that URL.
    pub async fn address_of(&self, location: &Location) -> Result<(String, u64), Fault> {
        let remote = match self.blob_size(&location.blob).await? {
            Some(_) => None,
            None => self.0.catalog.remote_blobs(&location.blob, 1).await?.pop(),
        };
        Ok(match remote.and_then(|remote| remote.sources.into_iter().next()) {
            Some(source) => (source.url, source.offset.saturating_add(location.offset)),
            None => (self.blob_url(&location.blob), location.offset),
        })
    }

    /// The bytes of a published or inline block, from the first place that still has them.
    pub async fn read_block(&self, block: &Digest) -> Result<Option<BlockBytes>, Fault> {
        if let Some(bytes) = block.inline_content() {
            return Ok(Some(BlockBytes {
                length: bytes.len() as u64,
                stream: stream::iter([Ok(bytes)]).boxed(),
            }));
        }
        let Some(oldest) = self.0.catalog.locate(block, None, 1).await?.pop() else {
            return Ok(None);
        };
        let mut outcome = self.read_at(block, &oldest.location).await;
        if outcome.is_err() {
            for location in self.other_copies(block, &oldest.location).await? {
                outcome = self.read_at(block, &location).await;
                if outcome.is_ok() {
                    break;
                }
            }
        }
        outcome.map(Some)
    }

    /// Those held here, and then the newest that live elsewhere.
    async fn other_copies(&self, block: &Digest, tried: &Location) -> Result<Vec<Location>, Fault> {
        let (mut held, mut remote) = (Vec::new(), Vec::new());
        let mut blobs = HashSet::from([tried.blob.clone()]);
        let places = self.0.catalog.locate(block, None, MAX_COPIES).await?;
        for Placement { location, .. } in places.into_iter().rev() {
            if blobs.insert(location.blob.clone()) {
                let is_held = self.blob_size(&location.blob).await?.is_some();
                if is_held { &mut held } else { &mut remote }.push(location);
            }
        }
        held.extend(remote.into_iter().take(MAX_REMOTE_COPIES));
        Ok(held)
    }

    /// The size of the published block or held blob whose bytes hash to `digest`.
    pub async fn content_size(&self, digest: &Digest) -> Result<Option<u64>, Fault> {
        match self.0.catalog.locate(digest, None, 1).await?.pop() {
            Some(place) => Ok(Some(place.location.length)),
            None => self.blob_size(digest).await,
        }
    }

    /// Part of that. `range` must be within [`Service::content_size`].
    pub async fn read_content(
        &self,
        digest: &Digest,
        range: Range<u64>,
    ) -> Result<ByteStream, Fault> {
        if self.blob_size(digest).await?.is_some() {
            return self.read_blob(digest, range).await;
        }
        let block = self
            .read_block(digest)
            .await?
            .ok_or_else(|| Fault::new(format!("{digest} was removed meanwhile")))?;
        let mut offset = 0;
        let within = move |chunk: Bytes| {
            let part = overlap(&range, offset, chunk.len() as u64);
            offset += chunk.len() as u64;
            chunk.slice(part.start as usize..part.end as usize)
        };
        Ok(block.stream.map_ok(within).boxed())
    }

    async fn read_at(&self, block: &Digest, location: &Location) -> Result<BlockBytes, Fault> {
        let Location { blob, offset, length } = location;
        if self.blob_size(blob).await?.is_some() {
            return checked(block, location, self.read_blob(blob, *offset..offset + length).await?)
                .await;
        }
        let mut fault = Fault::new(format!("blob {blob} has no source"));
        for remote in self.0.catalog.remote_blobs(blob, MAX_REMOTE_COPIES).await? {
            for source in Locator::new(&self.0.remote, &remote.space).sources(blob).await?.0 {
                let read = async {
                    checked(
                        block,
                        location,
                        gathered(self.0.remote.download(&source, *offset, *length).await?),
                    )
                    .await
                };
                match read.await {
                    Ok(bytes) => return Ok(bytes),
                    Err(cause) => fault = cause.context(logged(&source)),
                }
            }
        }
        Err(fault)
    }
}

impl BlockSource for Service {
    type Error = Fault;

    async fn get(&self, link: &Link) -> Result<Option<Bytes>, Fault> {
        let Some(BlockBytes { length, stream }) = self.read_block(&link.digest).await? else {
            return Ok(None);
        };
        if length > self.0.config.limits.index.node_bytes {
            return Err(Fault::past_limit(format!(
                "block {link} passes the limit max-node-size, so it is served only with format=raw"
            )));
        }
        let mut chunks: Vec<Bytes> = stream.try_collect().await?;
        Ok(Some(if chunks.len() == 1 { chunks.swap_remove(0) } else { chunks.concat().into() }))
    }
}

/// A download in chunks as large as those from disk.
fn gathered(download: Download) -> ByteStream {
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
async fn checked(
    block: &Digest,
    location: &Location,
    chunks: ByteStream,
) -> Result<BlockBytes, Fault> {
    let damage = format!("blob {} no longer holds block {block}", location.blob);
    let unread = (chunks, Hasher::new(block).map_err(Fault::new)?, location.length, damage);
    let next = async |unread: Option<(ByteStream, Hasher, u64, String)>| {
        let Some((mut chunks, mut hasher, left, damage)) = unread else { return Ok(None) };
        let chunk = chunks.try_next().await?;
        let is_last = chunk.as_ref().is_none_or(|chunk| chunk.len() as u64 >= left);
        let chunk = chunk.unwrap_or_default();
        hasher.update(&chunk);
        if !is_last {
            let left = left - chunk.len() as u64;
            Ok(Some((chunk, Some((chunks, hasher, left, damage)))))
        } else if chunk.len() as u64 == left && hasher.matches() {
            Ok(Some((chunk, None)))
        } else {
            Err(Fault::new(damage))
        }
    };
    let mut chunks = stream::try_unfold(Some(unread), next).boxed();
    let first = chunks.try_next().await?;
    Ok(BlockBytes {
        length: location.length,
        stream: stream::iter(first.map(Ok)).chain(chunks).boxed(),
    })
}
