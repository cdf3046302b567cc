//! Finds the versions that a proven index carries.

use waymark_block::{Block, Cid, Digest};
use waymark_dag::{Holdings, VerifiedIndex};
use waymark_manifest::entity::{History, Invalid, MAX_HISTORY_BYTES, MAX_MANIFEST_BYTES, Version};

use super::holdings::unwrap_failure;
use crate::{Failure, Fault, Refusal};

/// Components may live anywhere, and the catalog checks `prev`.
pub(super) fn is_exempt(codec: u64, root: &[u8]) -> bool {
    Version::is_claimed_by(codec, root)
}

/// The root and the versions before it that the index lists, if the root is a manifest.
pub(super) fn read(
    index: &VerifiedIndex,
    holdings: &impl Holdings,
    max_root_bytes: u64,
) -> Result<Option<History>, Failure> {
    let root = index.content();
    if root.codec() != waymark_block::codec::DAG_CBOR {
        return Ok(None);
    }
    let digest = Digest::of(&root);
    let listed = index.locate(&digest);
    let place = match &listed {
        None => holdings.published(&digest).map_err(unwrap_failure)?,
        some => some.clone(),
    };
    let bytes = match place.filter(|place| place.length <= max_root_bytes) {
        Some(place) => {
            holdings.read(&place.blob, place.offset, place.length).map_err(unwrap_failure)?
        }
        None => digest.inline_content().unwrap_or_default(),
    };
    if !Version::is_claimed_by(root.codec(), &bytes) {
        return Ok(None);
    }
    if listed.is_none() {
        return Err(refuse(root, Invalid::at("", "the index must list the manifest itself")));
    }
    let decode = |cid: Cid, bytes: &[u8]| {
        // A copy, so that it does not keep a larger read in memory.
        Version::decode(Block::checked(cid, bytes.to_vec()).map_err(Fault::new)?)
            .map_err(|invalid| refuse(cid, invalid))
    };
    let mut history = History::new(decode(root, &bytes)?);
    let mut size = bytes.len();
    while let Some(prev) = history.oldest().manifest().prev
        && let Some(place) = index.locate(&Digest::of(&prev))
    {
        size += place.length as usize;
        if place.length > MAX_MANIFEST_BYTES as u64 || size > MAX_HISTORY_BYTES {
            return Err(refuse(
                prev,
                Invalid::at(
                    "",
                    "a manifest has at most 2 MiB, and one index at most 64 MiB of them",
                ),
            ));
        }
        let earlier = decode(
            prev,
            &holdings.read(&place.blob, place.offset, place.length).map_err(unwrap_failure)?,
        )?;
        history.extend_back(earlier).map_err(|invalid| refuse(history.oldest().cid(), invalid))?;
    }
    Ok(Some(history))
}

fn refuse(manifest: Cid, invalid: Invalid) -> Failure {
    Refusal::from(invalid).about(&Digest::of(&manifest)).into()
}
