//! Reads what it can of a damaged sled database.

use std::{fs, io, panic, path::Path};

use super::Copier;
use crate::{
    Result, StoreError,
    embedded::{
        kv::{Scan, Table, under},
        sled_kv::SledKv,
    },
    repair::Findings,
};

pub(super) fn copy(tables: &Path, copier: &mut Copier<'_>, findings: &mut Findings) -> Result<()> {
    // sled writes to whatever it opens.
    let double = copier.to.folder().with_file_name("double");
    copy_folder(tables, &double)?;
    // It holds only settings, which sled writes again.
    _ = fs::remove_file(double.join("conf"));
    let mut opened = SledKv::open(&double);
    if let Err(StoreError::Corrupt(damage)) = opened {
        findings.damage.push(damage);
        // A snapshot only saves reading the whole log.
        for entry in fs::read_dir(&double)? {
            let entry = entry?;
            if entry.file_name().to_string_lossy().starts_with("snap.") {
                fs::remove_file(entry.path())?;
            }
        }
        opened = SledKv::open(&double);
    }
    let kv = match opened {
        Err(StoreError::Corrupt(_)) => {
            findings.lost.push("the whole catalog, which cannot be opened".to_owned());
            return Ok(());
        }
        opened => opened?,
    };
    for &(table, name) in Table::ALL {
        let mut is_whole = true;
        // From each end, up to the damage.
        for backwards in [false, true] {
            let mut rows = kv.scan(table, under(&[]));
            let mut next = || if backwards { rows.next_back() } else { rows.next() };
            loop {
                match panic::catch_unwind(panic::AssertUnwindSafe(&mut next)) {
                    Ok(Some(Ok((key, value)))) => copier.put(table, &key, &value)?,
                    Ok(Some(Err(error @ StoreError::Unavailable(_)))) => return Err(error),
                    Ok(None) => break,
                    _ => break is_whole = false,
                }
            }
            if is_whole {
                break;
            }
        }
        if !is_whole {
            findings.damage.push(format!("part of the table {name} cannot be read"));
            findings.lost.push(format!("any rows of the table {name} that its damaged part had"));
        }
    }
    Ok(())
}

fn copy_folder(from: &Path, to: &Path) -> io::Result<()> {
    fs::create_dir(to)?;
    if !from.exists() {
        return Ok(());
    }
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let target = to.join(entry.file_name());
        if entry.file_type()?.is_dir() {
            copy_folder(&entry.path(), &target)?;
        } else {
            fs::copy(entry.path(), target)?;
        }
    }
    Ok(())
}
