//! Gives a reader its blocks from as few requests as it can, through faults that pass.
//!
//! A block that the current answer lacks starts a request for all that is under it. So a whole
//! download is one CAR. After a break it is one for each piece that is left, and the small pieces
//! are fetched side by side.

use std::{collections::HashMap, time::Duration};

use backon::{ExponentialBuilder, Retryable};
use bytes::Bytes;
use reqwest::Response;
use tokio::{sync::Mutex, task::JoinHandle};
use waymark_block::{Link, codec};
use waymark_dag::read::{BlockSource, Plan};

use super::stream::Blocks;
use crate::{
    Client, Error, Result,
    reads::{MAX_BLOCK_BYTES, bounded, checked},
};

/// A piece up to this size is fetched ahead of its turn. It is the largest usual block, and its framing.
pub(super) const SMALL_PIECE_BYTES: u64 = (2 << 20) + (64 << 10);
const PIECES_AHEAD: usize = 24;
/// About half a minute in all for one block, since much may be lost by giving up.
const RETRIES: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(250))
    .with_max_delay(Duration::from_secs(8))
    .with_max_times(7);

/// How much under a block its reader will go on to read.
#[derive(Clone, Copy)]
pub(super) enum Extent {
    Block,
    Listing,
    /// Repeats spare the reader from remembering what it has had.
    Dag,
    DagWithoutRepeats,
}

pub(super) struct Supply {
    requests: Requests,
    answers: Mutex<Answers>,
}

#[derive(Clone)]
struct Requests {
    client: Client,
    extent: Extent,
}

#[derive(Default)]
struct Answers {
    current: Blocks,
    ahead: HashMap<Link, JoinHandle<Result<Option<Blocks>>>>,
}

impl Supply {
    pub(super) fn new(client: &Client, extent: Extent) -> Self {
        Self { requests: Requests { client: client.clone(), extent }, answers: Mutex::default() }
    }
}

impl BlockSource for Supply {
    type Error = Error;

    async fn get(&self, link: &Link) -> Result<Option<Bytes>> {
        let mut answers = self.answers.lock().await;
        let early = answers.ahead.remove(link);
        // Whatever went wrong with an earlier answer, a request of the block's own has the last word.
        if let Ok(true) = answers.current.seek(link).await {
            early.inspect(JoinHandle::abort);
            return Ok(answers.current.take());
        }
        if let Some(early) = early
            && let Ok(Ok(Some(mut blocks))) = early.await
            && let Ok(true) = blocks.seek(link).await
        {
            answers.current = blocks;
            return Ok(answers.current.take());
        }
        let attempt = || self.requests.stream(link);
        let Some(blocks) = attempt.retry(RETRIES).when(Error::may_pass).await? else {
            // The gateway answers 404 also for a block whose origin is dead, or whose blob is damaged.
            if self.requests.client.locate(link).await.is_ok_and(|places| !places.is_empty()) {
                return Err(Error::Unavailable(format!(
                    "{link} is published here, but no copy of it can be read now; `waymark status` says why"
                )));
            }
            return Ok(None);
        };
        answers.current = blocks;
        Ok(answers.current.take())
    }

    async fn read_ahead(&self, next: &Link, later: &dyn Plan) {
        let mut answers = self.answers.lock().await;
        if let Ok(true) = answers.current.seek(next).await {
            return;
        }
        for link in later.upcoming(PIECES_AHEAD, &mut |_| None) {
            // Twice as many, so that a file's parts find room beside the files that follow it.
            if answers.ahead.len() < 2 * PIECES_AHEAD && link != *next {
                let requests = self.requests.clone();
                answers.ahead.entry(link).or_insert_with_key(|link| {
                    let link = link.clone();
                    tokio::spawn(async move { requests.gather(&link).await })
                });
            }
        }
    }
}

impl Requests {
    /// An answer whose next block is `link`, or `None` if the service lacks it.
    async fn stream(&self, link: &Link) -> Result<Option<Blocks>> {
        let Some(response) = self.send(link).await? else { return Ok(None) };
        if self.query(link).is_none() {
            let bytes = bounded(response, MAX_BLOCK_BYTES).await?;
            return Ok(Some(Blocks::one(checked(link, bytes)?)));
        }
        let mut blocks = Blocks::streamed(response);
        if blocks.seek(link).await? {
            Ok(Some(blocks))
        } else {
            Err(Error::Unavailable(format!("the CAR of {link} ended before its root")))
        }
    }

    /// A whole answer, if it is small. One that was left half read could hold up the connection.
    async fn gather(&self, link: &Link) -> Result<Option<Blocks>> {
        let Some(response) = self.send(link).await? else { return Ok(None) };
        let bytes = bounded(response, SMALL_PIECE_BYTES as usize).await?;
        Ok(Some(match self.query(link) {
            Some(_) => Blocks::of_car(&bytes),
            None => Blocks::one(checked(link, bytes)?),
        }))
    }

    async fn send(&self, link: &Link) -> Result<Option<Response>> {
        let query = self.query(link).unwrap_or("format=raw");
        self.client.transport.get(&self.client.url(&format!("/ipfs/{link}?{query}"))).await
    }

    /// What asks for a CAR, or `None` if the block alone is wanted.
    fn query(&self, link: &Link) -> Option<&'static str> {
        match self.extent {
            _ if link.codec == codec::RAW => None,
            Extent::Block => None,
            Extent::Listing => Some("format=car&dag-scope=entity&car-dups=y"),
            Extent::Dag => Some("format=car&dag-scope=all&car-dups=y"),
            Extent::DagWithoutRepeats => Some("format=car&dag-scope=all&car-dups=n"),
        }
    }
}

impl Drop for Answers {
    fn drop(&mut self) {
        self.ahead.values().for_each(JoinHandle::abort);
    }
}
