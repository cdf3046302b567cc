//! The blocks of any number of CARs on disk, and which of them a root reaches.
//!
//! Only each block's name and place are in memory. A block that has links is read again to follow them.

use std::{
    collections::HashSet,
    fs::File,
    io::BufReader,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use waymark_block::{Block, Cid, Digest, Link, codec};
use waymark_dag::{
    Slice, can_link,
    car::{CarError, CarReader},
    links_of,
};

use crate::{Error, Result, car_file::MAX_BLOCK_BYTES};

/// Plain CBOR and plain JSON are the two without a name here.
const LINKLESS_CODECS: [u64; 4] = [codec::RAW, codec::CAR, 0x51, 0x0200];

/// What one reading of a CAR found.
#[derive(Debug)]
pub(crate) struct Contents {
    pub(crate) path: PathBuf,
    /// The distinct roots of its header.
    pub(crate) roots: Vec<Cid>,
    /// Its blocks, in the order of the file.
    pub(crate) entries: Vec<Entry>,
    /// How many zeros follow the CAR.
    pub(crate) padding: u64,
}

/// Where one block lies in its file.
#[derive(Debug)]
pub(crate) struct Entry {
    pub(crate) link: Link,
    pub(crate) offset: u64,
    pub(crate) length: u64,
}

#[derive(Debug)]
pub(crate) struct Pile {
    cars: Vec<Contents>,
    /// Every entry, in the order of their digests, so that the copies of a block are neighbours.
    places: Vec<Place>,
}

/// One copy of a block. They sort as they lie in their files.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Place {
    pub(crate) car: usize,
    entry: usize,
}

/// A block of a pile, wherever its copies are.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct BlockId(usize);

/// What lies under one root.
#[derive(Debug, Default)]
pub(crate) struct Reach {
    pub(crate) blocks: HashSet<BlockId>,
    /// The blocks that are linked, and in none of the CARs.
    pub(crate) missing: Vec<Link>,
    /// Whether some block may have links that we cannot read, so that any other may be under it.
    pub(crate) is_opaque: bool,
}

/// Reads the blocks of a pile again, and keeps the last file open.
pub(crate) struct Reader<'a> {
    pile: &'a Pile,
    open: Option<(usize, File)>,
}

impl Contents {
    pub(crate) fn new(path: &Path) -> Self {
        Self { path: path.to_owned(), roots: Vec::new(), entries: Vec::new(), padding: 0 }
    }

    /// Checks every block, and tells `progress` of the bytes. After an error it has all that came before.
    pub(crate) fn read(&mut self, mut progress: impl FnMut(u64)) -> Result<(), CarError> {
        let file = BufReader::with_capacity(64 << 10, File::open(&self.path)?);
        let mut car = CarReader::new(file, MAX_BLOCK_BYTES)?;
        let mut named = HashSet::new();
        let roots = car.roots().iter().filter(|root| !is_placeholder(root));
        self.roots = roots.filter(|root| named.insert(Link::from(*root))).copied().collect();
        let mut told = 0;
        while let Some(block) = car.next_block()? {
            let end = car.position();
            let length = block.bytes().len() as u64;
            self.entries.push(Entry {
                link: Link::from(block.cid()),
                offset: end - length,
                length,
            });
            progress(end - told);
            told = end;
        }
        self.entries.shrink_to_fit();
        self.padding = car.padding();
        Ok(())
    }
}

/// Tools that must name a root, and have none, name the empty inline block.
fn is_placeholder(root: &Cid) -> bool {
    Digest::of(root).inline_content().is_some_and(|content| content.is_empty())
}

impl Pile {
    pub(crate) fn of(cars: Vec<Contents>) -> Self {
        let mut places = Vec::new();
        for (car, contents) in cars.iter().enumerate() {
            places.extend((0..contents.entries.len()).map(|entry| Place { car, entry }));
        }
        places.sort_by_key(|place| &cars[place.car].entries[place.entry].link.digest);
        Self { cars, places }
    }

    pub(crate) fn cars(&self) -> &[Contents] {
        &self.cars
    }

    pub(crate) fn entry(&self, place: Place) -> &Entry {
        &self.cars[place.car].entries[place.entry]
    }

    pub(crate) fn find(&self, digest: &Digest) -> Option<BlockId> {
        let first = self.places.partition_point(|place| self.entry(*place).link.digest < *digest);
        let found = self.entry(*self.places.get(first)?);
        (found.link.digest == *digest).then_some(BlockId(first))
    }

    /// There is at least one. They are in the order of their CARs.
    pub(crate) fn copies(&self, block: BlockId) -> &[Place] {
        let rest = &self.places[block.0..];
        let digest = &self.entry(rest[0]).link.digest;
        &rest[..rest.partition_point(|place| self.entry(*place).link.digest == *digest)]
    }

    /// The distinct blocks of one CAR, in its order, each with its first entry there.
    pub(crate) fn blocks_of(&self, car: usize) -> impl Iterator<Item = (BlockId, &Entry)> {
        let mut seen = HashSet::new();
        let entries = self.cars[car].entries.iter();
        let blocks = entries.filter_map(|entry| Some((self.find(&entry.link.digest)?, entry)));
        blocks.filter(move |(block, _)| seen.insert(*block))
    }

    /// The slices of one CAR that belong in the index of `reach`.
    pub(crate) fn slices(&self, car: usize, reach: &Reach) -> Vec<Slice> {
        let slice = |(_, entry): (BlockId, &Entry)| Slice {
            digest: entry.link.digest.clone(),
            offset: entry.offset,
            length: entry.length,
        };
        self.blocks_of(car).filter(|(block, _)| reach.covers(*block)).map(slice).collect()
    }

    pub(crate) fn reader(&self) -> Reader<'_> {
        Reader { pile: self, open: None }
    }

    /// Goes on past any gap.
    pub(crate) fn reach(&self, root: &Cid) -> Result<Reach> {
        let mut reader = self.reader();
        let mut reach = Reach::default();
        let mut seen = HashSet::new();
        let mut unvisited = vec![Link::from(root)];
        while let Some(link) = unvisited.pop() {
            let block = self.find(&link.digest);
            reach.blocks.extend(block);
            let bytes = match (link.digest.inline_content(), block) {
                (None, None) => {
                    reach.missing.push(link);
                    continue;
                }
                _ if !can_link(link.codec) => {
                    reach.is_opaque |= !LINKLESS_CODECS.contains(&link.codec);
                    continue;
                }
                (Some(inline), _) => inline,
                (None, Some(block)) => reader.read(self.copies(block)[0])?.bytes().clone(),
            };
            // The service has the last word on a block that is not valid in its codec.
            let Some(children) = links_of(link.codec, &bytes) else {
                reach.is_opaque = true;
                continue;
            };
            let children = children.into_iter().rev().map(Link::detached);
            unvisited.extend(children.filter(|child| seen.insert(child.clone())));
        }
        Ok(reach)
    }
}

impl Reach {
    /// Whether `block` is under the root, or may be.
    pub(crate) fn covers(&self, block: BlockId) -> bool {
        self.is_opaque || self.blocks.contains(&block)
    }
}

impl Reader<'_> {
    pub(crate) fn read(&mut self, place: Place) -> Result<Block> {
        let path = &self.pile.cars[place.car].path;
        let unreadable = |error| Error::file(path, error);
        let file = match self.open.take() {
            Some((car, file)) if car == place.car => file,
            _ => File::open(path).map_err(unreadable)?,
        };
        let Entry { link, offset, length } = self.pile.entry(place);
        let mut bytes = vec![0; *length as usize];
        file.read_exact_at(&mut bytes, *offset).map_err(unreadable)?;
        self.open = Some((place.car, file));
        let block = link.to_cid().ok().and_then(|cid| Block::checked(cid, bytes).ok());
        block.ok_or_else(|| Error::file(path, "it changed while it was read"))
    }
}
