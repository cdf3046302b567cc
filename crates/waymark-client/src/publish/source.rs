//! Finds what a path holds, and turns it into blocks.
//!
//! Inside a folder, the entries left out are those that the stock client leaves out, so that
//! CIDs agree: hidden names, symbolic links, special files and folders with nothing to publish.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::BufReader,
    path::{Path, PathBuf},
};

use waymark_block::{Block, Cid};
use waymark_dag::{
    car::{CarError, CarReader},
    unixfs::{self, BlockSink, Entry},
};

use super::{Car, Event, PublishOptions};
use crate::{Error, Result, car_file::MAX_BLOCK_BYTES, keyfile};

pub(super) enum Source {
    Car(PathBuf, u64),
    UnixFs(Node),
}

pub(crate) enum Node {
    File(PathBuf, u64),
    Folder(BTreeMap<String, Node>),
}

impl Source {
    /// Reads names and sizes only, so that most mistakes show before anything is sent.
    pub(super) fn survey(path: &Path, options: &PublishOptions) -> Result<Self> {
        let metadata = fs::metadata(path).map_err(|error| Error::file(path, error))?;
        if metadata.is_dir() && options.car != Some(true) {
            return Node::of_folder(path, options).map(Self::UnixFs);
        }
        refuse_private(path)?;
        if options.reads_as_car(path) {
            return Ok(Self::Car(path.to_owned(), metadata.len()));
        }
        let file = Node::File(path.to_owned(), metadata.len());
        Ok(Self::UnixFs(if options.wrap {
            Node::Folder([(name_of(path)?, file)].into())
        } else {
            file
        }))
    }

    pub(super) fn size(&self) -> u64 {
        match self {
            Self::Car(_, size) => *size,
            Self::UnixFs(node) => node.size(),
        }
    }

    /// Returns the root.
    pub(super) fn encode(self, sink: &mut impl BlockSink) -> Result<Cid> {
        match self {
            Self::Car(path, _) => Car::open(&path)?.write_first(sink),
            Self::UnixFs(node) => Ok(node.encode(sink)?.cid),
        }
    }
}

impl Default for Node {
    fn default() -> Self {
        Self::Folder(BTreeMap::new())
    }
}

impl Node {
    pub(crate) fn of_folder(path: &Path, options: &PublishOptions) -> Result<Self> {
        refuse_private(path)?;
        survey_folder(path, options)?.ok_or_else(|| {
            Error::file(
                path,
                "it holds no files to publish (names that start with a dot need --hidden)",
            )
        })
    }

    /// Puts `node` at `path` under this folder, making the folders between.
    pub(crate) fn insert(&mut self, path: &str, node: Self) {
        match (self, path.split_once('/')) {
            (Self::Folder(entries), Some((name, rest))) => {
                entries.entry(name.to_owned()).or_default().insert(rest, node)
            }
            (Self::Folder(entries), None) => _ = entries.insert(path.to_owned(), node),
            (Self::File(..), _) => {}
        }
    }

    /// Each file's path under this folder, its place on disk, and its size.
    pub(crate) fn files(&self) -> Vec<(String, PathBuf, u64)> {
        match self {
            Self::File(path, size) => vec![(String::new(), path.clone(), *size)],
            Self::Folder(entries) => {
                let under = |name: &str, (rest, path, size): (String, PathBuf, u64)| {
                    (
                        if rest.is_empty() { name.to_owned() } else { format!("{name}/{rest}") },
                        path,
                        size,
                    )
                };
                entries
                    .iter()
                    .flat_map(|(name, node)| {
                        node.files().into_iter().map(move |file| under(name, file))
                    })
                    .collect()
            }
        }
    }

    fn size(&self) -> u64 {
        match self {
            Self::File(_, size) => *size,
            Self::Folder(entries) => entries.values().map(Self::size).sum(),
        }
    }

    pub(crate) fn encode(self, sink: &mut impl BlockSink) -> Result<Entry> {
        match self {
            Self::File(path, _) => File::open(&path)
                .and_then(|file| unixfs::write_file(file, sink))
                .map_err(|error| Error::file(path, error)),
            Self::Folder(entries) => {
                let mut encoded = BTreeMap::new();
                for (name, node) in entries {
                    encoded.insert(name, node.encode(sink)?);
                }
                Ok(unixfs::write_directory(encoded, sink)?)
            }
        }
    }
}

pub(super) fn refuse_private(path: &Path) -> Result<()> {
    if keyfile::is_private(path) {
        Err(Error::file(path, "it holds, or is kept with, Waymark's private keys"))
    } else {
        Ok(())
    }
}

fn survey_folder(folder: &Path, options: &PublishOptions) -> Result<Option<Node>> {
    let mut entries = BTreeMap::new();
    for entry in fs::read_dir(folder).map_err(|error| Error::file(folder, error))? {
        let path = entry.map_err(|error| Error::file(folder, error))?.path();
        let metadata = fs::symlink_metadata(&path).map_err(|error| Error::file(&path, error))?;
        let is_hidden =
            path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
        let node = if is_hidden && !options.hidden {
            Err("it is hidden")
        } else if metadata.is_file() {
            Ok(Node::File(path.clone(), metadata.len()))
        } else if !metadata.is_dir() {
            Err("it is a symbolic link or special file")
        } else if keyfile::holds_keys(&path) {
            Err("it holds Waymark's private keys")
        } else {
            survey_folder(&path, options)?.ok_or("it holds no files")
        };
        match node {
            Ok(node) => _ = entries.insert(name_of(&path)?, node),
            Err(reason) => (options.observer)(Event::Skipped(path, reason)),
        }
    }
    Ok((!entries.is_empty()).then_some(Node::Folder(entries)))
}

fn name_of(path: &Path) -> Result<String> {
    let name = path.file_name().and_then(|name| name.to_str());
    name.map(str::to_owned).ok_or_else(|| Error::file(path, "its name is not UTF-8; rename it"))
}

pub(super) fn rootless(car: &Path) -> Error {
    Error::file(
        car,
        "the CAR names no root; if it is one shard of several, give them all to `waymark import`, \
         and otherwise name its root with --root",
    )
}

/// Gives `take` each block and the offset at which it ends. Returns the first root.
pub(super) fn read_car(
    path: &Path,
    mut take: impl FnMut(Block, u64) -> std::io::Result<()>,
) -> Result<Option<Cid>> {
    let mut car = open_car(path)?;
    let root = car.roots().first().copied();
    while let Some(block) = car.next_block().map_err(|error| unreadable(path, &error))? {
        take(block, car.position())?;
    }
    Ok(root)
}

fn open_car(path: &Path) -> Result<CarReader<BufReader<File>>> {
    let file = File::open(path).map_err(|error| Error::file(path, error))?;
    CarReader::new(BufReader::new(file), MAX_BLOCK_BYTES).map_err(|error| unreadable(path, &error))
}

pub(super) fn unreadable(car: &Path, error: &CarError) -> Error {
    Error::file(
        car,
        format!("{error} (it was read as a CAR; without --at, --no-car publishes it as it is)"),
    )
}
