//! Encodes a folder: as one node, or sharded if it is large.

use std::{collections::BTreeMap, io};

use cid::Version;

use super::{BlockSink, Data, Entry, Kind, encode_node, name_hash, write_node};

const FANOUT: u64 = 256;
const MURMUR3_X64_64: u64 = 0x22;

/// The most that a folder may have and still be one node. A larger one is sharded.
#[derive(Clone, Copy)]
pub(super) enum FlatLimit {
    Entries(usize),
    /// The bytes of its entries' names and CIDs.
    LinkBytes(usize),
    /// The bytes of the node.
    BlockBytes(usize),
}

pub(super) fn write(
    entries: BTreeMap<String, Entry>,
    limit: FlatLimit,
    version: Version,
    sink: &mut impl BlockSink,
) -> io::Result<Entry> {
    let entries: Vec<(String, Entry)> = entries.into_iter().collect();
    let flat = Data::of(Kind::Directory);
    let link_bytes = |(name, entry): &(String, Entry)| name.len() + entry.cid.encoded_len();
    let fits = match limit {
        FlatLimit::Entries(most) => entries.len() <= most,
        FlatLimit::LinkBytes(most) => entries.iter().map(link_bytes).sum::<usize>() <= most,
        FlatLimit::BlockBytes(most) => {
            encode_node(&flat, entries.clone(), version).0.bytes().len() <= most
        }
    };
    if fits {
        write_node(&flat, entries, version, sink)
    } else {
        write_shard(entries, 0, version, sink)
    }
}

/// One node of the hash trie. Each level takes the next byte of a name's hash.
fn write_shard(
    entries: Vec<(String, Entry)>,
    depth: usize,
    version: Version,
    sink: &mut impl BlockSink,
) -> io::Result<Entry> {
    let mut buckets: BTreeMap<u8, Vec<(String, Entry)>> = BTreeMap::new();
    for (name, entry) in entries {
        let hash = name_hash(&name).to_be_bytes();
        let collision = || {
            io::Error::other(format!(
                "the name {name:?} has the same hash as another in its folder"
            ))
        };
        let bucket = *hash.get(depth).ok_or_else(collision)?;
        buckets.entry(bucket).or_default().push((name, entry));
    }

    let mut occupied = [0_u8; FANOUT as usize / 8];
    let mut links = Vec::new();
    for (bucket, members) in buckets {
        occupied[occupied.len() - 1 - usize::from(bucket / 8)] |= 1 << (bucket % 8);
        links.push(match &members[..] {
            [(name, entry)] => (format!("{bucket:02X}{name}"), *entry),
            _ => (format!("{bucket:02X}"), write_shard(members, depth + 1, version, sink)?),
        });
    }
    let data = Data {
        data: Some(occupied.into_iter().skip_while(|&byte| byte == 0).collect()),
        hash_type: Some(MURMUR3_X64_64),
        fanout: Some(FANOUT),
        ..Data::of(Kind::DirectoryShard)
    };
    write_node(&data, links, version, sink)
}
