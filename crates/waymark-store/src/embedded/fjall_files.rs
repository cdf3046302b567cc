//! Checks fjall's table files against the checksums that it records, and never looks at again.
//!
//! Each keyspace is a folder. Its file `current` names a version file, which lists the others.

use std::{
    fs::{self, File},
    io::{self, BufRead, BufReader, Cursor},
    path::{Path, PathBuf},
};

use xxhash_rust::xxh3::{Xxh3, xxh3_128};

use super::scanner::Scanner;
use crate::{Result, StoreError};

/// A file that a keyspace's version lists.
pub(super) struct Listed {
    pub(super) path: PathBuf,
    checksum: u128,
    /// What is added to the sequence number of each of its rows.
    pub(super) base_seqno: u64,
}

pub(super) struct Version {
    pub(super) tables: Vec<Listed>,
    /// The files of large values.
    pub(super) values: Vec<Listed>,
}

/// Checks every version, and as many of the files that they list as fit in `budget` bytes.
/// fjall may be at work meanwhile.
pub(super) fn verify(tables: &Path, mut budget: u64) -> Result<()> {
    for (_, folder) in keyspaces(tables)? {
        loop {
            let current = fs::read(folder.join("current")).ok();
            let outcome = verify_keyspace(&folder, &mut budget);
            // A compaction deletes files, but only after it has named another version.
            if outcome.is_ok() || current == fs::read(folder.join("current")).ok() {
                break outcome?;
            }
        }
    }
    Ok(())
}

/// Each keyspace's number and folder, in that order. Number 0 has the names of the others.
pub(super) fn keyspaces(tables: &Path) -> Result<Vec<(u64, PathBuf)>> {
    numbered(&tables.join("keyspaces"))
}

/// The entries of `folder` whose names are numbers, in that order.
pub(super) fn numbered(folder: &Path) -> Result<Vec<(u64, PathBuf)>> {
    let entries = match fs::read_dir(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries?,
    };
    let mut found = Vec::new();
    for entry in entries {
        let entry = entry?;
        if let Some(number) = entry.file_name().to_str().and_then(|name| name.parse().ok()) {
            found.push((number, entry.path()));
        }
    }
    found.sort();
    Ok(found)
}

fn verify_keyspace(folder: &Path, budget: &mut u64) -> Result<()> {
    // A crash cut its creation short, and fjall will make it again.
    if !folder.join("current").exists() && numbered(&folder.join("tables"))?.is_empty() {
        return Ok(());
    }
    let Version { tables, values } = Version::read(folder)?;
    for file in tables.iter().chain(&values) {
        let size = file.path.metadata().map_err(|error| failure(&file.path, error))?.len();
        if let Some(left) = budget.checked_sub(size) {
            *budget = left;
            file.verify()?;
        }
    }
    Ok(())
}

impl Version {
    pub(super) fn read(folder: &Path) -> Result<Self> {
        let read = |path: &Path| fs::read(path).map_err(|error| failure(path, error));
        let pointer = folder.join("current");
        let current = read(&pointer)?;
        let mut fields = Scanner(&current);
        let (number, checksum) =
            fields.u64().zip(fields.u128()).ok_or_else(|| changed(&pointer))?;
        let path = folder.join(format!("v{number}"));
        let bytes = read(&path)?;
        if xxh3_128(&bytes) != checksum {
            return Err(changed(&path));
        }
        Self::decode(folder, &bytes).ok_or_else(|| changed(&path))
    }

    fn decode(folder: &Path, bytes: &[u8]) -> Option<Self> {
        let archive = sfa::Reader::from_reader(&mut Cursor::new(bytes)).ok()?;
        let section =
            |name: &[u8]| Some(Scanner(bytes.get(archive.toc().section(name)?.pos() as usize..)?));
        let listed = |fields: &mut Scanner<'_>, kind: &str| {
            let path = folder.join(kind).join(fields.u64()?.to_string());
            let _checksum_kind = fields.u8()?;
            Some(Listed { path, checksum: fields.u128()?, base_seqno: 0 })
        };
        let mut version = Self { tables: Vec::new(), values: Vec::new() };
        let mut fields = section(b"tables")?;
        for _level in 0..fields.u8()? {
            for _run in 0..fields.u8()? {
                for _table in 0..fields.u32()? {
                    let table = listed(&mut fields, "tables")?;
                    version.tables.push(Listed { base_seqno: fields.u64()?, ..table });
                }
            }
        }
        let mut fields = section(b"blob_files")?;
        for _file in 0..fields.u32()? {
            version.values.push(listed(&mut fields, "blobs")?);
        }
        Some(version)
    }
}

impl Listed {
    pub(super) fn verify(&self) -> Result<()> {
        let checksum = checksum_of(&self.path).map_err(|error| failure(&self.path, error))?;
        if checksum == self.checksum { Ok(()) } else { Err(changed(&self.path)) }
    }
}

fn checksum_of(path: &Path) -> io::Result<u128> {
    let mut file = BufReader::with_capacity(1 << 18, File::open(path)?);
    let mut hasher = Xxh3::new();
    while let bytes @ [_, ..] = file.fill_buf()? {
        hasher.update(bytes);
        let length = bytes.len();
        file.consume(length);
    }
    Ok(hasher.digest128())
}

fn changed(path: &Path) -> StoreError {
    StoreError::corrupt(format_args!("{} does not match its checksum", path.display()))
}

fn failure(path: &Path, error: io::Error) -> StoreError {
    match error.kind() {
        io::ErrorKind::NotFound => StoreError::Corrupt(format!("{} is missing", path.display())),
        _ => StoreError::Unavailable(format!("{}: {error}", path.display())),
    }
}
