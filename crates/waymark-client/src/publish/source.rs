//! Finds what a path holds, and turns it into blocks.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::BufReader,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use waymark_block::{Block, Cid};
use waymark_dag::{
    car::{CarError, CarReader},
    unixfs::{BlockSink, Entry, Profile},
};

use super::{Car, PublishOptions, folder};
use crate::{Error, Result, car_file::MAX_BLOCK_BYTES, keyfile};

pub(super) enum Source {
    Car(PathBuf, u64),
    UnixFs(Node, Profile),
}

pub(crate) enum Node {
    File(PathBuf, u64),
    Folder(BTreeMap<String, Node>),
    /// A symbolic link, with its target.
    Symlink(PathBuf),
}

impl Source {
    /// Reads names and sizes only, so that most mistakes show before anything is sent.
    pub(super) fn survey(path: &Path, options: &PublishOptions) -> Result<Self> {
        let metadata = fs::metadata(path).map_err(|error| Error::file(path, error))?;
        if metadata.is_dir() && options.car != Some(true) {
            return Ok(Self::UnixFs(Node::of_folder(path, options)?, options.layout));
        }
        refuse_private(path)?;
        if options.reads_as_car(path) {
            options.check_for_car(path)?;
            return Ok(Self::Car(path.to_owned(), metadata.len()));
        }
        let file = Node::File(path.to_owned(), metadata.len());
        let node = if options.wrap { Node::Folder([(name_of(path)?, file)].into()) } else { file };
        Ok(Self::UnixFs(node, options.layout))
    }

    pub(super) fn size(&self) -> u64 {
        match self {
            Self::Car(_, size) => *size,
            Self::UnixFs(node, _) => node.size(),
        }
    }

    /// Returns the root.
    pub(super) fn encode(self, sink: &mut impl BlockSink) -> Result<Cid> {
        match self {
            Self::Car(path, _) => Car::open(&path)?.write_first(sink),
            Self::UnixFs(node, profile) => Ok(node.encode_in(profile, sink)?.cid),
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
        folder::survey(path, options)?.ok_or_else(|| {
            Error::file(
                path,
                "it holds no files to publish (names that start with a dot need --hidden, and --exclude may leave out the rest)",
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
            (Self::File(..) | Self::Symlink(_), _) => {}
        }
    }

    /// Each file's path under this folder, its place on disk, and its size.
    pub(crate) fn files(&self) -> Vec<(String, PathBuf, u64)> {
        match self {
            Self::File(path, size) => vec![(String::new(), path.clone(), *size)],
            Self::Symlink(_) => Vec::new(),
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
            Self::Symlink(_) => 0,
            Self::Folder(entries) => entries.values().map(Self::size).sum(),
        }
    }

    pub(crate) fn encode(self, sink: &mut impl BlockSink) -> Result<Entry> {
        self.encode_in(Profile::default(), sink)
    }

    fn encode_in(self, profile: Profile, sink: &mut impl BlockSink) -> Result<Entry> {
        match self {
            Self::File(path, _) => File::open(&path)
                .and_then(|file| profile.write_file(file, sink))
                .map_err(|error| Error::file(path, error)),
            Self::Symlink(target) => {
                Ok(profile.write_symlink(target.as_os_str().as_bytes(), sink)?)
            }
            Self::Folder(entries) => {
                let mut encoded = BTreeMap::new();
                for (name, node) in entries {
                    encoded.insert(name, node.encode_in(profile, sink)?);
                }
                Ok(profile.write_directory(encoded, sink)?)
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

pub(super) fn name_of(path: &Path) -> Result<String> {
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
