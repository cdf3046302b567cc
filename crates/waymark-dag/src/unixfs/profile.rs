//! The sets of choices that decide which CID some files get.

use std::{
    collections::BTreeMap,
    io::{self, Read},
};

use bytes::Bytes;
use cid::Version;

use super::{
    BlockSink, Data, Entry, FileWriter, Kind, Layout,
    directory::{self, FlatLimit},
    write_node,
};

/// How files, folders and links become blocks. Tools with the same profile give the same CIDs.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Profile {
    /// That of Storacha's clients and of ipfs-car.
    #[default]
    Storacha,
    /// `unixfs-v1-2025` of IPIP-499.
    UnixFsV1,
    /// `unixfs-v0-2015` of IPIP-499, which is what Kubo does by default.
    UnixFsV0,
}

impl Profile {
    /// Encodes everything that `source` yields as one file.
    pub fn write_file(self, source: impl Read, sink: &mut impl BlockSink) -> io::Result<Entry> {
        let mut file = FileWriter::new(match self {
            Self::Storacha | Self::UnixFsV1 => Layout::STORACHA,
            Self::UnixFsV0 => Layout::V0,
        });
        file.write(source, sink)?;
        file.finish(sink)
    }

    /// Encodes a folder whose entries are already encoded.
    pub fn write_directory(
        self,
        entries: BTreeMap<String, Entry>,
        sink: &mut impl BlockSink,
    ) -> io::Result<Entry> {
        let limit = match self {
            Self::Storacha => FlatLimit::Entries(1000),
            Self::UnixFsV1 => FlatLimit::BlockBytes(256 << 10),
            Self::UnixFsV0 => FlatLimit::LinkBytes(256 << 10),
        };
        directory::write(entries, limit, self.version(), sink)
    }

    /// Encodes a symbolic link to `target`.
    pub fn write_symlink(self, target: &[u8], sink: &mut impl BlockSink) -> io::Result<Entry> {
        let data = Data { data: Some(Bytes::copy_from_slice(target)), ..Data::of(Kind::Symlink) };
        write_node(&data, Vec::new(), self.version(), sink)
    }

    fn version(self) -> Version {
        if self == Self::UnixFsV0 { Version::V0 } else { Version::V1 }
    }
}

/// Encodes everything that `source` yields as one file, in [`Layout::STORACHA`].
pub fn write_file(source: impl Read, sink: &mut impl BlockSink) -> io::Result<Entry> {
    Profile::Storacha.write_file(source, sink)
}

/// Encodes a folder of files and folders that are already encoded, in [`Profile::Storacha`].
pub fn write_directory(
    entries: BTreeMap<String, Entry>,
    sink: &mut impl BlockSink,
) -> io::Result<Entry> {
    Profile::Storacha.write_directory(entries, sink)
}
