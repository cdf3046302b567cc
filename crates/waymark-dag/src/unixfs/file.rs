use std::io::{self, Read};

use waymark_block::{Block, codec};

use super::{BlockSink, Data, Entry, Kind, write_node};

const LEAF_BYTES: u64 = 1 << 20;
const LINKS_PER_NODE: usize = 1024;

/// Encodes everything that `source` yields as one file.
pub fn write_file(mut source: impl Read, sink: &mut impl BlockSink) -> io::Result<Entry> {
    // Each part with the number of the file's bytes under it.
    let mut level: Vec<(Entry, u64)> = Vec::new();
    loop {
        let mut leaf = Vec::with_capacity(LEAF_BYTES as usize);
        let length = source.by_ref().take(LEAF_BYTES).read_to_end(&mut leaf)? as u64;
        if length > 0 || level.is_empty() {
            leaf.shrink_to_fit();
            let block = Block::new(codec::RAW, leaf);
            level.push((Entry { cid: *block.cid(), dag_size: length }, length));
            sink.put(block)?;
        }
        if length < LEAF_BYTES {
            break;
        }
    }
    while level.len() > 1 {
        level = level
            .chunks(LINKS_PER_NODE)
            .map(|parts| join(parts, sink))
            .collect::<io::Result<_>>()?;
    }
    Ok(level[0].0)
}

fn join(parts: &[(Entry, u64)], sink: &mut impl BlockSink) -> io::Result<(Entry, u64)> {
    let block_sizes: Vec<u64> = parts.iter().map(|part| part.1).collect();
    let size = block_sizes.iter().sum();
    let data = Data { file_size: Some(size), block_sizes, ..Data::of(Kind::File) };
    let links = parts.iter().map(|part| (String::new(), part.0)).collect();
    Ok((write_node(&data, links, sink)?, size))
}
