use std::{
    collections::HashMap,
    fs::File,
    io::BufReader,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use bytes::Bytes;
use waymark_block::{Block, Cid, Digest, Link};
use waymark_dag::{car::CarReader, read::BlockSource};

use crate::{Error, Result};

const MAX_BLOCK_BYTES: u64 = 1 << 30;

/// A CAR on disk whose blocks can be read in any order.
#[derive(Debug)]
pub struct CarFile {
    path: PathBuf,
    file: File,
    roots: Vec<Cid>,
    /// The offset and length of each block.
    places: HashMap<Digest, (u64, usize)>,
}

impl CarFile {
    /// Reads it once, checking every block.
    pub fn open(path: &Path) -> Result<Self> {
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
    pub fn roots(&self) -> &[Cid] {
        &self.roots
    }

    /// The block, if it has it.
    pub fn block(&self, cid: Cid) -> Result<Option<Block>> {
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
