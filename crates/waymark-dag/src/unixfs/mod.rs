//! Encodes files and folders as UnixFS, by default with the stock client's settings so that CIDs agree:
//! raw 1 MiB leaves, 1,024 links to a node, and sharded folders past 1,000 entries. A [`Profile`]
//! gives the CIDs of other tools.

mod attributes;
mod directory;
mod file;
mod profile;

use std::io;

pub use attributes::Attributes;
use cid::Version;
pub use file::{FileWriter, Layout, is_leaf_of};
use ipld_dagpb::{PbLink, PbNode};
pub use profile::{Profile, write_directory, write_file};
use prost::Message;
use waymark_block::{Block, Cid, codec};

/// Receives blocks as they are made, children before their parents.
pub trait BlockSink {
    /// Takes one block.
    fn put(&mut self, block: Block) -> io::Result<()>;
}

impl BlockSink for Vec<Block> {
    fn put(&mut self, block: Block) -> io::Result<()> {
        self.push(block);
        Ok(())
    }
}

/// The root of an encoded file or folder.
#[derive(Debug, Clone, Copy)]
pub struct Entry {
    /// Its CID.
    pub cid: Cid,
    /// The bytes of all blocks at and under it.
    pub dag_size: u64,
}

#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Raw = 0,
    Directory = 1,
    File = 2,
    Symlink = 4,
    DirectoryShard = 5,
}

impl Kind {
    pub(crate) fn from_number(number: i32) -> Option<Self> {
        [Self::Raw, Self::Directory, Self::File, Self::Symlink, Self::DirectoryShard]
            .into_iter()
            .find(|kind| *kind as i32 == number)
    }
}

/// The hash by which a sharded folder places `name`, from its high bits down.
pub(crate) fn name_hash(name: &str) -> u64 {
    murmur3::murmur3_x64_128_of_slice(name.as_bytes(), 0) as u64
}

/// The UnixFS message inside a dag-pb node.
#[derive(Message)]
pub(crate) struct Data {
    #[prost(int32, required, tag = "1")]
    pub(crate) kind: i32,
    #[prost(bytes = "bytes", optional, tag = "2")]
    pub(crate) data: Option<bytes::Bytes>,
    #[prost(uint64, optional, tag = "3")]
    file_size: Option<u64>,
    #[prost(uint64, repeated, packed = "false", tag = "4")]
    pub(crate) block_sizes: Vec<u64>,
    #[prost(uint64, optional, tag = "5")]
    hash_type: Option<u64>,
    #[prost(uint64, optional, tag = "6")]
    pub(crate) fanout: Option<u64>,
}

impl Data {
    fn of(kind: Kind) -> Self {
        Self { kind: kind as i32, ..Self::default() }
    }

    /// For a dag-pb leaf that holds `bytes`.
    fn of_leaf(kind: Kind, bytes: bytes::Bytes) -> Self {
        Self {
            file_size: Some(bytes.len() as u64),
            data: (!bytes.is_empty()).then_some(bytes),
            ..Self::of(kind)
        }
    }
}

fn write_node(
    data: &Data,
    links: Vec<(String, Entry)>,
    version: Version,
    sink: &mut impl BlockSink,
) -> io::Result<Entry> {
    let (block, entry) = encode_node(data, links, version);
    sink.put(block)?;
    Ok(entry)
}

fn encode_node(data: &Data, links: Vec<(String, Entry)>, version: Version) -> (Block, Entry) {
    let below: u64 = links.iter().map(|(_, entry)| entry.dag_size).sum();
    let to_link = |(name, entry): (String, Entry)| PbLink {
        cid: entry.cid,
        name: Some(name),
        size: Some(entry.dag_size),
    };
    let node = PbNode {
        links: links.into_iter().map(to_link).collect(),
        data: Some(data.encode_to_vec().into()),
    };
    let mut block = Block::new(codec::DAG_PB, node.into_bytes());
    if version == Version::V0 {
        block = block.into_v0();
    }
    let entry = Entry { cid: *block.cid(), dag_size: below + block.bytes().len() as u64 };
    (block, entry)
}
