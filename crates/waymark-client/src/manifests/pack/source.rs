//! The files to pack, and the names of their parts.

use std::{
    fs::File,
    io::{self, Read},
    path::PathBuf,
};

use sha2::{Digest as _, Sha256};
use waymark_dag::unixfs::{BlockSink, FileWriter};
use waymark_manifest::{dataset::MAX_FOLDER_DEPTH, quote};

use super::MANIFEST;
use crate::{Error, Result};

/// Of a name in a manifest, and on most disks.
const MAX_NAME_BYTES: usize = 255;
/// Enough for the parts of a file that fills every piece that there may be.
pub(super) const MAX_PART_DIGITS: usize = 6;

/// Every file, in the order of their paths.
pub(super) struct Sources {
    pub(super) files: Vec<Source>,
}

pub(super) struct Source {
    /// Its path in the dataset.
    pub(super) path: String,
    pub(super) on_disk: PathBuf,
    pub(super) size: u64,
    /// Zeros until it is read, which take as much room in a manifest.
    pub(super) hash: [u8; 32],
}

/// One pass over a file, so that its hash is that of the bytes that were packed.
pub(super) struct Reading {
    file: File,
    on_disk: PathBuf,
    hasher: Sha256,
    /// The bytes still to read.
    pub(super) left: u64,
}

impl Sources {
    pub(super) fn new(files: Vec<(String, PathBuf, u64)>) -> Result<Self, String> {
        let source = |(path, on_disk, size)| Source { path, on_disk, size, hash: [0; 32] };
        let mut files = Vec::from_iter(files.into_iter().map(source));
        files.sort_by(|a, b| a.path.cmp(&b.path));
        for Source { path, .. } in &files {
            if path.split('/').next() == Some(MANIFEST) {
                return Err(format!(
                    "each piece has its own {MANIFEST}, so the folder may not; rename or move it"
                ));
            }
            if path.matches('/').count() > MAX_FOLDER_DEPTH {
                return Err(format!(
                    "{} is under more than {MAX_FOLDER_DEPTH} folders, which is too deep for a manifest; move it up",
                    quote(path)
                ));
            }
        }
        Ok(Self { files })
    }

    pub(super) fn bytes(&self) -> u64 {
        self.files.iter().map(|file| file.size).fold(0, u64::saturating_add)
    }

    /// What the paths of `file`'s parts start with. It is `PATH.part.`, as the reference packer has
    /// it, unless that is too long or could be another file's.
    pub(super) fn part_prefix(&self, file: usize) -> String {
        let path = &self.files[file].path;
        let (folder, name) = path.split_at(path.rfind('/').map_or(0, |slash| slash + 1));
        let mut stem = format!("{name}.part.");
        let mut mark = Sha256::digest(name);
        while stem.len() + MAX_PART_DIGITS > MAX_NAME_BYTES || self.has_any(folder, &stem) {
            let start = &name[..name.floor_char_boundary(200)];
            stem = format!("{start}~{}.part.", hex::encode(&mark[..8]));
            mark = Sha256::digest(mark);
        }
        format!("{folder}{stem}")
    }

    fn has_any(&self, folder: &str, stem: &str) -> bool {
        let prefix = format!("{folder}{stem}");
        let first = self.files.partition_point(|file| file.path < prefix);
        self.files.get(first).is_some_and(|file| file.path.starts_with(&prefix))
    }
}

impl Reading {
    pub(super) fn open(source: &Source) -> Result<Self> {
        let on_disk = source.on_disk.clone();
        let file = File::open(&on_disk).map_err(|error| Error::file(&on_disk, error))?;
        Ok(Self { file, on_disk, hasher: Sha256::new(), left: source.size })
    }

    /// Gives `writer` the next `length` bytes.
    pub(super) fn copy(
        &mut self,
        length: u64,
        writer: &mut FileWriter,
        sink: &mut impl BlockSink,
    ) -> Result<()> {
        let mut next = self.by_ref().take(length);
        let written = writer.write(&mut next, sink);
        let unread = next.limit();
        written.map_err(|error| Error::file(&self.on_disk, error))?;
        if unread > 0 {
            return Err(Error::file(&self.on_disk, "it shrank while it was packed"));
        }
        self.left -= length;
        Ok(())
    }

    pub(super) fn hash(self) -> [u8; 32] {
        self.hasher.finalize().into()
    }
}

impl Read for Reading {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.file.read(buffer)?;
        self.hasher.update(&buffer[..length]);
        Ok(length)
    }
}
