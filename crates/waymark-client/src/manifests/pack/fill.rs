//! Chooses what goes into each piece.
//!
//! A piece takes the largest files that fit, and then small ones in the order of their paths, so
//! that folders stay together. If files may be split, a part of one takes the room that is left.

use std::{
    cmp::Reverse,
    collections::{BTreeSet, HashSet},
    path::Path,
};

use waymark_dag::unixfs::{self, FileWriter};
use waymark_manifest::quote;

use super::{
    MAX_PIECES,
    listing::{Bounds, Item, guess_listing, length_within, stored_bytes},
    piece::{Car, Filled},
    source::{MAX_PART_DIGITS, Reading, Sources},
    too_many_pieces,
};
use crate::{Error, Result};

/// A file is small up to this share of a piece, and no file is split to fill less.
const SLIVERS_IN_A_PIECE: u64 = 100;

pub(super) struct Packer<'a> {
    bounds: &'a Bounds,
    sources: &'a mut Sources,
    /// The files that are in no piece yet, the next one last.
    waiting: BTreeSet<Turn>,
    /// The file that the last piece has a part of, if more of it is left.
    unfinished: Option<Splitting>,
}

/// A file's size, or 0 if it is small, and then its place among the sources.
type Turn = (u64, Reverse<usize>);

struct Splitting {
    file: usize,
    reading: Reading,
    prefix: String,
    /// The reference tools join parts in the order of their names, so all have as many.
    digits: usize,
    next_number: usize,
}

struct Piece {
    car: Car,
    items: Vec<Item>,
    /// The length of the CAR after each item.
    ends: Vec<u64>,
    /// What its folders and sub-manifest will take.
    listing_bytes: u64,
}

impl<'a> Packer<'a> {
    pub(super) fn new(bounds: &'a Bounds, sources: &'a mut Sources) -> Self {
        let mut packer = Self { bounds, sources, waiting: BTreeSet::new(), unfinished: None };
        packer.waiting = (0..packer.sources.files.len()).map(|file| packer.turn(file)).collect();
        packer
    }

    pub(super) fn fill_all(mut self, folder: &Path) -> Result<Vec<Filled>> {
        let mut filled = Vec::new();
        while let Some(file) = self.next_file() {
            if filled.len() == MAX_PIECES {
                return Err(too_many_pieces());
            }
            let (car, path) = Car::create_in(folder)?;
            let listing_bytes = self.bounds.empty_bytes;
            let mut piece = Piece { car, items: Vec::new(), ends: Vec::new(), listing_bytes };
            self.fill(&mut piece)?;
            if piece.items.is_empty() {
                return Err(Error::Usage(format!(
                    "a piece of {} bytes has no room for {} beside its sub-manifest; raise --piece-size",
                    self.bounds.piece_bytes,
                    quote(&self.sources.files[file].path)
                )));
            }
            filled.push(piece.car.set_aside(path, piece.items)?);
        }
        Ok(filled)
    }

    fn next_file(&self) -> Option<usize> {
        let unfinished = self.unfinished.as_ref().map(|splitting| splitting.file);
        unfinished.or_else(|| self.next_up_to(u64::MAX))
    }

    fn fill(&mut self, piece: &mut Piece) -> Result<()> {
        if let Some(splitting) = self.unfinished.take() {
            self.unfinished = self.add_part(piece, splitting)?;
        }
        while self.unfinished.is_none() {
            self.add_whole_files(piece)?;
            if !self.bounds.may_split || self.room(piece) <= self.sliver() {
                break;
            }
            let Some(splitting) = self.start_splitting()? else { break };
            self.unfinished = self.add_part(piece, splitting)?;
        }
        // One that has no part yet may fit the next piece whole.
        if let Some(untouched) = self.unfinished.take_if(|splitting| splitting.next_number == 0) {
            self.waiting.insert(self.turn(untouched.file));
        }
        Ok(())
    }

    /// Measuring a listing takes as long as writing it. So each round adds one file that is measured
    /// to fit, and then many that are guessed to.
    fn add_whole_files(&mut self, piece: &mut Piece) -> Result<()> {
        let mut largest = u64::MAX;
        while let Some(file) = self.next_up_to(largest.min(self.room(piece))) {
            let size = self.sources.files[file].size;
            let listing_bytes = self.listing_with(piece, &Item::unread(file, None, size))?;
            let needed = piece.car.length + stored_bytes(size) + listing_bytes;
            if needed > self.bounds.capacity {
                let Some(smaller) = size.checked_sub(needed - self.bounds.capacity) else { break };
                largest = smaller;
                continue;
            }
            self.add_whole(piece, file)?;
            piece.listing_bytes = listing_bytes;
            let sure = piece.items.len();
            self.add_by_guess(piece)?;
            if piece.items.len() > sure {
                self.take_back_excess(piece, sure)?;
            }
        }
        Ok(())
    }

    fn add_by_guess(&mut self, piece: &mut Piece) -> Result<()> {
        let mut folders = HashSet::new();
        for item in &piece.items {
            let path = &self.sources.files[item.file].path;
            folders.extend(path.match_indices('/').map(|(slash, _)| path[..slash].to_owned()));
        }
        while let Some(file) = self.next_up_to(self.room(piece)) {
            let source = &self.sources.files[file];
            let listed = guess_listing(&source.path, |folder| folders.insert(folder.to_owned()));
            if stored_bytes(source.size) + listed > self.room(piece) {
                break;
            }
            piece.listing_bytes += listed;
            self.add_whole(piece, file)?;
        }
        Ok(())
    }

    /// Keeps the most items that are measured to fit. The first `sure` are known to. A guess falls
    /// short when a folder grows so large that it is sharded, or names need escapes.
    fn take_back_excess(&mut self, piece: &mut Piece, sure: usize) -> Result<()> {
        let measure = |count: usize| self.bounds.listing_bytes(&piece.items[..count], self.sources);
        let mut fitting = sure;
        let mut too_many = piece.items.len() + 1;
        let mut count = piece.items.len();
        let mut listing_bytes = None;
        while count > fitting {
            let measured = measure(count)?;
            if piece.ends[count - 1] + measured <= self.bounds.capacity {
                fitting = count;
                listing_bytes = Some(measured);
            } else {
                too_many = count;
            }
            count = fitting.midpoint(too_many);
        }
        piece.listing_bytes = listing_bytes.map_or_else(|| measure(fitting), Ok)?;
        if fitting < piece.items.len() {
            piece.car.truncate(piece.ends[fitting - 1])?;
            piece.ends.truncate(fitting);
            for item in piece.items.drain(fitting..) {
                self.waiting.insert(self.turn(item.file));
            }
        }
        Ok(())
    }

    fn add_whole(&mut self, piece: &mut Piece, file: usize) -> Result<()> {
        self.waiting.remove(&self.turn(file));
        let source = &mut self.sources.files[file];
        let mut reading = Reading::open(source)?;
        let mut writer = FileWriter::new(unixfs::Layout::STORACHA);
        reading.copy(source.size, &mut writer, &mut piece.car)?;
        source.hash = reading.hash();
        let entry = writer.finish(&mut piece.car)?;
        piece.push(Item { file, part_path: None, length: source.size, entry });
        Ok(())
    }

    /// Takes the next file, unless there is none, or no piece has room for a part of it.
    fn start_splitting(&mut self) -> Result<Option<Splitting>> {
        let Some(file) = self.next_up_to(u64::MAX) else { return Ok(None) };
        let source = &self.sources.files[file];
        let prefix = self.sources.part_prefix(file);
        let longest =
            Item::unread(file, Some(prefix.clone() + &"0".repeat(MAX_PART_DIGITS)), source.size);
        // Every part but the first and the last fills a piece.
        let full_part = length_within(self.bounds.room_alone(&longest, self.sources)?);
        let Some(full_parts) = source.size.checked_div(full_part) else { return Ok(None) };
        let digits = (full_parts + 1).to_string().len().min(MAX_PART_DIGITS);
        let reading = Reading::open(source)?;
        self.waiting.remove(&self.turn(file));
        Ok(Some(Splitting { file, reading, prefix, digits, next_number: 0 }))
    }

    /// Adds as much of the file as fits, which may be nothing. Gives it back if any is left.
    fn add_part(
        &mut self,
        piece: &mut Piece,
        mut splitting: Splitting,
    ) -> Result<Option<Splitting>> {
        let Splitting { file, ref mut reading, ref prefix, digits, next_number } = splitting;
        let part_path = Some(format!("{prefix}{next_number:0digits$}"));
        let listing_bytes =
            self.listing_with(piece, &Item::unread(file, part_path.clone(), reading.left))?;
        let room = self.bounds.capacity.saturating_sub(piece.car.length + listing_bytes);
        let spared_before = piece.car.spared;
        let mut writer = FileWriter::new(unixfs::Layout::STORACHA);
        let mut length = 0;
        loop {
            // A block that the piece has already takes no room, and so lets the part grow.
            let allowed = length_within(room + piece.car.spared - spared_before);
            let more = allowed.saturating_sub(length).min(reading.left);
            if more == 0 {
                break;
            }
            reading.copy(more, &mut writer, &mut piece.car)?;
            length += more;
        }
        if length == 0 {
            return Ok(Some(splitting));
        }
        let entry = writer.finish(&mut piece.car)?;
        let mut item = Item { file, part_path, length, entry };
        piece.listing_bytes = listing_bytes;
        if length == self.sources.files[file].size {
            let whole = Item { part_path: None, ..item };
            let listing_bytes = self.listing_with(piece, &whole)?;
            if piece.car.length + listing_bytes <= self.bounds.capacity {
                piece.listing_bytes = listing_bytes;
                item = whole;
            }
        }
        piece.push(item);
        if splitting.reading.left > 0 {
            return Ok(Some(Splitting { next_number: next_number + 1, ..splitting }));
        }
        self.sources.files[file].hash = splitting.reading.hash();
        Ok(None)
    }

    /// The waiting file whose turn it is, of those that have at most `size` bytes.
    fn next_up_to(&self, size: u64) -> Option<usize> {
        let &(_, Reverse(file)) = self.waiting.range(..=(size, Reverse(0))).next_back()?;
        (self.sources.files[file].size <= size).then_some(file)
    }

    fn turn(&self, file: usize) -> Turn {
        let size = self.sources.files[file].size;
        (if size > self.sliver() { size } else { 0 }, Reverse(file))
    }

    fn sliver(&self) -> u64 {
        self.bounds.capacity / SLIVERS_IN_A_PIECE
    }

    fn room(&self, piece: &Piece) -> u64 {
        self.bounds.capacity.saturating_sub(piece.car.length + piece.listing_bytes)
    }

    fn listing_with(&self, piece: &Piece, item: &Item) -> Result<u64> {
        Ok(self.bounds.listing_bytes(piece.items.iter().chain([item]), self.sources)?)
    }
}

impl Piece {
    fn push(&mut self, item: Item) {
        self.items.push(item);
        self.ends.push(self.car.length);
    }
}
