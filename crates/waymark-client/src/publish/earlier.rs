//! The indexes that a space has added before.

use std::collections::HashSet;

use ipld_core::ipld::Ipld;
use serde::Deserialize;
use waymark_block::{Cid, Digest};
use waymark_dag::{InMemory, IndexBuilder, IndexError, Limits, Listing, Slice};

use super::Published;
use crate::{Agent, Client, Error, Removed, Result, capabilities::car_link};

/// One of a space's indexes.
#[derive(Deserialize)]
pub(super) struct FoundIndex {
    pub(super) index: Cid,
    #[serde(default)]
    state: String,
}

impl FoundIndex {
    /// Whether the service holds all its blobs, and knows of nothing wrong with them.
    pub(super) fn is_sound(&self) -> bool {
        self.state == "sound"
    }
}

impl Client {
    /// As [`Client::prove`], for an `index` that reuses blocks. Which shards those come from depends on
    /// what else the space has, so an earlier index of `root` may differ. It then stands in for this
    /// one, and the content is not advertised twice. One that is damaged is replaced.
    pub(super) async fn prove_once(
        &self,
        agent: &Agent,
        root: Cid,
        index: IndexBuilder,
        shards: &[Digest],
        blocks: usize,
    ) -> Result<Published> {
        // All this is only thrift, so the publication goes on if any of it fails.
        let earlier = self.find_indexes(agent, "root", root.into()).await.unwrap_or_default();
        if earlier.is_empty() {
            return self.prove(agent, root, index, shards, blocks, Vec::new()).await;
        }
        let own = car_link(&Digest::sha256(&index.clone().encode(root)?))?;
        let own_blocks = blocks_of(index.shards());
        let mut standing = None;
        if earlier.iter().all(|found| found.index != own) {
            for found in earlier.iter().filter(|found| found.is_sound()) {
                if let Ok(Some(added)) = self.add_again(agent, found.index, &own_blocks).await {
                    standing = Some(Published { root, blocks, ..added });
                    break;
                }
            }
        }
        let published = match standing {
            Some(published) => published,
            None => self.prove(agent, root, index, shards, blocks, Vec::new()).await?,
        };
        for found in &earlier {
            if found.state == "damaged"
                && found.index != published.index
                && let Ok(listing) = self.listing(found.index).await
                && blocks_of(&listing.shards).is_subset(&own_blocks)
            {
                _ = self.replace_index(agent, found.index, published.index).await;
            }
        }
        Ok(published)
    }

    /// Adds the space's `index` again, if it lists all of `blocks`.
    async fn add_again(
        &self,
        agent: &Agent,
        index: Cid,
        blocks: &HashSet<Digest>,
    ) -> Result<Option<Published>> {
        let listing = self.listing(index).await?;
        if !blocks.is_subset(&blocks_of(&listing.shards)) {
            return Ok(None);
        }
        Ok(Some(Published {
            root: listing.content,
            index,
            space: agent.space().clone(),
            advertisement: self.add_index(agent, &Digest::of(&index)).await?,
            shards: listing.shards.keys().map(car_link).collect::<Result<_>>()?,
            blocks: blocks.len(),
            oversized: listing.oversized(),
            reused: 0,
        }))
    }

    /// The space's indexes that have a `root`, or that rest on a `blob`.
    pub(super) async fn find_indexes(
        &self,
        agent: &Agent,
        by: &str,
        value: Ipld,
    ) -> Result<Vec<FoundIndex>> {
        #[derive(Deserialize)]
        struct Found {
            indexes: Vec<FoundIndex>,
        }
        let question = agent.capability("space/index/find").with(by, value);
        Ok(self.ask::<Found>(agent, question).await?.indexes)
    }

    /// Gives up `index`, and the blobs that only it needed, as long as `successor` stands.
    pub(super) async fn replace_index(
        &self,
        agent: &Agent,
        index: Cid,
        successor: Cid,
    ) -> Result<Removed> {
        let replace = agent.capability("space/index/replace").with("index", index);
        self.ask(agent, replace.with("successor", successor)).await
    }

    /// Downloads and reads an index, with any shard lists that are blobs of their own.
    pub(super) async fn listing(&self, index: Cid) -> Result<Listing> {
        let index = Digest::of(&index);
        let mut held = InMemory::default();
        let mut next = index.clone();
        loop {
            let missing = || Error::NotFound(format!("the service has no blob {next}"));
            let bytes = self.found(&format!("/blob/{next}")).await?.ok_or_else(missing)?;
            if held.add(bytes) != next {
                return Err(Error::Protocol(format!("the bytes of {next} do not match its hash")));
            }
            match waymark_dag::list(&index, &held, &Limits::default()) {
                Err(IndexError::ShardListNotFound(list)) => next = list,
                listed => return listed.map_err(Error::protocol),
            }
        }
    }
}

/// The digests of the slices, but for those that are a whole shard.
fn blocks_of<'a>(
    shards: impl IntoIterator<Item = (&'a Digest, &'a Vec<Slice>)>,
) -> HashSet<Digest> {
    let mut blocks = HashSet::new();
    for (shard, slices) in shards {
        let digests = slices.iter().map(|slice| &slice.digest);
        blocks.extend(digests.filter(|digest| *digest != shard).cloned());
    }
    blocks
}
