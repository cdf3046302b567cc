//! Proves the slices of one blob in one pass. They may overlap, and the blob need not be a CAR.

use std::{cmp::Reverse, collections::BinaryHeap};

use waymark_block::{Digest, Hasher};

use super::{Holdings, IndexError, Limits, READ_BYTES};
use crate::Slice;

/// Slices that are in bounds, within the limits, and sorted by offset.
pub(super) struct Plan<'a> {
    blob: &'a Digest,
    size: u64,
    slices: &'a [Slice],
}

impl<'a> Plan<'a> {
    pub(super) fn new(
        blob: &'a Digest,
        size: u64,
        slices: &'a mut Vec<Slice>,
        limits: &Limits,
    ) -> Result<Self, IndexError> {
        slices.sort_unstable_by(|a, b| a.offset.cmp(&b.offset).then_with(|| a.cmp(b)));
        slices.dedup();
        let mut covered: u64 = 0;
        let mut open_ends: BinaryHeap<Reverse<u64>> = BinaryHeap::new();
        for slice in slices.iter() {
            let out_of_bounds =
                || IndexError::SliceOutOfBounds { shard: blob.clone(), slice: slice.clone(), size };
            let end = slice
                .offset
                .checked_add(slice.length)
                .filter(|&end| end <= size)
                .ok_or_else(out_of_bounds)?;
            covered = covered.saturating_add(slice.length);
            if covered > size.saturating_mul(limits.coverage) {
                return Err(IndexError::over(blob, "max-coverage", limits.coverage));
            }
            open_ends.push(Reverse(end));
            while open_ends.peek().is_some_and(|open| open.0 <= slice.offset) {
                open_ends.pop();
            }
            if open_ends.len() > limits.overlap {
                return Err(IndexError::over(blob, "max-overlap", limits.overlap as u64));
            }
        }
        Ok(Self { blob, size, slices })
    }

    pub(super) fn prove(self, holdings: &impl Holdings) -> Result<(), IndexError> {
        let verdict = self.hash_slices(holdings);
        // Before a slice is blamed, since the bytes may not be the shard's at all.
        if !matches!(verdict, Err(IndexError::Io(_))) {
            holdings.end_scan(self.blob)?;
        }
        verdict
    }

    fn hash_slices(&self, holdings: &impl Holdings) -> Result<(), IndexError> {
        // The holdings vouch for the slice that is the whole blob under its own name.
        let is_whole_blob = |slice: &Slice| slice.length == self.size && slice.digest == *self.blob;
        let mut waiting = self.slices.iter().filter(|slice| !is_whole_blob(slice)).peekable();
        let mut open: Vec<(&Slice, Hasher)> = Vec::new();
        let mut start = 0;
        while !open.is_empty() || waiting.peek().is_some() {
            if let (true, Some(next)) = (open.is_empty(), waiting.peek()) {
                start = next.offset;
            }
            let chunk = holdings.scan(self.blob, start, READ_BYTES.min(self.size - start))?;
            let end = start + chunk.len() as u64;

            for (slice, hasher) in std::mem::take(&mut open) {
                open.extend(self.feed(slice, hasher, start, &chunk)?);
            }
            while let Some(slice) = waiting.next_if(|slice| slice.offset <= end) {
                let hasher =
                    Hasher::new(&slice.digest).map_err(|cause| IndexError::UnsupportedHash {
                        shard: self.blob.clone(),
                        slice: slice.clone(),
                        cause,
                    })?;
                open.extend(self.feed(slice, hasher, start, &chunk)?);
            }
            start = end;
        }
        Ok(())
    }

    /// Hashes the part of `slice` inside the chunk at `start`, and returns the slice if it goes on.
    fn feed<'s>(
        &self,
        slice: &'s Slice,
        mut hasher: Hasher,
        start: u64,
        chunk: &[u8],
    ) -> Result<Option<(&'s Slice, Hasher)>, IndexError> {
        let from = slice.offset.saturating_sub(start) as usize;
        let to = slice.offset + slice.length - start;
        hasher.update(&chunk[from..to.min(chunk.len() as u64) as usize]);
        if to > chunk.len() as u64 {
            Ok(Some((slice, hasher)))
        } else if hasher.matches() {
            Ok(None)
        } else {
            Err(IndexError::SliceMismatch { shard: self.blob.clone(), slice: slice.clone() })
        }
    }
}
