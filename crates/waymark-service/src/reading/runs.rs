//! Reads many blocks of one blob in few requests, by taking neighbours together.

use std::{fs::File, ops::Range, os::unix::fs::FileExt, time::Duration};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use waymark_block::{Digest, Hasher};

use super::Reading;
use crate::{Fault, tasks};

/// A file costs little to ask again, so a run spans only a CAR's framing, and stays in the processor's cache.
const ON_DISK: Joining = Joining { gap: 512, waste: 256 << 10, length: 256 << 10 };
/// A request to a bucket or an origin takes as long as tens of kilobytes do.
const FAR: Joining = Joining { gap: 64 << 10, waste: 1 << 20, length: u64::MAX };
const REQUESTS_AT_ONCE: usize = 4;
/// A slower origin is left to the reading of single blocks, which tries other copies meanwhile.
const ORIGIN_PATIENCE: Duration = Duration::from_secs(4);
/// What is read on each side of a small run, for a reader that learns of its blocks a few at a time.
const MARGIN: u64 = 512 << 10;
/// So many runs are widened, and kept: one among a CAR's files, and one among its folders.
const STRETCHES: usize = 2;

/// A block, and where it lies in its blob.
pub(super) struct Wanted {
    pub(super) block: Digest,
    pub(super) range: Range<u64>,
}

/// What one blob gave.
#[derive(Default)]
pub(super) struct Harvest {
    /// Those that matched their hashes.
    pub(super) blocks: Vec<(Digest, Bytes)>,
    /// The bytes that came over a network.
    pub(super) far_bytes: u64,
    /// What is now known around them, the oldest first.
    pub(super) surroundings: Vec<Stretch>,
}

/// Unchecked bytes of a blob.
#[derive(Clone)]
pub(super) struct Stretch {
    start: u64,
    bytes: Bytes,
}

/// The most that one run may have of each.
struct Joining {
    gap: u64,
    waste: u64,
    length: u64,
}

struct Run {
    range: Range<u64>,
    waste: u64,
    blocks: Vec<Wanted>,
}

impl Reading {
    /// With `surroundings`, it takes what it can from them, and reads more than is wanted in case
    /// the next blocks lie close by.
    pub(super) async fn read_runs(
        &self,
        blob: &Digest,
        mut wanted: Vec<Wanted>,
        surroundings: Option<Vec<Stretch>>,
    ) -> Result<Harvest, Fault> {
        let may_widen = surroundings.is_some();
        let mut harvest =
            Harvest { surroundings: surroundings.unwrap_or_default(), ..Harvest::default() };
        for stretch in &harvest.surroundings {
            let inside = wanted.extract_if(.., |wanted| stretch.part(&wanted.range).is_some());
            harvest.blocks.extend(stretch.take(inside.collect()));
        }
        if wanted.is_empty() {
            return Ok(harvest);
        }
        let is_held = self.is_held(blob).await?;
        if is_held && let Some(file) = self.blobs.open_file(blob)? {
            harvest.blocks.extend(tasks::blocking(move || read_file(&file, wanted)).await??);
            return Ok(harvest);
        }

        let mut runs = join(wanted, &FAR);
        let is_small = |run: &Run| run.range.end - run.range.start < MARGIN;
        let mut is_widened = false;
        if may_widen
            && runs.len() <= STRETCHES
            && runs.iter().all(is_small)
            && let Some(size) = self.shard_size(blob).await?
        {
            for Run { range, .. } in &mut runs {
                let end = range.end.saturating_add(MARGIN).min(size).max(range.end);
                *range = range.start.saturating_sub(MARGIN)..end;
            }
            is_widened = true;
        }
        let read = |run: Run| async move {
            let bytes = self.read_far(blob, is_held, &run.range).await?;
            let stretch = Stretch { start: run.range.start, bytes };
            Ok::<_, Fault>(tasks::blocking(move || (stretch.take(run.blocks), stretch)).await?)
        };
        let mut parts = stream::iter(runs).map(read).buffer_unordered(REQUESTS_AT_ONCE);
        while let Some((blocks, stretch)) = parts.try_next().await? {
            harvest.blocks.extend(blocks);
            harvest.far_bytes += stretch.bytes.len() as u64;
            if is_widened {
                harvest.surroundings.push(stretch);
            }
        }
        harvest.surroundings.drain(..harvest.surroundings.len().saturating_sub(STRETCHES));
        Ok(harvest)
    }

    /// One request, to the bucket or to the blob's best source.
    async fn read_far(
        &self,
        blob: &Digest,
        is_held: bool,
        range: &Range<u64>,
    ) -> Result<Bytes, Fault> {
        let length = range.end - range.start;
        if is_held {
            return Ok(self.blobs.read(blob, range.start, length).await?);
        }
        let sources = self.sources_of(blob).await?;
        let source =
            sources.first().ok_or_else(|| Fault::new(format!("blob {blob} has no source")))?;
        let start = async {
            let start = self.remote.download(source, range.start, length);
            Ok(tokio::time::timeout(ORIGIN_PATIENCE, start).await.map_err(Fault::new)??)
        };
        let download = self.setbacks.watch(blob, Some(source), start).await?;
        Ok(download.collect(length).await?)
    }
}

fn read_file(file: &File, wanted: Vec<Wanted>) -> Result<Vec<(Digest, Bytes)>, Fault> {
    let mut blocks = Vec::with_capacity(wanted.len());
    for run in join(wanted, &ON_DISK) {
        let mut bytes = vec![0; (run.range.end - run.range.start) as usize];
        file.read_exact_at(&mut bytes, run.range.start).map_err(Fault::new)?;
        blocks.extend(Stretch { start: run.range.start, bytes: bytes.into() }.take(run.blocks));
    }
    Ok(blocks)
}

fn join(mut wanted: Vec<Wanted>, most: &Joining) -> Vec<Run> {
    wanted.sort_by_key(|wanted| wanted.range.start);
    let mut runs: Vec<Run> = Vec::new();
    for next in wanted {
        if let Some(run) = runs.last_mut() {
            // Slices may overlap.
            let gap = next.range.start.saturating_sub(run.range.end);
            let end = next.range.end.max(run.range.end);
            if gap <= most.gap
                && run.waste + gap <= most.waste
                && end - run.range.start <= most.length
            {
                run.range.end = end;
                run.waste += gap;
                run.blocks.push(next);
                continue;
            }
        }
        runs.push(Run { range: next.range.clone(), waste: 0, blocks: vec![next] });
    }
    runs
}

impl Stretch {
    fn part(&self, range: &Range<u64>) -> Option<&[u8]> {
        let offset = |place: u64| usize::try_from(place.checked_sub(self.start)?).ok();
        self.bytes.get(offset(range.start)?..offset(range.end)?)
    }

    /// The blocks that match their hashes. Each has a buffer of its own, so that one which waits
    /// long for its turn does not keep its neighbours in memory.
    fn take(&self, wanted: Vec<Wanted>) -> Vec<(Digest, Bytes)> {
        let mut blocks = Vec::new();
        for Wanted { block, range } in wanted {
            if let Some(part) = self.part(&range)
                && Hasher::check(&block, part).unwrap_or(false)
            {
                let is_whole = part.len() == self.bytes.len();
                let bytes =
                    if is_whole { self.bytes.clone() } else { Bytes::copy_from_slice(part) };
                blocks.push((block, bytes));
            }
        }
        blocks
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_ends_at_a_wide_gap_at_too_much_waste_and_at_its_length() {
        let runs = |ranges: &[Range<u64>]| {
            let wanted =
                |range: &Range<u64>| Wanted { block: Digest::sha256(b""), range: range.clone() };
            let most = Joining { gap: 4, waste: 6, length: 100 };
            let runs = join(ranges.iter().map(wanted).collect(), &most);
            Vec::from_iter(runs.into_iter().map(|run| (run.range, run.blocks.len())))
        };
        assert_eq!(runs(&[14..20, 0..10, 2..5, 25..30]), [(0..20, 3), (25..30, 1)]);
        assert_eq!(runs(&[0..1, 4..5, 8..9, 10..11]), [(0..9, 3), (10..11, 1)]);
        assert_eq!(runs(&[0..60, 60..100, 100..300]), [(0..100, 2), (100..300, 1)]);
    }
}
