//! Cuts the blocks that must be sent into CARs. As with the stock client, only the last names the root.

use std::{
    fs::File,
    io::{self, BufWriter, Read, Seek, Write},
    sync::Arc,
};

use sha2::{Digest as _, Sha256};
use tokio::{runtime::Handle, sync::mpsc};
use waymark_block::{Block, Cid, Digest};
use waymark_dag::{Slice, car, unixfs::BlockSink};

use super::{
    reuse::{HEADER_ROOM, Place, Reused},
    shards::{Batch, stopped, whole_slice},
};
use crate::{Result, car_file::CarWriter};

/// Bounds the disk that spare copies take.
const MAX_SPARE_BYTES: u64 = 1 << 30;
/// So many new bytes pay for one that is sent again, to keep two publications apart.
const NEW_BYTES_PER_REPEATED: u64 = 20;

/// What becomes of a block.
pub(super) enum Fate {
    Send,
    /// The space has it here.
    Reuse(Place),
    /// An earlier pass has seen to it.
    Skip,
}

/// A finished CAR. The header is apart because it is known last.
pub(super) struct Shard {
    pub(super) header: Vec<u8>,
    pub(super) body: Arc<File>,
    pub(super) whole: Slice,
    pub(super) slices: Vec<Slice>,
}

/// What a packer has been through.
#[derive(Default)]
pub(super) struct Packed {
    pub(super) blocks: usize,
    pub(super) reused: Reused,
}

/// It blocks, so it needs one of the runtime's blocking threads.
pub(super) struct Packer {
    shard_size: u64,
    closed: mpsc::Sender<Shard>,
    /// Each is written again once its shard is sent, which takes far less time than a new file does.
    files: Vec<Arc<File>>,
    open: Option<OpenShard>,
    new_bytes: u64,
}

struct OpenShard {
    body: BufWriter<Arc<File>>,
    /// Of a header with no root, and the body so far.
    hasher: Sha256,
    length: u64,
    slices: Vec<Slice>,
}

impl Packer {
    pub(super) fn new(shard_size: u64, closed: mpsc::Sender<Shard>) -> Self {
        Self { shard_size, closed, files: Vec::new(), open: None, new_bytes: 0 }
    }

    /// Packs every batch. The blocks that are reused are copied to `spare`, as a CAR.
    pub(super) fn run(
        mut self,
        mut batches: mpsc::Receiver<Batch<(Block, Fate)>>,
        spare: Option<&File>,
    ) -> Result<Packed> {
        let mut spare = spare.map(|file| CarWriter::new(file, &[])).transpose()?;
        let mut packed = Packed::default();
        let mut spare_bytes = 0;
        let mut ends_with_new = true;
        while let Some(Batch { blocks, root }) = batches.blocking_recv() {
            packed.blocks += blocks.len();
            for (block, fate) in blocks {
                ends_with_new = matches!(fate, Fate::Send);
                match fate {
                    Fate::Send => self.write(&block)?,
                    Fate::Reuse(place) => {
                        spare_bytes += place.slice.length;
                        if let Some(spare) = &mut spare
                            && spare_bytes <= MAX_SPARE_BYTES
                        {
                            spare.put(block.clone())?;
                        }
                        packed.reused.add(place, Some(block));
                    }
                    Fate::Skip => {}
                }
            }
            let Some(root) = root else { continue };
            for block in packed.reused.give_up_slight(self.new_bytes / NEW_BYTES_PER_REPEATED) {
                self.write(&block)?;
            }
            // Otherwise this may be a damaged shard from the middle, and only the same bytes mend it.
            if ends_with_new {
                self.close(&[root])?;
            } else if self.open.is_some() {
                self.close(&[])?;
            }
        }
        spare.map(CarWriter::finish).transpose()?;
        Ok(packed)
    }

    fn write(&mut self, block: &Block) -> Result<()> {
        let prefix = car::block_prefix(block);
        let length = block.bytes().len() as u64;
        let section = prefix.len() as u64 + length;
        let is_full = |open: &OpenShard| HEADER_ROOM + open.length + section > self.shard_size;
        if self.open.as_ref().is_some_and(is_full) {
            self.close(&[])?;
        }
        let mut open = self.take_open()?;
        for part in [&prefix[..], block.bytes()] {
            open.hasher.update(part);
            open.body.write_all(part)?;
        }
        open.length += section;
        let digest = Digest::of(block.cid());
        open.slices.push(Slice { digest, offset: open.length - length, length });
        self.open = Some(open);
        self.new_bytes += section;
        Ok(())
    }

    fn take_open(&mut self) -> Result<OpenShard> {
        if let Some(open) = self.open.take() {
            return Ok(open);
        }
        // Waiting now, and not when the shard is full, saves a file.
        drop(Handle::current().block_on(self.closed.reserve()).map_err(stopped)?);
        let mut file = match self.files.iter().find(|file| Arc::strong_count(file) == 1) {
            Some(idle) => Arc::clone(idle),
            None => {
                let file = Arc::new(tempfile::tempfile()?);
                self.files.push(Arc::clone(&file));
                file
            }
        };
        file.rewind()?;
        Ok(OpenShard {
            body: BufWriter::with_capacity(256 << 10, file),
            hasher: Sha256::new_with_prefix(car::header(&[])?),
            length: 0,
            slices: Vec::new(),
        })
    }

    fn close(&mut self, roots: &[Cid]) -> Result<()> {
        let OpenShard { body, hasher, length, mut slices } = self.take_open()?;
        let mut body = body.into_inner().map_err(io::Error::from)?;
        body.set_len(length)?;
        let header = car::header(roots)?;
        let whole = if roots.is_empty() {
            let digest = Digest::from_sha256(hasher.finalize().into());
            Slice { digest, offset: 0, length: header.len() as u64 + length }
        } else {
            body.rewind()?;
            whole_slice(header.chain(&*body))?
        };
        slices.iter_mut().for_each(|slice| slice.offset += header.len() as u64);
        Ok(self.closed.blocking_send(Shard { header, body, whole, slices }).map_err(stopped)?)
    }
}
