//! Something of which requests can hold only so much together, such as memory or slots.
//!
//! No address can take it all. A request that finds no room waits, the smallest first, and
//! meanwhile the clients that hold some and have stalled are dropped.

use std::{
    collections::{BTreeMap, HashMap},
    mem,
    net::IpAddr,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use axum::http::StatusCode;
use tokio::{sync::oneshot, time::timeout};
use waymark_service::RefusalName;

use crate::{
    activity::{Activity, Spare},
    reply::Problem,
};

/// How often a budget that is short looks for stalled clients.
const LOOK_EVERY: Duration = Duration::from_millis(100);
/// An amount is small if so many of it would fit.
const SMALL_PARTS: u64 = 256;

#[derive(Clone)]
pub(super) struct Budget {
    /// The setting that a refusal names.
    setting: &'static str,
    ledger: Arc<Mutex<Ledger>>,
}

/// What one request holds of a budget, until this is dropped.
pub(super) struct Share {
    budget: Budget,
    id: u64,
}

#[derive(Default)]
struct Ledger {
    limit: u64,
    taken: u64,
    /// The part of that which is held by requests that wait for more.
    parked: u64,
    by_network: HashMap<IpAddr, u64>,
    accounts: HashMap<u64, Account>,
    next_id: u64,
    /// By the amount wanted, and then by age.
    queue: BTreeMap<(u64, u64), oneshot::Sender<()>>,
    /// When stalled clients were last looked for, and whether any was found.
    last_look: Option<(Instant, bool)>,
}

struct Account {
    network: IpAddr,
    activity: Arc<Activity>,
    amount: u64,
    /// Set while it is in the queue.
    wanted: Option<u64>,
}

impl Budget {
    pub(super) fn new(setting: &'static str, limit: u64) -> Self {
        Self { setting, ledger: Arc::new(Mutex::new(Ledger { limit, ..Ledger::default() })) }
    }

    /// An empty share, for a request from `network` on the connection that has `activity`.
    pub(super) fn share(&self, network: IpAddr, activity: &Arc<Activity>) -> Share {
        let mut ledger = self.ledger();
        let id = ledger.next_id;
        ledger.next_id += 1;
        let account = Account { network, activity: Arc::clone(activity), amount: 0, wanted: None };
        ledger.accounts.insert(id, account);
        Share { budget: self.clone(), id }
    }

    fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Share {
    /// Holds at least `wanted`, if there is room now.
    pub(super) fn try_raise_to(&self, wanted: u64) -> bool {
        self.budget.ledger().try_raise(self.id, wanted)
    }

    /// Holds at least `wanted`, or refuses after `patience`.
    pub(super) async fn raise_to(&self, wanted: u64, patience: Duration) -> Result<(), Problem> {
        if self.try_raise_to(wanted) {
            return Ok(());
        }
        let started = Instant::now();
        let mut granted = self.budget.ledger().enqueue(self.id, wanted);
        // Even with no patience, it waits for what a dropped client is about to give back.
        while self.budget.ledger().dismiss_stalled() || started.elapsed() < patience {
            if timeout(LOOK_EVERY, &mut granted).await.is_ok() {
                return Ok(());
            }
        }
        if self.budget.ledger().dequeue(self.id).is_none() {
            return Ok(());
        }
        let message = format!(
            "the service is at its limit {}, or this address has its share of it; try again",
            self.budget.setting
        );
        Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, RefusalName::Overloaded, message))
    }

    /// Holds exactly `amount`, even past the limit. It is for what has been taken already.
    pub(super) fn set(&self, amount: u64) {
        let mut ledger = self.budget.ledger();
        ledger.dequeue(self.id);
        ledger.set(self.id, amount);
        ledger.serve_queue();
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.set(0);
        self.budget.ledger().accounts.remove(&self.id);
    }
}

impl Ledger {
    fn try_raise(&mut self, id: u64, wanted: u64) -> bool {
        let Some(account) = self.accounts.get(&id) else { return false };
        if wanted <= account.amount {
            return true;
        }
        let fits = self.fits(account, wanted);
        if fits {
            self.set(id, wanted);
        }
        fits
    }

    fn fits(&self, account: &Account, wanted: u64) -> bool {
        let running = self.taken - self.parked;
        let own = if account.wanted.is_some() { 0 } else { account.amount };
        // If every other holder waits too, nothing would ever be given back.
        if running == own {
            return true;
        }
        let others = self.taken - account.amount;
        let Some(left) = self.limit.checked_sub(others.saturating_add(wanted)) else {
            return false;
        };
        // An address leaves as much as it holds, so each further one still finds a part. Small
        // requests may go deeper, so that large ones from the same address do not keep them out.
        let beside = self.held_by(account.network) - account.amount;
        let depth = if wanted == 1 || wanted < self.limit / SMALL_PARTS { 3 } else { 1 };
        beside == 0 || beside + wanted <= left.saturating_mul(depth)
    }

    fn held_by(&self, network: IpAddr) -> u64 {
        self.by_network.get(&network).copied().unwrap_or(0)
    }

    /// The account must not be in the queue.
    fn set(&mut self, id: u64, amount: u64) {
        let Some(account) = self.accounts.get_mut(&id) else { return };
        let before = mem::replace(&mut account.amount, amount);
        let network = account.network;
        self.taken = self.taken - before + amount;
        match self.held_by(network) - before + amount {
            0 => self.by_network.remove(&network),
            held => self.by_network.insert(network, held),
        };
    }

    fn enqueue(&mut self, id: u64, wanted: u64) -> oneshot::Receiver<()> {
        let (grant, granted) = oneshot::channel();
        self.dequeue(id);
        if let Some(account) = self.accounts.get_mut(&id) {
            account.wanted = Some(wanted);
            self.parked += account.amount;
            self.queue.insert((wanted, id), grant);
        }
        self.serve_queue();
        granted
    }

    fn dequeue(&mut self, id: u64) -> Option<oneshot::Sender<()>> {
        let account = self.accounts.get_mut(&id)?;
        let wanted = account.wanted.take()?;
        self.parked -= account.amount;
        self.queue.remove(&(wanted, id))
    }

    /// One that does not fit is passed over, since it may only be past its address's share.
    fn serve_queue(&mut self) {
        for (wanted, id) in Vec::from_iter(self.queue.keys().copied()) {
            if self.accounts.get(&id).is_some_and(|account| self.fits(account, wanted))
                && let Some(grant) = self.dequeue(id)
            {
                self.set(id, wanted);
                _ = grant.send(());
            }
        }
    }

    /// Returns whether room is about to be freed. An address that holds less than every waiting
    /// one is left alone, or filling one's own share would be a way to have others dropped.
    fn dismiss_stalled(&mut self) -> bool {
        if let Some((looked, found)) = self.last_look
            && looked.elapsed() < LOOK_EVERY
        {
            return found;
        }
        let waiting = self.accounts.values().filter(|account| account.wanted.is_some());
        let least = waiting.map(|account| self.held_by(account.network)).min();
        let mut found = false;
        for account in self.accounts.values() {
            if account.amount > 0
                && least.is_some_and(|least| self.held_by(account.network) >= least)
                && matches!(account.activity.spare(), Some(Spare::Behind(_)))
            {
                account.activity.dismiss();
                found = true;
            }
        }
        self.last_look = Some((Instant::now(), found));
        found
    }
}

#[cfg(test)]
mod tests {
    use std::{iter::from_fn, pin::pin};

    use futures_util::FutureExt;

    use super::*;

    const LONG: Duration = Duration::from_secs(60);

    fn share(budget: &Budget, host: u8) -> Share {
        budget.share([192, 0, 2, host].into(), &Activity::new())
    }

    /// As many shares of `amount` as `host` can get.
    fn fill(budget: &Budget, host: u8, amount: u64) -> Vec<Share> {
        from_fn(|| Some(share(budget, host)).filter(|share| share.try_raise_to(amount))).collect()
    }

    #[test]
    fn each_address_leaves_room_for_the_next_and_for_its_own_small_requests() {
        let budget = Budget::new("a", 1024);
        let held = [fill(&budget, 1, 16), fill(&budget, 1, 1), fill(&budget, 2, 16)];
        assert_eq!(held.each_ref().map(Vec::len), [32, 256, 8]);

        drop(held);
        let ledger = budget.ledger();
        assert_eq!((ledger.taken, ledger.accounts.len(), ledger.by_network.len()), (0, 0, 0));
    }

    #[tokio::test]
    async fn the_smallest_goes_first_and_one_that_is_alone_always_fits() {
        let budget = Budget::new("max-things", 10);
        let [first, large, small] = [1, 2, 3].map(|host| share(&budget, host));
        assert!(first.try_raise_to(50));
        let refusal = small.raise_to(1, Duration::ZERO).await.unwrap_err();
        assert!(refusal.message.contains("max-things"));

        let mut large_waits = pin!(large.raise_to(9, LONG));
        let mut small_waits = pin!(small.raise_to(2, LONG));
        assert!(large_waits.as_mut().now_or_never().is_none());
        assert!(small_waits.as_mut().now_or_never().is_none());
        drop(first);

        small_waits.await.unwrap();
        assert!(large_waits.as_mut().now_or_never().is_none());
        small.set(1);
        large_waits.await.unwrap();
    }

    #[tokio::test]
    async fn holders_that_all_want_more_take_turns() {
        let budget = Budget::new("a", 10);
        let shares = [1, 2].map(|host| share(&budget, host));
        assert!(shares.iter().all(|share| share.try_raise_to(5)));
        let turns = shares.map(async |share| share.raise_to(8, LONG).await.unwrap());
        futures_util::future::join_all(turns).await;
    }

    #[tokio::test]
    async fn one_that_gives_up_leaves_the_queue() {
        let budget = Budget::new("a", 1);
        let held = fill(&budget, 1, 1);
        assert!(share(&budget, 2).raise_to(1, LONG).now_or_never().is_none());
        drop(held);
        assert_eq!(budget.ledger().taken, 0);
    }
}
