//! Tells an origin that is silent from a network of ours that is down, by asking someone else.

use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use futures_util::future::join_all;
use url::Url;
use waymark_fetch::{FetchError, is_private};
use waymark_store::Source;

use crate::{basis::Basis, clock::Clock, remote::Remote};

const MAX_KNOWN_ORIGINS: usize = 4;
/// Origins that fall silent together share one round of questions.
const FRESH_FOR: Duration = Duration::from_secs(1);

pub(super) struct Network {
    indexers: Vec<Url>,
    /// Sources that have answered, each on a host of its own, the latest last.
    origins: Mutex<Vec<(Url, Source)>>,
    /// The last round of questions, and the uptime at which it ended.
    asked: tokio::sync::Mutex<Option<(Duration, Vec<Peer>)>>,
    timeout: Duration,
    remote: Arc<Remote>,
    clock: Clock,
}

/// Someone who was asked.
struct Peer {
    url: Url,
    is_origin: bool,
    has_answered: bool,
}

impl Network {
    pub(super) fn new(basis: &Basis, remote: &Arc<Remote>) -> Self {
        let indexers = basis.config.indexers.iter();
        Self {
            indexers: indexers.map(|indexer| indexer.find_url().clone()).collect(),
            origins: Mutex::default(),
            asked: tokio::sync::Mutex::default(),
            timeout: basis.config.fetch.timeout,
            remote: Arc::clone(remote),
            clock: basis.clock.clone(),
        }
    }

    pub(super) fn note_answer(&self, source: Source) {
        let Ok(url) = Url::parse(&source.url) else { return };
        let mut origins = self.origins();
        origins.retain(|(known, _)| known.host() != url.host());
        if origins.len() == MAX_KNOWN_ORIGINS {
            origins.remove(0);
        }
        origins.push((url, source));
    }

    /// Whether there are others to ask beside the `silent` source, and all of them are silent too.
    pub(super) async fn may_hide(&self, silent: &Source) -> bool {
        let Ok(silent) = Url::parse(&silent.url) else { return false };
        let mut asked = self.asked.lock().await;
        asked.take_if(|(time, _)| self.clock.uptime() >= *time + FRESH_FOR);
        let (_, peers) = match &mut *asked {
            Some(fresh) => fresh,
            stale => {
                let peers = self.ask().await;
                stale.insert((self.clock.uptime(), peers))
            }
        };
        let can_tell = |peer: &&Peer| {
            let is_same_host = peer.is_origin && peer.url.host() == silent.host();
            // A neighbour's answer does not show that the way out is open.
            let is_far_enough = is_private(&silent) || !is_private(&peer.url);
            is_far_enough && !is_same_host
        };
        let others = Vec::from_iter(peers.iter().filter(can_tell));
        let is_cut_off = !others.is_empty() && others.iter().all(|peer| !peer.has_answered);
        if is_cut_off {
            let origin = silent.origin().ascii_serialization();
            tracing::warn!(origin, "an origin is silent, but so is everyone else");
        }
        is_cut_off
    }

    /// Any answer counts, an error too.
    async fn ask(&self) -> Vec<Peer> {
        let ask_indexer = async |url: Url| {
            let has_answered = match waymark_fetch::client_for(&url).timeout(self.timeout).build() {
                Ok(client) => client.head(url.clone()).send().await.is_ok(),
                Err(_) => false,
            };
            Peer { url, is_origin: false, has_answered }
        };
        let ask_origin = async |(url, source): (Url, Source)| {
            let has_answered = match self.remote.download(&source, 0, 1).await {
                Ok(_) | Err(FetchError::Status(..)) => true,
                Err(_) => false,
            };
            Peer { url, is_origin: true, has_answered }
        };
        let origins = self.origins().clone();
        let (mut peers, origins) = tokio::join!(
            join_all(self.indexers.clone().into_iter().map(ask_indexer)),
            join_all(origins.into_iter().map(ask_origin)),
        );
        peers.extend(origins);
        peers
    }

    fn origins(&self) -> MutexGuard<'_, Vec<(Url, Source)>> {
        self.origins.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Whether nothing came back, as it would not if our own network were down.
pub(super) fn is_silence(error: &FetchError) -> bool {
    matches!(error, FetchError::Unreachable(_) | FetchError::Timeout)
}
