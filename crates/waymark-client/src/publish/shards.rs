//! Where an encoder puts its blocks. They go on in batches, each block once.

use std::{
    collections::HashSet,
    io::{self, BufRead, BufReader, Read},
    mem,
};

use sha2::{Digest as _, Sha256};
use tokio::sync::mpsc;
use waymark_block::{Block, Cid, Digest, codec};
use waymark_dag::{Slice, unixfs::BlockSink};

use super::reuse::MAX_ASKED;

/// A batch costs a round trip to the service, and four of them are in memory at once.
const BATCH_BYTES: usize = 8 << 20;

/// Blocks in the order of their encoder, or what is made of them.
pub(super) struct Batch<T> {
    pub(super) blocks: Vec<T>,
    /// Only the last has it. If the encoder fails, none does.
    pub(super) root: Option<Cid>,
}

/// The slice that spans all of `source`.
pub(crate) fn whole_slice(source: impl Read) -> io::Result<Slice> {
    let (mut source, mut hasher, mut length) =
        (BufReader::with_capacity(1 << 20, source), Sha256::new(), 0);
    while let chunk @ [_, ..] = source.fill_buf()? {
        hasher.update(chunk);
        let read = chunk.len();
        source.consume(read);
        length += read as u64;
    }
    Ok(Slice { digest: Digest::from_sha256(hasher.finalize().into()), offset: 0, length })
}

pub(crate) struct ShardWriter {
    batches: mpsc::Sender<Batch<Block>>,
    seen: HashSet<Cid>,
    blocks: Vec<Block>,
    bytes: usize,
}

impl ShardWriter {
    pub(super) fn new(batches: mpsc::Sender<Batch<Block>>) -> Self {
        Self { batches, seen: HashSet::new(), blocks: Vec::new(), bytes: 0 }
    }

    /// Leaves out raw blocks that are stored some other way.
    pub(crate) fn leave_out(&mut self, leaves: Vec<Digest>) {
        self.seen.extend(leaves.iter().filter_map(|leaf| leaf.to_cid(codec::RAW).ok()));
    }

    pub(super) fn finish(mut self, root: Option<Cid>) -> io::Result<()> {
        self.pass_on(root)
    }

    fn pass_on(&mut self, root: Option<Cid>) -> io::Result<()> {
        self.bytes = 0;
        let batch = Batch { blocks: mem::take(&mut self.blocks), root };
        self.batches.blocking_send(batch).map_err(stopped)
    }
}

impl BlockSink for ShardWriter {
    fn put(&mut self, block: Block) -> io::Result<()> {
        if !self.seen.insert(*block.cid()) {
            return Ok(());
        }
        self.bytes += block.bytes().len();
        self.blocks.push(block);
        if self.bytes >= BATCH_BYTES || self.blocks.len() >= MAX_ASKED {
            self.pass_on(None)?;
        }
        Ok(())
    }
}

/// The next stage has failed, and its own error is the one to tell.
pub(super) fn stopped<T>(_: mpsc::error::SendError<T>) -> io::Error {
    io::Error::other("sending has stopped")
}
