//! Reads what it can of a damaged fjall database, one file at a time. fjall itself opens all or nothing.
//!
//! A row may be in table files and in a journal. Its newest readable copy counts.

use std::{
    collections::{BTreeMap, HashMap},
    fs,
    path::Path,
    sync::Arc,
};

use lsm_tree::{
    BoxedIterator, Cache, Checksum, DescriptorTable, InternalValue, ValueType, merge::Merger,
};
use xxhash_rust::xxh3::xxh3_128;

use super::Copier;
use crate::{
    Result, StoreError,
    embedded::{
        fjall_files::{Version, keyspaces, numbered},
        journal,
        kv::Table,
        scanner::Scanner,
    },
    repair::Findings,
};

/// The keyspace that has the names of the others.
const NAMES: u64 = 0;
const OPEN_FILES: usize = 256;

/// What the journals hold.
#[derive(Default)]
struct Journalled {
    /// The last change of each key, by keyspace.
    rows: HashMap<u64, BTreeMap<Vec<u8>, InternalValue>>,
    /// Whether they have every write since the catalog was made.
    is_complete: bool,
    /// Each unreadable stretch, with the sequence number that follows it.
    gaps: Vec<(String, u64)>,
}

/// The table files of one keyspace.
#[derive(Default)]
struct Files {
    readable: Vec<lsm_tree::Table>,
    is_damaged: bool,
    /// Whether the damage costs any of their rows.
    lacks_rows: bool,
}

pub(super) fn copy(tables: &Path, copier: &mut Copier<'_>, findings: &mut Findings) -> Result<()> {
    if !tables.exists() {
        return Ok(());
    }
    let mut journalled = Journalled::read(tables, findings)?;
    let folders: HashMap<_, _> = keyspaces(tables)?.into_iter().collect();
    let mut open = |number: u64| match folders.get(&number) {
        Some(folder) => Files::open(folder, findings),
        None => Ok(Files::default()),
    };
    let numbers = numbers_by_name(&open(NAMES)?);
    let mut lost = Vec::new();
    for (&(table, name), position) in Table::ALL.iter().zip(1..) {
        // Keyspaces are made in this order, which tells their numbers if the names are lost.
        let number = numbers.get(name.as_bytes()).copied().unwrap_or(position);
        let files = open(number)?;
        let flushed = files.readable.iter().map(lsm_tree::Table::get_highest_seqno).max();
        let mut newer = journalled.rows.remove(&number).unwrap_or_default();
        if !files.is_damaged {
            newer.retain(|_, row| Some(row.key.seqno) > flushed);
        }
        if table == Table::Meta {
            lost.extend(journalled.losses(flushed));
        }
        // The index blobs have these again.
        let is_derived = matches!(table, Table::Slices | Table::Chunks);
        if files.lacks_rows && !journalled.is_complete && !is_derived {
            lost.push(format!("any rows of the table {name} that only its damaged part had"));
        }
        for row in files.rows(newer.into_values().collect()) {
            if row.key.value_type == ValueType::Value {
                copier.put(table, &row.key.user_key, &row.value)?;
            }
        }
        if let Some(folder) = folders.get(&number) {
            copy_large_values(folder, table, copier)?;
        }
    }
    findings.lost.extend(lost);
    Ok(())
}

fn numbers_by_name(names: &Files) -> HashMap<Vec<u8>, u64> {
    let named = |row: InternalValue| {
        let number = row.key.user_key.strip_prefix(b"n")?.try_into().ok()?;
        Some((row.value.to_vec(), u64::from_be_bytes(number)))
    };
    names.rows(Vec::new()).filter_map(named).collect()
}

/// These are entry chunks, which never change, so it does not matter which are still referred to.
fn copy_large_values(folder: &Path, table: Table, copier: &mut Copier<'_>) -> Result<()> {
    for (_, path) in numbered(&folder.join("blobs"))? {
        let bytes = fs::read(path)?;
        let mut rest = &bytes[..];
        while !rest.is_empty() {
            let mut scanner = Scanner(rest);
            match large_value(&mut scanner) {
                Some((key, value)) => {
                    copier.put(table, key, value)?;
                    rest = scanner.0;
                }
                None => rest = &rest[1..],
            }
        }
    }
    Ok(())
}

fn large_value<'a>(scanner: &mut Scanner<'a>) -> Option<(&'a [u8], &'a [u8])> {
    if scanner.take(4)? != b"BLOB" {
        return None;
    }
    let checksum = scanner.u128()?;
    let _seqno = scanner.u64()?;
    let key_length = usize::from(scanner.u16()?);
    let _uncompressed_length = scanner.u32()?;
    let value_length = scanner.u32()? as usize;
    let both = scanner.take(key_length + value_length)?;
    (xxh3_128(both) == checksum).then(|| both.split_at(key_length))
}

impl Journalled {
    fn read(tables: &Path, findings: &mut Findings) -> Result<Self> {
        let mut found = Self::default();
        let mut last_seqno = 0;
        for journal in journal::all(tables)? {
            let journal = journal?;
            found.is_complete |= journal.number == 0;
            if let Err(StoreError::Corrupt(damage)) = journal.vet(&mut None) {
                findings.damage.push(damage);
                found.is_complete = false;
            }
            let mut position = 0;
            let mut batches = journal.batches().peekable();
            while let Some(batch) = batches.next() {
                // The number has no checksum, so it is believed only if it lies between its neighbours.
                let next = batches.peek().map(|next| next.seqno).filter(|next| *next > last_seqno);
                let is_in_order =
                    (last_seqno..=next.unwrap_or(journal::MAX_SEQNO)).contains(&batch.seqno);
                last_seqno = if is_in_order { batch.seqno } else { last_seqno + 1 };
                if batch.start > position {
                    let gap = format!(
                        "bytes {position} to {} of journal {}",
                        batch.start, journal.number
                    );
                    found.gaps.push((gap, last_seqno));
                }
                position = batch.end;
                for item in batch.items {
                    let row = match item.value {
                        Some(value) => InternalValue::from_components(
                            item.key,
                            value,
                            last_seqno,
                            ValueType::Value,
                        ),
                        None => InternalValue::new_tombstone(item.key, last_seqno),
                    };
                    found.rows.entry(item.keyspace).or_default().insert(item.key.to_vec(), row);
                }
            }
        }
        Ok(found)
    }

    /// What is in no journal, and came after `flushed`.
    fn losses(&self, flushed: Option<u64>) -> impl Iterator<Item = String> {
        let unflushed = self.gaps.iter().filter(move |(_, next)| flushed < next.checked_sub(1));
        unflushed.map(|(gap, _)| format!("the writes in {gap}"))
    }
}

impl Files {
    fn open(folder: &Path, findings: &mut Findings) -> Result<Self> {
        let mut files = Self::default();
        let mut note = |outcome: Result<()>| match outcome {
            Err(StoreError::Corrupt(damage)) => {
                findings.damage.push(damage);
                files.is_damaged = true;
                Ok(())
            }
            other => other,
        };
        let mut paths = Vec::new();
        match Version::read(folder) {
            Ok(version) => {
                for file in version.tables.iter().chain(&version.values) {
                    note(file.verify())?;
                }
                paths.extend(version.tables.into_iter().map(|file| (file.path, file.base_seqno)));
            }
            // Files that a compaction has replaced are then read too. Their rows are older than others.
            Err(error) => {
                note(Err(error))?;
                paths.extend(
                    numbered(&folder.join("tables"))?.into_iter().map(|(_, path)| (path, 0)),
                );
            }
        }
        let cache = Arc::new(Cache::with_capacity_bytes(0));
        let descriptors = Arc::new(DescriptorTable::new(OPEN_FILES));
        for (path, base_seqno) in paths {
            if !has_sound_contents(&path)? {
                files.lacks_rows = true;
                continue;
            }
            let cache = Arc::clone(&cache);
            let descriptors = Some(Arc::clone(&descriptors));
            let unchecked = Checksum::from_raw(0);
            let table = lsm_tree::Table::recover(
                path,
                unchecked,
                base_seqno,
                0,
                cache,
                descriptors,
                false,
                false,
            );
            files.lacks_rows |= match &table {
                Ok(table) => files.is_damaged && table.iter().any(|row| row.is_err()),
                Err(_) => true,
            };
            files.readable.extend(table.ok());
        }
        Ok(files)
    }

    /// The newest copy of each row, of these files and of `newer`, which is in key order.
    fn rows(&self, newer: Vec<InternalValue>) -> impl Iterator<Item = InternalValue> {
        let mut sources: Vec<BoxedIterator<'_>> = vec![Box::new(newer.into_iter().map(Ok))];
        for table in &self.readable {
            if self.is_damaged {
                sources.push(Box::new(around_damage(table).into_iter().map(Ok)));
            } else {
                sources.push(Box::new(table.iter()));
            }
        }
        let mut last_key = None;
        Merger::new(sources).map_while(Result::ok).filter(move |row| {
            last_key.replace(row.key.user_key.clone()).as_ref() != Some(&row.key.user_key)
        })
    }
}

/// Each block has a checksum, so a file is read from each end up to a block that fails it.
fn around_damage(table: &lsm_tree::Table) -> Vec<InternalValue> {
    let mut rows: Vec<_> = table.iter().map_while(Result::ok).collect();
    if (rows.len() as u64) < table.metadata.item_count {
        let end: Vec<_> = table.iter().rev().map_while(Result::ok).collect();
        rows.extend(end.into_iter().rev());
    }
    rows
}

/// The library sets memory aside for a file's list of sections before it checks that list.
fn has_sound_contents(path: &Path) -> Result<bool> {
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(false),
        bytes => bytes?,
    };
    let check = || {
        let mut trailer = Scanner(bytes.last_chunk::<32>()?);
        let checksum = trailer.u128()?;
        let start = trailer.u64()? as usize;
        let length = trailer.u64()? as usize;
        Some(xxh3_128(bytes.get(start..)?.get(..length)?) == checksum)
    };
    Ok(check().unwrap_or(false))
}
