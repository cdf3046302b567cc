//! Whose proof runs next. Spaces take turns, and proofs that wait on origins have slots of their
//! own, so that no space's adds keep another's waiting.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Mutex,
};

use tokio::sync::oneshot;
use waymark_ucan::Did;

use crate::{
    Limits,
    in_use::lock,
    proof::{Lane, Means},
};

/// One part in so many of a lane's slots is kept for spaces that have none.
const KEPT_PARTS: usize = 4;

pub(super) struct Turns {
    slots_per_lane: usize,
    memory: u64,
    queue: Mutex<Queue>,
}

/// A place in the queue and then a slot, until it is dropped.
pub(super) struct Turn<'a> {
    turns: &'a Turns,
    ticket: u64,
}

#[derive(Default)]
struct Queue {
    next_ticket: u64,
    running: HashMap<u64, Need>,
    waiting: BTreeMap<u64, (Need, oneshot::Sender<()>)>,
}

struct Need {
    space: Did,
    lane: Lane,
    /// Zero for a small proof, which the slots alone bound.
    memory: u64,
}

impl Turns {
    pub(super) fn new(limits: &Limits) -> Self {
        Self {
            slots_per_lane: limits.concurrent_proofs.max(1),
            memory: limits.proof_memory,
            queue: Mutex::default(),
        }
    }

    /// Waits until `space` may have `means`.
    pub(super) async fn take(&self, space: &Did, means: Means) -> Turn<'_> {
        let need = Need { space: space.clone(), lane: means.lane, memory: means.memory() };
        let (start, started) = oneshot::channel();
        let turn = {
            let mut queue = lock(&self.queue);
            let ticket = queue.next_ticket;
            queue.next_ticket += 1;
            queue.waiting.insert(ticket, (need, start));
            self.serve(&mut queue);
            Turn { turns: self, ticket }
        };
        // Only dropping the turn takes its sender away unused.
        _ = started.await;
        turn
    }

    pub(super) fn waiting(&self) -> usize {
        lock(&self.queue).waiting.len()
    }

    fn serve(&self, queue: &mut Queue) {
        for lane in [Lane::Local, Lane::Network] {
            while let Some(ticket) = self.next(queue, lane)
                && let Some((need, start)) = queue.waiting.remove(&ticket)
            {
                queue.running.insert(ticket, need);
                _ = start.send(());
            }
        }
    }

    /// The space with the fewest slots goes first, and then the oldest ticket. A small proof may
    /// pass a large one that waits for memory. Another large one may not, or it could wait for ever.
    fn next(&self, queue: &Queue, lane: Lane) -> Option<u64> {
        let in_lane = Vec::from_iter(queue.running.values().filter(|need| need.lane == lane));
        let free = self.slots_per_lane - in_lane.len();
        if free == 0 {
            return None;
        }
        let slots_of = |space: &Did| in_lane.iter().filter(|need| need.space == *space).count();
        let first = |is_large: bool| {
            queue
                .waiting
                .iter()
                .filter(|(_, (need, _))| need.lane == lane && (need.memory > 0) == is_large)
                .map(|(ticket, (need, _))| (slots_of(&need.space), *ticket, need))
                .min_by_key(|(slots, ticket, _)| (*slots, *ticket))
        };
        let large = first(true).filter(|(.., need)| self.has_memory_for(need, queue));
        let candidates = first(false).into_iter().chain(large);
        let (slots, ticket) = candidates.map(|(slots, ticket, _)| (slots, ticket)).min()?;
        (slots == 0 || free > self.slots_per_lane / KEPT_PARTS).then_some(ticket)
    }

    fn has_memory_for(&self, need: &Need, queue: &Queue) -> bool {
        let large = || queue.running.values().filter(|running| running.memory > 0);
        // Otherwise one that passes the limit would never run, and a slow origin would hold up the disk.
        if !large().any(|running| running.lane == need.lane) {
            return true;
        }
        let has_some = large().any(|running| running.space == need.space);
        let limit = if has_some { self.memory / 2 } else { self.memory };
        large().map(|running| running.memory).fold(need.memory, u64::saturating_add) <= limit
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut queue = lock(&self.turns.queue);
        queue.running.remove(&self.ticket);
        queue.waiting.remove(&self.ticket);
        self.turns.serve(&mut queue);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::{FutureExt, future::BoxFuture};

    use super::*;
    use crate::testing::space;

    const SMALL: Means = Means::first(0);
    const REMOTE: Means = Means { lane: Lane::Network, ..SMALL };
    const LARGE: Means = Means::first(100 << 20);

    fn turns(slots: usize, proof_memory: u64) -> Turns {
        Turns::new(&Limits { concurrent_proofs: slots, proof_memory, ..Limits::default() })
    }

    /// Its turn, or else its place in the queue.
    fn ask(turns: &Turns, number: u8, means: Means) -> Result<Turn<'_>, BoxFuture<'_, Turn<'_>>> {
        let mut asking = async move { turns.take(&space(number), means).await }.boxed();
        (&mut asking).now_or_never().ok_or(asking)
    }

    fn running(turns: &Turns, number: u8, means: Means) -> Turn<'_> {
        ask(turns, number, means).ok().expect("it waits")
    }

    fn waiting(turns: &Turns, number: u8, means: Means) -> BoxFuture<'_, Turn<'_>> {
        ask(turns, number, means).err().expect("it runs")
    }

    #[test]
    fn one_space_leaves_slots_for_others_and_each_lane_has_its_own() {
        let turns = turns(4, 0);
        let _own = [(); 3].map(|()| running(&turns, 1, REMOTE));
        let _more = waiting(&turns, 1, REMOTE);
        let _other = running(&turns, 2, REMOTE);
        let _third = waiting(&turns, 3, REMOTE);
        let _local = running(&turns, 1, SMALL);
        assert_eq!(turns.waiting(), 2);
    }

    #[test]
    fn a_free_slot_goes_to_the_space_that_has_fewest() {
        let turns = turns(2, 0);
        let first = running(&turns, 1, SMALL);
        let _second = running(&turns, 1, SMALL);
        let mut earlier = waiting(&turns, 1, SMALL);
        let gives_up = waiting(&turns, 3, SMALL);
        let later = waiting(&turns, 2, SMALL);

        drop((gives_up, first));

        let turn = later.now_or_never().expect("it still waits");
        assert!((&mut earlier).now_or_never().is_none());
        drop(turn);
        assert!(earlier.now_or_never().is_some());
    }

    #[test]
    fn large_proofs_share_the_memory_and_small_ones_pass_them() {
        let turns = turns(8, 2 * LARGE.memory());
        let first = running(&turns, 1, LARGE);
        let _past_its_half = waiting(&turns, 1, LARGE);
        let _second = running(&turns, 2, LARGE);
        let third = waiting(&turns, 3, LARGE);
        let _small = running(&turns, 1, SMALL);
        let alone_in_its_lane = running(&turns, 4, Means { lane: Lane::Network, ..LARGE });

        drop((first, alone_in_its_lane));

        assert!(third.now_or_never().is_some());
    }
}
