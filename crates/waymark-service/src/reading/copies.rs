//! Which of a block's copies to try first, and where a reader can find it without us.
//!
//! Any space may publish any block, so the oldest copy may be a stranger's, at an origin that fails.

use std::collections::HashSet;

use waymark_block::{Digest, Link, codec};
use waymark_dag::{
    Location,
    read::{self, Node},
};
use waymark_store::{Placement, Source};
use waymark_ucan::Did;

use super::Reading;
use crate::{
    Fault,
    remote::{Locator, MAX_COPIES, MAX_REMOTE_COPIES},
};

/// The best come first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Prospect {
    Held,
    Elsewhere,
    Failing,
}

impl Reading {
    /// A copy of `block` that is held here, or else one whose origins have not failed, or else any.
    pub(crate) async fn best_place(&self, block: &Digest) -> Result<Option<Placement>, Fault> {
        let Some(oldest) = self.catalog.locate(block, None, 1).await?.pop() else {
            return Ok(None);
        };
        let mut best = (self.prospect(&oldest.location).await?, oldest);
        if best.0 != Prospect::Held {
            let others = self.other_copies(block, &best.1.location).await?;
            if let Some(other) = others.into_iter().next() {
                let prospect = self.prospect(&other.location).await?;
                if prospect < best.0 {
                    best = (prospect, other);
                }
            }
        }
        Ok(Some(best.1))
    }

    /// One for each blob but that of `tried`: the best first, and among equals the newest.
    pub(super) async fn other_copies(
        &self,
        block: &Digest,
        tried: &Location,
    ) -> Result<Vec<Placement>, Fault> {
        let mut copies = Vec::new();
        let mut blobs = HashSet::from([tried.blob.clone()]);
        for place in self.catalog.locate(block, None, MAX_COPIES).await?.into_iter().rev() {
            if blobs.insert(place.location.blob.clone()) {
                copies.push((self.prospect(&place.location).await?, place));
            }
        }
        copies.sort_by_key(|(prospect, _)| *prospect);
        let held = copies.partition_point(|(prospect, _)| *prospect == Prospect::Held);
        Ok(copies.into_iter().take(held + MAX_REMOTE_COPIES).map(|(_, place)| place).collect())
    }

    /// Every space's sources of `blob`, with those that have failed last.
    pub(super) async fn sources_of(&self, blob: &Digest) -> Result<Vec<Source>, Fault> {
        let mut sources = Vec::new();
        for remote in self.catalog.remote_blobs(blob, MAX_REMOTE_COPIES).await? {
            sources.extend(Locator::new(&self.remote, &remote.space).sources(blob).await?.0);
        }
        sources.sort_by_cached_key(|source| self.setbacks.has(blob, Some(source)));
        Ok(sources)
    }

    /// The URL that serves the blob of `location`, and where the block starts at that URL. For a
    /// blob that lives elsewhere it is that of the space which published `index`, if one is named.
    pub(crate) async fn address_of(
        &self,
        location: &Location,
        index: Option<&Digest>,
    ) -> Result<(String, u64), Fault> {
        let Location { blob, offset, .. } = location;
        if self.is_held(blob).await? {
            return Ok((self.identity.blob_url(blob), *offset));
        }
        let mut remote = None;
        if let Some(index) = index
            && let Some(space) = self.publisher_of(index).await?
        {
            remote = self.catalog.remote_blob(&space, blob).await?;
        }
        if remote.is_none() {
            remote = self.catalog.remote_blobs(blob, 1).await?.pop();
        }
        Ok(match remote.and_then(|remote| remote.sources.into_iter().next()) {
            Some(source) => (source.url, source.offset.saturating_add(*offset)),
            None => (self.identity.blob_url(blob), *offset),
        })
    }

    /// The blobs that are the UnixFS file `root` in one piece, as a site's files are stored. Each
    /// has the file's size, and starts with its first part.
    pub(crate) async fn whole_copies(&self, root: &Digest) -> Result<Vec<Digest>, Fault> {
        let mut link = Link::new(codec::DAG_PB, root.clone());
        let mut size = None;
        // Whatever cannot be read as a file has no such copy.
        while link.codec == codec::DAG_PB
            && let Ok(bytes) = read::fetch(self, &link).await
            && let Ok(Node::File(file)) = Node::decode::<Fault>(&link, &bytes)
            && let Some(part) = file.first_part()
        {
            size = size.or(Some(file.size()));
            link = part.clone();
        }
        let Some(size) = size else { return Ok(Vec::new()) };
        let mut copies = Vec::new();
        for Placement { location, .. } in
            self.catalog.locate(&link.digest, None, MAX_COPIES).await?
        {
            if location.offset == 0 && self.shard_size(&location.blob).await? == Some(size) {
                copies.push(location.blob);
            }
        }
        Ok(copies)
    }

    /// A space that has published `index`. Each one holds the index's own blob.
    pub(super) async fn publisher_of(&self, index: &Digest) -> Result<Option<Did>, Fault> {
        for space in self.catalog.holders(index, MAX_REMOTE_COPIES).await? {
            if self.catalog.index(&space, index).await?.is_some() {
                return Ok(Some(space));
            }
        }
        Ok(None)
    }

    async fn prospect(&self, Location { blob, .. }: &Location) -> Result<Prospect, Fault> {
        Ok(if self.is_held(blob).await? {
            Prospect::Held
        } else if self.setbacks.has(blob, None) {
            Prospect::Failing
        } else {
            Prospect::Elsewhere
        })
    }
}
