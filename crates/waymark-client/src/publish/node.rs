//! A tree of files that are still on disk, and its encoding as UnixFS.

use std::{collections::BTreeMap, fs::File, os::unix::ffi::OsStrExt, path::PathBuf};

use waymark_dag::unixfs::{BlockSink, Entry, Profile};

use crate::{Error, Result};

pub(crate) enum Node {
    File(PathBuf, u64),
    Folder(BTreeMap<String, Node>),
    /// A symbolic link, with its target.
    Symlink(PathBuf),
}

impl Default for Node {
    fn default() -> Self {
        Self::Folder(BTreeMap::new())
    }
}

impl Node {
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

    pub(super) fn size(&self) -> u64 {
        match self {
            Self::File(_, size) => *size,
            Self::Symlink(_) => 0,
            Self::Folder(entries) => entries.values().map(Self::size).sum(),
        }
    }

    pub(crate) fn encode(self, sink: &mut impl BlockSink) -> Result<Entry> {
        self.encode_in(Profile::default(), sink)
    }

    pub(super) fn encode_in(self, profile: Profile, sink: &mut impl BlockSink) -> Result<Entry> {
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
