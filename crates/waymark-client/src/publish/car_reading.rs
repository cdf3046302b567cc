//! Reads a CAR that the user has named, with errors that say what to do about it.

use std::{fs::File, io::BufReader, path::Path};

use waymark_block::{Block, Cid};
use waymark_dag::car::{CarError, CarReader};

use crate::{Error, Result, car_file::MAX_BLOCK_BYTES};

pub(super) fn rootless(car: &Path) -> Error {
    Error::file(
        car,
        "the CAR names no root; if it is one shard of several, give them all to `waymark import`, \
         and otherwise name its root with --root",
    )
}

/// Gives `take` each block and the offset at which it ends. Returns the first root.
pub(super) fn read_car(
    path: &Path,
    mut take: impl FnMut(Block, u64) -> std::io::Result<()>,
) -> Result<Option<Cid>> {
    let mut car = open_car(path)?;
    let root = car.roots().first().copied();
    while let Some(block) = car.next_block().map_err(|error| unreadable(path, &error))? {
        take(block, car.position())?;
    }
    Ok(root)
}

fn open_car(path: &Path) -> Result<CarReader<BufReader<File>>> {
    let file = File::open(path).map_err(|error| Error::file(path, error))?;
    CarReader::new(BufReader::new(file), MAX_BLOCK_BYTES).map_err(|error| unreadable(path, &error))
}

pub(super) fn unreadable(car: &Path, error: &CarError) -> Error {
    Error::file(
        car,
        format!("{error} (it was read as a CAR; without --at, --no-car publishes it as it is)"),
    )
}
