//! Random writes. The same seed draws the same one, for the model and for the catalog.

use std::{fmt::Debug, sync::Arc};

use fastrand::Rng;
use waymark_block::{Block, Cid, Digest, codec};
use waymark_ipni::Publisher;
use waymark_manifest::{
    Kind,
    entity::{History, Version},
};
use waymark_ucan::Did;

use super::{
    reads::off_the_chain,
    state::State,
    world::{Content, INDEXERS, PIECES, World},
};
use crate::{fixtures::*, *};

pub(super) enum Step {
    Commit(Write),
    Publish(Box<Publication>),
    Remove(GiveUp),
    Note(Vec<Change>),
    Adopt(Arc<Publisher>, i64),
    BeginReclaim(Digest),
    EndReclaim(Digest),
    Expire(i64, i64),
    Prune(i64),
    Age(i64),
}

impl Step {
    /// A sweep is several writes, and a large index takes its number before it queues. An embedded
    /// catalog remembers that a deletion has begun for just one group.
    pub(super) fn can_follow_in_a_group(&self) -> bool {
        match self {
            Self::Expire(..) | Self::Prune(_) | Self::Age(_) | Self::BeginReclaim(_) => false,
            Self::Publish(new) => new.index.slices().len() <= rules::MAX_INLINE_SLICES,
            _ => true,
        }
    }

    pub(super) fn describe(&self) -> String {
        match self {
            Self::Commit(write) => format!("commit {:?}", write.changes),
            Self::Publish(new) => format!("publish {} in {}", new.index.digest(), new.space),
            Self::Remove(removal) => format!("remove {:?} from {}", removal.target, removal.space),
            Self::Note(changes) => format!("note {changes:?}"),
            Self::Adopt(publisher, _) => format!("adopt {}", publisher.address()),
            Self::BeginReclaim(blob) => format!("begin to reclaim {blob}"),
            Self::EndReclaim(blob) => format!("reclaim {blob}"),
            Self::Prune(_) => "prune slices".to_owned(),
            Self::Age(_) => "age receipts".to_owned(),
            Self::Expire(allocations, receipts) => format!("expire {allocations}, {receipts}"),
        }
    }

    /// Returns its outcome, as text.
    pub(super) async fn run(self, catalog: &dyn Catalog) -> String {
        match self {
            Self::Commit(write) => outcome(catalog.commit(write).await),
            Self::Publish(publication) => outcome(catalog.publish(*publication).await),
            Self::Remove(removal) => outcome(catalog.give_up(removal).await),
            Self::Note(changes) => format!("{:?}", catalog.note(changes).await),
            Self::Adopt(publisher, now) => format!("{:?}", catalog.adopt(publisher, now).await),
            Self::BeginReclaim(blob) => format!("{:?}", catalog.begin_reclaim(&blob).await),
            Self::EndReclaim(blob) => format!("{:?}", catalog.end_reclaim(&blob).await),
            Self::Prune(now) => format!("{:?}", prune_slices(catalog, now).await),
            Self::Age(now) => format!("{:?}", age_receipts(catalog, now, 30).await),
            Self::Expire(allocations, receipts) => {
                format!("{:?}", catalog.expire(allocations, receipts).await)
            }
        }
    }
}

fn outcome(receipt: Result<StoredReceipt>) -> String {
    match receipt {
        Ok(receipt) => String::from_utf8(receipt.root.bytes().to_vec()).unwrap(),
        // When several children would each make a cycle, any may be named.
        Err(StoreError::Entity(pi, conflict)) if matches!(*conflict, Conflict::Cycle(_)) => {
            format!("a cycle at {pi}")
        }
        Err(error) => format!("{error:?}"),
    }
}

/// Draws one write. It looks at the model, so as to aim most writes at what is there.
pub(super) struct Draw<'a> {
    pub(super) world: &'a World,
    pub(super) state: &'a State,
    pub(super) random: Rng,
    /// Also numbers its task.
    pub(super) now: i64,
    /// Then the model does not know where on the chain an index is.
    pub(super) is_rationed: bool,
}

impl Draw<'_> {
    pub(super) fn step(mut self) -> Step {
        match self.random.u8(..118) {
            110..115 => Step::Prune(self.now),
            115.. => Step::Age(self.now),
            0..36 => self.publication(),
            36..58 => Step::Remove(self.removal()),
            58..76 => {
                let task = self.task();
                let receipt = self.receipt(task)(&self.now);
                let changes = self.changes();
                Step::Commit(Write {
                    replay_key: digest(task),
                    changes,
                    quota: self.quota(),
                    receipt,
                })
            }
            76..84 => Step::Note(self.changes()),
            100.. => Step::Note(self.changes_of_health()),
            84..87 => {
                let seed = if self.one_in(4) { 2 } else { 1 };
                Step::Adopt(publisher(seed, self.pick(&INDEXERS)), self.now)
            }
            87..93 => Step::BeginReclaim(self.garbage()),
            93..98 => Step::EndReclaim(self.garbage()),
            _ => Step::Expire(self.random.i64(..=self.now), self.random.i64(0..=self.now)),
        }
    }

    fn publication(&mut self) -> Step {
        let world = self.world;
        let mut space = self.space();
        let (content, history) = if self.one_in(2) {
            (self.content(), None)
        } else {
            let (content, history) = &world.versions[self.random.usize(..world.versions.len())];
            if let Some((owner, _)) = self.state.entities.get(&history.newest().manifest().pi)
                && !self.one_in(4)
            {
                space = owner.clone();
            }
            (content, Some(history.clone()))
        };
        let mut changes = Vec::new();
        for blob in &content.blobs {
            match self.random.u8(..12) {
                0 => {}
                1 | 2 => changes.push(self.remote(&space, blob)),
                _ => changes.push(self.hold(&space, blob)),
            }
        }
        if history.is_none() && !self.one_in(3) {
            changes.insert(0, self.borrow(&space, &content.index));
        }
        if self.one_in(2) {
            let shards = content.blobs.split_last().unwrap().1.iter();
            let shards = shards.map(|(shard, _)| shard.to_cid(codec::CAR).unwrap()).collect();
            changes.push(Change::Upload {
                space: space.clone(),
                root: content.root,
                shards,
                now: self.now,
            });
        }
        if history.is_some() && self.one_in(3) {
            changes.extend(self.relative(&space));
        }
        let task = self.task();
        let sign = self.receipt(task);
        let is_rationed = self.is_rationed;
        let sign = move |Added { index, versions }: &Added| match is_rationed {
            true => Ok(sign(&(off_the_chain(index.clone()), versions))),
            false => Ok(sign(&(index, versions))),
        };
        let publication = Publication {
            replay_key: digest(task),
            changes,
            quota: self.quota(),
            space,
            index: content.prove(),
            history,
            claim: self.one_in(4).then(|| block(self.random.u64(..3))),
            publisher: publisher(1, INDEXERS[0]),
            receipt: Box::new(sign),
            now: self.now,
        };
        Step::Publish(Box::new(publication))
    }

    /// Another version for the same commit. It is mostly one that follows its tip.
    fn relative(&mut self, space: &Did) -> Vec<Change> {
        let versions = &self.world.versions;
        let fits = |(_, history): &&(Content, History)| {
            let manifest = history.oldest().manifest();
            match self.state.entities.get(&manifest.pi) {
                Some((owner, known)) => {
                    owner == space && known.last().map(Version::cid) == manifest.prev
                }
                None => manifest.prev.is_none(),
            }
        };
        let fitting = Vec::from_iter(versions.iter().filter(fits));
        let (content, history) = match self.random.choice(fitting) {
            Some(version) if !self.one_in(4) => version,
            _ => &versions[self.random.usize(..versions.len())],
        };
        let mut changes = Vec::from_iter(content.blobs.iter().map(|blob| self.hold(space, blob)));
        changes.push(Change::Publish(Arc::new(Relative {
            space: space.clone(),
            index: content.prove(),
            history: history.clone(),
            claim: self.one_in(4).then(|| block(self.random.u64(..3))),
            publisher: publisher(1, INDEXERS[0]),
            now: self.now,
        })));
        changes
    }

    fn removal(&mut self) -> GiveUp {
        let world = self.world;
        let mut space = self.space();
        let content = self.known_content();
        let blob = self.pick(&content.blobs).0;
        let target = match self.random.u8(..17) {
            14.. => {
                let successor = self.known_content().index.clone();
                Unwanted::Replaced { index: content.index.clone(), successor }
            }
            0 => Unwanted::Blob(blob),
            1 => Unwanted::AllOf(content.root),
            2 => Unwanted::UnusedBlob(blob),
            // The rule takes any index that it is given, so these need not be rootless.
            7 => Unwanted::WithRootless {
                root: self.pick(&world.roots),
                indexes: vec![content.index.clone()],
                is_forced: self.one_in(2),
            },
            3 | 10..14 => Unwanted::UnsharedBlob(blob),
            4..6 => Unwanted::Content { root: content.root, with_blobs: self.random.bool() },
            6 => Unwanted::Content { root: self.pick(&world.roots), with_blobs: self.one_in(2) },
            _ => {
                let pi = self.pick(&world.pis);
                if let Some((owner, _)) = self.state.entities.get(&pi)
                    && !self.one_in(4)
                {
                    space = owner.clone();
                }
                Unwanted::Entity(pi)
            }
        };
        let task = self.task();
        let sign = self.receipt(task);
        GiveUp {
            replay_key: digest(task),
            space,
            target,
            publisher: publisher(1, INDEXERS[0]),
            receipt: Box::new(move |removed| Ok(sign(removed))),
            now: self.now,
        }
    }

    fn changes(&mut self) -> Vec<Change> {
        (0..self.random.u8(1..6)).map(|_| self.change()).collect()
    }

    fn change(&mut self) -> Change {
        let world = self.world;
        let space = self.space();
        let blob = self.pick(&world.blobs);
        let now = self.now;
        match self.random.u8(..21) {
            0 if now % 3 == 0 => Change::Rule(Ruling { time: now, order: Order::Ban(space) }),
            0 => Change::Allow(space, self.random.bool()),
            1 => {
                let put = *block(self.random.u64(..3)).cid();
                let (digest, size) = blob;
                Change::Allocate(Box::new(Allocation {
                    put,
                    accept: put,
                    cause: put,
                    space,
                    digest,
                    size,
                    expires: now,
                    dialect: Default::default(),
                }))
            }
            2 => self.hold(&space, &blob),
            3 => Change::Orphan(blob.0),
            4 => Change::SignedClaim(block(self.random.u64(..3))),
            5 => {
                let index = self.known_content().index.clone();
                Change::Advertise { index, publisher: publisher(1, INDEXERS[0]), now }
            }
            6 => {
                let state = IndexerState { position: now as u64, ..IndexerState::default() };
                Change::Indexer(self.pick(&INDEXERS).to_owned(), state)
            }
            7 => {
                let progress = Progress { fetched: Some(now), ..Progress::default() };
                Change::Progress(self.pick(&INDEXERS).to_owned(), self.random.u64(..2), progress)
            }
            8 => Change::Claim(space, blob.0, self.sources()),
            9 => self.remote(&space, &blob),
            10 if self.pick(&[true, false]) => {
                let token = self.pick(&world.tokens).digest().clone();
                Change::Reinstate(witness::Decree::Revocation { token, revoker: space })
            }
            10 if now % 3 == 0 => Change::ChargeRevocation(space),
            10 => Change::Revoke(self.pick(&world.tokens), space),
            11 => Change::Piece(blob.0, self.pick(&PIECES).to_cid()),
            12 => {
                let Content { index, root, .. } = self.known_content();
                let cid = self.pick(&world.roots);
                let name = Some(format!("{now}.json"));
                Change::Recognized {
                    index: index.clone(),
                    manifests: vec![ManifestRecord { root: *root, cid, name, kind: Kind::Dataset }],
                    pieces: vec![(self.pick(&PIECES), cid); 2],
                }
            }
            13 => Change::Surveyed(self.random.u64(..=now as u64)),
            14 => {
                let task = self.task();
                Change::Receipt(self.receipt(task)(&"of another task"))
            }
            15 => Change::Memo(self.pick(&INDEXERS).to_owned(), now.to_be_bytes().into()),
            16 => Change::Nudge { publisher: publisher(1, INDEXERS[0]), now },
            17 => {
                let index = self.known_content().index.clone();
                Change::WithdrawAgain { index, publisher: publisher(1, INDEXERS[0]), now }
            }
            18 => {
                // Whether an index's own context is in force depends on the packs.
                let index =
                    if self.is_rationed { digest(0) } else { self.known_content().index.clone() };
                let context = index.as_bytes().to_vec();
                Change::Withdraw { context, publisher: publisher(1, INDEXERS[0]), now }
            }
            _ => {
                let shards = (0..self.random.u8(..4)).map(|_| self.shard_link()).collect();
                Change::Upload { space, root: self.pick(&world.roots), shards, now }
            }
        }
    }

    /// Mostly from indexes that the space holds.
    fn borrow(&mut self, space: &Did, index: &Digest) -> Change {
        let mut lenders = Vec::new();
        for other in self.state.indexes.iter().filter(|other| other.record.digest != *index) {
            if self.one_in(if other.is_held(Some(space)) { 2 } else { 100 }) {
                lenders.push(other.record.digest.clone());
            }
        }
        let lenders = (!self.one_in(8)).then_some(lenders);
        Change::Borrow { space: space.clone(), index: index.clone(), lenders }
    }

    fn hold(&mut self, space: &Did, (blob, size): &(Digest, u64)) -> Change {
        let epoch = if self.one_in(30) { Epoch(0) } else { self.state.epoch(blob) };
        let cause = *block(self.now as u64).cid();
        let holding = Holding { digest: blob.clone(), size: *size, cause, inserted: self.now };
        Change::Hold(space.clone(), holding, epoch)
    }

    fn remote(&self, space: &Did, (blob, size): &(Digest, u64)) -> Change {
        let sources = self.sources();
        Change::Remote(RemoteBlob {
            digest: blob.clone(),
            space: space.clone(),
            size: *size,
            sources,
        })
    }

    fn sources(&self) -> Vec<Source> {
        let url = format!("https://origin.example/{}", self.now);
        vec![Source { url, offset: 0, length: None, node: None }]
    }

    /// Usually a new one, and now and then a replay.
    fn task(&mut self) -> u64 {
        if self.one_in(10) { self.random.u64(..=self.now as u64) } else { self.now as u64 }
    }

    /// Makes a receipt that tells what its write did.
    fn receipt(&mut self, task: u64) -> impl Fn(&dyn Debug) -> StoredReceipt + use<> {
        let expires = self.random.bool().then_some(self.now);
        move |outcome| {
            let root = Block::new(codec::RAW, format!("{outcome:?}").into_bytes());
            StoredReceipt { root, expires, ..receipt(task, 0) }
        }
    }

    fn quota(&mut self) -> Quota {
        Quota {
            bytes: self.one_in(8).then(|| self.random.u64(..3000)),
            slices: self.one_in(8).then(|| self.random.u64(..15)),
        }
    }

    fn garbage(&mut self) -> Digest {
        let listed = self.random.choice(self.state.garbage.keys());
        match listed {
            Some(blob) if !self.one_in(8) => blob.clone(),
            _ => self.pick(&self.world.blobs).0,
        }
    }

    fn shard_link(&mut self) -> Cid {
        let codec = self.pick(&[codec::CAR, codec::RAW, 0x0181]);
        self.pick(&self.world.blobs).0.to_cid(codec).unwrap()
    }

    fn space(&mut self) -> Did {
        self.pick(&self.world.spaces)
    }

    fn one_in(&mut self, times: u8) -> bool {
        self.random.u8(..times) == 0
    }

    pub(super) fn pick<T: Clone>(&mut self, items: &[T]) -> T {
        self.random.choice(items).unwrap().clone()
    }
}

impl<'a> Draw<'a> {
    fn content(&mut self) -> &'a Content {
        self.random.choice(&self.world.contents).unwrap()
    }

    /// Most often one that has been published.
    pub(super) fn known_content(&mut self) -> &'a Content {
        let is_known = |content: &&Content| self.state.position(&content.index).is_some();
        let known: Vec<&Content> = self.world.all_contents().filter(is_known).collect();
        match self.random.choice(known) {
            Some(content) if !self.one_in(4) => content,
            _ => self.content(),
        }
    }
}
