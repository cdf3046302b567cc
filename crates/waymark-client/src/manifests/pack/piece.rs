//! One piece's CAR, from its first file to its root.

use std::{
    collections::HashMap,
    fs::File,
    io::{self, BufWriter, Seek, SeekFrom, Write},
    os::unix::fs::FileExt,
    path::Path,
};

use tempfile::TempPath;
use waymark_block::{Block, Cid};
use waymark_dag::{car, unixfs::BlockSink};
use waymark_manifest::dataset::{Draft, PackedPiece};

use super::{
    listing::{self, Item, blank_header},
    source::Sources,
};
use crate::{Error, Result, files::draft_in};

/// Writes each block once, and can take the last ones back.
pub(super) struct Car {
    file: BufWriter<File>,
    /// Where each block starts.
    starts: HashMap<Cid, u64>,
    pub(super) length: u64,
    /// The bytes of blocks that it was given again.
    pub(super) spared: u64,
}

/// A piece that has its files, and lacks their listing. It is deleted when it is dropped.
pub(super) struct Filled {
    path: TempPath,
    items: Vec<Item>,
}

impl Car {
    pub(super) fn create_in(folder: &Path) -> Result<(Self, TempPath)> {
        let draft = draft_in(folder).map_err(|error| Error::file(folder, error))?;
        let (mut file, path) = draft.into_parts();
        file.write_all(&blank_header()?)?;
        Ok((Self::at_end_of(file)?, path))
    }

    fn at_end_of(mut file: File) -> io::Result<Self> {
        let length = file.seek(SeekFrom::End(0))?;
        Ok(Self { file: BufWriter::new(file), starts: HashMap::new(), length, spared: 0 })
    }

    /// Goes back to an earlier `length`.
    pub(super) fn truncate(&mut self, length: u64) -> io::Result<()> {
        self.file.seek(SeekFrom::Start(length))?;
        self.file.get_ref().set_len(length)?;
        self.starts.retain(|_, start| *start < length);
        self.length = length;
        Ok(())
    }

    /// Closes the file for now, since there may be more pieces than files that can be open.
    pub(super) fn set_aside(mut self, path: TempPath, items: Vec<Item>) -> io::Result<Filled> {
        self.file.flush()?;
        Ok(Filled { path, items })
    }
}

impl BlockSink for Car {
    fn put(&mut self, block: Block) -> io::Result<()> {
        let prefix = car::block_prefix(&block);
        let bytes = (prefix.len() + block.bytes().len()) as u64;
        if self.starts.contains_key(block.cid()) {
            self.spared += bytes;
            return Ok(());
        }
        self.starts.insert(*block.cid(), self.length);
        self.length += bytes;
        self.file.write_all(&prefix)?;
        self.file.write_all(block.bytes())
    }
}

impl Filled {
    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    /// Adds the listing. Returns the root, what it lists, and the size of the whole CAR.
    pub(super) fn close(
        &self,
        draft: &Draft,
        sources: &Sources,
    ) -> Result<(Cid, PackedPiece, u64)> {
        let mut car = Car::at_end_of(File::options().write(true).open(&self.path)?)?;
        let (root, contents) = listing::write(&self.items, sources, draft, &mut car)?;
        car.file.flush()?;
        car.file.get_ref().write_all_at(&car::header(&[root])?, 0)?;
        car.file.get_ref().sync_all()?;
        Ok((root, contents, car.length))
    }

    pub(super) fn keep_as(self, path: &Path) -> io::Result<()> {
        Ok(self.path.persist(path)?)
    }
}
