//! A folder whose files take a mebibyte of reading for each of their bytes. The soak uses it too.

use waymark_block::{Block, codec};

/// UnixFS nodes start with their type.
const FOLDER: [u8; 2] = [0x08, 1];
const FILE: [u8; 2] = [0x08, 2];
const PART_OF_ONE_BYTE: [u8; 2] = [0x20, 1];

/// Its blocks, the root first. It also has `manifest`, as `manifest.json`.
pub(crate) fn folder(manifest: Block) -> Vec<Block> {
    let unknown_field = field(15, &vec![0; 1 << 20]);
    let leaf = node(&[], &[&FILE[..], &field(2, b"{"), &unknown_field].concat());
    let file = node(&[("", &leaf); 4096], &[&FILE[..], &PART_OF_ONE_BYTE.repeat(4096)].concat());
    let names = Vec::from_iter((0..999).map(|number| format!("{number:03}")));
    let mut links = Vec::from_iter(names.iter().map(|name| (name.as_str(), &file)));
    links.push(("manifest.json", &manifest));
    vec![node(&links, &FOLDER), file, leaf, manifest]
}

fn varint(number: usize) -> Vec<u8> {
    let low = (number % 128) as u8;
    if number < 128 { vec![low] } else { [vec![low | 128], varint(number / 128)].concat() }
}

/// A protobuf field of bytes.
fn field(number: u8, bytes: &[u8]) -> Vec<u8> {
    [&[number << 3 | 2], &varint(bytes.len())[..], bytes].concat()
}

fn node(links: &[(&str, &Block)], unixfs: &[u8]) -> Block {
    let link = |(name, block): &(&str, &Block)| {
        field(2, &[field(1, &block.cid().to_bytes()), field(2, name.as_bytes())].concat())
    };
    let links = links.iter().flat_map(link);
    Block::new(codec::DAG_PB, Vec::from_iter(links.chain(field(1, unixfs))))
}
