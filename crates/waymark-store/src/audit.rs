//! Checks a store against itself: the chain, the slices, the blobs and the entities' tips.

use std::{
    collections::{HashMap, HashSet},
    ops::Range,
    sync::Arc,
};

use bytes::Bytes;
use serde::Serialize;
use waymark_block::{Block, Cid, Digest, Hasher};
use waymark_dag::Location;
use waymark_ipni::{Advertisement, EntryChunk, PeerId};

use crate::{BlobReader, BlobStore, Catalog, IndexRecord, Page, Result, StoreError, VersionRecord};

const BATCH: usize = 1000;
const READ_BYTES: u64 = 4 << 20;
const MAX_PROBLEMS: usize = 1000;

/// What was checked, and what is wrong.
#[derive(Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Audit {
    /// Advertisements whose signatures and entries hold.
    pub advertisements: u64,
    /// Indexes in force.
    pub indexes: u64,
    /// Their slices that were hashed.
    pub slices: u64,
    /// Their slices in blobs that live elsewhere, which are not fetched.
    pub elsewhere: u64,
    /// Blobs that were hashed.
    pub blobs: u64,
    /// Entities whose histories were walked.
    pub entities: u64,
    /// The first thousand problems.
    pub problems: Vec<String>,
}

struct Auditor<'a> {
    catalog: &'a dyn Catalog,
    blobs: &'a dyn BlobStore,
    audit: Audit,
}

/// Reads everything. Nothing may write meanwhile.
pub async fn audit(
    catalog: &dyn Catalog,
    blobs: &dyn BlobStore,
    publisher: PeerId,
) -> Result<Audit> {
    let mut auditor = Auditor { catalog, blobs, audit: Audit::default() };
    if catalog.has_content().await? && blobs.catalog_id().await?.as_deref() != Some(catalog.id()) {
        auditor.note("the blob store", Err(StoreError::corrupt("it belongs to another catalog")));
    }
    let mut in_force = HashMap::new();
    let walked = auditor.chain(publisher, &mut in_force).await;
    let is_chain_whole = walked.is_ok();
    auditor.note("the chain", walked);
    auditor.indexes(is_chain_whole.then_some(in_force)).await?;
    auditor.held_blobs().await?;
    auditor.entities().await?;
    Ok(auditor.audit)
}

fn require(holds: bool, otherwise: impl std::fmt::Display) -> Result<()> {
    if holds { Ok(()) } else { Err(StoreError::corrupt(otherwise)) }
}

impl Auditor<'_> {
    fn note(&mut self, subject: impl std::fmt::Display, outcome: Result<()>) {
        match outcome.err().filter(|_| self.audit.problems.len() < MAX_PROBLEMS) {
            Some(StoreError::Corrupt(reason) | StoreError::Unavailable(reason)) => {
                self.audit.problems.push(format!("{subject}: {reason}"))
            }
            Some(other) => self.audit.problems.push(format!("{subject}: {other}")),
            None => {}
        }
    }

    /// Gathers the newest advertisement of each index that the chain leaves in force.
    async fn chain(
        &mut self,
        publisher: PeerId,
        in_force: &mut HashMap<Digest, Cid>,
    ) -> Result<()> {
        let head = self.catalog.head().await?;
        let (mut next, mut contexts) = (head.as_ref().map(|head| head.cid), HashSet::new());
        while let Some(cid) = next {
            let advertisement = Advertisement::verify(&self.chain_block(cid).await?)
                .map_err(|error| StoreError::corrupt(format_args!("{cid}: {error}")))?;
            require(
                advertisement.signer() == publisher,
                format_args!("{cid} was not signed by this service's key"),
            )?;
            let mut chunk = advertisement.has_entries().then(|| advertisement.entries());
            while let Some(cid) = chunk {
                chunk = self.chunk(cid).await?.next;
            }
            // A claim's context is a CID, and so is no digest.
            if contexts.insert(advertisement.context().to_vec()) && advertisement.has_entries() {
                in_force.extend(
                    Digest::new(advertisement.context().to_vec())
                        .ok()
                        .filter(Digest::is_sha256)
                        .map(|index| (index, cid)),
                );
            }
            (next, self.audit.advertisements) =
                (advertisement.previous(), self.audit.advertisements + 1);
        }
        require(
            head.map_or(0, |head| head.length) == self.audit.advertisements,
            "its length is not the one on record",
        )
    }

    async fn indexes(&mut self, mut in_force: Option<HashMap<Digest, Cid>>) -> Result<()> {
        let mut page = Page::first(BATCH);
        while let batch @ [.., last] = &self.catalog.timeline(page.clone()).await?[..] {
            for index in batch {
                let is_advertised = in_force.as_mut().is_none_or(|in_force| {
                    in_force.remove(&index.digest) == Some(index.advertisement)
                });
                let outcome = self.slices(index).await.and(require(
                    is_advertised,
                    "the chain's last word on it is not its advertisement",
                ));
                self.note(format_args!("index {} of {}", index.digest, index.content), outcome);
                self.audit.indexes += 1;
            }
            page.cursor = Some(last.sequence);
        }
        for (index, advertisement) in in_force.into_iter().flatten() {
            self.note(
                format_args!("index {index}"),
                Err(StoreError::corrupt(format_args!(
                    "{advertisement} advertises it, and the catalog does not hold it"
                ))),
            );
        }
        Ok(())
    }

    async fn slices(&mut self, index: &IndexRecord) -> Result<()> {
        let (mut next, mut count) = (Some(index.first_chunk), 0);
        while let Some(cid) = next {
            let chunk = self.chunk(cid).await?;
            let (listed, mut places) =
                (chunk.entries.len(), self.catalog.places(&index.digest, chunk.entries).await?);
            require(places.len() == listed, "it advertises a block for which it has no slice")?;
            places.sort_by(|(_, a), (_, b)| (&a.blob, a.offset).cmp(&(&b.blob, b.offset)));
            for in_one_blob in places.chunk_by(|(_, a), (_, b)| a.blob == b.blob) {
                self.slices_of_blob(&in_one_blob[0].1.blob, in_one_blob).await?;
            }
            (next, count) = (chunk.next, count + listed as u64);
        }
        require(count == index.slices, "its entries are not as many as its slices")
    }

    async fn held_blobs(&mut self) -> Result<()> {
        let mut after = None;
        while let Some((blob, size)) = self.catalog.next_blob(after).await? {
            let check = async {
                require(
                    self.blobs.size(&blob).await? == Some(size),
                    "it is missing, or has another size",
                )?;
                require(
                    Window::new(self.blobs.open(&blob).await?, size)
                        .hashes_to(0..size, &blob)
                        .await?,
                    "its bytes have changed",
                )
            };
            let outcome = check.await;
            self.note(format_args!("blob {blob}"), outcome);
            (after, self.audit.blobs) = (Some(blob), self.audit.blobs + 1);
        }
        Ok(())
    }

    async fn entities(&mut self) -> Result<()> {
        let mut after = None;
        while let batch @ [.., last] = &self.catalog.tips(after, 0, BATCH).await?[..] {
            for tip in batch {
                let outcome = self.history(tip).await;
                self.note(format_args!("entity {}", tip.pi), outcome);
                self.audit.entities += 1;
            }
            after = Some(last.pi.clone());
        }
        let outcome = require(
            self.catalog.entity_count().await? == self.audit.entities,
            "their count is not the one on record",
        );
        self.note("the entities", outcome);
        Ok(())
    }

    async fn history(&self, tip: &VersionRecord) -> Result<()> {
        let mut next = Some(tip.cid);
        for ver in (1..=tip.ver).rev() {
            let lost = || StoreError::corrupt(format_args!("version {ver} is lost"));
            let version = self.catalog.version(next.ok_or_else(lost)?).await?.ok_or_else(lost)?;
            let listed = self
                .catalog
                .versions(&tip.pi, Page { cursor: Some(ver - 1), ..Page::first(1) })
                .await?;
            require(
                version.manifest().ver == ver && listed == [VersionRecord::from(&version)],
                format_args!("version {ver} is out of place"),
            )?;
            require(
                !self.catalog.locate(&Digest::of(&version.cid()), None, 1).await?.is_empty(),
                format_args!("version {ver} is not published"),
            )?;
            next = version.manifest().prev;
        }
        Ok(())
    }

    async fn slices_of_blob(&mut self, blob: &Digest, places: &[(Digest, Location)]) -> Result<()> {
        let Some(size) = self.catalog.blob_size(blob).await? else {
            self.audit.elsewhere += places.len() as u64;
            return require(
                !self.catalog.remote_blobs(blob, 1).await?.is_empty(),
                format!("nobody holds its shard {blob}"),
            );
        };
        let mut window = Window::new(self.blobs.open(blob).await?, size);
        for (block, Location { offset, length, .. }) in places {
            let holds = window.hashes_to(*offset..offset + length, block).await?;
            require(holds, format_args!("blob {blob} no longer holds {block}"))?;
            self.audit.slices += 1;
        }
        Ok(())
    }

    async fn chunk(&self, cid: Cid) -> Result<EntryChunk> {
        EntryChunk::decode(&self.chain_block(cid).await?)
            .map_err(|error| StoreError::corrupt(format_args!("{cid}: {error}")))
    }

    async fn chain_block(&self, cid: Cid) -> Result<Block> {
        self.catalog
            .chain_block(cid)
            .await?
            .ok_or_else(|| StoreError::corrupt(format_args!("block {cid} is lost")))
    }
}

/// Reads a blob in large pieces, so that many small slices do not each cost a request.
struct Window {
    reader: Arc<dyn BlobReader>,
    size: u64,
    start: u64,
    bytes: Bytes,
}

impl Window {
    fn new(reader: Arc<dyn BlobReader>, size: u64) -> Self {
        Self { reader, size, start: 0, bytes: Bytes::new() }
    }

    async fn hashes_to(&mut self, mut range: Range<u64>, digest: &Digest) -> Result<bool> {
        let mut hasher = Hasher::new(digest).map_err(StoreError::corrupt)?;
        while !range.is_empty() && range.end <= self.size {
            if !(self.start..self.start + self.bytes.len() as u64).contains(&range.start) {
                (self.start, self.bytes) = (
                    range.start,
                    self.reader.read(range.start, READ_BYTES.min(self.size - range.start)).await?,
                );
            }
            let end = range.end.min(self.start + self.bytes.len() as u64);
            hasher.update(
                &self.bytes[(range.start - self.start) as usize..(end - self.start) as usize],
            );
            range.start = end;
        }
        Ok(range.is_empty() && hasher.matches())
    }
}
