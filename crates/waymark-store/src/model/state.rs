//! What each write means, as plainly as it can be said. It shares no code with the rules, and
//! works out afresh all that a catalog keeps count of.

use std::collections::{BTreeMap, BTreeSet};

use waymark_block::{Block, Cid, Digest, codec};
use waymark_dag::{Location, VerifiedIndex, piece::Commitment};
use waymark_ipni::{ContextId, Publisher};
use waymark_manifest::entity::{History, Pi, Version};
use waymark_ucan::Did;

use crate::{
    removal::{BlobMark, Tenure},
    *,
};

#[derive(Clone, Default)]
pub(super) struct State {
    pub(super) publisher: Option<String>,
    pub(super) chain: Vec<(Head, Block)>,
    pub(super) receipts: BTreeMap<Cid, StoredReceipt>,
    pub(super) replays: BTreeMap<Digest, Cid>,
    pub(super) revocations: BTreeSet<(Digest, Did)>,
    revocation_payers: Vec<Did>,
    pub(super) spent: BTreeMap<Digest, i64>,
    pub(super) allowed: BTreeSet<Did>,
    pub(super) rulings: Vec<Ruling>,
    pub(super) allocations: BTreeMap<Cid, Allocation>,
    pub(super) holdings: BTreeMap<(Did, Digest), Holding>,
    pub(super) claims: BTreeMap<(Did, Digest), Vec<Source>>,
    pub(super) remotes: BTreeMap<(Did, Digest), RemoteBlob>,
    pub(super) pieces: BTreeMap<Digest, Cid>,
    pub(super) ailments: BTreeMap<Digest, Ailment>,
    /// With whether its deletion has begun.
    pub(super) garbage: BTreeMap<Digest, bool>,
    pub(super) epochs: BTreeMap<Digest, Epoch>,
    pub(super) uploads: BTreeMap<(Did, Cid), (Upload, BTreeSet<Cid>)>,
    pub(super) marks: BTreeMap<(Did, Digest), BlobMark>,
    pub(super) tenures: BTreeMap<(Did, Digest), Tenure>,
    /// A space, a borrower and its lender.
    pub(super) borrows: BTreeSet<(Did, Digest, Digest)>,
    pub(super) signed_claims: BTreeMap<Cid, Block>,
    /// Oldest first.
    pub(super) indexes: Vec<Index>,
    /// With their owners, and their versions from the first on.
    pub(super) entities: BTreeMap<Pi, (Did, Vec<Version>)>,
    pub(super) indexers: BTreeMap<String, IndexerState>,
    pub(super) progress: BTreeMap<(String, u64), Progress>,
    pub(super) surveyed: u64,
    pub(super) withdrawals: Vec<Withdrawal>,
    pub(super) memos: BTreeMap<String, Vec<u8>>,
}

#[derive(Clone)]
pub(super) struct Index {
    pub(super) record: IndexRecord,
    pub(super) shards: Vec<Digest>,
    pub(super) places: BTreeMap<Digest, Location>,
    pub(super) is_pruned: bool,
    pub(super) chunks: Vec<Block>,
    /// Each with the entity that pins it there.
    pub(super) holders: BTreeMap<Did, Option<Pi>>,
    pub(super) manifests: Option<Vec<ManifestRecord>>,
    pub(super) pieces: Vec<(Commitment, Cid)>,
}

impl Index {
    fn new(index: &VerifiedIndex) -> Self {
        let chunks: Vec<Block> = entries::chunks(index).map(Result::unwrap).collect();
        let cids: Vec<Cid> = chunks.iter().map(|chunk| *chunk.cid()).collect();
        let digests = index.slices().iter().map(|(slice, _)| &slice.digest);
        Self {
            record: entries::unadvertised(index, &cids).unwrap(),
            shards: index.shards().to_vec(),
            places: digests.map(|block| (block.clone(), index.locate(block).unwrap())).collect(),
            is_pruned: false,
            chunks,
            holders: BTreeMap::new(),
            manifests: None,
            pieces: Vec::new(),
        }
    }

    pub(super) fn is_held(&self, by: Option<&Did>) -> bool {
        self.holders.keys().any(|holder| by.is_none_or(|space| space == holder))
    }

    pub(super) fn is_advertised(&self) -> bool {
        self.is_held(None) && self.record.suspension.is_none()
    }

    pub(super) fn blobs(&self) -> Vec<Digest> {
        self.shards.iter().chain([&self.record.digest]).cloned().collect()
    }
}

impl State {
    pub(super) fn replay(&self, key: &Digest) -> Option<StoredReceipt> {
        self.receipts.get(self.replays.get(key)?).cloned()
    }

    pub(super) fn keep(&mut self, key: Digest, receipt: StoredReceipt) -> StoredReceipt {
        self.replays.insert(key, receipt.task);
        self.receipts.insert(receipt.task, receipt.clone());
        receipt
    }

    pub(super) fn keep_only_what_is_backed_up(&mut self) {
        self.garbage.clear();
        self.epochs.clear();
        self.indexers.clear();
        self.progress.clear();
        self.surveyed = 0;
        self.withdrawals.clear();
        self.memos.clear();
        for index in &mut self.indexes {
            index.manifests = None;
            index.pieces.clear();
        }
    }

    pub(super) fn usage(&self, space: &Did) -> Usage {
        let blobs = self.holdings.iter().filter(|((holder, _), _)| holder == space);
        let indexes = self.indexes.iter().filter(|index| index.is_held(Some(space)));
        Usage {
            bytes: blobs.map(|(_, holding)| holding.size).sum(),
            slices: indexes.map(|index| index.record.slices).sum(),
        }
    }

    pub(super) fn footprint(&self, space: &Did) -> u64 {
        let mut bytes = 0;
        for index in self.indexes.iter().filter(|index| index.is_held(Some(space))) {
            bytes += footprint::of_index(index.record.slices, index.blobs().len());
        }
        for (_, (_, shards)) in self.uploads.iter().filter(|((of, _), _)| of == space) {
            bytes += footprint::of_upload(shards.len());
        }
        let remotes = self.remotes.iter().map(|(key, remote)| (key, &remote.sources));
        for (_, sources) in self.claims.iter().chain(remotes).filter(|((of, _), _)| of == space) {
            bytes += footprint::of_sources(sources);
        }
        let holdings = self.holdings.keys().filter(|(of, _)| of == space).count() as u64;
        let borrows = self.borrows.iter().filter(|(of, ..)| of == space).count() as u64;
        let revocations = self.revocation_payers.iter().filter(|payer| *payer == space).count();
        bytes += revocations as u64 * footprint::REVOCATION;
        bytes + holdings * footprint::HOLDING + borrows * footprint::BORROW
    }

    pub(super) fn position(&self, index: &Digest) -> Option<usize> {
        self.indexes.iter().position(|known| known.record.digest == *index)
    }

    pub(super) fn epoch(&self, blob: &Digest) -> Epoch {
        self.epochs.get(blob).copied().unwrap_or_default()
    }

    pub(super) fn holdings_of(&self, blob: &Digest) -> Vec<(Did, u64)> {
        let held = self.holdings.iter().filter(|((_, held), _)| held == blob);
        held.map(|((space, _), holding)| (space.clone(), holding.size)).collect()
    }

    pub(super) fn apply(&mut self, changes: Vec<Change>, quota: Quota) -> Result<()> {
        for change in changes {
            match change {
                Change::Allow(space, true) => _ = self.allowed.insert(space),
                Change::Allow(space, false) => _ = self.allowed.remove(&space),
                Change::Allocate(allocation) => {
                    self.marks.remove(&(allocation.space.clone(), allocation.digest.clone()));
                    self.allocations.insert(allocation.put, *allocation);
                }
                Change::Hold(space, holding, epoch) => self.hold(space, holding, epoch, quota)?,
                Change::Orphan(blob) => _ = self.garbage.entry(blob).or_insert(false),
                Change::SignedClaim(claim) => _ = self.signed_claims.insert(*claim.cid(), claim),
                Change::Advertise { index, publisher, now } => {
                    if let Some(at) = self.position(&index)
                        && self.indexes[at].is_advertised()
                    {
                        self.advertise(at, &publisher, now);
                    }
                }
                Change::WithdrawAgain { index, publisher, now } => {
                    if let Some(at) = self.position(&index)
                        && !self.indexes[at].is_advertised()
                    {
                        self.withdraw_index(at, &publisher, now);
                    }
                }
                Change::Withdraw { context, publisher, now } => {
                    let at = self.position(&Digest::new(context.clone()).unwrap());
                    if at.is_some_and(|at| self.indexes[at].is_advertised()) {
                        return Err(StoreError::InForce);
                    }
                    self.withdraw(context, Vec::new(), &publisher, now);
                }
                Change::Nudge { publisher, now } => {
                    if self.tip().is_some() {
                        self.append(
                            publisher.advertise_address(self.tip()).unwrap(),
                            &publisher,
                            now,
                        );
                    }
                }
                Change::Memo(name, bytes) => _ = self.memos.insert(name, bytes),
                Change::Compact { .. } | Change::Ration(_) => panic!("the model has no packs"),
                Change::Indexer(name, state) => _ = self.indexers.insert(name, state),
                Change::Progress(name, at, progress) => {
                    self.progress.insert((name, at), progress);
                }
                Change::Claim(space, blob, sources) => {
                    self.claims.insert((space, blob), sources);
                }
                Change::Ailing(ailment) => self.note_ailment(ailment),
                Change::Recovered(blob) => _ = self.ailments.remove(&blob),
                Change::Suspend { index, blob, block, publisher, now } => {
                    self.suspend(&index, &blob, block, &publisher, now);
                }
                Change::Resume { index, publisher, now } => self.resume(&index, &publisher, now),
                Change::Remote(blob) => {
                    self.ailments.retain(|ailing, how| *ailing != blob.digest || how.is_damage());
                    self.remotes.insert((blob.space.clone(), blob.digest.clone()), blob);
                }
                Change::Revoke(token, revoker) => {
                    self.revocations.insert((token.digest().clone(), revoker));
                }
                Change::ChargeRevocation(space) => self.revocation_payers.push(space),
                Change::Reinstate(witness::Decree::Revocation { token, revoker }) => {
                    self.revocations.insert((token, revoker));
                }
                Change::Rule(ruling) | Change::Reinstate(witness::Decree::Ruling(ruling)) => {
                    self.rulings.push(ruling);
                }
                Change::Account(_) => return Err(no_accounts()),
                Change::Piece(blob, piece) => _ = self.pieces.entry(blob).or_insert(piece),
                Change::Recognized { index, manifests, pieces } => {
                    if let Some(at) = self.position(&index) {
                        self.indexes[at].manifests = Some(manifests);
                        self.indexes[at].pieces.extend(pieces);
                    }
                }
                Change::Surveyed(sequence) => self.surveyed = self.surveyed.max(sequence),
                Change::Upload { space, root, shards, now } => {
                    let new = (Upload { root, inserted: now, updated: now }, BTreeSet::new());
                    let (upload, listed) = self.uploads.entry((space, root)).or_insert(new);
                    upload.updated = now;
                    listed.extend(shards);
                }
                Change::Borrow { space, index, lenders } => self.borrow(&space, &index, lenders)?,
                Change::Publish(relative) => {
                    let Relative { space, index, history, claim, publisher, now } = &*relative;
                    self.add(space, index, Some(history), claim.clone(), (publisher, *now), quota)?;
                }
                Change::Receipt(receipt) => {
                    self.receipts.entry(receipt.task).or_insert(receipt);
                }
            }
        }
        Ok(())
    }

    fn hold(&mut self, space: Did, holding: Holding, epoch: Epoch, quota: Quota) -> Result<()> {
        let blob = holding.digest.clone();
        if epoch != self.epoch(&blob) || epoch.0 % 2 == 1 {
            let message = format!("blob {blob} was being deleted while it was stored");
            return Err(StoreError::Unavailable(message));
        }
        self.ailments.remove(&blob);
        if self.holdings.contains_key(&(space.clone(), blob.clone())) {
            return Ok(());
        }
        self.holdings.insert((space.clone(), blob), holding);
        within(self.usage(&space).bytes, quota.bytes, "max-space-bytes")
    }

    pub(super) fn publish(&mut self, publication: Publication) -> Result<StoredReceipt> {
        let Publication { space, index, history, claim, publisher, quota, now, .. } = publication;
        let is_later = |it: &Change| matches!(it, Change::Borrow { .. } | Change::Publish(_));
        let (later, earlier): (Vec<_>, _) = publication.changes.into_iter().partition(is_later);
        self.apply(earlier, quota)?;
        let added = self.add(&space, &index, history.as_ref(), claim, (&publisher, now), quota)?;
        self.apply(later, quota)?;
        Ok(self.keep(publication.replay_key, (publication.receipt)(&added)?))
    }

    fn add(
        &mut self,
        space: &Did,
        index: &VerifiedIndex,
        history: Option<&History>,
        claim: Option<Block>,
        (publisher, now): (&Publisher, i64),
        quota: Quota,
    ) -> Result<Added> {
        for blob in index.blobs() {
            let key = (space.clone(), blob.clone());
            if !self.holdings.contains_key(&key) && !self.remotes.contains_key(&key) {
                return Err(StoreError::NotHeld(blob.clone()));
            }
            if self.holdings.contains_key(&key) && self.ailments.contains_key(blob) {
                return Err(StoreError::BlobDamaged(blob.clone()));
            }
        }
        if self.position(index.digest()).is_none() {
            self.indexes.push(Index::new(index));
        }
        let at = self.position(index.digest()).unwrap();
        self.indexes[at].is_pruned = false;
        let was_live = self.indexes[at].is_held(None);
        if !self.indexes[at].is_held(Some(space)) {
            self.indexes[at].holders.insert(space.clone(), None);
            within(self.usage(space).slices, quota.slices, "max-space-slices")?;
        }
        self.tenures.remove(&(space.clone(), index.digest().clone()));
        let mut versions = 0;
        if let Some(history) = history {
            versions = self.advance(space, history)?;
            let pi = &history.newest().manifest().pi;
            if self.entities[pi].0 == *space {
                self.indexes[at].holders.insert(space.clone(), Some(pi.clone()));
            }
        }
        if !was_live {
            self.indexes[at].record.claim = claim.as_ref().map(|claim| *claim.cid());
            self.signed_claims.extend(claim.map(|claim| (*claim.cid(), claim)));
            self.advertise(at, publisher, now);
        }
        self.resume(index.digest(), publisher, now);
        Ok(Added { index: self.indexes[at].record.clone(), versions })
    }

    fn advance(&mut self, space: &Did, history: &History) -> Result<usize> {
        let pi = &history.newest().manifest().pi;
        let refuse = |conflict| Err(StoreError::entity(pi, conflict));
        let (owner, known) = self.entities.get(pi).cloned().unwrap_or((space.clone(), Vec::new()));
        let is_new = |version: &&Version| known.iter().all(|old| old.cid() != version.cid());
        let mut new: Vec<Version> = history.versions().take_while(is_new).cloned().collect();
        new.reverse();
        let Some(first) = new.first() else { return Ok(0) };
        match (known.last().map(Version::cid), first.manifest().prev) {
            (Some(_), None) => return refuse(Conflict::Exists),
            _ if owner != *space => return refuse(Conflict::NotOwner),
            (None, Some(_)) => return refuse(Conflict::Absent),
            (Some(actual), Some(expected)) if actual != expected => {
                return refuse(Conflict::StaleTip { actual, expected });
            }
            _ => {}
        }
        for child in history.newest().manifest().children() {
            if self.is_above(child, pi) {
                return refuse(Conflict::Cycle(child.clone()));
            }
        }
        self.entities.insert(pi.clone(), (owner, [&known[..], &new].concat()));
        Ok(new.len())
    }

    fn is_above(&self, upper: &Pi, lower: &Pi) -> bool {
        let tip = self.entities.get(upper).and_then(|(_, versions)| versions.last());
        let mut children = tip.into_iter().flat_map(|tip| tip.manifest().children());
        children.any(|child| child == lower || self.is_above(child, lower))
    }

    pub(super) fn withdraw_index(&mut self, at: usize, publisher: &Publisher, now: i64) {
        let IndexRecord { digest, claim, samples, .. } = self.indexes[at].record.clone();
        if claim.is_some() {
            self.withdraw(
                digest.to_cid(codec::CAR).unwrap().to_bytes(),
                Vec::new(),
                publisher,
                now,
            );
        }
        self.withdraw(digest.as_bytes().to_vec(), samples, publisher, now);
        let withdrawal = self.tip().unwrap();
        let record = &mut self.indexes[at].record;
        match &mut record.suspension {
            Some(suspension) => suspension.withdrawal = withdrawal,
            None => record.removal = Some(withdrawal),
        }
    }

    fn withdraw(
        &mut self,
        context: Vec<u8>,
        samples: Vec<Digest>,
        publisher: &Publisher,
        time: i64,
    ) {
        let block =
            publisher.advertise_removal(self.tip(), ContextId::new(&context).unwrap()).unwrap();
        let sequence = self.chain.len() as u64 + 1;
        let advertisement = *block.cid();
        self.withdrawals.push(Withdrawal { sequence, advertisement, context, time, samples });
        self.append(block, publisher, time);
    }

    pub(super) fn advertise(&mut self, at: usize, publisher: &Publisher, now: i64) {
        let mut record = self.indexes[at].record.clone();
        let context = ContextId::new(record.digest.as_bytes()).unwrap();
        let block = publisher.advertise(self.tip(), context, record.first_chunk).unwrap();
        record.advertisement = *block.cid();
        self.append(block, publisher, now);
        record.sequence = self.chain.len() as u64;
        record.advertised = now;
        record.removal = None;
        if let Some(claim) = record.claim {
            let link = record.digest.to_cid(codec::CAR).unwrap();
            let block = publisher.advertise_claim(self.tip(), link, claim, record.first_chunk);
            self.append(block.unwrap(), publisher, now);
        }
        self.indexes[at].record = record;
    }

    pub(super) fn adopt(&mut self, publisher: &Publisher, now: i64) -> Result<()> {
        let offered = publisher.peer_id().to_string();
        let stored = self.publisher.get_or_insert(offered.clone()).clone();
        if stored != offered {
            return Err(StoreError::WrongIdentity { stored, offered });
        }
        if self.chain.last().is_some_and(|(head, _)| head.addresses != publisher.addresses()) {
            self.append(publisher.advertise_address(self.tip()).unwrap(), publisher, now);
        }
        Ok(())
    }

    fn tip(&self) -> Option<Cid> {
        self.chain.last().map(|(head, _)| head.cid)
    }

    fn append(&mut self, block: Block, publisher: &Publisher, time: i64) {
        let length = self.chain.len() as u64 + 1;
        let head =
            Head { cid: *block.cid(), length, start: 0, time, addresses: publisher.addresses() };
        self.chain.push((head, block));
    }
}

fn within(used: u64, maximum: Option<u64>, limit: &'static str) -> Result<()> {
    match maximum {
        Some(maximum) if used > maximum => Err(StoreError::OverQuota { limit, maximum }),
        _ => Ok(()),
    }
}

/// Their rows touch no others but a space's footprint, and `contract` tests them.
pub(super) fn no_accounts() -> StoreError {
    StoreError::unavailable("the model has no accounts")
}
