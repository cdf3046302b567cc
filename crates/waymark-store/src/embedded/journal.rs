//! Reads fjall's journals, before fjall does.
//!
//! fjall takes any break in a journal for a torn tail, and cuts off all that follows. It also
//! refuses some tails that really are torn. So the difference is told here.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
};

use xxhash_rust::xxh3::xxh3_64;

use super::{
    kv::meta,
    rows::decode,
    scanner::{Scanner, without_trailing_zeros},
};
use crate::{Result, StoreError, format::sync_folder, witness};

const START: u8 = 1;
const ITEM: u8 = 2;
const END: u8 = 3;
const TRAILER: &[u8] = b"FJL\x03";
/// fjall starts the next journal only once one has this many bytes.
const SEALED_BYTES: usize = 64_000_000;
/// A batch's checksum does not cover its sequence number. No real one is this high.
pub(super) const MAX_SEQNO: u64 = 1 << 48;
/// The folder, beside the tables, for journals as they were before a cut.
const COPIES: &str = "cut-journals";
const MAX_COPIES: usize = 4;

/// One file. Only the newest is written to.
pub(super) struct Journal {
    path: PathBuf,
    pub(super) number: u64,
    /// Without the zeros that fjall sets aside for later batches.
    bytes: Vec<u8>,
    is_sealed: bool,
}

pub(super) struct Batch<'a> {
    pub(super) seqno: u64,
    pub(super) items: Vec<Item<'a>>,
    pub(super) start: usize,
    pub(super) end: usize,
}

pub(super) struct Item<'a> {
    pub(super) keyspace: u64,
    pub(super) key: &'a [u8],
    /// `None` deletes.
    pub(super) value: Option<&'a [u8]>,
}

/// Fails if a journal in `tables` is damaged, and drops a torn tail. Returns a sequence number that
/// no flushed row can be above, if the journals tell.
pub(super) fn vet(tables: &Path) -> Result<Option<u64>> {
    let mut last = None;
    for journal in all(tables)? {
        let journal = journal?;
        if journal.number == 0 {
            last = Some(0);
        }
        if let Some(length) = journal.vet(&mut last)? {
            journal.cut(tables, length)?;
        }
    }
    Ok(last)
}

/// Oldest first.
pub(super) fn all(tables: &Path) -> Result<impl Iterator<Item = Result<Journal>>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(tables)? {
        let path = entry?.path();
        let name = path.file_name().and_then(|name| name.to_str()?.strip_suffix(".jnl"));
        if let Some(number) = name.and_then(|name| name.parse::<u64>().ok()) {
            files.push((number, path));
        }
    }
    files.sort();
    let newest = files.last().map(|(number, _)| *number);
    Ok(files.into_iter().map(move |(number, path)| {
        let mut bytes = fs::read(&path)?;
        bytes.truncate(without_trailing_zeros(&bytes).len());
        Ok(Journal { path, number, bytes, is_sealed: Some(number) != newest })
    }))
}

impl Journal {
    /// Every batch that is whole, including those after a break.
    pub(super) fn batches(&self) -> impl Iterator<Item = Batch<'_>> {
        let mut position = 0;
        std::iter::from_fn(move || {
            let batch = (position..self.bytes.len()).find_map(|at| Batch::at(&self.bytes, at))?;
            position = batch.end;
            Some(batch)
        })
    }

    /// Returns the length to cut it to, if its tail is torn.
    pub(super) fn vet(&self, last_seqno: &mut Option<u64>) -> Result<Option<usize>> {
        let mut whole = 0;
        let mut last_commit = None;
        let mut batches = self.batches().peekable();
        while let Some(batch) = batches.next_if(|batch| batch.start == whole) {
            if batch.seqno > MAX_SEQNO || last_seqno.is_some_and(|last| batch.seqno < last) {
                return Err(self.damaged_at(whole));
            }
            *last_seqno = Some(batch.seqno);
            last_commit = batch.commit().or(last_commit);
            whole = batch.end;
        }
        let is_whole = whole == self.bytes.len();
        if self.is_sealed && (!is_whole || whole < SEALED_BYTES) {
            return Err(self.damaged_at(whole));
        }
        // A power cut keeps any of the pages that were written since the last sync. Those hold staged
        // rows, and at most the next commit, at their end. Anything else shows that the break was synced.
        while let Some(batch) = batches.next() {
            let may_be_unsynced = match (last_commit, batch.commit()) {
                (None, _) => false,
                (Some(_), None) => true,
                (Some(last), Some(next)) => next == last + 1 && batches.peek().is_none(),
            };
            if !may_be_unsynced {
                return Err(self.damaged_at(whole));
            }
        }
        Ok((!is_whole).then_some(whole))
    }

    fn cut(&self, tables: &Path, length: usize) -> Result<()> {
        let folder = tables.with_file_name(COPIES);
        fs::create_dir_all(&folder)?;
        let mut older = fs::read_dir(&folder)?.collect::<io::Result<Vec<_>>>()?;
        older.sort_by_key(|copy| std::cmp::Reverse(copy.file_name()));
        for copy in older.iter().skip(MAX_COPIES - 1) {
            fs::remove_file(copy.path())?;
        }
        let copy = folder.join(format!("{}-{}-{length}.jnl", witness::now(), self.number));
        // A full disk is what tears many a tail, and may have room only for the part that goes.
        save(&copy, &self.bytes).or_else(|_| save(&copy, &self.bytes[length..]))?;
        sync_folder(&folder)?;

        let file = File::options().write(true).open(&self.path)?;
        file.set_len(length as u64)?;
        file.sync_all()?;
        let bytes = self.bytes.len() - length;
        tracing::warn!(bytes, copy = %copy.display(), "dropped the torn end of the catalog's journal");
        Ok(())
    }

    fn damaged_at(&self, position: usize) -> StoreError {
        let path = self.path.display();
        StoreError::corrupt(format_args!("the journal {path} cannot be read from byte {position}"))
    }
}

impl<'a> Batch<'a> {
    fn at(bytes: &'a [u8], start: usize) -> Option<Self> {
        if bytes[start] != START {
            return None;
        }
        let mut scanner = Scanner(&bytes[start + 1..]);
        let count = scanner.u32()?;
        let seqno = scanner.u64()?;
        let body = scanner.0;
        let items = (0..count).map(|_| Item::read(&mut scanner)).collect::<Option<_>>()?;
        let body = &body[..body.len() - scanner.0.len()];
        let is_whole = scanner.u8()? == END
            && scanner.u64()? == xxh3_64(body)
            && scanner.take(TRAILER.len())? == TRAILER;
        is_whole.then_some(Self { seqno, items, start, end: bytes.len() - scanner.0.len() })
    }

    /// The number of the commit that it is, unless it only stages rows.
    fn commit(&self) -> Option<u64> {
        decode(self.items.iter().find(|item| item.key == meta::COMMITS)?.value?).ok()
    }
}

impl<'a> Item<'a> {
    fn read(scanner: &mut Scanner<'a>) -> Option<Self> {
        // The last byte says that the value is not compressed.
        let &[ITEM, kind @ 0..=2, 0] = scanner.take(3)? else { return None };
        let keyspace = scanner.u64()?;
        let key_length = scanner.u16()?;
        let _uncompressed_length = scanner.u32()?;
        let value_length = scanner.u32()?;
        let key = scanner.take(key_length.into())?;
        let value = scanner.take(value_length as usize)?;
        Some(Self { keyspace, key, value: (kind == 0).then_some(value) })
    }
}

fn save(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut file = File::create(path)?;
    file.write_all(bytes)?;
    file.sync_all()
}
