//! The one place that says what may be neither served nor written: what the operator has taken
//! down, and what a denylist names.
//!
//! Blocks are judged where they are read, so no route, and no form of an answer, can miss it.

use std::{collections::HashSet, sync::Arc};

use futures_util::StreamExt;
use ipld_core::ipld::Ipld;
use quick_cache::sync::Cache;
use waymark_block::{Cid, Digest, Link};
use waymark_dag::VerifiedIndex;
use waymark_ipni::EntryChunk;
use waymark_store::{Catalog, Change, IndexRecord, VersionRecord};
use waymark_ucan::v09;

use crate::{ByteStream, Fault, denylist::Denylists, refusal::Barred, rulings::Rulings, tasks};

const MAX_CACHED: usize = 16_384;
/// So many holders of a blob are asked what is in it, and so many indexes of each.
const MAX_WITNESSES: usize = 16;

pub(crate) struct Bar {
    rulings: Arc<Rulings>,
    lists: Arc<Denylists>,
    /// Whether a blob has a block that a denylist names, by the lists' edition.
    blobs: Cache<(u64, Digest), bool>,
    /// The shards of an index that have one.
    indexes: Cache<(u64, Digest), Arc<HashSet<Digest>>>,
    catalog: Arc<dyn Catalog>,
}

impl Bar {
    pub(crate) fn new(
        rulings: &Arc<Rulings>,
        lists: &Arc<Denylists>,
        catalog: &Arc<dyn Catalog>,
    ) -> Self {
        Self {
            rulings: Arc::clone(rulings),
            lists: Arc::clone(lists),
            blobs: Cache::new(MAX_CACHED),
            indexes: Cache::new(MAX_CACHED),
            catalog: Arc::clone(catalog),
        }
    }

    /// Changes whenever a verdict may have.
    pub(crate) fn edition(&self) -> u64 {
        self.rulings.count() + self.lists.edition()
    }

    pub(crate) fn check(&self, digest: &Digest) -> Result<(), Barred> {
        if self.rulings.bars(digest) || self.lists.deny(digest, None, "") {
            return Err(Barred::of(digest));
        }
        Ok(())
    }

    pub(crate) fn permits(&self, cid: &Cid) -> bool {
        self.check(&Digest::of(cid)).is_ok()
    }

    /// For a path before it is resolved. The blocks on its way are judged as they are read.
    pub(crate) fn check_path(&self, root: &Link, path: &str) -> Result<(), Barred> {
        let names: Vec<&str> = path.split('/').filter(|name| !name.is_empty()).collect();
        let path = names.join("/");
        let digest = &root.digest;
        let name = if self.rulings.bars(digest) || self.lists.deny(digest, Some(root.codec), "") {
            root.to_string()
        } else if !path.is_empty() && self.lists.deny(digest, Some(root.codec), &path) {
            format!("{root}/{path:.500}")
        } else {
            return Ok(());
        };
        Err(Barred { digest: digest.clone(), name })
    }

    /// For what is not here. A purge bars nothing that another space has, but its readers are told.
    pub(crate) fn check_absent(&self, digest: &Digest) -> Result<(), Barred> {
        if self.rulings.was_purged(digest) { Err(Barred::of(digest)) } else { Ok(()) }
    }

    /// A shard is barred with any block in it, since a range of it would give that block.
    pub(crate) async fn check_blob(&self, blob: &Digest) -> Result<(), Fault> {
        self.check(blob)?;
        // A takedown names its shards. A list may have only the hash of a block's name.
        if !self.lists.is_empty() && self.has_listed_block(blob).await? {
            return Err(Barred::of(blob).into());
        }
        Ok(())
    }

    /// Cuts `bytes` short if `digest` is barred while they are on their way.
    pub(crate) fn watch(self: &Arc<Self>, digest: &Digest, bytes: ByteStream) -> ByteStream {
        let bar = Arc::clone(self);
        let digest = digest.clone();
        let judge = move |chunk| {
            bar.check(&digest)?;
            chunk
        };
        bytes.map(judge).boxed()
    }

    /// A barred version keeps its place in a list, so that pages still join, and loses its text.
    pub(crate) fn redact(&self, mut versions: Vec<VersionRecord>) -> Vec<VersionRecord> {
        for version in &mut versions {
            if !self.permits(&version.cid) {
                version.note = None;
                version.label = None;
                version.entity_type = None;
            }
        }
        versions
    }

    /// For a claim of the service's own, which names its content by a link or by a digest.
    pub(crate) fn check_claim(&self, claim: &v09::Token) -> Result<(), Barred> {
        let capabilities = claim.content().capabilities.iter();
        let arguments = capabilities.flat_map(|capability| capability.arguments.values());
        for value in arguments.flat_map(Ipld::iter) {
            let named = match value {
                Ipld::Link(cid) => Some(Digest::of(cid)),
                Ipld::Bytes(bytes) => Digest::new(bytes.clone()).ok(),
                _ => None,
            };
            if let Some(digest) = named {
                self.check(&digest)?;
            }
        }
        Ok(())
    }

    pub(crate) fn check_changes(&self, changes: &[Change]) -> Result<(), Barred> {
        for change in changes {
            match change {
                Change::Allocate(allocation) => self.check(&allocation.digest)?,
                Change::Claim(_, blob, _) | Change::Piece(blob, _) => self.check(blob)?,
                Change::Upload { root, shards, .. } => {
                    for cid in [root].into_iter().chain(shards) {
                        self.check(&Digest::of(cid))?;
                    }
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// For an index that is about to be published.
    pub(crate) async fn check_index(&self, index: &VerifiedIndex) -> Result<(), Barred> {
        if self.rulings.count() == 0 && self.lists.is_empty() {
            return Ok(());
        }
        self.check_path(&Link::from(&index.content()), "")?;
        for (slice, _) in index.slices() {
            // There may be millions, each hashed several times.
            tokio::task::consume_budget().await;
            self.check(&slice.digest)?;
        }
        for blob in index.blobs() {
            self.check(blob)?;
        }
        Ok(())
    }

    /// For an index that its space adds again.
    pub(crate) async fn check_published(&self, index: &IndexRecord) -> Result<(), Fault> {
        self.check_path(&Link::from(&index.content), "")?;
        self.check(&index.digest)?;
        if self.rulings.count() > 0 || !self.lists.is_empty() {
            for shard in self.catalog.shards(&index.digest, i32::MAX as usize).await? {
                self.check_blob(&shard).await?;
            }
        }
        Ok(())
    }

    async fn has_listed_block(&self, blob: &Digest) -> Result<bool, Fault> {
        let edition = self.lists.edition();
        if let Some(known) = self.blobs.get(&(edition, blob.clone())) {
            return Ok(known);
        }
        let mut verdict = None;
        for space in self.catalog.holders(blob, MAX_WITNESSES).await? {
            for index in self.catalog.dependents(&space, blob).await?.iter().take(MAX_WITNESSES) {
                let key = (edition, index.digest.clone());
                let shards = self.indexes.get_or_insert_async(&key, self.search(index)).await?;
                verdict = verdict.max(Some(shards.contains(blob)));
            }
        }
        // Until an index says what is in a blob, there is nothing to remember.
        if let Some(verdict) = verdict {
            self.blobs.insert((edition, blob.clone()), verdict);
        }
        Ok(verdict == Some(true))
    }

    /// The shards of `index` that have a listed block. Its entry chunks name every block.
    async fn search(&self, index: &IndexRecord) -> Result<Arc<HashSet<Digest>>, Fault> {
        let mut shards = HashSet::new();
        let mut next = Some(index.first_chunk);
        while let Some(cid) = next {
            let block = self.catalog.chain_block(cid).await?;
            let block = block.ok_or_else(|| Fault::new(format!("entry chunk {cid} is lost")))?;
            let lists = Arc::clone(&self.lists);
            let keep_listed = move || {
                let mut chunk = EntryChunk::decode(&block).map_err(Fault::new)?;
                chunk.entries.retain(|entry| lists.deny(entry, None, ""));
                Ok::<_, Fault>(chunk)
            };
            let listed = tasks::blocking(keep_listed).await??;
            next = listed.next;
            if !listed.entries.is_empty() {
                let places = self.catalog.places(&index.digest, listed.entries).await?;
                shards.extend(places.into_iter().map(|(_, place)| place.blob));
            }
        }
        Ok(Arc::new(shards))
    }
}
