//! The model behind the face of a catalog, so that the same code can question both.

use std::{
    ops::RangeInclusive,
    sync::{Arc, Mutex, MutexGuard},
};

use async_trait::async_trait;
use tokio::sync::mpsc;
use waymark_block::{Block, Cid, Digest};
use waymark_dag::{Location, piece::Commitment};
use waymark_ipni::Publisher;
use waymark_manifest::entity::{Pi, Version};
use waymark_ucan::{Account, Did, TokenId};

use super::state::{State, no_accounts};
use crate::{
    fact::{Fact, Facts, Portable, Reprieve},
    oversight::{Eviction, Taken},
    packable::{Packable, Work},
    packs::Compaction,
    removal::BlobMark,
    rulings::Decree,
    tally::{Tally, Witnessed},
    *,
};

pub(super) struct Model {
    state: Mutex<State>,
    /// In a shared catalog, a deletion that one node has begun is not offered to another.
    is_shared: bool,
    tally: Tally,
}

impl Model {
    pub(super) fn new(is_shared: bool) -> Self {
        Self { state: Mutex::default(), is_shared, tally: Tally::new().unwrap() }
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// All or nothing.
    fn write<T>(&self, change: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        let mut draft = self.state().clone();
        let outcome = change(&mut draft)?;
        *self.state() = draft;
        Ok(outcome)
    }

    fn once(
        &self,
        replay_key: Digest,
        change: impl FnOnce(&mut State) -> Result<StoredReceipt>,
    ) -> Result<StoredReceipt> {
        self.write(|state| match state.replay(&replay_key) {
            Some(receipt) => Ok(receipt),
            None if state.spent.contains_key(&replay_key) => Err(StoreError::Spent),
            None => change(state),
        })
    }

    fn history(&self, pi: &Pi) -> Vec<VersionRecord> {
        let state = self.state();
        let versions = state.entities.get(pi).into_iter().flat_map(|(_, versions)| versions);
        versions.map(VersionRecord::from).collect()
    }
}

/// One page of `items`, in the order of their `key`s as `order` sees them.
pub(super) fn paged<T, K, O: Ord>(
    mut items: Vec<T>,
    page: Page<K>,
    key: impl Fn(&T) -> K,
    order: impl Fn(&K) -> O,
) -> Result<Vec<T>> {
    items.sort_by_key(|item| order(&key(item)));
    if page.backwards {
        items.reverse();
    }
    match page.cursor.as_ref().map(&order) {
        Some(cursor) if page.backwards => items.retain(|item| order(&key(item)) < cursor),
        Some(cursor) => items.retain(|item| order(&key(item)) > cursor),
        None => {}
    }
    items.truncate(page.limit);
    Ok(items)
}

#[async_trait]
impl Portable for Model {
    async fn export(&self, _: Facts) -> Result<Reprieve> {
        Err(StoreError::unavailable("the model has no backups"))
    }

    async fn import(&self, _: mpsc::Receiver<Fact>) -> Result<()> {
        Err(StoreError::unavailable("the model has no backups"))
    }
}

/// Nothing ever waits in the model.
#[async_trait]
impl Witnessed for Model {
    fn tally(&self) -> &Tally {
        &self.tally
    }

    async fn commits(&self) -> Result<u64> {
        panic!("the model has no groups, and so no commits to count")
    }

    async fn last_commit_of(&self, _: &str) -> Result<u64> {
        self.commits().await
    }

    async fn decrees(&self) -> Result<Vec<Decree>> {
        let revocations = self.state().revocations.clone().into_iter();
        let revocations = revocations.map(|(token, revoker)| Decree::Revocation { token, revoker });
        Ok(revocations.chain(self.state().rulings.iter().cloned().map(Decree::Ruling)).collect())
    }
}

/// Evictions are ordinary removals, and `contract` tests what they add.
#[async_trait]
impl Oversight for Model {
    async fn rulings(&self, known: u64) -> Result<Vec<Ruling>> {
        Ok(self.state().rulings.iter().skip(known as usize).cloned().collect())
    }

    async fn spaces(&self, _: Option<Did>, _: usize) -> Result<Vec<SpaceRecord>> {
        Err(StoreError::unavailable("the model has no list of spaces"))
    }

    async fn space(&self, _: &Did) -> Result<SpaceRecord> {
        Err(StoreError::unavailable("the model has no list of spaces"))
    }

    async fn evict(&self, _: Eviction) -> Result<Taken> {
        Err(StoreError::unavailable("the model has no evictions"))
    }
}

#[async_trait]
impl AccountRecords for Model {
    async fn login_requests(&self) -> Result<Vec<LoginRequest>> {
        Err(no_accounts())
    }

    async fn spaces_of(&self, _: &Account) -> Result<Vec<Did>> {
        Err(no_accounts())
    }

    async fn accounts(&self) -> Result<Vec<AccountRecord>> {
        Err(no_accounts())
    }

    async fn kept_for(&self, _: &Did) -> Result<Vec<KeptDelegation>> {
        Err(no_accounts())
    }
}

#[async_trait]
impl Packable for Model {
    async fn placed(&self, _: RangeInclusive<u64>, _: usize) -> Result<Vec<(Did, IndexRecord)>> {
        Ok(Vec::new())
    }

    async fn waiting_claims(&self, _: usize) -> Result<Vec<Digest>> {
        Ok(Vec::new())
    }

    async fn stale_pack(&self, _: i64) -> Result<Option<u64>> {
        Ok(None)
    }

    async fn compaction(&self) -> Result<Compaction> {
        Ok(Compaction::default())
    }

    async fn work(&self, _: Work, _: Arc<Publisher>, _: i64) -> Result<bool> {
        Ok(false)
    }
}

#[async_trait]
impl Catalog for Model {
    fn id(&self) -> &str {
        "model"
    }

    async fn has_content(&self) -> Result<bool> {
        let state = self.state();
        Ok(!state.holdings.is_empty() || !state.chain.is_empty())
    }

    async fn commit(&self, write: Write) -> Result<StoredReceipt> {
        self.once(write.replay_key.clone(), |state| {
            state.apply(write.changes, write.quota)?;
            Ok(state.keep(write.replay_key, write.receipt))
        })
    }

    async fn publish(&self, publication: Publication) -> Result<StoredReceipt> {
        self.once(publication.replay_key.clone(), |state| state.publish(publication))
    }

    async fn give_up(&self, removal: GiveUp) -> Result<StoredReceipt> {
        self.once(removal.replay_key.clone(), |state| state.remove(removal))
    }

    async fn is_only_kept(&self, space: &Did, blob: &Digest) -> Result<bool> {
        Ok(self.state().marks.get(&(space.clone(), blob.clone())) == Some(&BlobMark::Removed))
    }

    async fn note(&self, changes: Vec<Change>) -> Result<()> {
        self.write(|state| state.apply(changes, Quota::default()))
    }

    async fn adopt(&self, publisher: Arc<Publisher>, now: i64) -> Result<()> {
        self.write(|state| state.adopt(&publisher, now))
    }

    async fn expire(&self, allocations: i64, receipts: i64) -> Result<u64> {
        let state = &mut *self.state();
        let before = state.allocations.len() + state.receipts.len();
        state.allocations.retain(|_, allocation| allocation.expires >= allocations);
        state.receipts.retain(|_, receipt| receipt.expires.is_none_or(|time| time >= receipts));
        state.replays.retain(|_, task| state.receipts.contains_key(task));
        Ok((before - state.allocations.len() - state.receipts.len()) as u64)
    }

    async fn garbage(&self, limit: usize) -> Result<Vec<Digest>> {
        let state = self.state();
        let free = state.garbage.iter().filter(|(_, has_begun)| !(self.is_shared && **has_begun));
        Ok(free.map(|(blob, _)| blob.clone()).take(limit).collect())
    }

    async fn backlog(&self, after: Option<Digest>, limit: usize) -> Result<Vec<Digest>> {
        let state = self.state();
        let later = state.garbage.keys().filter(|blob| Some(*blob) > after.as_ref());
        Ok(later.take(limit).cloned().collect())
    }

    async fn backlog_size(&self) -> Result<u64> {
        Ok(self.state().garbage.len() as u64)
    }

    async fn is_garbage(&self, blob: &Digest) -> Result<bool> {
        Ok(self.state().garbage.contains_key(blob))
    }

    async fn begin_reclaim(&self, blob: &Digest) -> Result<bool> {
        let is_free = self.garbage(usize::MAX).await?.contains(blob);
        let mut state = self.state();
        if !state.holdings_of(blob).is_empty() {
            state.garbage.remove(blob);
            return Ok(false);
        }
        if is_free {
            state.garbage.insert(blob.clone(), true);
            state.epochs.entry(blob.clone()).or_default().0 |= 1;
        }
        Ok(is_free)
    }

    async fn end_reclaim(&self, blob: &Digest) -> Result<()> {
        let mut state = self.state();
        state.garbage.remove(blob);
        let epoch = state.epochs.entry(blob.clone()).or_default();
        epoch.0 += epoch.0 % 2;
        Ok(())
    }

    async fn epoch(&self, blob: &Digest) -> Result<Epoch> {
        Ok(self.state().epoch(blob))
    }

    async fn sequence(&self, advertisement: Cid) -> Result<Option<u64>> {
        let position = self.state().chain.iter().position(|(head, _)| head.cid == advertisement);
        Ok(position.map(|position| position as u64 + 1))
    }

    async fn timeline(&self, page: Page<u64>) -> Result<Vec<IndexRecord>> {
        let state = self.state();
        let live = state.indexes.iter().filter(|index| index.is_advertised());
        let records = live.map(|index| index.record.clone()).collect();
        paged(records, page, |index: &IndexRecord| index.sequence, u64::clone)
    }

    async fn advertised(&self, page: Page<u64>) -> Result<Vec<IndexRecord>> {
        self.timeline(page).await
    }

    async fn ration(&self) -> Result<Ration> {
        Ok(Ration::default())
    }

    async fn pack(&self, _: u64) -> Result<Option<PackRecord>> {
        Ok(None)
    }

    async fn withdrawals(&self, page: Page<u64>) -> Result<Vec<Withdrawal>> {
        paged(self.state().withdrawals.clone(), page, |removal| removal.sequence, u64::clone)
    }

    async fn memo(&self, name: &str) -> Result<Option<Vec<u8>>> {
        Ok(self.state().memos.get(name).cloned())
    }

    async fn indexes_of(&self, digest: &Digest, limit: usize) -> Result<Vec<IndexRecord>> {
        let state = self.state();
        let records = state.indexes.iter().rev().map(|index| index.record.clone());
        let of_root = records.clone().filter(|index| Digest::of(&index.content) == *digest);
        Ok(of_root.take(limit).chain(records.filter(|index| index.digest == *digest)).collect())
    }

    async fn holders(&self, blob: &Digest, limit: usize) -> Result<Vec<Did>> {
        Ok(self.state().holdings_of(blob).into_iter().map(|(space, _)| space).take(limit).collect())
    }

    async fn signed_claim(&self, cid: Cid) -> Result<Option<Block>> {
        Ok(self.state().signed_claims.get(&cid).cloned())
    }

    async fn indexer(&self, name: &str) -> Result<IndexerState> {
        Ok(self.state().indexers.get(name).cloned().unwrap_or_default())
    }

    async fn progress(&self, name: &str, sequence: u64) -> Result<Option<Progress>> {
        Ok(self.state().progress.get(&(name.to_owned(), sequence)).cloned())
    }

    async fn head(&self) -> Result<Option<Head>> {
        Ok(self.state().chain.last().map(|(head, _)| head.clone()))
    }

    async fn chain_block(&self, cid: Cid) -> Result<Option<Block>> {
        let state = self.state();
        let chunks = state.indexes.iter().flat_map(|index| &index.chunks);
        let mut blocks = state.chain.iter().map(|(_, block)| block).chain(chunks);
        Ok(blocks.find(|block| *block.cid() == cid).cloned())
    }

    async fn receipt(&self, task: Cid) -> Result<Option<StoredReceipt>> {
        Ok(self.state().receipts.get(&task).cloned())
    }

    async fn replay(&self, replay_key: &Digest) -> Result<Option<StoredReceipt>> {
        Ok(self.state().replay(replay_key))
    }

    async fn revocations(&self, tokens: &[TokenId]) -> Result<Vec<(TokenId, Did)>> {
        let named = |(digest, revoker): &(Digest, Did)| {
            let token = tokens.iter().find(|token| token.digest() == digest)?;
            Some((token.clone(), revoker.clone()))
        };
        Ok(self.state().revocations.iter().filter_map(named).collect())
    }

    async fn usage(&self, space: &Did) -> Result<Usage> {
        Ok(self.state().usage(space))
    }

    async fn footprint(&self, space: &Did) -> Result<u64> {
        Ok(self.state().footprint(space))
    }

    async fn claimed_sources(&self, space: &Did, blob: &Digest) -> Result<Vec<Source>> {
        Ok(self.state().claims.get(&(space.clone(), blob.clone())).cloned().unwrap_or_default())
    }

    async fn remote_blobs(&self, blob: &Digest, limit: usize) -> Result<Vec<RemoteBlob>> {
        let state = self.state();
        let remotes = state.remotes.values().filter(|remote| remote.digest == *blob);
        Ok(remotes.take(limit).cloned().collect())
    }

    async fn remote_blob(&self, space: &Did, blob: &Digest) -> Result<Option<RemoteBlob>> {
        Ok(self.state().remotes.get(&(space.clone(), blob.clone())).cloned())
    }

    async fn is_allowed(&self, space: &Did) -> Result<bool> {
        Ok(self.state().allowed.contains(space))
    }

    async fn allocation(&self, put: Cid) -> Result<Option<Allocation>> {
        Ok(self.state().allocations.get(&put).cloned())
    }

    async fn holding(&self, space: &Did, blob: &Digest) -> Result<Option<Holding>> {
        Ok(self.state().holdings.get(&(space.clone(), blob.clone())).cloned())
    }

    async fn holdings(&self, space: &Did, page: Page<Digest>) -> Result<Vec<Holding>> {
        let state = self.state();
        let held = state.holdings.iter().filter(|((holder, _), _)| holder == space);
        let held = held.map(|(_, holding)| holding.clone()).collect();
        paged(held, page, |holding: &Holding| holding.digest.clone(), Digest::clone)
    }

    async fn blob_size(&self, blob: &Digest) -> Result<Option<u64>> {
        Ok(self.state().holdings_of(blob).pop().map(|(_, size)| size))
    }

    async fn next_blob(&self, after: Option<Digest>) -> Result<Option<(Digest, u64)>> {
        let state = self.state();
        let blobs = state.holdings.values().map(|holding| (holding.digest.clone(), holding.size));
        Ok(blobs.filter(|(blob, _)| Some(blob) > after.as_ref()).min())
    }

    async fn places(&self, index: &Digest, blocks: Vec<Digest>) -> Result<Vec<(Digest, Location)>> {
        let state = self.state();
        let place = |block: Digest| {
            let known = &state.indexes[state.position(index)?];
            let location = known.places.get(&block)?.clone();
            (!known.is_pruned).then_some((block, location))
        };
        Ok(blocks.into_iter().filter_map(place).collect())
    }

    async fn shards(&self, index: &Digest, limit: usize) -> Result<Vec<Digest>> {
        let state = self.state();
        let shards = state.position(index).into_iter().flat_map(|at| &state.indexes[at].shards);
        Ok(shards.take(limit).cloned().collect())
    }

    async fn piece(&self, blob: &Digest) -> Result<Option<Cid>> {
        Ok(self.state().pieces.get(blob).copied())
    }

    async fn upload(&self, space: &Did, root: Cid) -> Result<Option<Upload>> {
        Ok(self.state().uploads.get(&(space.clone(), root)).map(|(upload, _)| upload.clone()))
    }

    async fn uploads(&self, space: &Did, page: Page<Cid>) -> Result<Vec<Upload>> {
        let state = self.state();
        let listed = state.uploads.iter().filter(|((holder, _), _)| holder == space);
        let listed = listed.map(|(_, (upload, _))| upload.clone()).collect();
        paged(listed, page, |upload: &Upload| upload.root, Cid::to_bytes)
    }

    async fn upload_shards(&self, space: &Did, root: Cid, page: Page<Cid>) -> Result<Vec<Cid>> {
        let state = self.state();
        let listed = state.uploads.get(&(space.clone(), root));
        let shards = listed.into_iter().flat_map(|(_, shards)| shards).copied().collect();
        paged(shards, page, Cid::clone, Cid::to_bytes)
    }

    async fn surveyed(&self) -> Result<u64> {
        Ok(self.state().surveyed)
    }

    async fn manifests(
        &self,
        space: Option<&Did>,
        after: u64,
        limit: usize,
    ) -> Result<Vec<(u64, Vec<ManifestRecord>)>> {
        let state = self.state();
        let later = (1..).zip(&state.indexes).skip(after as usize);
        let held = later.filter(|(_, index)| match space {
            Some(space) => state.wanted(space, &index.record.digest).is_some(),
            None => index.is_held(None),
        });
        let listed = held.filter_map(|(place, index)| Some((place, index.manifests.clone()?)));
        Ok(listed.take(limit).collect())
    }

    async fn datasets_of(&self, piece: Commitment, limit: usize) -> Result<Vec<Cid>> {
        let state = self.state();
        let live = state.indexes.iter().filter(|index| index.is_held(None));
        let listed = live.flat_map(|index| &index.pieces).filter(|(listed, _)| *listed == piece);
        let mut datasets: Vec<Cid> = listed.map(|(_, dataset)| *dataset).collect();
        datasets.sort_by_key(Cid::to_bytes);
        datasets.dedup();
        datasets.truncate(limit);
        Ok(datasets)
    }

    async fn piece_blobs(&self, piece: Commitment, limit: usize) -> Result<Vec<(Digest, Cid)>> {
        let pieces = self.state().pieces.clone().into_iter();
        Ok(pieces.filter(|(_, cid)| Commitment::of(cid) == Some(piece)).take(limit).collect())
    }

    async fn standing(&self, pi: &Pi) -> Result<Standing> {
        let owner = self.state().entities.get(pi).map(|(owner, _)| owner.clone());
        Ok(Standing { owner, tip: self.history(pi).pop() })
    }

    async fn version(&self, cid: Cid) -> Result<Option<Version>> {
        let state = self.state();
        let mut versions = state.entities.values().flat_map(|(_, versions)| versions);
        Ok(versions.find(|version| version.cid() == cid).cloned())
    }

    async fn versions(&self, pi: &Pi, page: Page<u64>) -> Result<Vec<VersionRecord>> {
        paged(self.history(pi), page, |version| version.ver, u64::clone)
    }

    async fn tips(
        &self,
        after: Option<Pi>,
        skip: usize,
        limit: usize,
    ) -> Result<Vec<VersionRecord>> {
        let state = self.state();
        let later = state.entities.iter().filter(|(pi, _)| Some(*pi) > after.as_ref());
        let tips = later.filter_map(|(_, (_, versions))| versions.last());
        Ok(tips.skip(skip).take(limit).map(VersionRecord::from).collect())
    }

    async fn entity_count(&self) -> Result<u64> {
        Ok(self.tips(None, 0, usize::MAX).await?.len() as u64)
    }

    async fn index(&self, space: &Did, index: &Digest) -> Result<Option<IndexRecord>> {
        Ok(self.state().wanted(space, index).map(|index| index.record.clone()))
    }

    async fn locate(
        &self,
        block: &Digest,
        space: Option<&Did>,
        limit: usize,
    ) -> Result<Vec<Placement>> {
        let state = self.state();
        let held = state.indexes.iter().filter(|index| index.is_held(space));
        let places = held.filter_map(|index| {
            let location = index.places.get(block)?.clone();
            Some(Placement { index: index.record.clone(), location })
        });
        Ok(places.take(limit).collect())
    }
}
