//! What one block is, as UnixFS sees it.

use std::ops::Range;

use bytes::Bytes;
use prost::Message;
use waymark_block::{Link, codec};

use super::ReadError;
use crate::{
    links::{DirectoryEntry, PbNode, dag_pb_node},
    unixfs::{Attributes, Data, Kind},
};

/// A decoded block.
#[derive(Debug, Clone)]
pub enum Node {
    /// A file or a part of one.
    File(FileNode),
    /// A folder, or one node of a sharded folder.
    Directory(DirectoryNode),
    /// A symbolic link, with its target.
    Symlink(Bytes),
    /// Anything that is not UnixFS.
    Other,
}

/// A file's own bytes, and then the parts that follow them.
#[derive(Debug, Clone)]
pub struct FileNode {
    pub(super) data: Bytes,
    parts: Vec<(Link, u64)>,
    size: u64,
    attributes: Attributes,
}

/// Named links. In a sharded folder each name starts with its bucket, in hex.
#[derive(Debug, Clone)]
pub struct DirectoryNode {
    pub(super) links: Vec<DirectoryEntry>,
    /// How many bits of a name's hash pick a bucket, if it is sharded.
    pub(super) bucket_bits: Option<u32>,
    attributes: Attributes,
}

/// What one link of a folder's node leads to.
#[derive(Debug, Clone)]
pub enum Child {
    /// A name in the folder.
    Entry(DirectoryEntry),
    /// Another node of the same sharded folder. Its name is empty.
    Subshard(DirectoryEntry),
}

impl Node {
    /// Decodes the block `bytes` that `link` names.
    pub fn decode<E>(link: &Link, bytes: &Bytes) -> Result<Self, ReadError<E>> {
        match link.codec {
            codec::RAW => Ok(Self::File(FileNode {
                data: bytes.clone(),
                parts: Vec::new(),
                size: bytes.len() as u64,
                attributes: Attributes::default(),
            })),
            codec::DAG_PB => {
                let node = dag_pb_node(bytes).map_err(|_| "it is not dag-pb");
                node.and_then(Self::from_pb)
                    .map_err(|reason| ReadError::Invalid(link.clone(), reason))
            }
            _ => Ok(Self::Other),
        }
    }

    fn from_pb(PbNode { data, links }: PbNode) -> Result<Self, &'static str> {
        let attributes = data.clone().map(Attributes::decode).unwrap_or_default();
        let Some(data) = data.and_then(|data| Data::decode(data).ok()) else {
            return Ok(Self::Other);
        };
        let own = data.data.unwrap_or_default();
        Ok(match Kind::from_number(data.kind) {
            Some(Kind::Raw | Kind::File) => {
                let size = data
                    .block_sizes
                    .iter()
                    .try_fold(own.len() as u64, |total, part| total.checked_add(*part));
                let size = match size {
                    Some(size) if data.block_sizes.len() == links.len() => size,
                    _ => return Err("its sizes do not fit its links"),
                };
                let parts =
                    links.into_iter().map(|entry| entry.link).zip(data.block_sizes).collect();
                Self::File(FileNode { data: own, parts, size, attributes })
            }
            Some(Kind::Directory) => {
                Self::Directory(DirectoryNode { links, bucket_bits: None, attributes })
            }
            Some(Kind::DirectoryShard) => {
                let fanout = data
                    .fanout
                    .filter(|fanout| fanout.is_power_of_two() && (2..=1024).contains(fanout));
                Self::Directory(DirectoryNode {
                    links,
                    attributes,
                    bucket_bits: Some(
                        fanout.ok_or("its fanout is not a power of two up to 1024")?.ilog2(),
                    ),
                })
            }
            Some(Kind::Symlink) => Self::Symlink(own),
            None => Self::Other,
        })
    }
}

impl FileNode {
    /// The bytes of the file at and under this node.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// The bytes that the node holds itself, which come before its parts.
    pub fn data(&self) -> &Bytes {
        &self.data
    }

    /// Each part in order, with its size.
    pub fn parts(&self) -> &[(Link, u64)] {
        &self.parts
    }

    /// The file's mode and time, if this is its root and has them.
    pub fn attributes(&self) -> Attributes {
        self.attributes
    }

    /// The part with which the file starts, unless this node has its first bytes itself.
    pub fn first_part(&self) -> Option<&Link> {
        if self.data.is_empty() { self.parts.first().map(|(link, _)| link) } else { None }
    }

    /// Each part that `range` touches, with the part's size and the range within it.
    pub(super) fn parts_in(&self, range: &Range<u64>) -> Vec<(Link, u64, Range<u64>)> {
        let mut start = self.data.len() as u64;
        let mut touched = Vec::new();
        for (link, size) in &self.parts {
            let within = super::overlap(range, start, *size);
            touched.extend((!within.is_empty()).then(|| (link.clone(), *size, within)));
            start += size;
        }
        touched
    }
}

impl DirectoryNode {
    /// Decodes the block that a [`Child::Subshard`] names.
    pub fn decode_subshard<E>(link: &Link, bytes: &Bytes) -> Result<Self, ReadError<E>> {
        match Node::decode(link, bytes)? {
            Node::Directory(node) if node.bucket_bits.is_some() => Ok(node),
            _ => Err(ReadError::Invalid(link.clone(), "it is not part of a sharded folder")),
        }
    }

    /// The folder's mode and time, if it has them.
    pub fn attributes(&self) -> Attributes {
        self.attributes
    }

    /// Its links in the block's own order, without their buckets.
    pub fn children(&self) -> impl DoubleEndedIterator<Item = Child> + ExactSizeIterator {
        self.links.iter().map(|entry| {
            let name = entry.name.get(self.prefix_length()..).unwrap_or_default().to_owned();
            let named = DirectoryEntry { name, link: entry.link.clone(), dag_size: entry.dag_size };
            if self.is_subshard(entry) { Child::Subshard(named) } else { Child::Entry(named) }
        })
    }

    /// How many characters of each link's name are its bucket.
    pub(super) fn prefix_length(&self) -> usize {
        self.bucket_bits.map_or(0, |bits| bits.div_ceil(4) as usize)
    }

    /// Whether `entry` leads to another node of the same sharded folder.
    pub(super) fn is_subshard(&self, entry: &DirectoryEntry) -> bool {
        self.bucket_bits.is_some() && entry.name.len() == self.prefix_length()
    }
}
