//! Cuts a stream of blocks into CARs. As with the stock client, only the last names the root.

use std::{
    collections::HashSet,
    fs::File,
    io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write},
    mem,
};

use sha2::{Digest as _, Sha256};
use tokio::sync::mpsc;
use waymark_block::{Block, Cid, Digest, codec};
use waymark_dag::{Slice, car, unixfs::BlockSink};

/// Room for a header with one root of any size.
const HEADER_ROOM: u64 = 128;

/// A finished CAR. The header is apart because it is known last.
pub(super) struct Shard {
    pub(super) header: Vec<u8>,
    pub(super) body: File,

    pub(super) slices: Vec<Slice>,
}

impl Shard {
    /// The slice that spans the whole shard. Leaves `body` at its start.
    pub(super) fn whole(&mut self) -> io::Result<Slice> {
        self.body.rewind()?;
        let whole = whole_slice(self.header.chain(&self.body))?;
        self.body.rewind()?;
        Ok(whole)
    }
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
    shard_size: u64,
    closed: mpsc::Sender<Shard>,
    seen: HashSet<Cid>,
    body: BufWriter<File>,
    length: u64,
    slices: Vec<Slice>,
}

impl ShardWriter {
    pub(super) fn new(shard_size: u64, closed: mpsc::Sender<Shard>) -> io::Result<Self> {
        let body = BufWriter::new(tempfile::tempfile()?);
        Ok(Self { shard_size, closed, seen: HashSet::new(), body, length: 0, slices: Vec::new() })
    }

    /// Leaves out raw blocks that are stored some other way.
    pub(crate) fn leave_out(&mut self, leaves: Vec<Digest>) {
        self.seen.extend(leaves.iter().filter_map(|leaf| leaf.to_cid(codec::RAW).ok()));
    }

    pub(super) fn finish(mut self, root: Cid) -> io::Result<()> {
        self.close(&[root])
    }

    fn close(&mut self, roots: &[Cid]) -> io::Result<()> {
        let header = car::header(roots).map_err(io::Error::other)?;
        let body =
            mem::replace(&mut self.body, BufWriter::new(tempfile::tempfile()?)).into_inner()?;
        let mut slices = mem::take(&mut self.slices);
        slices.iter_mut().for_each(|slice| slice.offset += header.len() as u64);
        let shard = Shard { header, body, slices };
        self.length = 0;
        self.closed.blocking_send(shard).map_err(|_| io::Error::other("sending has stopped"))
    }
}

impl BlockSink for ShardWriter {
    fn put(&mut self, block: Block) -> io::Result<()> {
        if !self.seen.insert(*block.cid()) {
            return Ok(());
        }
        let prefix = car::block_prefix(&block);
        let (prefix_length, length) = (prefix.len() as u64, block.bytes().len() as u64);
        if self.length > 0 && HEADER_ROOM + self.length + prefix_length + length > self.shard_size {
            self.close(&[])?;
        }
        self.body.write_all(&prefix)?;
        self.body.write_all(block.bytes())?;
        self.slices.push(Slice {
            digest: Digest::of(block.cid()),
            offset: self.length + prefix_length,
            length,
        });
        self.length += prefix_length + length;
        Ok(())
    }
}
