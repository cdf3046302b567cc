//! Bounds a listener's connections, and makes room for a new one at the cost of a spare one.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use prometheus_client::metrics::gauge::Gauge;
use tokio::{sync::Notify, time::timeout};

use crate::activity::Activity;

/// How often a full listener looks for a connection that has become spare.
const LOOK_EVERY: Duration = Duration::from_millis(50);

pub(super) struct Places {
    limit: u64,
    /// By the address of each one's activity.
    open: Mutex<HashMap<usize, Arc<Activity>>>,
    count: Gauge,
    freed: Notify,
}

/// One connection's, until it is dropped.
pub(super) struct Place {
    places: Arc<Places>,
    pub(super) activity: Arc<Activity>,
}

impl Places {
    pub(super) fn new(limit: u64, count: Gauge) -> Arc<Self> {
        Arc::new(Self { limit, open: Mutex::default(), count, freed: Notify::new() })
    }

    /// Waits for a place. Only the listener's one task calls it.
    pub(super) async fn take(self: &Arc<Self>) -> Place {
        while self.open().len() as u64 >= self.limit {
            self.dismiss_one();
            _ = timeout(LOOK_EVERY, self.freed.notified()).await;
        }
        let activity = Activity::new();
        self.open().insert(Arc::as_ptr(&activity).addr(), Arc::clone(&activity));
        self.count.inc();
        Place { places: Arc::clone(self), activity }
    }

    fn dismiss_one(&self) {
        let open = self.open();
        let spare = open.values().filter_map(|activity| Some((activity.spare()?, activity)));
        if let Some((_, activity)) = spare.max_by_key(|(spare, _)| *spare) {
            activity.dismiss();
        }
    }

    fn open(&self) -> MutexGuard<'_, HashMap<usize, Arc<Activity>>> {
        self.open.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.places.open().remove(&Arc::as_ptr(&self.activity).addr());
        self.places.count.dec();
        self.places.freed.notify_one();
    }
}
