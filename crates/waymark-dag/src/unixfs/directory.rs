use std::{collections::BTreeMap, io};

use super::{BlockSink, Data, Entry, Kind, name_hash, write_node};

const MAX_FLAT_ENTRIES: usize = 1000;
const FANOUT: u64 = 256;
const MURMUR3_X64_64: u64 = 0x22;

/// Encodes a folder of files and folders that are already encoded.
pub fn write_directory(
    entries: BTreeMap<String, Entry>,
    sink: &mut impl BlockSink,
) -> io::Result<Entry> {
    let entries: Vec<(String, Entry)> = entries.into_iter().collect();
    if entries.len() <= MAX_FLAT_ENTRIES {
        write_node(&Data::of(Kind::Directory), entries, sink)
    } else {
        write_shard(entries, 0, sink)
    }
}

/// One node of the hash trie. Each level takes the next byte of a name's hash.
fn write_shard(
    entries: Vec<(String, Entry)>,
    depth: usize,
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
            _ => (format!("{bucket:02X}"), write_shard(members, depth + 1, sink)?),
        });
    }
    let data = Data {
        data: Some(occupied.into_iter().skip_while(|&byte| byte == 0).collect()),
        hash_type: Some(MURMUR3_X64_64),
        fanout: Some(FANOUT),
        ..Data::of(Kind::DirectoryShard)
    };
    write_node(&data, links, sink)
}
