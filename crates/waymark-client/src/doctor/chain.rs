//! Reads the chain through the public URL, as an indexer does.

use std::collections::{HashMap, HashSet};

use reqwest::StatusCode;
use waymark_block::{Block, Cid, Digest, Link};
use waymark_ipni::{Advertisement, EntryChunk, SignedHead};

use super::{Finding, Verdict};
use crate::{
    Client, Result,
    peer::{Checked, Peer, body, expect_ok, plainly},
    reads::{Summary, checked_block},
};

pub(super) const HEAD: &str = "/ipni/v1/ad/head";
/// Some entries in force may have been removed here, so there are several to try.
const MAX_SAMPLES: usize = 16;

/// The head as the public URL shows it.
pub(super) struct Head {
    cid: Option<Cid>,
    /// The service's own head, if the public URL is stuck on another.
    hides: Option<String>,
}

/// What was read of the chain.
#[derive(Default)]
pub(super) struct Chain {
    /// How many advertisements follow each one.
    behind: HashMap<Cid, u64>,
    live_contexts: usize,
    entries: usize,
    samples: Vec<Digest>,
    /// How many more chunks may be read, beside the first of each advertisement.
    spare_chunks: usize,
    has_older: bool,
    has_unread_chunks: bool,
}

/// The outer error is the service's, and the inner one is the public URL's.
pub(super) async fn read_head(
    client: &Client,
    public: &Peer,
    service: &Summary,
) -> Result<Checked<Head>> {
    let first = match signed_head(public, service).await {
        Ok(first) => first,
        Err(cause) => return Ok(Err(cause)),
    };
    let own = client.summary().await?.head;
    if own == first.map(|cid| cid.to_string()) {
        return Ok(Ok(Head { cid: first, hides: None }));
    }
    // The chain may have grown between the two questions. If so, the public URL has moved on too.
    Ok(match signed_head(public, service).await {
        Ok(None) => Err("it shows an empty chain".to_owned()),
        Ok(cid) if cid == first => Ok(Head { cid, hides: own }),
        Ok(cid) => Ok(Head { cid, hides: None }),
        Err(cause) => Err(cause),
    })
}

pub(super) async fn walk(
    public: &Peer,
    head: Head,
    service: &Summary,
    depth: usize,
) -> Checked<Chain> {
    if let Some(own) = head.hides {
        return Err(format!(
            "the public URL shows an old chain, without {own}; a cache in between must not keep {HEAD}"
        ));
    }
    let mut chain = Chain { spare_chunks: depth, ..Chain::default() };
    let mut contexts = HashSet::new();
    let mut next = head.cid;
    while let Some(cid) = next
        && chain.behind.len() < depth
    {
        let broken = |cause: String| format!("indexers stop at advertisement {cid}: {cause}");
        let block = block(public, cid).await.map_err(broken)?;
        let advertisement =
            Advertisement::verify(&block).map_err(|error| broken(error.to_string()))?;
        if advertisement.signer().to_string() != service.peer_id {
            return Err(broken(format!("{} signed it", advertisement.signer())));
        }
        // Only the newest word on a context counts.
        if contexts.insert(advertisement.context().to_vec()) && advertisement.has_entries() {
            chain.read_entries(public, advertisement.entries()).await.map_err(broken)?;
        }
        chain.behind.insert(cid, chain.behind.len() as u64);
        next = advertisement.previous();
    }
    chain.has_older = next.is_some();
    Ok(chain)
}

impl Chain {
    /// How many advertisements follow `advertisement`, if it was read.
    pub(super) fn behind(&self, advertisement: &Cid) -> Option<u64> {
        self.behind.get(advertisement).copied()
    }

    pub(super) fn finding(&self) -> Finding {
        let newest = if self.has_older { "the newest " } else { "" };
        let at_least = if self.has_unread_chunks { "at least " } else { "" };
        let mut message = format!(
            "{newest}{} advertisements verify; {} in force, with {at_least}{} multihashes",
            self.behind.len(),
            self.live_contexts,
            self.entries
        );
        if self.has_older || self.has_unread_chunks {
            message += "; --all reads the rest";
        }
        Finding::new("chain", Verdict::Ok, message)
    }

    /// A few of the entries in force, newest first.
    pub(super) fn samples(&self) -> &[Digest] {
        &self.samples
    }

    async fn read_entries(&mut self, public: &Peer, first: Cid) -> Checked<()> {
        self.live_contexts += 1;
        let mut cid = first;
        loop {
            let broken = |cause: String| format!("its entry chunk {cid}: {cause}");
            let block = block(public, cid).await.map_err(broken)?;
            let chunk = EntryChunk::decode(&block).map_err(|error| broken(error.to_string()))?;
            self.entries += chunk.entries.len();
            if self.samples.len() < MAX_SAMPLES {
                self.samples.extend(chunk.entries.first().cloned());
            }
            let Some(next) = chunk.next else { return Ok(()) };
            if self.spare_chunks == 0 {
                self.has_unread_chunks = true;
                return Ok(());
            }
            self.spare_chunks -= 1;
            cid = next;
        }
    }
}

async fn signed_head(public: &Peer, service: &Summary) -> Checked<Option<Cid>> {
    let response = public.get(HEAD).await?;
    if response.status() == StatusCode::NO_CONTENT {
        return Ok(None);
    }
    let head = SignedHead::verify(&body(response).await?)
        .map_err(|error| format!("its answer is not a signed head ({error})"))?;
    if head.signer().to_string() != service.peer_id {
        return Err(format!("it leads to another publisher, {}", head.signer()));
    }
    Ok(Some(head.head()))
}

async fn block(public: &Peer, cid: Cid) -> Checked<Block> {
    let response = expect_ok(public.get(&format!("/ipni/v1/ad/{cid}")).await?)?;
    checked_block(&Link::from(&cid), response).await.map_err(plainly)
}
