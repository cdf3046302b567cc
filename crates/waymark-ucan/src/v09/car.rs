//! The CARs that carry messages and delegations.

use std::collections::HashSet;

use waymark_block::{
    Block, Cid, EncodeError,
    car::{self, CarReader},
};

use crate::{Bundle, Limits, MessageError};

/// Returns the first root block beside all the blocks.
pub(super) fn read(car: &[u8], limits: &Limits) -> Result<(Block, Bundle), MessageError> {
    let Contents { root, bundle, .. } = Contents::read(car, limits)?;
    with_block(root, bundle)
}

/// As [`read`]. The `w3` command names no root, and writes the delegation last.
pub(super) fn read_archive(car: &[u8], limits: &Limits) -> Result<(Block, Bundle), MessageError> {
    let Contents { root, last, bundle } = Contents::read(car, limits)?;
    with_block(root.or(last), bundle)
}

struct Contents {
    root: Option<Cid>,
    last: Option<Cid>,
    bundle: Bundle,
}

impl Contents {
    fn read(car: &[u8], limits: &Limits) -> Result<Self, MessageError> {
        // A block may be as large as its message, but a false length must not reserve more than that.
        let mut reader = CarReader::new(car, car.len() as u64).map_err(MessageError::malformed)?;
        let mut bundle = Bundle::default();
        let mut last = None;
        while let Some(block) = reader.next_block().map_err(MessageError::malformed)? {
            last = Some(*block.cid());
            bundle.insert(block, limits)?;
        }
        Ok(Self { root: reader.roots().first().copied(), last, bundle })
    }
}

fn with_block(root: Option<Cid>, bundle: Bundle) -> Result<(Block, Bundle), MessageError> {
    let root = root.and_then(|root| bundle.block(&root));
    let root = root.ok_or_else(|| MessageError::malformed("the root block is missing"))?;
    Ok((root.clone(), bundle))
}

/// Writes `blocks` once each, and then `root`.
pub(super) fn write<'a>(
    root: &Block,
    blocks: impl IntoIterator<Item = &'a Block>,
) -> Result<Vec<u8>, EncodeError> {
    let mut written = HashSet::from([*root.cid()]);
    let mut distinct: Vec<&Block> =
        blocks.into_iter().filter(|block| written.insert(*block.cid())).collect();
    distinct.push(root);
    car::encode(&[*root.cid()], distinct)
}

#[cfg(test)]
mod tests {
    use ipld_core::ipld::Ipld;

    use super::*;

    #[test]
    fn a_block_may_fill_its_archive() {
        let large = Block::dag_cbor(&Ipld::Bytes(vec![7; 7 << 20])).unwrap();
        let archive = write(&large, [&large, &large]).unwrap();
        assert!(archive.len() < 8 << 20);
        assert_eq!(read(&archive, &Limits::default()).unwrap().0, large);
    }

    #[test]
    fn a_length_past_the_end_is_refused() {
        let mut archive = write(&Block::dag_cbor(&1).unwrap(), []).unwrap();
        waymark_block::put_varint(&mut archive, 1 << 60);
        let refusal = read(&archive, &Limits::default()).unwrap_err().to_string();
        assert!(refusal.contains("its length is wrong"), "{refusal}");
    }
}
