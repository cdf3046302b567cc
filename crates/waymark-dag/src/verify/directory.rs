//! Finds a digest among sorted slices in a step or two. A binary search would miss the processor's
//! cache twice at each of twenty.

use std::hint::black_box;

use waymark_block::Digest;

use crate::Slice;

/// Where each of many equal ranges of digests starts. Hashes spread evenly, so a range has about one
/// slice. Where they do not, it is searched like any sorted list.
#[derive(Debug, Default)]
pub(super) struct Directory {
    lowest: u64,
    /// How many low bits of a prefix do not count.
    shift: u32,
    starts: Vec<u32>,
}

impl Directory {
    pub(super) fn of(slices: &[(Slice, u32)]) -> Self {
        let (Some((first, _)), Some((last, _))) = (slices.first(), slices.last()) else {
            return Self::default();
        };
        let lowest = prefix(&first.digest);
        let span = prefix(&last.digest) - prefix(&first.digest);
        let shift = span.max(1).ilog2().saturating_sub(slices.len().ilog2());
        let mut starts = Vec::with_capacity((span >> shift) as usize + 2);
        for (position, (slice, _)) in (0..).zip(slices) {
            starts.resize(((prefix(&slice.digest) - lowest) >> shift) as usize + 1, position);
        }
        starts.push(slices.len() as u32);
        Self { lowest, shift, starts }
    }

    pub(super) fn find<'a>(
        &self,
        slices: &'a [(Slice, u32)],
        digest: &Digest,
    ) -> Option<&'a (Slice, u32)> {
        let near = self.near(slices, digest)?;
        near.get(near.binary_search_by(|(slice, _)| slice.digest.cmp(digest)).ok()?)
    }

    /// The few slices among which `digest` would be.
    pub(super) fn near<'a>(
        &self,
        slices: &'a [(Slice, u32)],
        digest: &Digest,
    ) -> Option<&'a [(Slice, u32)]> {
        let range = (prefix(digest).checked_sub(self.lowest)? >> self.shift) as usize;
        let &[start, end] = self.starts.get(range..)?.first_chunk()?;
        Some(&slices[start as usize..end as usize])
    }
}

/// Brings slices' digests into the processor's cache. In a loop that does nothing else the misses
/// overlap, where work on one slice at a time would wait for each.
pub(super) fn warm<'a>(slices: impl Iterator<Item = &'a Slice>) {
    let ends =
        slices.map(|slice| (slice.digest.as_bytes().first(), slice.digest.as_bytes().last()));
    black_box(ends.fold(0, |sum, (first, last)| sum ^ first.unwrap_or(&0) ^ last.unwrap_or(&0)));
}

/// It never goes down as digests go up.
fn prefix(digest: &Digest) -> u64 {
    if let Some(start) = digest.as_bytes().first_chunk() {
        return u64::from_be_bytes(*start);
    }
    let mut start = [0; 8];
    start.iter_mut().zip(digest.as_bytes()).for_each(|(to, from)| *to = *from);
    u64::from_be_bytes(start)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_exactly_what_is_there_however_digests_are_spread() {
        let hashed = |number: u32| Digest::sha256(&number.to_be_bytes());
        let odd = [&b"\x00\x00"[..], b"\x13\x01a", b"\x13\x01b", b"\xff\xff\x03\x00"]
            .map(|bytes| Digest::new(bytes).unwrap());
        for (count, others) in [(0, 0), (1, 0), (2, 0), (1000, 0), (0, 4), (1000, 2), (1000, 4)] {
            let digests = (0..count).map(hashed).chain(odd[..others].iter().cloned());
            let mut slices =
                Vec::from_iter(digests.map(|digest| (Slice { digest, offset: 0, length: 0 }, 0)));
            slices.sort();
            let directory = Directory::of(&slices);
            for digest in (0..2000).map(hashed).chain(odd.clone()) {
                let expected = slices.iter().find(|(slice, _)| slice.digest == digest);
                assert_eq!(directory.find(&slices, &digest), expected);
            }
        }
    }
}
