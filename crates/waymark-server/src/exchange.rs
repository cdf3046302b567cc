//! What a route can know of the connection that its request came on.

use std::{
    sync::{Arc, Mutex, PoisonError, atomic::AtomicBool},
    time::Duration,
};

use crate::{
    activity::{Activity, InFlight, MIN_BYTES_PER_SECOND},
    address::ClientAddress,
};

/// In each request's extensions. It lives until the last byte of the answer is written.
pub(crate) struct Exchange {
    pub(crate) activity: Arc<Activity>,
    pub(crate) client: ClientAddress,
    kept: Mutex<Vec<Box<dyn Send>>>,
    pub(crate) has_whole_body: AtomicBool,
    _in_flight: InFlight,
}

/// How a request's body fails when its sender has stalled.
#[derive(Debug, thiserror::Error)]
#[error(
    "the body fell behind {MIN_BYTES_PER_SECOND} bytes a second by the limit stall-timeout of {0:?}"
)]
pub(crate) struct TooSlow(pub(crate) Duration);

impl Exchange {
    pub(crate) fn begin(
        activity: &Arc<Activity>,
        client: ClientAddress,
        has_whole_body: bool,
    ) -> Self {
        Self {
            client,
            kept: Mutex::default(),
            activity: Arc::clone(activity),
            has_whole_body: has_whole_body.into(),
            _in_flight: activity.begin_request(),
        }
    }

    /// Drops `held` only when the answer is written, or given up.
    pub(crate) fn keep(&self, held: impl Send + 'static) {
        self.kept.lock().unwrap_or_else(PoisonError::into_inner).push(Box::new(held));
    }
}
