//! An index's multihashes, as the entry chunks that indexers fetch.

use waymark_block::{Block, Cid, Digest};
use waymark_dag::{Slice, VerifiedIndex};
use waymark_ipni::EntryChunk;

use crate::{IndexRecord, Result, StoreError};

/// An index's entry chunks. The last comes first, since each links the next.
pub(crate) fn chunks(index: &VerifiedIndex) -> impl Iterator<Item = Result<Block>> {
    chunks_of(index.slices(), |(slice, _)| slice.digest.clone())
}

/// As [`chunks`], for anything that has a multihash.
pub(crate) fn chunks_of<T>(
    items: &[T],
    multihash: fn(&T) -> Digest,
) -> impl Iterator<Item = Result<Block>> {
    let mut next = None;
    items.chunks(EntryChunk::capacity(items.len())).rev().map(move |part| {
        let entries = part.iter().map(multihash).collect();
        let chunk = EntryChunk { entries, next }.encode().map_err(StoreError::unavailable)?;
        next = Some(*chunk.cid());
        Ok(chunk)
    })
}

/// The record of a new index, whose `chunks` are as [`chunks`] gave them.
pub(crate) fn unadvertised(index: &VerifiedIndex, chunks: &[Cid]) -> Result<IndexRecord> {
    record_of(index.digest(), index.content(), index.is_portable(), index.slices(), chunks)
}

/// As [`unadvertised`], from an index's parts.
pub(crate) fn record_of(
    digest: &Digest,
    content: Cid,
    is_portable: bool,
    slices: &[(Slice, u32)],
    chunks: &[Cid],
) -> Result<IndexRecord> {
    let (&last_chunk, &first_chunk) = chunks
        .first()
        .zip(chunks.last())
        .ok_or_else(|| StoreError::corrupt("a verified index has no slices"))?;
    let mut samples: Vec<Digest> = [0, slices.len() / 2, slices.len() - 1]
        .iter()
        .map(|&at| slices[at].0.digest.detached())
        .collect();
    samples.dedup();
    Ok(IndexRecord {
        digest: digest.clone(),
        content,
        slices: slices.len() as u64,
        is_portable,
        first_chunk,
        last_chunk,
        samples,
        advertisement: Cid::default(),
        sequence: 0,
        advertised: 0,
        claim: None,
        removal: None,
        suspension: None,
        pack: None,
        waiting_claim: None,
        had_own_context: false,
        former_packs: Vec::new(),
    })
}
