//! storetheindex's `/sync/status`, which no cache keeps. Older indexers do not have it.

use serde_json::Value;
use url::Url;
use waymark_block::Cid;

use super::http::{Endpoint, Unanswered, cid_in, error_in};
use crate::{Fault, Indexer};

pub(super) struct SyncApi {
    /// Where it may be: on the ingest port, or on a front end that serves both ports.
    endpoints: Vec<Endpoint>,
    presence: Presence,
    peer_id: String,
}

#[derive(Clone, Copy)]
enum Presence {
    Unknown,
    /// It was at no endpoint at this time.
    Absent(i64),
    At(usize),
}

/// An indexer's recent syncs of our chain. It is empty after the indexer restarts.
pub(super) struct Runs {
    pub(super) is_ongoing: bool,
    /// The advertisement that it applies, or applied last.
    pub(super) current: Option<Cid>,
    /// Why the last sync failed, if it did.
    pub(super) error: Option<String>,
    /// Counters that change whenever it works.
    pub(super) pulse: [Option<u64>; 3],
}

impl SyncApi {
    pub(super) fn new(indexer: &Indexer, peer_id: String) -> Result<Self, Fault> {
        let mut urls = Vec::from_iter(indexer.announce_url().map(ingest_base));
        urls.push(indexer.find_url().clone());
        urls.dedup();
        let endpoints = urls.iter().map(Endpoint::new).collect::<Result<_, _>>()?;
        Ok(Self { endpoints, presence: Presence::Unknown, peer_id })
    }

    /// Looks for the routes, unless they are found, or were missed less than `patience` ago.
    pub(super) async fn discover(&mut self, advertisement: Cid, now: i64, patience: i64) {
        match self.presence {
            Presence::At(_) => return,
            Presence::Absent(time) if now - time < patience => return,
            Presence::Absent(_) | Presence::Unknown => self.presence = Presence::Absent(now),
        }
        for (number, endpoint) in self.endpoints.iter().enumerate() {
            match is_indexed(endpoint, advertisement).await {
                Ok(_) => {
                    self.presence = Presence::At(number);
                    return;
                }
                Err(unanswered) if unanswered.is_lasting => {}
                Err(_) => self.presence = Presence::Unknown,
            }
        }
    }

    /// `None` if the indexer lacks the routes.
    pub(super) async fn runs(&mut self) -> Result<Option<Runs>, Unanswered> {
        let Some(endpoint) = self.endpoint() else { return Ok(None) };
        let answer = endpoint.get(&format!("/sync/status/{}", self.peer_id)).await;
        Ok(Some(Runs::read(&self.noting_failure(answer)?.json)))
    }

    /// Whether it is done with `advertisement`, and was not frozen. It may have skipped it, though.
    pub(super) async fn has_finished(&mut self, advertisement: Cid) -> Result<bool, Unanswered> {
        let Some(endpoint) = self.endpoint() else { return Ok(false) };
        let answer = is_indexed(endpoint, advertisement).await;
        self.noting_failure(answer)
    }

    fn endpoint(&self) -> Option<&Endpoint> {
        match self.presence {
            Presence::At(number) => self.endpoints.get(number),
            Presence::Absent(_) | Presence::Unknown => None,
        }
    }

    /// The indexer may come back as another version.
    fn noting_failure<T>(&mut self, answer: Result<T, Unanswered>) -> Result<T, Unanswered> {
        if answer.is_err() {
            self.presence = Presence::Unknown;
        }
        answer
    }
}

impl Runs {
    fn read(status: &Value) -> Self {
        let scan = &status["Scan"];
        let processing = &status["Processing"];
        // Histories have the newest first.
        let last_scan = &status["ScanHistory"][0];
        let last_processing = &status["ProcessingHistory"][0];
        Self {
            is_ongoing: scan["Ongoing"] == true || processing["Ongoing"] == true,
            current: cid_in(&processing["CurrentAd"]).or(cid_in(&last_processing["CurrentAd"])),
            error: error_in(&last_scan["Error"]).or(error_in(&last_processing["Error"])),
            pulse: [
                scan["AdsScanned"].as_u64(),
                processing["AdsProcessed"].as_u64(),
                status["Download"]["EntryChunkCount"].as_u64(),
            ],
        }
    }
}

async fn is_indexed(endpoint: &Endpoint, advertisement: Cid) -> Result<bool, Unanswered> {
    let answer = endpoint.get(&format!("/sync/status/ad/{advertisement}")).await?;
    answer.json["Indexed"].as_bool().ok_or_else(|| Unanswered {
        cause: "its /sync/status has gone".to_owned(),
        is_lasting: true,
    })
}

fn ingest_base(announce: &Url) -> Url {
    let path = announce.path().trim_end_matches("/announce").trim_end_matches("/ingest");
    let mut base = announce.clone();
    base.set_path(path);
    base.set_query(None);
    base
}
