//! The operator's rulings that hold now. Every read asks about them, so each node has them in memory.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, PoisonError, RwLock, RwLockReadGuard},
    time::Duration,
};

use tokio::time::sleep;
use waymark_block::Digest;
use waymark_store::{Catalog, Order, Quota, Ruling};
use waymark_ucan::{Did, TokenId, v09::Session};

use crate::{Fault, clock::Clock};

/// How often a node of a shared catalog asks for the rulings that others have made.
const POLL: Duration = Duration::from_millis(250);
/// By then every node that can reach the catalog has asked.
const SPREAD: Duration = Duration::from_secs(1);

pub(crate) struct Rulings {
    state: RwLock<State>,
    clock: Clock,
    catalog: Arc<dyn Catalog>,
}

/// A session that the operator approved. It may have been revoked since.
#[derive(Clone)]
pub(crate) struct Approval {
    pub(crate) session: Session,
    /// In Unix seconds.
    pub(crate) time: i64,
}

#[derive(Default)]
struct State {
    /// How many of the catalog's rulings have been read.
    known: u64,
    latest: HashMap<Matter, Ruling>,
    /// How many takedowns bar each digest, since one shard may carry several.
    barred: HashMap<Digest, usize>,
    /// The same for what purges took.
    purged: HashMap<Digest, usize>,
    /// By their agents.
    approvals: HashMap<Did, Vec<Approval>>,
    sessions: HashSet<TokenId>,
}

/// What a later ruling overrules an earlier one on.
#[derive(PartialEq, Eq, Hash)]
enum Matter {
    Content(Digest),
    Standing(Did),
    Quota(Did),
    PartialDags(Did),
}

impl Rulings {
    pub(crate) async fn open(catalog: &Arc<dyn Catalog>, clock: &Clock) -> Result<Self, Fault> {
        let rulings =
            Self { state: RwLock::default(), clock: clock.clone(), catalog: Arc::clone(catalog) };
        rulings.refresh().await?;
        Ok(rulings)
    }

    /// How many there have been.
    pub(crate) fn count(&self) -> u64 {
        self.state().known
    }

    /// Whether a takedown names `digest`, or names a block that it carries.
    pub(crate) fn bars(&self, digest: &Digest) -> bool {
        self.state().barred.contains_key(digest)
    }

    /// The carriers of `content`, if it is taken down.
    pub(crate) fn takedown_of(&self, content: &Digest) -> Option<Vec<Digest>> {
        match self.state().order_on(&Matter::Content(content.clone())) {
            Some(Order::TakeDown { carriers, .. }) => Some(carriers.clone()),
            _ => None,
        }
    }

    /// What `space` had, if it is purged.
    pub(crate) fn purge_of(&self, space: &Did) -> Option<Vec<Digest>> {
        match self.state().order_on(&Matter::Standing(space.clone())) {
            Some(Order::Purge { gone, .. }) => Some(gone.clone()),
            _ => None,
        }
    }

    pub(crate) fn was_purged(&self, digest: &Digest) -> bool {
        self.state().purged.contains_key(digest)
    }

    pub(crate) fn is_banned(&self, space: &Did) -> bool {
        let state = self.state();
        let order = state.order_on(&Matter::Standing(space.clone()));
        matches!(order, Some(Order::Ban(_) | Order::Purge { .. }))
    }

    /// The bytes and slices that the operator has set for `space`, as in [`Order::Quota`].
    pub(crate) fn own_quota(&self, space: &Did) -> (Option<u64>, Option<u64>) {
        match self.state().order_on(&Matter::Quota(space.clone())) {
            Some(Order::Quota { bytes, slices, .. }) => (*bytes, *slices),
            _ => (None, None),
        }
    }

    /// The quota of `space`, where that of other spaces is `usual`.
    pub(crate) fn quota(&self, space: &Did, usual: Quota) -> Quota {
        let choose = |own: Option<u64>, usual: Option<u64>| match own {
            Some(u64::MAX) => None,
            Some(own) => Some(own),
            None => usual,
        };
        let (bytes, slices) = self.own_quota(space);
        let mut quota = usual;
        quota.bytes = choose(bytes, usual.bytes);
        quota.slices = choose(slices, usual.slices);
        quota
    }

    pub(crate) fn was_approved(&self, session: &TokenId) -> bool {
        self.state().sessions.contains(session)
    }

    pub(crate) fn approvals_of(&self, agent: &Did) -> Vec<Approval> {
        self.state().approvals.get(agent).cloned().unwrap_or_default()
    }

    /// Oldest first.
    pub(crate) fn approvals(&self) -> Vec<Approval> {
        let mut all = Vec::from_iter(self.state().approvals.values().flatten().cloned());
        all.sort_by(|a, b| (a.time, &a.session).cmp(&(b.time, &b.session)));
        all
    }

    /// Whether the operator has let this one space publish DAGs with missing blocks.
    pub(crate) fn allows_partial_dags(&self, space: &Did) -> bool {
        let state = self.state();
        let order = state.order_on(&Matter::PartialDags(space.clone()));
        matches!(order, Some(Order::PartialDags { allowed: true, .. }))
    }

    /// Whether no later ruling has overruled `ruling`.
    pub(crate) fn upholds(&self, ruling: &Ruling) -> bool {
        Matter::of(&ruling.order)
            .is_some_and(|matter| self.state().latest.get(&matter) == Some(ruling))
    }

    /// Dates `order` after the ruling that it overrules, even if the clock has gone back.
    pub(crate) fn date(&self, order: Order) -> Ruling {
        let state = self.state();
        let earlier = Matter::of(&order).and_then(|matter| state.latest.get(&matter));
        let earliest = earlier.map_or(0, |earlier| earlier.time.saturating_add(1));
        Ruling { time: self.clock.now_millis().max(earliest), order }
    }

    pub(crate) async fn refresh(&self) -> Result<(), Fault> {
        let known = self.count();
        let news = self.catalog.rulings(known).await?;
        if !news.is_empty() {
            let mut state = self.state.write().unwrap_or_else(PoisonError::into_inner);
            // Another task may have read some of them meanwhile, and learning one twice does no harm.
            state.known = state.known.max(known + news.len() as u64);
            for ruling in news {
                state.learn(ruling);
            }
        }
        Ok(())
    }

    /// Returns when a ruling that was just committed is in force on every node.
    pub(crate) async fn spread(&self) -> Result<(), Fault> {
        self.refresh().await?;
        if self.catalog.is_shared() {
            sleep(SPREAD).await;
        }
        Ok(())
    }

    /// For a node of a shared catalog.
    pub(crate) async fn keep_refreshing(self: Arc<Self>) {
        loop {
            // The node's other work reports a catalog that is away.
            if let Err(fault) = self.refresh().await {
                tracing::debug!(fault = fault.chain(), "cannot read new rulings");
            }
            sleep(POLL).await;
        }
    }

    fn state(&self) -> RwLockReadGuard<'_, State> {
        self.state.read().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn order_on(&self, matter: &Matter) -> Option<&Order> {
        self.latest.get(matter).map(|ruling| &ruling.order)
    }

    fn learn(&mut self, ruling: Ruling) {
        if let Order::Approve(session) = ruling.order {
            return self.learn_approval(Approval { session, time: ruling.time / 1000 });
        }
        let Some(matter) = Matter::of(&ruling.order) else { return };
        if self.latest.get(&matter).is_some_and(|latest| *latest >= ruling) {
            return;
        }
        self.count(&ruling.order, 1);
        if let Some(overruled) = self.latest.insert(matter, ruling) {
            self.count(&overruled.order, -1);
        }
    }

    fn learn_approval(&mut self, approval: Approval) {
        if self.sessions.insert(approval.session.id()) {
            self.approvals.entry(approval.session.agent.clone()).or_default().push(approval);
        }
    }

    fn count(&mut self, order: &Order, change: isize) {
        let (counts, content, others) = match order {
            Order::TakeDown { content, carriers } => (&mut self.barred, Some(content), carriers),
            Order::Purge { gone, .. } => (&mut self.purged, None, gone),
            _ => return,
        };
        for digest in others.iter().chain(content) {
            let count = counts.entry(digest.clone()).or_default();
            *count = count.saturating_add_signed(change);
            if *count == 0 {
                counts.remove(digest);
            }
        }
    }
}

impl Matter {
    fn of(order: &Order) -> Option<Self> {
        match order {
            Order::Permit(content) | Order::TakeDown { content, .. } => {
                Some(Self::Content(content.clone()))
            }
            Order::Pardon(space) | Order::Ban(space) | Order::Purge { space, .. } => {
                Some(Self::Standing(space.clone()))
            }
            Order::Quota { space, .. } => Some(Self::Quota(space.clone())),
            Order::PartialDags { space, .. } => Some(Self::PartialDags(space.clone())),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Rig;

    fn digest(number: u8) -> Digest {
        Digest::sha256(&[number])
    }

    #[test]
    fn the_outcome_is_the_same_in_any_order_and_with_repeats() {
        let take_down = |time, content| {
            let order = Order::TakeDown { content: digest(content), carriers: vec![digest(9)] };
            Ruling { time, order }
        };
        let permit = Ruling { time: 3, order: Order::Permit(digest(1)) };
        let rulings = [take_down(1, 1), take_down(2, 2), permit];
        for order in [[0, 1, 2, 0], [2, 1, 0, 1], [1, 1, 2, 0], [0, 2, 1, 2]] {
            let mut state = State::default();
            for position in order {
                state.learn(rulings[position].clone());
            }
            assert_eq!(state.barred, [(digest(2), 1), (digest(9), 1)].into(), "{order:?}");
        }
    }

    #[tokio::test]
    async fn a_ruling_overrules_one_from_a_clock_that_was_ahead() {
        let rig = Rig::new(|_| {}).await;
        let rulings = &rig.basis.rulings;
        let space = crate::testing::space(1);
        let ahead = Ruling { time: i64::MAX / 2, order: Order::Ban(space.clone()) };
        rig.rule(ahead).await;
        assert!(rulings.is_banned(&space));

        rig.rule(rulings.date(Order::Pardon(space.clone()))).await;
        assert!(!rulings.is_banned(&space));
    }
}
