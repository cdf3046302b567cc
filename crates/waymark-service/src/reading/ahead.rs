//! Reads ahead of one long answer: it looks blocks up in batches, and reads neighbours together.
//!
//! It only ever saves time. A block that it cannot place, read or match to its hash is left to
//! the reading of single blocks, which tries every copy and says what is wrong.

use std::{
    collections::{HashMap, HashSet},
    mem,
    sync::Arc,
};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::sync::{Mutex, OwnedSemaphorePermit};
use waymark_block::{Digest, Link};
use waymark_dag::{
    Location,
    read::{BlockSource, Plan},
};

use super::{
    Reading,
    runs::{Stretch, Wanted},
};
use crate::Fault;

/// What all answers together may hold, beyond [`FREE_WINDOW`] each.
pub(super) const SHARED_BYTES: usize = 128 << 20;
/// What an answer holds when the shared memory is taken. One block would take as much.
const FREE_WINDOW: u64 = 1 << 20;
/// Small, so that the first bytes leave soon and a reader who goes away has cost little.
const FIRST_WINDOW: u64 = 4 << 20;
/// For a long answer from a bucket or an origin: a shard of the usual size is six requests.
const FAR_WINDOW: u64 = 24 << 20;
/// What a block takes of a window, and of an answer's credit, beside its own bytes.
const BYTES_PER_LINK: u64 = 256;
/// A forecast has enough links to fill its window with blocks of this size.
const SMALL_BLOCK: u64 = 1536;
/// Each byte that is sent pays for so many that are looked through or read ahead. Otherwise a DAG
/// that reveals one block at a time could have a whole window searched for each.
const CREDIT_PER_BYTE: u64 = 16;
const MAX_LOOKUPS: usize = 256;
const BLOBS_AT_ONCE: usize = 4;

/// Gives published blocks to one reader of many, such as a CAR or a file. Each is checked against its hash.
pub struct ReadAhead {
    reading: Arc<Reading>,
    window: Mutex<Window>,
}

struct Window {
    /// What is known of the blocks that the reader wants next.
    slots: HashMap<Digest, Slot>,
    size: u64,
    credit: u64,
    share: Option<OwnedSemaphorePermit>,
    failed_blobs: HashSet<Digest>,
    /// A blob, and bytes of it around the blocks that were last read.
    surroundings: Option<(Digest, Vec<Stretch>)>,
    has_read: bool,
}

enum Slot {
    Placed(Location),
    Read(Bytes),
    /// Left to the reading of single blocks.
    Alone,
}

impl ReadAhead {
    pub(crate) fn new(reading: &Arc<Reading>) -> Self {
        let window = Window {
            slots: HashMap::new(),
            size: FIRST_WINDOW,
            credit: 2 * FAR_WINDOW,
            share: None,
            failed_blobs: HashSet::new(),
            surroundings: None,
            has_read: false,
        };
        Self { reading: Arc::clone(reading), window: Mutex::new(window) }
    }

    /// Whether `link` has been read already.
    pub(crate) async fn has(&self, link: &Link) -> bool {
        matches!(self.window.lock().await.slots.get(&link.digest), Some(Slot::Read(_)))
    }
}

impl BlockSource for ReadAhead {
    type Error = Fault;

    async fn get(&self, link: &Link) -> Result<Option<Bytes>, Fault> {
        self.reading.bar.check(&link.digest)?;
        let mut window = self.window.lock().await;
        // It stays until the window moves, since a reader may want one block many times.
        let block = match window.slots.get(&link.digest) {
            Some(Slot::Read(bytes)) => Some(bytes.clone()),
            _ => self.reading.get(link).await?,
        };
        let length = block.as_ref().map_or(0, |bytes| bytes.len() as u64);
        window.credit = window.credit.saturating_add(CREDIT_PER_BYTE * (length + BYTES_PER_LINK));
        Ok(block)
    }

    async fn read_ahead(&self, next: &Link, later: &dyn Plan) {
        let mut window = self.window.lock().await;
        let is_settled = match window.slots.get(&next.digest) {
            Some(Slot::Read(_) | Slot::Alone) => true,
            Some(Slot::Placed(location)) => window.failed_blobs.contains(&location.blob),
            None => false,
        };
        if is_settled || window.credit < window.size {
            return;
        }
        let upcoming = window.move_to(next, later);
        if let Err(fault) = window.place(&self.reading, &upcoming).await {
            tracing::debug!(fault = fault.chain(), "cannot look ahead");
            return;
        }
        let wanted = window.choose(&self.reading, &upcoming);
        window.read(&self.reading, wanted).await;
    }
}

impl Window {
    /// Forgets all but the blocks that come next, and returns those in order.
    fn move_to(&mut self, next: &Link, later: &dyn Plan) -> Vec<Digest> {
        let mut effort = 0;
        let mut known = |link: &Link| match self.slots.get(&link.digest) {
            Some(Slot::Read(bytes)) => {
                effort += bytes.len() as u64;
                Some(bytes.clone())
            }
            _ => None,
        };
        let links = later.upcoming((self.size / SMALL_BLOCK) as usize, &mut known);
        self.spend(effort + links.len() as u64 * BYTES_PER_LINK);

        let mut old = mem::take(&mut self.slots);
        let mut upcoming = vec![next.digest.clone()];
        // A link would keep the block that it was read from in memory.
        let others = links.into_iter().filter(|link| link.digest != next.digest);
        upcoming.extend(others.map(|link| link.digest.detached()));
        self.slots = upcoming.iter().filter_map(|block| old.remove_entry(block)).collect();
        upcoming
    }

    /// Finds the first block's index, and asks that index for those that follow, since they are
    /// likely its neighbours. It asks for more at a time while most are there.
    async fn place(&mut self, reading: &Reading, upcoming: &[Digest]) -> Result<(), Fault> {
        let mut rest = upcoming;
        let mut promising: Option<(Digest, usize)> = None;
        for _ in 0..MAX_LOOKUPS {
            let is_unplaced = |block: &Digest| !self.slots.contains_key(block);
            let Some(start) = rest.iter().position(is_unplaced) else { break };
            rest = &rest[start..];
            if let Some((index, count)) = promising.take() {
                let unplaced = rest.iter().filter(|block| is_unplaced(block));
                let asked: Vec<Digest> = unplaced.take(count).cloned().collect();
                let found = reading.catalog.places(&index, asked).await?;
                if found.len() > count / 2 {
                    promising = Some((index, count * 16));
                }
                self.slots.extend(found.into_iter().map(|(block, at)| (block, Slot::Placed(at))));
            } else if let Some(place) = reading.best_place(&rest[0]).await? {
                self.slots.insert(rest[0].clone(), Slot::Placed(place.location));
                promising = Some((place.index.digest, 16));
            } else {
                // The reader will stop there.
                self.slots.insert(rest[0].clone(), Slot::Alone);
                break;
            }
        }
        Ok(())
    }

    /// The blocks to read now, by blob: the first that fit the window, with those that are read already.
    fn choose(&mut self, reading: &Reading, upcoming: &[Digest]) -> HashMap<Digest, Vec<Wanted>> {
        let length_of = |block: &Digest| match self.slots.get(block) {
            Some(Slot::Placed(location)) => location.length,
            Some(Slot::Read(bytes)) => bytes.len() as u64,
            Some(Slot::Alone) | None => 0,
        };
        let needed = upcoming.iter().map(length_of).fold(0, u64::saturating_add).min(self.size);
        self.share = None;
        let charged = needed.saturating_sub(FREE_WINDOW) as u32;
        self.share = Arc::clone(&reading.ahead_bytes).try_acquire_many_owned(charged).ok();
        let window = if self.share.is_some() { self.size } else { FREE_WINDOW };

        let mut room = Some(window);
        let mut fits = |length: u64| {
            room = room.and_then(|room| room.checked_sub(length));
            room.is_some()
        };
        let mut wanted: HashMap<Digest, Vec<Wanted>> = HashMap::new();
        for block in upcoming {
            let Some(slot) = self.slots.get_mut(block) else { continue };
            match slot {
                Slot::Read(bytes) if !fits(bytes.len() as u64) => _ = self.slots.remove(block),
                Slot::Placed(location)
                    if location.length > window.min(reading.node_bytes)
                        || self.failed_blobs.contains(&location.blob) =>
                {
                    *slot = Slot::Alone;
                }
                Slot::Placed(location) if fits(location.length) => {
                    let range = location.offset..location.offset.saturating_add(location.length);
                    let of_blob = wanted.entry(location.blob.clone()).or_default();
                    of_blob.push(Wanted { block: block.clone(), range });
                    // Unless reading it succeeds.
                    *slot = Slot::Alone;
                }
                _ => {}
            }
        }
        wanted
    }

    async fn read(&mut self, reading: &Reading, wanted: HashMap<Digest, Vec<Wanted>>) {
        let known = self.surroundings.take();
        // A first read may well be the only one.
        let may_widen = mem::replace(&mut self.has_read, true) && wanted.len() == 1;
        let read = |(blob, wanted): (Digest, Vec<Wanted>)| {
            let surroundings = match &known {
                Some((of, stretches)) if *of == blob => Some(stretches.clone()),
                _ if may_widen => Some(Vec::new()),
                _ => None,
            };
            async move {
                tracing::debug!(%blob, blocks = wanted.len(), "reading ahead");
                let outcome = reading.read_runs(&blob, wanted, surroundings).await;
                (blob, outcome)
            }
        };
        let mut outcomes = stream::iter(wanted).map(read).buffer_unordered(BLOBS_AT_ONCE);
        while let Some((blob, outcome)) = outcomes.next().await {
            let harvest = match outcome {
                Ok(harvest) => harvest,
                Err(fault) => {
                    tracing::debug!(%blob, fault = fault.chain(), "cannot read ahead");
                    self.failed_blobs.insert(blob);
                    continue;
                }
            };
            let mut useful = 0;
            for (block, bytes) in harvest.blocks {
                useful += bytes.len() as u64;
                self.slots.insert(block, Slot::Read(bytes));
            }
            self.spend(useful.max(harvest.far_bytes));
            if harvest.far_bytes > 0 && useful >= FIRST_WINDOW / 2 {
                self.size = FAR_WINDOW;
            }
            if !harvest.surroundings.is_empty() {
                self.surroundings = Some((blob, harvest.surroundings));
            }
        }
    }

    fn spend(&mut self, bytes: u64) {
        self.credit = self.credit.saturating_sub(bytes);
    }
}
