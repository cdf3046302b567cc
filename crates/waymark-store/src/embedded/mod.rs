//! The catalog on an ordered key-value engine inside the process.

mod accounts;
mod chores;
mod entities;
mod export;
mod fjall_files;
mod fjall_kv;
mod flush;
mod health;
mod journal;
mod kv;
mod manifests;
mod outage;
mod oversight;
mod queries;
mod rows;
mod salvage;
mod scanner;
#[cfg(feature = "sled")]
mod sled_kv;
mod staging;
mod stored;
#[cfg(test)]
mod tests;
mod timeline;
mod upkeep;
mod witnessed;
mod writer;

use std::{
    ops::Bound,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use async_trait::async_trait;
use serde::de::DeserializeOwned;
use waymark_block::{Block, Cid, Digest};
use waymark_dag::{Location, piece::Commitment};
use waymark_ipni::Publisher;
use waymark_manifest::entity::{Pi, Version};
use waymark_ucan::{Did, TokenId};

use self::{
    fjall_kv::FjallKv,
    kv::{Kv, Table, meta, under},
    rows::{KeyPart, key, name_key},
    writer::Engine,
};
use crate::{
    Allocation, Catalog, Change, Epoch, GiveUp, Head, Holding, IndexRecord, IndexerState,
    ManifestRecord, PackRecord, Page, Placement, Progress, Publication, Ration, RemoteBlob, Result,
    Source, Standing, StoreError, StoredReceipt, Upload, Usage, VersionRecord, Withdrawal, Write,
    chores::restock,
    commit::Committer,
    error::blocking,
    format::{self, Format},
    removal::BlobMark,
    rules::{
        self, MAX_INLINE_SLICES, Prepared,
        tables::{Entity, Stored},
    },
};

/// The engine's own folder, inside the catalog's.
const TABLES: &str = "tables";
const OUTAGE_PAUSE: Duration = Duration::from_secs(1);

/// A catalog in a folder, for one process at a time.
pub struct EmbeddedCatalog {
    id: String,
    engine: Arc<Engine>,
    committer: Committer<()>,
    /// About how many slices have been deleted since their table was last rewritten.
    pruned: AtomicUsize,
}

impl Drop for EmbeddedCatalog {
    /// Waits, so that the folder's lock is free when this returns.
    fn drop(&mut self) {
        self.committer.stop();
    }
}

impl EmbeddedCatalog {
    /// Opens or creates a fjall catalog in `folder`, and drops whatever a crash left staged.
    pub fn open_fjall(folder: &Path) -> Result<Self> {
        let format = Format::claim(folder, "fjall-catalog", format::CATALOG)?;
        let kv = FjallKv::open(&folder.join(TABLES))?;
        format.raise_to(format::CATALOG)?;
        Self::new(Arc::new(kv))
    }

    /// As [`EmbeddedCatalog::open_fjall`], on sled.
    #[cfg(feature = "sled")]
    pub fn open_sled(folder: &Path) -> Result<Self> {
        let format = Format::claim(folder, "sled-catalog", format::CATALOG)?;
        let kv = sled_kv::SledKv::open(&folder.join(TABLES))?;
        format.raise_to(format::CATALOG)?;
        Self::new(Arc::new(kv))
    }

    fn new(kv: Arc<dyn Kv>) -> Result<Self> {
        staging::discard(&*kv, None)?;
        let id = Self::read_or_make_id(&*kv)?;
        let engine = Arc::new(Engine {
            next_number: staging::next_number(&*kv)?.into(),
            turn: Default::default(),
            backups: 0.into(),
            last_write_failed: false.into(),
            kv,
        });
        Ok(Self { id, pruned: 0.into(), committer: Committer::start(Arc::clone(&engine))?, engine })
    }

    fn read_or_make_id(kv: &dyn Kv) -> Result<String> {
        if let Some(id) = rows::record(kv, Table::Meta, meta::ID)? {
            return Ok(id);
        }
        let mut random = [0; 16];
        getrandom::fill(&mut random).map_err(StoreError::unavailable)?;
        let id = hex::encode(random);
        kv.write([((Table::Meta, meta::ID.to_vec()), Some(rows::encode(&id)?))].into(), true)?;
        Ok(id)
    }

    async fn publish_large(&self, publication: Publication) -> Result<StoredReceipt> {
        restock(self, &publication.index, publication.now).await?;
        let number = self.engine.new_index_number()?;
        let stage = move |kv: &dyn Kv| {
            let prepared =
                match kv.get(Table::IndexNumbers, &publication.index.digest().to_key())? {
                    Some(_) => Prepared::Known,
                    None => staging::stage(kv, number, &publication.index)?,
                };
            Ok((publication, prepared))
        };
        let (publication, prepared) = self.with_kv(stage).await?;
        let outcome =
            self.committer.run((), |rows| rules::publish(rows, publication, prepared)).await;
        // Rows are still marked as staged if the commit was refused or an equal index got in first.
        // After any other failure the commit may yet be on disk, so they stay until the next open.
        let is_settled = outcome.as_ref().err().is_none_or(StoreError::is_refusal);
        if is_settled
            && let Err(error) = self.with_kv(move |kv| staging::discard(kv, Some(number))).await
        {
            tracing::warn!(%error, "staged rows stay until the next start");
        }
        outcome
    }

    async fn with_kv<T: Send + 'static>(
        &self,
        work: impl FnOnce(&dyn Kv) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let kv = Arc::clone(&self.engine.kv);
        blocking(move || work(&*kv)).await
    }

    /// For a few small rows, which take less time to read than a hop to another thread.
    async fn briefly<T: Send + 'static>(
        &self,
        work: impl FnOnce(&dyn Kv) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let kv = &*self.engine.kv;
        if kv.reads_wait() { self.with_kv(work).await } else { work(kv) }
    }

    async fn record<T: DeserializeOwned + Send + 'static>(
        &self,
        table: Table,
        key: Vec<u8>,
    ) -> Result<Option<T>> {
        self.briefly(move |kv| rows::record(kv, table, &key)).await
    }

    async fn page<T: DeserializeOwned + Send + 'static>(
        &self,
        table: Table,
        prefix: Vec<u8>,
        page: Page<impl KeyPart + Send + 'static>,
    ) -> Result<Vec<T>> {
        let is_one_row = page.limit == 1;
        let read = move |kv: &dyn Kv| rows::page(kv, table, &prefix, &page);
        if is_one_row { self.briefly(read).await } else { self.with_kv(read).await }
    }
}

#[async_trait]
impl Catalog for EmbeddedCatalog {
    fn id(&self) -> &str {
        &self.id
    }

    async fn check_ready(&self) -> Result<()> {
        if self.engine.last_write_failed.load(SeqCst) {
            return Err(StoreError::unavailable("the catalog's last write failed; mend the disk"));
        }
        if self.with_kv(|kv| Ok(kv.is_dead())).await? {
            return Err(StoreError::unavailable("the catalog takes no more writes"));
        }
        self.head().await?;
        Ok(())
    }

    async fn needs_restart(&self) {
        let is_due = |kv: &dyn Kv| Ok(kv.is_dead() && outage::has_passed(kv.folder()));
        while !self.with_kv(is_due).await.unwrap_or(false) {
            tokio::time::sleep(OUTAGE_PAUSE).await;
        }
    }

    async fn verify_files(&self) -> Result<()> {
        self.with_kv(|kv| kv.verify()).await
    }

    async fn flush(&self) -> Result<()> {
        self.with_kv(|kv| kv.flush()).await
    }

    async fn has_content(&self) -> Result<bool> {
        let has_rows = |kv: &dyn Kv, table: Table| {
            kv.scan(table, under(&[])).next().transpose().map(|row| row.is_some())
        };
        self.with_kv(move |kv| {
            Ok(has_rows(kv, Table::Holders)? || has_rows(kv, Table::Advertisements)?)
        })
        .await
    }

    async fn commit(&self, write: Write) -> Result<StoredReceipt> {
        self.committer.run((), |rows| rules::commit(rows, write)).await
    }

    async fn publish(&self, publication: Publication) -> Result<StoredReceipt> {
        if publication.index.slices().len() > MAX_INLINE_SLICES {
            return self.publish_large(publication).await;
        }
        let prepared = Prepared::inline(&publication.index)?;
        self.committer.run((), |rows| rules::publish(rows, publication, prepared)).await
    }

    async fn adopt(&self, publisher: Arc<Publisher>, now: i64) -> Result<()> {
        self.committer.run((), move |rows| rules::adopt(rows, &publisher, now)).await
    }

    async fn give_up(&self, removal: GiveUp) -> Result<StoredReceipt> {
        self.committer.run((), |rows| rules::remove(rows, removal)).await
    }

    async fn is_only_kept(&self, space: &Did, blob: &Digest) -> Result<bool> {
        let marked = key(&[space, blob]);
        Ok(self.record(Table::BlobMarks, marked).await? == Some(BlobMark::Removed))
    }

    async fn note(&self, changes: Vec<Change>) -> Result<()> {
        self.committer.run((), |rows| rules::note(rows, changes)).await
    }

    async fn expire(&self, allocations: i64, receipts: i64) -> Result<u64> {
        self.sweep(Table::Replays, receipts).await?;
        let deleted = self.sweep(Table::Receipts, receipts).await?;
        Ok(deleted + self.sweep(Table::Allocations, allocations).await?)
    }

    async fn garbage(&self, limit: usize) -> Result<Vec<Digest>> {
        if self.engine.backups.load(SeqCst) > 0 {
            return Ok(Vec::new());
        }
        self.backlog(None, limit).await
    }

    async fn backlog(&self, after: Option<Digest>, limit: usize) -> Result<Vec<Digest>> {
        self.page(Table::Garbage, Vec::new(), Page { cursor: after, ..Page::first(limit) }).await
    }

    async fn backlog_size(&self) -> Result<u64> {
        let count = |kv: &dyn Kv| {
            let mut rows = kv.scan(Table::Garbage, (Bound::Unbounded, Bound::Unbounded));
            rows.try_fold(0, |count, row| row.map(|_| count + 1))
        };
        self.with_kv(count).await
    }

    async fn is_garbage(&self, blob: &Digest) -> Result<bool> {
        Ok(self.record::<Digest>(Table::Garbage, blob.to_key()).await?.is_some())
    }

    async fn begin_reclaim(&self, blob: &Digest) -> Result<bool> {
        let blob = blob.clone();
        self.committer.run((), |rows| rules::begin_reclaim(rows, blob)).await
    }

    async fn end_reclaim(&self, blob: &Digest) -> Result<()> {
        let blob = blob.clone();
        self.committer.run((), |rows| rules::end_reclaim(rows, blob)).await
    }

    async fn epoch(&self, blob: &Digest) -> Result<Epoch> {
        Ok(self.record(Table::Epochs, blob.to_key()).await?.unwrap_or_default())
    }

    async fn sequence(&self, advertisement: Cid) -> Result<Option<u64>> {
        self.record(Table::Sequences, advertisement.to_key()).await
    }

    async fn timeline(&self, page: Page<u64>) -> Result<Vec<IndexRecord>> {
        self.with_kv(move |kv| timeline::page(kv, &page, usize::MAX)).await
    }

    async fn advertised(&self, page: Page<u64>) -> Result<Vec<IndexRecord>> {
        self.with_kv(move |kv| timeline::page(kv, &page, 1)).await
    }

    async fn ration(&self) -> Result<Ration> {
        Ok(self.record(Table::Meta, meta::RATION.to_vec()).await?.unwrap_or_default())
    }

    async fn pack(&self, sequence: u64) -> Result<Option<PackRecord>> {
        self.record(Table::Packs, sequence.to_key()).await
    }

    async fn withdrawals(&self, page: Page<u64>) -> Result<Vec<Withdrawal>> {
        self.page(Table::Withdrawals, Vec::new(), page).await
    }

    async fn memo(&self, name: &str) -> Result<Option<Vec<u8>>> {
        let key = name_key(name).to_key();
        self.briefly(move |kv| kv.get(Table::Memos, &key)).await
    }

    async fn indexes_of(&self, digest: &Digest, limit: usize) -> Result<Vec<IndexRecord>> {
        let digest = digest.clone();
        self.with_kv(move |kv| queries::indexes_of(kv, &digest, limit)).await
    }

    async fn holders(&self, blob: &Digest, limit: usize) -> Result<Vec<Did>> {
        let holders: Vec<(Did, u64)> =
            self.page(Table::Holders, blob.to_key(), Page::<Did>::first(limit)).await?;
        Ok(holders.into_iter().map(|(space, _)| space).collect())
    }

    async fn signed_claim(&self, cid: Cid) -> Result<Option<Block>> {
        self.record(Table::SignedClaims, cid.to_key()).await
    }

    async fn indexer(&self, name: &str) -> Result<IndexerState> {
        Ok(self.record(Table::Indexers, name_key(name).to_key()).await?.unwrap_or_default())
    }

    async fn progress(&self, name: &str, sequence: u64) -> Result<Option<Progress>> {
        let progress = key(&[&name_key(name), &sequence]);
        self.record(Table::Progress, progress).await
    }

    async fn head(&self) -> Result<Option<Head>> {
        self.record(Table::Meta, meta::HEAD.to_vec()).await
    }

    async fn chain_block(&self, cid: Cid) -> Result<Option<Block>> {
        self.with_kv(move |kv| queries::chain_block(kv, cid)).await
    }

    async fn receipt(&self, task: Cid) -> Result<Option<StoredReceipt>> {
        self.record(Table::Receipts, task.to_key()).await
    }

    async fn replay(&self, replay_key: &Digest) -> Result<Option<StoredReceipt>> {
        let replay_key = replay_key.clone();
        self.briefly(move |kv| queries::replay(kv, &replay_key)).await
    }

    async fn revocations(&self, tokens: &[TokenId]) -> Result<Vec<(TokenId, Did)>> {
        let tokens = tokens.to_vec();
        self.briefly(move |kv| queries::revocations(kv, &tokens)).await
    }

    async fn usage(&self, space: &Did) -> Result<Usage> {
        Ok(self.record(Table::Usage, space.to_key()).await?.unwrap_or_default())
    }

    async fn footprint(&self, space: &Did) -> Result<u64> {
        Ok(self.record(Table::Footprints, space.to_key()).await?.unwrap_or(0))
    }

    async fn claimed_sources(&self, space: &Did, blob: &Digest) -> Result<Vec<Source>> {
        let claim = key(&[space, blob]);
        Ok(self.record(Table::Claims, claim).await?.unwrap_or_default())
    }

    async fn remote_blobs(&self, blob: &Digest, limit: usize) -> Result<Vec<RemoteBlob>> {
        self.page(Table::Remotes, blob.to_key(), Page::<Did>::first(limit)).await
    }

    async fn remote_blob(&self, space: &Did, blob: &Digest) -> Result<Option<RemoteBlob>> {
        let remote = key(&[blob, space]);
        self.record(Table::Remotes, remote).await
    }

    async fn is_allowed(&self, space: &Did) -> Result<bool> {
        let space = space.to_key();
        self.briefly(move |kv| Ok(kv.get(Table::Allowed, &space)?.is_some())).await
    }

    async fn allocation(&self, put: Cid) -> Result<Option<Allocation>> {
        self.record(Table::Allocations, put.to_key()).await
    }

    async fn holding(&self, space: &Did, blob: &Digest) -> Result<Option<Holding>> {
        let holding = key(&[space, blob]);
        self.record(Table::Holdings, holding).await
    }

    async fn holdings(&self, space: &Did, page: Page<Digest>) -> Result<Vec<Holding>> {
        self.page(Table::Holdings, space.to_key(), page).await
    }

    async fn blob_size(&self, blob: &Digest) -> Result<Option<u64>> {
        let mut holders: Vec<(Did, u64)> =
            self.page(Table::Holders, blob.to_key(), Page::<Did>::first(1)).await?;
        Ok(holders.pop().map(|(_, size)| size))
    }

    async fn next_blob(&self, after: Option<Digest>) -> Result<Option<(Digest, u64)>> {
        self.with_kv(move |kv| queries::next_blob(kv, after.as_ref())).await
    }

    async fn places(&self, index: &Digest, blocks: Vec<Digest>) -> Result<Vec<(Digest, Location)>> {
        let index = index.clone();
        self.with_kv(move |kv| queries::places(kv, &index, blocks)).await
    }

    async fn shards(&self, index: &Digest, limit: usize) -> Result<Vec<Digest>> {
        match self.record::<u64>(Table::IndexNumbers, index.to_key()).await? {
            Some(number) => {
                self.page(Table::Shards, number.to_key(), Page::<u32>::first(limit)).await
            }
            None => Ok(Vec::new()),
        }
    }

    async fn piece(&self, blob: &Digest) -> Result<Option<Cid>> {
        self.record(Table::Pieces, blob.to_key()).await
    }

    async fn upload(&self, space: &Did, root: Cid) -> Result<Option<Upload>> {
        let upload = key(&[space, &root]);
        self.record(Table::Uploads, upload).await
    }

    async fn uploads(&self, space: &Did, page: Page<Cid>) -> Result<Vec<Upload>> {
        self.page(Table::Uploads, space.to_key(), page).await
    }

    async fn upload_shards(&self, space: &Did, root: Cid, page: Page<Cid>) -> Result<Vec<Cid>> {
        let upload = key(&[space, &root]);
        self.page(Table::UploadShards, upload, page).await
    }

    async fn surveyed(&self) -> Result<u64> {
        Ok(self.record(Table::Meta, meta::SURVEYED.to_vec()).await?.unwrap_or(0))
    }

    async fn manifests(
        &self,
        space: Option<&Did>,
        after: u64,
        limit: usize,
    ) -> Result<Vec<(u64, Vec<ManifestRecord>)>> {
        let space = space.cloned();
        self.with_kv(move |kv| manifests::of_space(kv, space.as_ref(), after, limit)).await
    }

    async fn datasets_of(&self, piece: Commitment, limit: usize) -> Result<Vec<Cid>> {
        self.with_kv(move |kv| manifests::datasets_of(kv, &piece, limit)).await
    }

    async fn piece_blobs(&self, piece: Commitment, limit: usize) -> Result<Vec<(Digest, Cid)>> {
        self.page(Table::PieceBlobs, piece.to_key(), Page::<Digest>::first(limit)).await
    }

    async fn standing(&self, pi: &Pi) -> Result<Standing> {
        let pi = pi.clone();
        self.with_kv(move |kv| entities::entity(kv, &pi)).await.map(Entity::standing)
    }

    async fn version(&self, cid: Cid) -> Result<Option<Version>> {
        self.with_kv(move |kv| entities::version(kv, cid)).await
    }

    async fn versions(&self, pi: &Pi, page: Page<u64>) -> Result<Vec<VersionRecord>> {
        self.page(Table::Versions, pi.to_key(), page).await
    }

    async fn tips(
        &self,
        after: Option<Pi>,
        skip: usize,
        limit: usize,
    ) -> Result<Vec<VersionRecord>> {
        self.with_kv(move |kv| entities::tips(kv, after.as_ref(), skip, limit)).await
    }

    async fn entity_count(&self) -> Result<u64> {
        self.with_kv(|kv| entities::count(kv)).await
    }

    async fn index(&self, space: &Did, index: &Digest) -> Result<Option<IndexRecord>> {
        let space = space.clone();
        let index = index.clone();
        self.briefly(move |kv| queries::index(kv, &space, &index)).await
    }

    async fn locate(
        &self,
        block: &Digest,
        space: Option<&Did>,
        limit: usize,
    ) -> Result<Vec<Placement>> {
        let block = block.clone();
        let space = space.cloned();
        self.briefly(move |kv| queries::locate(kv, &block, space.as_ref(), limit)).await
    }

    async fn oldest_places(
        &self,
        space: &Did,
        blocks: Vec<Digest>,
    ) -> Result<Vec<(Digest, Location)>> {
        let space = space.clone();
        self.with_kv(move |kv| queries::oldest_places(kv, &space, blocks)).await
    }
}
