//! CARs on disk.

use std::{
    collections::{HashMap, HashSet},
    fs::File,
    io::{self, BufReader, BufWriter, Read, Seek, Write},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use bytes::Bytes;
use waymark_block::{Block, Cid, Digest, Link};
use waymark_dag::{
    car::{self, CarReader},
    read::BlockSource,
    unixfs::BlockSink,
};

use crate::{Error, Result};

pub(crate) const MAX_BLOCK_BYTES: u64 = 1 << 30;

/// A CAR on disk whose blocks can be read in any order.
#[derive(Debug)]
pub(crate) struct CarFile {
    path: PathBuf,
    file: File,
    roots: Vec<Cid>,
    /// The offset and length of each block.
    places: HashMap<Digest, (u64, usize)>,
}

impl CarFile {
    /// Reads it once, checking every block.
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let file = File::open(path).map_err(|error| Error::file(path, error))?;
        let unreadable = |error| Error::file(path, error);
        let mut car = CarReader::new(BufReader::new(&file), MAX_BLOCK_BYTES).map_err(unreadable)?;
        let mut places = HashMap::new();
        while let Some(block) = car.next_block().map_err(unreadable)? {
            let length = block.bytes().len();
            places.insert(Digest::of(block.cid()), (car.position() - length as u64, length));
        }
        let roots = car.roots().to_vec();
        Ok(Self { path: path.to_owned(), file, roots, places })
    }

    /// The roots that its header names.
    pub(crate) fn roots(&self) -> &[Cid] {
        &self.roots
    }

    /// The block, if it has it.
    pub(crate) fn block(&self, cid: Cid) -> Result<Option<Block>> {
        let Some(&(offset, length)) = self.places.get(&Digest::of(&cid)) else { return Ok(None) };
        let mut bytes = vec![0; length];
        self.file
            .read_exact_at(&mut bytes, offset)
            .map_err(|error| Error::file(&self.path, error))?;
        Block::checked(cid, bytes)
            .map(Some)
            .map_err(|_| Error::file(&self.path, "it changed while it was read"))
    }
}

impl BlockSource for CarFile {
    type Error = Error;

    async fn get(&self, link: &Link) -> Result<Option<Bytes>> {
        let Ok(cid) = link.digest.to_cid(link.codec) else { return Ok(None) };
        Ok(self.block(cid)?.map(|block| block.bytes().clone()))
    }
}

/// The file at `path`, less the zeros with which a Filecoin provider pads a CAR. Its shard CID and
/// its piece are those of these bytes. Any other file is whole.
pub(crate) fn unpadded(path: &Path) -> io::Result<io::Take<File>> {
    let mut file = File::open(path)?;
    let size = file.metadata()?.len();
    let mut last = [1];
    if let Some(offset) = size.checked_sub(1) {
        file.read_exact_at(&mut last, offset)?;
    }
    if last != [0] {
        return Ok(file.take(u64::MAX));
    }
    // A block may end in zeros too, so only its sections tell where a CAR ends.
    let padding = CarReader::new(BufReader::new(&file), MAX_BLOCK_BYTES).and_then(|mut car| {
        while car.next_block()?.is_some() {}
        Ok(car.padding())
    });
    file.rewind()?;
    Ok(file.take(size.saturating_sub(padding.unwrap_or(0))))
}

/// Writes each block once.
pub(crate) struct CarWriter<'a> {
    file: BufWriter<&'a File>,
    seen: HashSet<Cid>,
}

impl<'a> CarWriter<'a> {
    pub(crate) fn new(file: &'a File, roots: &[Cid]) -> Result<Self> {
        let mut file = BufWriter::new(file);
        file.write_all(&car::header(roots)?)?;
        Ok(Self { file, seen: HashSet::new() })
    }

    pub(crate) fn finish(mut self) -> io::Result<()> {
        self.file.flush()
    }
}

impl BlockSink for CarWriter<'_> {
    fn put(&mut self, block: Block) -> io::Result<()> {
        if self.seen.insert(*block.cid()) {
            self.file.write_all(&car::block_prefix(&block))?;
            self.file.write_all(block.bytes())?;
        }
        Ok(())
    }
}
