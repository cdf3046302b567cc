//! Finds the files under some paths, and tells shards from indexes, damage and strays.

use std::{
    collections::HashSet,
    fs::{self, File},
    io::{self, BufReader, Read},
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
};

use waymark_block::{Cid, Digest, codec};
use waymark_dag::{
    Slice,
    car::{CarError, CarReader},
};

use super::{FileFault, FileNote, names::Hints};
use crate::{
    Error, Result, keyfile, pile::Contents, publish::PRIVATE, publish::whole_slice, read_index,
};

/// How the root blocks of the CARs that are not content start: each is a map of one key.
const INDEX_START: &[u8] = b"\xa1\x75index/sharded/dag@";
const DELEGATION_START: &[u8] = b"\xa1\x6aucan@0.9.1";
/// How guppy starts every shard.
const NULL_ROOTS_START: &[u8; 9] = b"\x11\xa2\x65roots\xf6";
/// Bounds the files that are opened to tell what a folder is.
const MAX_SAMPLED_FILES: usize = 100;

/// A file that may be a shard.
pub(super) struct Candidate {
    path: PathBuf,
    pub(super) size: u64,
    /// Whether the user named this very file.
    is_named: bool,
}

pub(super) enum Found {
    Shard(Contents, Shard),
    Index(PathBuf, Index),
    /// With all that came before the damage.
    Damaged(Contents, String),
    Stray(FileNote),
}

/// What is known of a sound shard, beside its contents.
pub(super) struct Shard {
    /// It spans the CAR, and not its padding.
    pub(super) whole: Slice,
    pub(super) hints: Hints,
    pub(super) has_null_roots: bool,
}

/// What an index that lies among the shards says. None of it is proven.
pub(super) struct Index {
    pub(super) root: Cid,
    pub(super) shards: Vec<Digest>,
}

/// Whether `folder` seems to hold the shards of uploads, and not CARs that are files in their own right.
pub fn looks_like_shards(folder: &Path) -> bool {
    let Ok(entries) = fs::read_dir(folder) else { return false };
    let files = entries.flatten().map(|entry| (Hints::of(&entry.path()), entry.path()));
    let cars = files.filter(|(hints, path)| hints.promise_a_car() && path.is_file());
    cars.take(MAX_SAMPLED_FILES).any(|(hints, path)| {
        let Ok(file) = File::open(path) else { return false };
        let Ok(car) = CarReader::new(BufReader::new(file), 0) else { return false };
        car.roots().is_empty() || hints.root.is_some() || hints.shard.is_some()
    })
}

/// Each file once, in the order of their names. What is passed over goes into `notes`.
pub(super) fn list(paths: &[PathBuf], notes: &mut Vec<FileNote>) -> Result<Vec<Candidate>> {
    let mut unvisited: Vec<(PathBuf, io::Result<fs::Metadata>, bool)> = Vec::new();
    for path in paths.iter().rev() {
        let metadata = fs::metadata(path).map_err(|error| Error::file(path, error))?;
        unvisited.push((path.clone(), Ok(metadata), true));
    }
    let mut files = Vec::new();
    // Symbolic links are followed, so they could lead in a circle.
    let mut visited = HashSet::new();
    while let Some((path, metadata, is_named)) = unvisited.pop() {
        let is_hidden =
            path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
        if is_hidden && !is_named {
            notes.push(FileFault::Stray.of(path, "it is hidden"));
            continue;
        }
        let metadata = match metadata {
            Ok(metadata) => metadata,
            Err(error) => {
                notes.push(FileFault::Damaged.of(path, error));
                continue;
            }
        };
        if !visited.insert((metadata.dev(), metadata.ino())) {
            continue;
        }
        if (is_named || metadata.is_dir()) && keyfile::is_private(&path) {
            notes.push(FileFault::Stray.of(path, PRIVATE));
        } else if metadata.is_file() {
            files.push(Candidate { path, size: metadata.len(), is_named });
        } else if !metadata.is_dir() {
            let fault = if is_named { FileFault::Damaged } else { FileFault::Stray };
            notes.push(
                fault.of(path, "it is not a regular file, and a shard is read more than once"),
            );
        } else {
            match entries_of(&path) {
                Ok(entries) => unvisited.extend(entries.into_iter().rev().map(|entry| {
                    let metadata = fs::metadata(&entry);
                    (entry, metadata, false)
                })),
                Err(error) => notes.push(FileFault::Damaged.of(path, error)),
            }
        }
    }
    Ok(files)
}

fn entries_of(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut entries =
        fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    entries.sort();
    Ok(entries)
}

impl Candidate {
    /// Reads all of it. `progress` is told of exactly its size in all.
    pub(super) fn examine(self, progress: impl Fn(u64)) -> Found {
        let hints = Hints::of(&self.path);
        let mut contents = Contents::new(&self.path);
        let mut told = 0;
        let outcome = contents.read(|bytes| {
            told += bytes;
            progress(bytes);
        });
        progress(self.size.saturating_sub(told));
        let read_again = match outcome {
            Ok(()) => self.read_again(&contents, hints),
            Err(CarError::Header(_)) if !self.is_named && !hints.promise_a_car() => {
                return Found::Stray(FileFault::Stray.of(self.path, "it is not a CAR"));
            }
            Err(error) => return Found::Damaged(contents, error.to_string()),
        };
        let (shard, root) = match read_again {
            Ok(read) => read,
            Err(error) => return Found::Damaged(contents, error.to_string()),
        };
        if root.starts_with(DELEGATION_START) {
            return Found::Stray(FileFault::Stray.of(self.path, "it is a delegation"));
        }
        if !root.starts_with(INDEX_START) {
            return Found::Shard(contents, shard);
        }
        match read_index(&self.path) {
            Ok((_, listing)) if !listing.is_rootless() => {
                let shards = listing.shards.into_keys().map(|shard| shard.detached()).collect();
                Found::Index(self.path, Index { root: listing.content, shards })
            }
            _ => Found::Stray(FileFault::Stray.of(self.path, "it is an index")),
        }
    }

    /// Returns the first bytes of its root too.
    fn read_again(&self, contents: &Contents, hints: Hints) -> io::Result<(Shard, Vec<u8>)> {
        let file = File::open(&self.path)?;
        let mut start = [0; NULL_ROOTS_START.len()];
        file.read_exact_at(&mut start, 0)?;
        let whole = whole_slice((&file).take(self.size.saturating_sub(contents.padding)))?;
        let shard = Shard { whole, hints, has_null_roots: start == *NULL_ROOTS_START };
        Ok((shard, start_of_root(&file, contents)?))
    }
}

/// The first bytes of a CAR's root, if that is one DAG-CBOR block.
fn start_of_root(file: &File, contents: &Contents) -> io::Result<Vec<u8>> {
    let [root] = &contents.roots[..] else { return Ok(Vec::new()) };
    let digest = Digest::of(root);
    match contents.entries.iter().find(|entry| entry.link.digest == digest) {
        Some(entry) if root.codec() == codec::DAG_CBOR => {
            let mut start = vec![0; INDEX_START.len().min(entry.length as usize)];
            file.read_exact_at(&mut start, entry.offset)?;
            Ok(start)
        }
        _ => Ok(Vec::new()),
    }
}
