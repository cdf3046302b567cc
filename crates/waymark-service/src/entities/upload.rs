//! Publishes a file as its bytes arrive, under the CID that Kubo would give it.

use std::{io, mem};

use bytes::Bytes;
use ipld_core::ipld::Ipld;
use waymark_block::{Block, Cid, Digest, codec};
use waymark_dag::{
    IndexBuilder, Slice, car,
    unixfs::{BlockSink, FileWriter, Layout},
};
use waymark_manifest::entity::Relink;

use super::Writer;
use crate::{Failure, Fault, Refusal, RefusalName};

/// A shard is held in memory until it is stored.
const SHARD_BYTES: usize = 16 << 20;

/// One file on its way in.
pub struct FileUpload<'a> {
    writer: &'a mut Writer,
    file: FileWriter,
    shard: Shard,
    index: IndexBuilder,
    shards: Vec<Ipld>,
    size: u64,
}

/// A file that is proven and advertised.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Uploaded {
    /// Its root.
    pub cid: Cid,
    /// Its length.
    pub size: u64,
}

#[derive(Default)]
struct Shard {
    bytes: Vec<u8>,
    slices: Vec<Slice>,
}

impl BlockSink for Shard {
    fn put(&mut self, block: Block) -> io::Result<()> {
        if self.bytes.is_empty() {
            self.bytes = car::header(&[]).map_err(io::Error::other)?;
        }
        self.bytes.extend(car::block_prefix(&block));
        self.slices.push(Slice {
            digest: Digest::of(block.cid()),
            offset: self.bytes.len() as u64,
            length: block.bytes().len() as u64,
        });
        self.bytes.extend_from_slice(block.bytes());
        Ok(())
    }
}

impl Writer {
    /// About the most memory that it takes to upload files of `size` bytes in all.
    pub fn upload_memory(size: u64) -> u64 {
        // A buffer that grows is copied, and the file writer has a block of its own.
        size.min(SHARD_BYTES as u64) * 3 / 2 + (512 << 10)
    }

    /// Starts a file. If it is not finished, call [`Writer::drop_loose`].
    pub fn upload(&mut self) -> FileUpload<'_> {
        FileUpload {
            writer: self,
            file: FileWriter::new(Layout::KUBO),
            shard: Shard::default(),
            index: IndexBuilder::default(),
            shards: Vec::new(),
            size: 0,
        }
    }
}

impl FileUpload<'_> {
    /// Adds the file's next bytes.
    pub async fn write(&mut self, bytes: Bytes) -> Result<(), Failure> {
        self.size += bytes.len() as u64;
        let maximum = self.writer.parts.config.limits.blob_bytes;
        if self.size > maximum {
            let message = format!(
                "the file exceeds the limit max-blob-size of {maximum}; publish it with `waymark publish`"
            );
            return Err(Refusal::new(RefusalName::BlobTooLarge, message)
                .over("max-blob-size", maximum)
                .into());
        }
        self.file.write(&bytes[..], &mut self.shard).map_err(Fault::new)?;
        if self.shard.bytes.len() >= SHARD_BYTES { self.store_shard().await } else { Ok(()) }
    }

    /// Ends the file, and has it proven and advertised.
    pub async fn finish(mut self) -> Result<Uploaded, Failure> {
        let cid = mem::replace(&mut self.file, FileWriter::new(Layout::KUBO))
            .finish(&mut self.shard)
            .map_err(Fault::new)?
            .cid;
        self.store_shard().await?;
        self.writer.add_index(self.index, cid, &Relink::default()).await?;
        // The list of uploads is bookkeeping, so a token need not cover it.
        let add =
            self.writer.capability("upload/add").with("root", cid).with("shards", self.shards);
        _ = self.writer.invoke(add).await;
        Ok(Uploaded { cid, size: self.size })
    }

    async fn store_shard(&mut self) -> Result<(), Failure> {
        let Shard { bytes, slices } = mem::take(&mut self.shard);
        let digest = self.writer.store(bytes.into()).await?;
        self.shards.push(digest.to_cid(codec::CAR).map_err(Fault::new)?.into());
        self.index.add(digest, slices);
        Ok(())
    }
}
