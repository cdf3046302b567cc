//! The CARs that carry messages and delegations.

use std::collections::HashSet;

use futures_util::FutureExt;
use iroh_car::{CarHeader, CarReader, CarWriter};
use waymark_block::{Block, EncodeError};

use crate::{Bundle, Limits, MessageError};

/// Returns the first root block beside all the blocks.
pub(super) fn read(car: &[u8], limits: &Limits) -> Result<(Block, Bundle), MessageError> {
    let mut reader = at_once(CarReader::new(car)).map_err(MessageError::malformed)?;
    let mut bundle = Bundle::default();
    while let Some((cid, bytes)) = at_once(reader.next_block()).map_err(MessageError::malformed)? {
        bundle.insert(Block::checked(cid, bytes).map_err(MessageError::malformed)?, limits)?;
    }
    let root = reader.header().roots().first().and_then(|root| bundle.block(root));
    let root = root.ok_or_else(|| MessageError::malformed("the root block is missing"))?;
    Ok((root.clone(), bundle))
}

/// Writes `blocks` once each, and then `root`.
pub(super) fn write<'a>(
    root: &Block,
    blocks: impl IntoIterator<Item = &'a Block>,
) -> Result<Vec<u8>, EncodeError> {
    let mut writer = CarWriter::new(CarHeader::new_v1(vec![*root.cid()]), Vec::new());
    let mut written = HashSet::from([*root.cid()]);
    let mut write = |block: &Block| {
        at_once(writer.write(*block.cid(), block.bytes())).map_err(EncodeError::new)
    };
    for block in blocks {
        if written.insert(*block.cid()) {
            write(block)?;
        }
    }
    write(root)?;
    Ok(writer.into_inner())
}

/// Runs one of iroh-car's operations over memory, where it never has to wait.
fn at_once<T>(
    operation: impl Future<Output = Result<T, iroh_car::Error>>,
) -> Result<T, iroh_car::Error> {
    let pending = || Err(iroh_car::Error::Parsing("a read from memory did not finish".to_owned()));
    operation.now_or_never().unwrap_or_else(pending)
}
