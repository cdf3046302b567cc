//! Proves the slices of one blob in one pass. They may overlap, and the blob need not be a CAR.

use std::{cmp::Reverse, collections::BinaryHeap, io};

use bytes::Bytes;
use rayon::prelude::*;
use waymark_block::{Digest, Hasher};

use super::{Holdings, IndexError, READ_BYTES, SharedBlob, directory::warm};
use crate::{Limits, Slice};

/// One thread's turn: long enough to be worth a hand-over, and short enough to share the threads fairly.
const RUN_BYTES: u64 = 2 << 20;
/// It stays in the processor's cache between being read and being hashed.
const BUFFER_BYTES: u64 = 256 << 10;
/// A shorter slice is hashed in about the time that it takes to ask whether it need be.
const MIN_RECALLED_BYTES: u64 = 128 << 10;

/// Slices that are in bounds, within the limits, and sorted by offset.
pub(super) struct Plan<'a> {
    blob: &'a Digest,
    size: u64,
    spans: Vec<Span<'a>>,
}

/// A slice, with its place copied beside it, so that going through them in order stays in the cache.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Span<'a> {
    offset: u64,
    length: u64,
    slice: &'a Slice,
}

impl<'a> Plan<'a> {
    pub(super) fn of(
        blob: &'a Digest,
        slices: &'a [Slice],
        holdings: &impl Holdings,
        limits: &Limits,
    ) -> Result<Self, IndexError> {
        let size = holdings.size(blob)?.ok_or_else(|| IndexError::ShardNotFound(blob.clone()))?;
        let plan = Self::new(blob, size, slices, limits);
        // Before a slice is blamed, since this copy may be cut short.
        if let Err(IndexError::SliceOutOfBounds { .. }) = plan {
            holdings.end_scan(blob)?;
        }
        plan
    }

    fn new(
        blob: &'a Digest,
        size: u64,
        slices: &'a [Slice],
        limits: &Limits,
    ) -> Result<Self, IndexError> {
        let span = |slice: &'a Slice| Span { offset: slice.offset, length: slice.length, slice };
        let mut spans: Vec<Span<'a>> = slices.iter().map(span).collect();
        spans.par_sort_unstable();
        spans.dedup();
        let mut covered: u64 = 0;
        let mut open_ends: BinaryHeap<Reverse<u64>> = BinaryHeap::new();
        for &Span { offset, length, slice } in &spans {
            let out_of_bounds =
                || IndexError::SliceOutOfBounds { shard: blob.clone(), slice: slice.clone(), size };
            let end =
                offset.checked_add(length).filter(|&end| end <= size).ok_or_else(out_of_bounds)?;
            covered = covered.saturating_add(length);
            if covered > size.saturating_mul(limits.coverage) {
                return Err(IndexError::over(blob, "max-coverage", limits.coverage));
            }
            open_ends.push(Reverse(end));
            while open_ends.peek().is_some_and(|open| open.0 <= offset) {
                open_ends.pop();
            }
            if open_ends.len() > limits.overlap {
                return Err(IndexError::over(blob, "max-overlap", limits.overlap as u64));
            }
        }
        // Clients list a whole shard beside its blocks, and hashing that too would double the work
        // for the sake of the bytes between them. So the holdings vouch for it, unless it is what
        // covers most of the blob.
        if covered.saturating_sub(size) >= size / 2 {
            spans.retain(|span| span.length != size || span.slice.digest != *blob);
        }
        Ok(Self { blob, size, spans })
    }

    pub(super) fn prove(mut self, holdings: &impl Holdings) -> Result<(), IndexError> {
        let Some(shared) = holdings.share(self.blob)? else {
            let verdict =
                self.hash(&self.spans, &mut Scan { plan: &self, holdings, chunk: Bytes::new() });
            // Before a slice is blamed, since the bytes may not be the shard's at all.
            if !matches!(verdict, Err(IndexError::Io(_))) {
                holdings.end_scan(self.blob)?;
            }
            return verdict;
        };
        // If that cannot be told, the slice is hashed like any other.
        self.spans.retain(|span| {
            span.length < MIN_RECALLED_BYTES
                || !holdings.is_proven(self.blob, span.slice).unwrap_or(false)
        });
        let mut filled = 0;
        let ends_run = |span: &Span<'_>| {
            // Starting and finishing a hash costs about as much as 256 bytes do.
            filled = if filled >= RUN_BYTES { 0 } else { filled } + span.length + 256;
            filled >= RUN_BYTES
        };
        let runs: Vec<&[Span<'_>]> = self.spans.split_inclusive(ends_run).collect();
        let refute = |buffer: &mut Vec<u8>, run: &&[Span<'_>]| {
            let end = run.iter().map(|span| span.offset + span.length).max().unwrap_or(0);
            warm(run.iter().map(|span| span.slice));
            self.hash(run, &mut Buffered { blob: &*shared, end, buffer }).err()
        };
        match runs.par_iter().map_init(Vec::new, refute).find_map_first(|error| error) {
            Some(error) => Err(error),
            None => Ok(()),
        }
    }

    fn hash(&self, spans: &[Span<'a>], source: &mut impl Chunks) -> Result<(), IndexError> {
        let mut waiting = spans.iter().peekable();
        let mut open: Vec<(&Slice, Hasher)> = Vec::new();
        let mut start = 0;
        while !open.is_empty() || waiting.peek().is_some() {
            if let (true, Some(next)) = (open.is_empty(), waiting.peek()) {
                start = next.offset;
            }
            let chunk = source.chunk(start)?;
            let end = start + chunk.len() as u64;

            for (slice, hasher) in std::mem::take(&mut open) {
                open.extend(self.feed(slice, hasher, start, chunk)?);
            }
            while let Some(&Span { offset, length, slice }) =
                waiting.next_if(|span| span.offset <= end)
            {
                let unsupported = |cause| IndexError::UnsupportedHash {
                    shard: self.blob.clone(),
                    slice: slice.clone(),
                    cause,
                };
                match chunk[(offset - start) as usize..].get(..length as usize) {
                    Some(whole) if Hasher::check(&slice.digest, whole).map_err(unsupported)? => {}
                    Some(_) => return Err(self.mismatch(slice)),
                    None => open.extend(self.feed(
                        slice,
                        Hasher::new(&slice.digest).map_err(unsupported)?,
                        start,
                        chunk,
                    )?),
                }
            }
            start = end;
        }
        Ok(())
    }

    fn mismatch(&self, slice: &Slice) -> IndexError {
        IndexError::SliceMismatch { shard: self.blob.clone(), slice: slice.clone() }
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
            Err(self.mismatch(slice))
        }
    }
}

/// Gives the next bytes of one blob, from an offset that never goes back.
trait Chunks {
    fn chunk(&mut self, start: u64) -> io::Result<&[u8]>;
}

struct Scan<'a, H> {
    plan: &'a Plan<'a>,
    holdings: &'a H,
    chunk: Bytes,
}

impl<H: Holdings> Chunks for Scan<'_, H> {
    fn chunk(&mut self, start: u64) -> io::Result<&[u8]> {
        let length = READ_BYTES.min(self.plan.size - start);
        self.chunk = self.holdings.scan(self.plan.blob, start, length)?;
        Ok(&self.chunk)
    }
}

struct Buffered<'a> {
    blob: &'a dyn SharedBlob,
    end: u64,
    buffer: &'a mut Vec<u8>,
}

impl Chunks for Buffered<'_> {
    fn chunk(&mut self, start: u64) -> io::Result<&[u8]> {
        self.buffer.resize(BUFFER_BYTES.min(self.end - start) as usize, 0);
        self.blob.fill(self.buffer, start).map(|()| &self.buffer[..])
    }
}
