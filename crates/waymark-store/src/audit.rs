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

use crate::{
    BlobReader, BlobStore, Catalog, IndexRecord, Page, Result, StoreError, Symptom, VersionRecord,
    rules::Context, trace::require_whole, witness,
};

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
    /// Those of them that wait for a pack.
    pub waiting: u64,
    /// The packs that others are in.
    pub packs: u64,
    /// Whether a compaction is unfinished. The service goes on with it at its next start.
    pub compacting: bool,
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
    /// The multihashes of the held blobs that are lost or have changed.
    pub damaged: Vec<String>,
}

/// The advertisements that nothing later overrides, by their context IDs.
type InForce = HashMap<Vec<u8>, Cid>;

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
    audit_copy(catalog, catalog, blobs, publisher).await
}

/// Reads the rows from `catalog`, which has those of `original`.
pub(crate) async fn audit_copy(
    original: &dyn Catalog,
    catalog: &dyn Catalog,
    blobs: &dyn BlobStore,
    publisher: PeerId,
) -> Result<Audit> {
    let mut auditor = Auditor { catalog, blobs, audit: Audit::default() };
    if catalog.has_content().await? && blobs.catalog_id().await?.as_deref() != Some(original.id()) {
        auditor.note("the blob store", Err(StoreError::corrupt("it belongs to another catalog")));
    } else {
        auditor.note("the witness", witness::check(original, blobs).await);
    }
    auditor.note("the catalog", original.verify_files().await);
    let mut in_force = HashMap::new();
    let walked = auditor.chain(publisher, &mut in_force).await;
    let is_chain_whole = walked.is_ok();
    auditor.note("the chain", walked);
    auditor.indexes(is_chain_whole.then_some(in_force)).await?;
    auditor.waiting().await?;
    auditor.held_blobs().await?;
    auditor.entities().await?;
    Ok(auditor.audit)
}

/// What is wrong with the stored bytes of `blob`, which should be `size`.
pub(crate) async fn symptom_of(
    blobs: &dyn BlobStore,
    blob: &Digest,
    size: u64,
) -> Result<Option<Symptom>> {
    Ok(match blobs.size(blob).await? {
        None => Some(Symptom::Lost),
        Some(stored) if stored != size => Some(Symptom::Resized(stored)),
        Some(_) => {
            let mut window = Window::new(blobs.open(blob).await?, size);
            (!window.hashes_to(0..size, blob).await?).then_some(Symptom::Changed)
        }
    })
}

fn require(holds: bool, otherwise: impl std::fmt::Display) -> Result<()> {
    if holds { Ok(()) } else { Err(StoreError::corrupt(otherwise)) }
}

impl Auditor<'_> {
    fn note(&mut self, subject: impl std::fmt::Display, outcome: Result<()>) {
        if self.audit.problems.len() == MAX_PROBLEMS {
            return;
        }
        match outcome.err() {
            Some(StoreError::Corrupt(reason) | StoreError::Unavailable(reason)) => {
                self.audit.problems.push(format!("{subject}: {reason}"))
            }
            Some(other) => self.audit.problems.push(format!("{subject}: {other}")),
            None => {}
        }
    }

    /// Gathers the newest advertisement of each index or pack that the chain leaves in force.
    async fn chain(&mut self, publisher: PeerId, in_force: &mut InForce) -> Result<()> {
        let head = self.catalog.head().await?;
        let mut next = head.as_ref().map(|head| head.cid);
        let mut contexts = HashSet::new();
        while let Some(cid) = next {
            let advertisement = self.advertisement(cid).await?;
            require(
                advertisement.signer() == publisher,
                format_args!("{cid} was not signed by this service's key"),
            )?;
            let mut chunk = advertisement.has_entries().then(|| advertisement.entries());
            while let Some(cid) = chunk {
                chunk = self.chunk(cid).await?.next;
            }
            let context = advertisement.context();
            let is_last_word = contexts.insert(context.to_vec());
            let is_content = matches!(Context::of(context), Context::Index(_) | Context::Pack(_));
            if is_last_word && is_content && advertisement.has_entries() {
                in_force.insert(context.to_vec(), cid);
            }
            next = advertisement.previous();
            self.audit.advertisements += 1;
        }
        let length = head.map_or(0, |head| head.length.saturating_sub(head.start));
        require(length == self.audit.advertisements, "its length is not the one on record")
    }

    /// `in_force` is `None` if the chain could not be read whole.
    async fn indexes(&mut self, mut in_force: Option<InForce>) -> Result<()> {
        let start = self.catalog.head().await?.map_or(0, |head| head.start);
        self.audit.compacting = self.catalog.is_compacting().await?;
        let mut page = Page::first(BATCH);
        while let batch @ [.., last] = &self.catalog.timeline(page.clone()).await?[..] {
            for sharing in batch.chunk_by(|one, other| one.sequence == other.sequence) {
                let first = &sharing[0];
                let is_advertised = match &mut in_force {
                    // The compaction has yet to move it from the old chain.
                    _ if first.sequence <= start => self.audit.compacting,
                    Some(in_force) => {
                        in_force.remove(&first.context()) == Some(first.advertisement)
                    }
                    None => true,
                };
                for index in sharing {
                    let why = "the chain's last word on it is not its advertisement";
                    self.index(index, require(is_advertised, why)).await;
                }
                if first.is_packed() {
                    let outcome = self.pack(sharing).await;
                    self.note(format_args!("pack {}", first.advertisement), outcome);
                    self.audit.packs += 1;
                }
            }
            page.cursor = Some(last.sequence);
        }
        for (context, advertisement) in in_force.into_iter().flatten() {
            self.unheld(&context, advertisement).await?;
        }
        Ok(())
    }

    async fn waiting(&mut self) -> Result<()> {
        for index in self.catalog.waiting(usize::MAX).await? {
            self.index(&index, Ok(())).await;
            self.audit.waiting += 1;
        }
        let is_counted = self.catalog.ration().await?.waiting == self.audit.waiting;
        self.note(
            "the waiting indexes",
            require(is_counted, "their count is not the one on record"),
        );
        Ok(())
    }

    async fn index(&mut self, index: &IndexRecord, on_the_chain: Result<()>) {
        let mut outcome = self.slices(index).await.and(on_the_chain);
        if outcome.is_ok() {
            outcome = require_whole(self.catalog, self.blobs, index).await;
        }
        self.note(format_args!("index {} of {}", index.digest, index.content), outcome);
        self.audit.indexes += 1;
    }

    /// The pack of `members` must list all their multihashes.
    async fn pack(&self, members: &[IndexRecord]) -> Result<()> {
        let mut entries = HashSet::new();
        let mut next = Some(self.advertisement(members[0].advertisement).await?.entries());
        while let Some(cid) = next {
            let chunk = self.chunk(cid).await?;
            entries.extend(chunk.entries);
            next = chunk.next;
        }
        for index in members {
            let own = self.chunk(index.first_chunk).await?.entries;
            let is_listed = own.iter().all(|entry| entries.contains(entry));
            require(is_listed, format_args!("it lacks multihashes of index {}", index.digest))?;
        }
        Ok(())
    }

    /// For a context that is in force on the chain, and that no live index has.
    async fn unheld(&mut self, context: &[u8], advertisement: Cid) -> Result<()> {
        let subject = match Context::of(context) {
            Context::Pack(place) => match self.catalog.pack(place).await? {
                // Its withdrawal waits for the ration.
                Some(pack) if pack.stale.is_some() => return Ok(()),
                _ => format!("pack {advertisement}"),
            },
            Context::Index(index) | Context::Claim(index) => format!("index {index}"),
            Context::Other => return Ok(()),
        };
        let problem = format!("{advertisement} advertises it, and the catalog does not have it");
        self.note(subject, Err(StoreError::Corrupt(problem)));
        Ok(())
    }

    async fn slices(&mut self, index: &IndexRecord) -> Result<()> {
        let mut next = Some(index.first_chunk);
        let mut count = 0;
        while let Some(cid) = next {
            let chunk = self.chunk(cid).await?;
            let listed = chunk.entries.len();
            let mut places = self.catalog.places(&index.digest, chunk.entries).await?;
            require(places.len() == listed, "it advertises a block for which it has no slice")?;
            places.sort_by(|(_, a), (_, b)| (&a.blob, a.offset).cmp(&(&b.blob, b.offset)));
            for in_one_blob in places.chunk_by(|(_, a), (_, b)| a.blob == b.blob) {
                self.slices_of_blob(&in_one_blob[0].1.blob, in_one_blob).await?;
            }
            next = chunk.next;
            count += listed as u64;
        }
        require(count == index.slices, "its entries are not as many as its slices")
    }

    async fn held_blobs(&mut self) -> Result<()> {
        let mut after = None;
        while let Some((blob, size)) = self.catalog.next_blob(after).await? {
            let outcome = symptom_of(self.blobs, &blob, size).await.and_then(|symptom| {
                let why = match symptom {
                    None => return Ok(()),
                    Some(Symptom::Changed) => "its bytes have changed",
                    Some(_) => "it is missing, or has another size",
                };
                self.audit.damaged.push(blob.to_string());
                Err(StoreError::corrupt(why))
            });
            self.note(format_args!("blob {blob}"), outcome);
            after = Some(blob);
            self.audit.blobs += 1;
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
            require(holds, format_args!("blob {blob} no longer contains {block}"))?;
            self.audit.slices += 1;
        }
        Ok(())
    }

    async fn advertisement(&self, cid: Cid) -> Result<Advertisement> {
        Advertisement::verify(&self.chain_block(cid).await?)
            .map_err(|error| StoreError::corrupt(format_args!("{cid}: {error}")))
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
                let length = READ_BYTES.min(self.size - range.start);
                self.bytes = self.reader.read(range.start, length).await?;
                self.start = range.start;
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
