use std::io::{self, Read};

use waymark_block::{Block, codec};

use super::{BlockSink, Data, Entry, Kind, write_node};

/// How a file is cut up. Leaves are raw, and the tree is balanced.
#[derive(Debug, Clone, Copy)]
pub struct Layout {
    leaf_bytes: usize,
    links_per_node: usize,
}

impl Layout {
    /// That of Storacha's clients.
    pub const STORACHA: Self = Self { leaf_bytes: 1 << 20, links_per_node: 1024 };
    /// That of Kubo, when it is asked for version 1 CIDs.
    pub const KUBO: Self = Self { leaf_bytes: 256 << 10, links_per_node: 174 };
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
                .map(|parts| join(parts, sink))
                .collect::<io::Result<_>>()?;
        }
        Ok(level[0].0)
    }

    fn close_leaf(&mut self, sink: &mut impl BlockSink) -> io::Result<()> {
        let block = Block::new(codec::RAW, std::mem::take(&mut self.leaf));
        let length = block.bytes().len() as u64;
        self.parts.push((Entry { cid: *block.cid(), dag_size: length }, length));
        sink.put(block)
    }
}

/// Encodes everything that `source` yields as one file, in [`Layout::STORACHA`].
pub fn write_file(source: impl Read, sink: &mut impl BlockSink) -> io::Result<Entry> {
    let mut file = FileWriter::new(Layout::STORACHA);
    file.write(source, sink)?;
    file.finish(sink)
}

fn join(parts: &[(Entry, u64)], sink: &mut impl BlockSink) -> io::Result<(Entry, u64)> {
    let block_sizes: Vec<u64> = parts.iter().map(|part| part.1).collect();
    let size = block_sizes.iter().sum();
    let data = Data { file_size: Some(size), block_sizes, ..Data::of(Kind::File) };
    let links = parts.iter().map(|part| (String::new(), part.0)).collect();
    Ok((write_node(&data, links, sink)?, size))
}
