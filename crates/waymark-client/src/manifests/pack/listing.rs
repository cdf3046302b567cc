//! What a piece holds besides its files: folders and the sub-manifest. They are measured by
//! writing them to nowhere, so the count cannot drift from what is written.

use std::{
    collections::{BTreeMap, HashSet},
    io,
};

use waymark_block::{Block, Cid, codec};
use waymark_dag::{
    car,
    unixfs::{self, BlockSink, Entry},
};
use waymark_manifest::dataset::{Draft, Layout, PackedFile, PackedPiece, Split};

use super::{
    MANIFEST, capacity,
    source::{Source, Sources},
};
use crate::{Error, Result};

/// That of [`unixfs::Layout::STORACHA`].
const LEAF_BYTES: u64 = 1 << 20;
/// A leaf's length and CID in the CAR.
const LEAF_PREFIX_BYTES: u64 = 39;
/// The link to a leaf, its size in that node, and its share of the nodes above.
const LEAF_LINK_BYTES: u64 = 51;
const FILE_NODE_BYTES: u64 = 128;

/// A file, or a part of one, in a piece.
#[derive(Clone)]
pub(super) struct Item {
    /// Its place among the [`Sources`].
    pub(super) file: usize,
    /// Its own path, if it is a part.
    pub(super) part_path: Option<String>,
    pub(super) length: u64,
    pub(super) entry: Entry,
}

/// How much a piece may hold, and how much of that a list of items takes.
pub(super) struct Bounds {
    pub(super) piece_bytes: u64,
    /// Of the whole CAR.
    pub(super) capacity: u64,
    pub(super) may_split: bool,
    /// The CAR's header.
    pub(super) header_bytes: u64,
    /// The listing of no items.
    pub(super) empty_bytes: u64,
    /// It has the longest count of pieces that there can be.
    draft: Draft,
}

/// Counts the bytes that each distinct block takes in a CAR.
#[derive(Default)]
struct Tally {
    seen: HashSet<Cid>,
    bytes: u64,
}

impl Item {
    /// Stands for `length` bytes of `file` that are not read yet. It is listed in as many bytes as
    /// they will be, or more.
    pub(super) fn unread(file: usize, part_path: Option<String>, length: u64) -> Self {
        let cid = *Block::new(codec::RAW, format!("unread {file}")).cid();
        Self { file, part_path, length, entry: Entry { cid, dag_size: stored_bytes(length) } }
    }
}

impl Bounds {
    pub(super) fn new(piece_bytes: u64, layout: Layout, draft: Draft) -> Result<Self> {
        let mut bounds = Self {
            piece_bytes,
            capacity: capacity(piece_bytes),
            may_split: layout == Layout::Later,
            header_bytes: blank_header()?.len() as u64,
            empty_bytes: 0,
            draft,
        };
        bounds.empty_bytes = bounds.listing_bytes([], &Sources { files: Vec::new() })?;
        let least = bounds.header_bytes + bounds.empty_bytes;
        if least >= bounds.capacity {
            return Err(Error::Usage(format!(
                "a piece of {piece_bytes} bytes has no room for files, \
                 since its sub-manifest takes {least}; raise --piece-size"
            )));
        }
        Ok(bounds)
    }

    /// What [`write()`] would add to a CAR.
    pub(super) fn listing_bytes<'a>(
        &self,
        items: impl IntoIterator<Item = &'a Item>,
        sources: &Sources,
    ) -> io::Result<u64> {
        let mut tally = Tally::default();
        write(items, sources, &self.draft, &mut tally)?;
        Ok(tally.bytes)
    }

    /// What is left for its blocks in a piece that lists only `item`.
    pub(super) fn room_alone(&self, item: &Item, sources: &Sources) -> io::Result<u64> {
        Ok(self.capacity.saturating_sub(self.header_bytes + self.listing_bytes([item], sources)?))
    }

    /// The first file that does not fit a piece of its own.
    pub(super) fn first_too_large<'a>(
        &self,
        sources: &'a Sources,
    ) -> io::Result<Option<&'a Source>> {
        let room = self.capacity - self.header_bytes - self.empty_bytes;
        for (file, source) in sources.files.iter().enumerate() {
            let stored = stored_bytes(source.size);
            // Measuring is slow, and no escapes in its names make a listing four times the guess.
            let is_close = stored + 4 * guess_listing(&source.path, |_| true) > room;
            if is_close
                && stored > self.room_alone(&Item::unread(file, None, source.size), sources)?
            {
                return Ok(Some(source));
            }
        }
        Ok(None)
    }
}

impl BlockSink for Tally {
    fn put(&mut self, block: Block) -> io::Result<()> {
        if self.seen.insert(*block.cid()) {
            self.bytes += (car::block_prefix(&block).len() + block.bytes().len()) as u64;
        }
        Ok(())
    }
}

/// The root is known last, and any root of its kind has a header of this length.
pub(super) fn blank_header() -> Result<Vec<u8>> {
    Ok(car::header(&[*Block::new(codec::DAG_PB, "").cid()])?)
}

/// The most that the blocks of a file of `length` bytes take in a CAR.
pub(super) fn stored_bytes(length: u64) -> u64 {
    length.saturating_add(framing_bytes(length))
}

/// A length of file whose blocks surely fit `room`.
pub(super) fn length_within(room: u64) -> u64 {
    room.saturating_sub(framing_bytes(room))
}

fn framing_bytes(length: u64) -> u64 {
    match length.div_ceil(LEAF_BYTES) {
        0 | 1 => LEAF_PREFIX_BYTES,
        leaves => leaves * (LEAF_PREFIX_BYTES + LEAF_LINK_BYTES) + FILE_NODE_BYTES,
    }
}

/// A little more than it usually takes to list `path`, and those of its folders that are new.
pub(super) fn guess_listing(path: &str, mut is_new: impl FnMut(&str) -> bool) -> u64 {
    let mut bytes = 0;
    let mut end = 0;
    for (depth, name) in path.split('/').enumerate() {
        end += name.len();
        if end == path.len() || is_new(&path[..end]) {
            // The name is in its folder's node and in the sub-manifest, whose lines are indented.
            let copies = if name.is_ascii() { 2 } else { 4 };
            bytes += 360 + copies * name.len() + 32 * depth;
        }
        end += 1;
    }
    bytes as u64
}

/// Writes the folders of `items`, their sub-manifest and the root. Returns that root, and what it lists.
pub(super) fn write<'a>(
    items: impl IntoIterator<Item = &'a Item>,
    sources: &Sources,
    draft: &Draft,
    sink: &mut impl BlockSink,
) -> io::Result<(Cid, PackedPiece)> {
    let mut piece = PackedPiece::default();
    let mut entries = BTreeMap::new();
    for item in items {
        let source = &sources.files[item.file];
        let path = item.part_path.as_ref().unwrap_or(&source.path);
        let whole = || Split { path: source.path.clone(), byte_length: source.size };
        let file = PackedFile {
            cid: item.entry.cid,
            byte_length: item.length,
            hash: hex::encode(source.hash),
            media_type: mime_guess::from_path(&source.path).first_raw(),
            split: item.part_path.is_some().then(whole),
        };
        piece.files.insert(path.clone(), file);
        entries.insert(path.as_str(), item.entry);
    }
    let mut root = write_folders(&Vec::from_iter(entries), 0, &mut piece.folders, sink)?;
    let sub_manifest = unixfs::write_file(draft.sub_manifest(&piece).as_bytes(), sink)?;
    root.insert(MANIFEST.to_owned(), sub_manifest);
    Ok((unixfs::write_directory(root, sink)?.cid, piece))
}

/// The entries of the folder whose path is the first `skipped` bytes of each of `files`, which are in order.
fn write_folders(
    files: &[(&str, Entry)],
    skipped: usize,
    folders: &mut BTreeMap<String, Cid>,
    sink: &mut impl BlockSink,
) -> io::Result<BTreeMap<String, Entry>> {
    let folder_end = |path: &str| Some(skipped + path[skipped..].find('/')?);
    let mut entries = BTreeMap::new();
    for group in
        files.chunk_by(|a, b| folder_end(a.0).is_some_and(|end| b.0.starts_with(&a.0[..=end])))
    {
        let (path, mut entry) = group[0];
        if let Some(end) = folder_end(path) {
            entry = unixfs::write_directory(write_folders(group, end + 1, folders, sink)?, sink)?;
            folders.insert(path[..end].to_owned(), entry.cid);
        }
        entries.insert(path[skipped..folder_end(path).unwrap_or(path.len())].to_owned(), entry);
    }
    Ok(entries)
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    /// Unlike [`Tally`], it counts a block each time, as if no two leaves were alike.
    struct Every(u64);

    impl BlockSink for Every {
        fn put(&mut self, block: Block) -> io::Result<()> {
            self.0 += (car::block_prefix(&block).len() + block.bytes().len()) as u64;
            Ok(())
        }
    }

    #[test]
    fn the_bound_on_a_files_blocks_holds_and_is_close() {
        for length in [0, 91, 92, 16_348, LEAF_BYTES, LEAF_BYTES + 1, 5 * LEAF_BYTES] {
            let mut stored = Every(0);
            unixfs::write_file(io::repeat(0).take(length), &mut stored).unwrap();
            assert!((stored.0..stored.0 + 100).contains(&stored_bytes(length)), "{length}");
            assert!(stored_bytes(length_within(stored.0)) <= stored.0.max(LEAF_PREFIX_BYTES));
        }
    }
}
