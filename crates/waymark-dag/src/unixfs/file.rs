//! Encodes a file as a balanced tree of blocks.

use std::io::{self, Read};

use bytes::Bytes;
use cid::Version;
use ipld_dagpb::PbNode;
use prost::Message;
use waymark_block::{Block, Hasher, Link, codec};

use super::{BlockSink, Data, Entry, Kind, write_node};

/// How a file is cut up. The tree is balanced.
#[derive(Debug, Clone, Copy)]
pub struct Layout {
    leaf_bytes: usize,
    links_per_node: usize,
    /// Leaves are raw, but in version 0, which can name only dag-pb.
    version: Version,
}

impl Layout {
    /// That of Storacha's clients.
    pub const STORACHA: Self =
        Self { leaf_bytes: 1 << 20, links_per_node: 1024, version: Version::V1 };
    /// That of Kubo, when it is asked for version 1 CIDs.
    pub const KUBO: Self =
        Self { leaf_bytes: 256 << 10, links_per_node: 174, version: Version::V1 };
    pub(super) const V0: Self = Self { version: Version::V0, ..Self::KUBO };
}

/// Encodes one file from bytes that arrive in pieces of any size.
#[derive(Debug)]
pub struct FileWriter {
    layout: Layout,
    leaf: Vec<u8>,
    /// Each part with the number of the file's bytes under it.
    parts: Vec<(Entry, u64)>,
}

impl FileWriter {
    /// An empty file.
    pub fn new(layout: Layout) -> Self {
        Self { layout, leaf: Vec::new(), parts: Vec::new() }
    }

    /// Adds everything that `source` yields.
    pub fn write(&mut self, mut source: impl Read, sink: &mut impl BlockSink) -> io::Result<()> {
        loop {
            let room = self.layout.leaf_bytes - self.leaf.len();
            self.leaf.reserve_exact(room);
            if source.by_ref().take(room as u64).read_to_end(&mut self.leaf)? < room {
                return Ok(());
            }
            self.close_leaf(sink)?;
        }
    }

    /// Ends the file, and returns its root.
    pub fn finish(mut self, sink: &mut impl BlockSink) -> io::Result<Entry> {
        if !self.leaf.is_empty() || self.parts.is_empty() {
            self.leaf.shrink_to_fit();
            self.close_leaf(sink)?;
        }
        let mut level = self.parts;
        while level.len() > 1 {
            level = level
                .chunks(self.layout.links_per_node)
                .map(|parts| join(parts, self.layout.version, sink))
                .collect::<io::Result<_>>()?;
        }
        Ok(level[0].0)
    }

    fn close_leaf(&mut self, sink: &mut impl BlockSink) -> io::Result<()> {
        let bytes = Bytes::from(std::mem::take(&mut self.leaf));
        let length = bytes.len() as u64;
        if self.layout.version == Version::V0 {
            let data = Data::of_leaf(Kind::File, bytes);
            self.parts.push((write_node(&data, Vec::new(), Version::V0, sink)?, length));
            return Ok(());
        }
        let block = Block::new(codec::RAW, bytes);
        self.parts.push((Entry { cid: *block.cid(), dag_size: length }, length));
        sink.put(block)
    }
}

/// Whether `link` names a leaf of just `bytes`, as the usual importers write one. If not, only
/// its block can tell what it holds.
pub fn is_leaf_of(link: &Link, bytes: Bytes) -> bool {
    let is_named = |block: &[u8]| Hasher::check(&link.digest, block).unwrap_or(false);
    let is_named_as = |kind: Kind| {
        let data = Data::of_leaf(kind, bytes.clone());
        is_named(
            &PbNode { links: Vec::new(), data: Some(data.encode_to_vec().into()) }.into_bytes(),
        )
    };
    match link.codec {
        codec::RAW => is_named(&bytes),
        codec::DAG_PB => is_named_as(Kind::File) || is_named_as(Kind::Raw),
        _ => false,
    }
}

fn join(
    parts: &[(Entry, u64)],
    version: Version,
    sink: &mut impl BlockSink,
) -> io::Result<(Entry, u64)> {
    let block_sizes: Vec<u64> = parts.iter().map(|part| part.1).collect();
    let size = block_sizes.iter().sum();
    let data = Data { file_size: Some(size), block_sizes, ..Data::of(Kind::File) };
    let links = parts.iter().map(|part| (String::new(), part.0)).collect();
    Ok((write_node(&data, links, version, sink)?, size))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_leaf_is_known_by_its_bytes_alone() {
        // "hello world" as a dag-pb leaf, and as a raw one.
        for cid in [
            "Qmf412jQZiuVUtdgnB36FXFX7xg5V6KEbSJ4dpQuhkLyfD",
            "bafkreifzjut3te2nhyekklss27nh3k72ysco7y32koao5eei66wof36n5e",
        ] {
            assert!(is_leaf_of(&cid.parse().unwrap(), "hello world".into()));
            assert!(!is_leaf_of(&cid.parse().unwrap(), "hello World".into()));
        }
    }
}
