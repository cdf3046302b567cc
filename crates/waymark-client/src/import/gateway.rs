//! Blocks from a trustless gateway, each checked against its hash.
//!
//! A block that is not at hand starts a request for a CAR of all that is under it. So a DAG is one
//! request, and after a break it goes on with what is left. A gateway may send blocks in any order,
//! and those that come early wait in a temporary file. Everything here blocks its thread.

use std::{collections::HashMap, fs::File, os::unix::fs::FileExt, thread::sleep, time::Duration};

use backon::{BackoffBuilder, ExponentialBuilder};
use reqwest::{Response, header::ACCEPT};
use tokio::runtime::Handle;
use url::Url;
use waymark_block::{Block, Digest, Link};
use waymark_fetch::root_cause;

use crate::{
    Error, Result,
    download::Blocks,
    reads::{checked, checked_block},
    transport::Transport,
};

const CAR: &str = "application/vnd.ipld.car; version=1; order=dfs; dups=n";
const RAW: &str = "application/vnd.ipld.raw";
/// Bounds the blocks that wait on disk, and those that are passed on the way to one that is wanted.
const MAX_EARLY_BYTES: u64 = 256 << 20;
/// Each block counts for at least this much, or empty ones could go on for ever.
const MIN_BLOCK_COST: u64 = 512;
/// About eight seconds in all for one block.
const RETRIES: ExponentialBuilder =
    ExponentialBuilder::new().with_min_delay(Duration::from_millis(250)).with_max_times(5);

pub(super) struct Gateway {
    url: Url,
    transport: Transport,
    runtime: Handle,
    answer: Blocks,
    /// It is unset once the gateway has shown that it gives no CAR that we can use.
    asks_for_cars: bool,
    early: Early,
}

/// Blocks that came before their turn.
struct Early {
    file: File,
    places: HashMap<Digest, (u64, usize)>,
    end: u64,
}

impl Gateway {
    pub(super) fn new(url: &Url, transport: Transport) -> Result<Self> {
        Ok(Self {
            url: url.clone(),
            transport,
            runtime: Handle::current(),
            answer: Blocks::default(),
            asks_for_cars: true,
            early: Early { file: tempfile::tempfile()?, places: HashMap::new(), end: 0 },
        })
    }

    /// The block, or `None` if the gateway says that it lacks it.
    pub(super) fn get(&mut self, link: &Link) -> Result<Option<Block>> {
        if let Some(block) = self.early.take(link)? {
            return Ok(Some(block));
        }
        // Whatever went wrong with an earlier answer, a request of the block's own has the last word.
        if let Ok(Some(block)) = self.seek(link) {
            return Ok(Some(block));
        }
        let mut pauses = RETRIES.build();
        loop {
            match (self.ask(link), pauses.next()) {
                (Err(error), Some(pause)) if error.may_pass() => sleep(pause),
                (Err(error), _) => return Err(self.blame(link, &error)),
                (Ok(block), _) => return Ok(block),
            }
        }
    }

    /// A gateway that gives no CAR of a DAG may still give its root.
    fn ask(&mut self, link: &Link) -> Result<Option<Block>> {
        let in_car = if self.asks_for_cars { self.ask_for_car(link) } else { Ok(None) };
        if let Ok(Some(_)) = in_car {
            return in_car;
        }
        let alone = match self.request(link, "format=raw", RAW) {
            Ok(Some(response)) => self.runtime.block_on(checked_block(link, response)).map(Some),
            other => other.map(|_| None),
        };
        match (in_car, alone) {
            (Err(error), Ok(Some(block))) => {
                self.asks_for_cars = error.may_pass();
                Ok(Some(block))
            }
            (Err(error), _) => Err(error),
            (Ok(_), alone) => alone,
        }
    }

    fn ask_for_car(&mut self, link: &Link) -> Result<Option<Block>> {
        let Some(response) = self.request(link, "format=car&dag-scope=all", CAR)? else {
            return Ok(None);
        };
        self.answer = Blocks::streamed(response);
        self.seek(link)
    }

    fn request(&self, link: &Link, query: &str, accept: &str) -> Result<Option<Response>> {
        let mut url = self.url.clone();
        let base = self.url.path().trim_end_matches('/').trim_end_matches("/ipfs");
        url.set_path(&format!("{base}/ipfs/{link}"));
        // The user's own query may hold the gateway's token.
        let own = self.url.query().map(|own| format!("{own}&")).unwrap_or_default();
        url.set_query(Some(&format!("{own}{query}")));
        self.runtime.block_on(async {
            let response = self.transport.prompt.get(url).header(ACCEPT, accept).send().await?;
            let status = response.status();
            match status.as_u16() {
                200 => Ok(Some(response)),
                404 | 410 => Ok(None),
                408 | 429 | 500 | 502..=504 => {
                    Err(Error::Unavailable(format!("it answers {status}")))
                }
                _ => Err(Error::Protocol(format!("it answers {status}"))),
            }
        })
    }

    /// Reads the current answer as far as `link`, or else to its end.
    fn seek(&mut self, link: &Link) -> Result<Option<Block>> {
        let mut passed = 0;
        while let Some(block) = self.runtime.block_on(self.answer.next()) {
            let block = block?;
            if Digest::of(block.cid()) == link.digest {
                // A gateway may name it with another codec or version than its parent does.
                let is_alike = Link::from(block.cid()) == *link;
                return if is_alike { Ok(block) } else { checked(link, block.bytes().clone()) }
                    .map(Some);
            }
            passed += cost(&block);
            if passed.max(self.early.end) > MAX_EARLY_BYTES {
                self.answer = Blocks::default();
                self.asks_for_cars = false;
                break;
            }
            self.early.keep(&block)?;
        }
        Ok(None)
    }

    /// The client's own errors would blame the service, and could show a token in the URL.
    fn blame(&self, link: &Link, error: &Error) -> Error {
        let cause = match error {
            Error::Protocol(cause) | Error::Unavailable(cause) => cause.clone(),
            other => root_cause(other).to_string(),
        };
        let gateway = self.url.origin().ascii_serialization();
        Error::Content(format!("the gateway {gateway} did not give {link}: {cause}"))
    }
}

impl Early {
    fn keep(&mut self, block: &Block) -> Result<()> {
        let digest = Digest::of(block.cid());
        if !self.places.contains_key(&digest) {
            self.file.write_all_at(block.bytes(), self.end)?;
            self.places.insert(digest, (self.end, block.bytes().len()));
            self.end += cost(block);
        }
        Ok(())
    }

    fn take(&mut self, link: &Link) -> Result<Option<Block>> {
        let Some((offset, length)) = self.places.remove(&link.digest) else { return Ok(None) };
        let mut bytes = vec![0; length];
        self.file.read_exact_at(&mut bytes, offset)?;
        if self.places.is_empty() {
            self.end = 0;
        }
        checked(link, bytes.into()).map(Some)
    }
}

fn cost(block: &Block) -> u64 {
    MIN_BLOCK_COST.max(block.bytes().len() as u64)
}
