//! Makes the versions by which an entity's parent and children agree with its new version.
//!
//! Each is content like any other, with a blob, an index and an advertisement of its own. They go
//! into the commit of the version that asked for them, which is refused if any of their tips has
//! moved. So no write is lost, and the locks here only spare one node's writes from racing.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use ipld_core::ipld::Ipld;
use tokio::sync::{Mutex, OwnedMutexGuard};
use waymark_block::Digest;
use waymark_manifest::entity::{Edit, History, Invalid, Pi, Relink, Version};
use waymark_store::{Change, Conflict, Relative, StoreError, VersionRecord};
use waymark_ucan::{Authorized, Did};

use super::{Writing, reservations::Reservation};
use crate::{
    Failure, Refusal, RefusalName,
    arguments::optional,
    identity::Success,
    in_use::{InUse, Share},
    proof::Packed,
    upkeep::Arrival,
};

/// Of the tips that one write reads. Their next versions are all in memory until its commit.
const MAX_KIN_BYTES: usize = 16 << 20;
const STORED_AT_ONCE: usize = 8;

/// A lock for each entity that is being relinked. The space is in the key so that nobody can hold
/// up another's entity.
pub(super) type KinLocks = InUse<(Did, Pi), Mutex<()>>;
type KinLock = (OwnedMutexGuard<()>, Share<(Did, Pi), Mutex<()>>);

/// New versions of an entity's relatives, stored and ready for the commit.
#[derive(Default)]
pub(super) struct Kin {
    pub(super) changes: Vec<Change>,
    pub(super) tally: Tally,
    parent: Option<Pi>,
    entities: Vec<Pi>,
    arrivals: Vec<Arrival>,
    _reservation: Option<Reservation>,
    _locks: Vec<KinLock>,
}

/// What became of the children that a write named.
#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    agreeing: usize,
    failed: usize,
}

impl Writing {
    /// Prepares what the `relink` of `call` asks for, if it publishes a new version.
    pub(super) async fn kin(
        &self,
        call: &Authorized,
        history: Option<&History>,
    ) -> Result<Kin, Failure> {
        let mut kin = Kin::default();
        let (Some(mut relink), Some(history)) = (optional::<Relink>(call, "relink")?, history)
        else {
            return Ok(kin);
        };
        let space = call.subject();
        let manifest = history.newest().manifest();
        if relink.parent {
            kin.parent = manifest.parent_pi.clone();
        }
        relink.children.retain(|pi| *pi != manifest.pi && Some(pi) != kin.parent.as_ref());
        kin._locks = self.lock_all(space, relink.children.iter().chain(&kin.parent)).await;
        // An old version says nothing of how things stand now.
        if self.catalog.version(history.newest().cid()).await?.is_some() {
            return Ok(Kin::default());
        }

        let mut versions = Vec::new();
        if let Some(parent) = &kin.parent {
            let tip = self.parent_tip(space, parent).await?;
            let tip = self.catalog.version(tip.cid).await?.ok_or_else(|| no_parent(parent))?;
            if let Some(edit) = Relink::edit_of_parent(tip.manifest(), &manifest.pi) {
                let next = self.next_version(&tip, edit).await?;
                versions.push(next.map_err(|invalid| full_parent(parent, &invalid))?);
            }
        }
        let mut bytes = 0;
        for child in &relink.children {
            let Some(tip) = self.own_tip(space, child).await? else {
                kin.tally.failed += 1;
                continue;
            };
            bytes += tip.block().bytes().len();
            if bytes > MAX_KIN_BYTES {
                let message = "the children's manifests exceed 16 MiB; relink fewer at a time";
                return Err(Refusal::new(RefusalName::LimitExceeded, message).into());
            }
            if !relink.reaches(tip.manifest()) {
                continue;
            }
            if let Some(edit) = Relink::edit_of_child(tip.manifest(), manifest) {
                let Ok(next) = self.next_version(&tip, edit).await? else {
                    kin.tally.failed += 1;
                    continue;
                };
                versions.push(next);
            }
            kin.tally.agreeing += 1;
        }
        self.store_kin(call, versions, &mut kin).await?;
        Ok(kin)
    }

    /// The tip of `parent`, if `space` may give it a child.
    pub(crate) async fn parent_tip(
        &self,
        space: &Did,
        parent: &Pi,
    ) -> Result<VersionRecord, Failure> {
        let standing = self.catalog.standing(parent).await?;
        let tip = standing.tip.ok_or_else(|| no_parent(parent))?;
        if standing.owner.as_ref() != Some(space) {
            let message = format!(
                "another space owns the parent {parent}; leave out `parent_pi`, and have that space add the child"
            );
            let refusal = Refusal::new(RefusalName::NotEntityOwner, message);
            return Err(refusal.with("pi", parent.as_str()).into());
        }
        self.bar.check(&Digest::of(&tip.cid))?;
        Ok(tip)
    }

    /// The version after `tip`, made now. The inner error is the edit's fault.
    pub(crate) async fn next_version(
        &self,
        tip: &Version,
        mut edit: Edit,
    ) -> Result<Result<Version, Invalid>, Failure> {
        if tip.needs_created_at(&edit) {
            let first = waymark_store::Page::first(1);
            let first = self.catalog.versions(&tip.manifest().pi, first).await?.pop();
            edit.created_at = first.map(|first| first.ts);
        }
        Ok(tip.next(edit, self.clock.now_millis()))
    }

    /// The tip of `pi`, unless it is missing, another space's or taken down.
    async fn own_tip(&self, space: &Did, pi: &Pi) -> Result<Option<Version>, Failure> {
        let standing = self.catalog.standing(pi).await?;
        match standing.tip {
            Some(tip) if standing.owner.as_ref() == Some(space) && self.bar.permits(&tip.cid) => {
                Ok(self.catalog.version(tip.cid).await?)
            }
            _ => Ok(None),
        }
    }

    async fn lock_all(&self, space: &Did, pis: impl Iterator<Item = &Pi>) -> Vec<KinLock> {
        // In one order for all, so that no two writes wait for each other.
        let mut pis = Vec::from_iter(pis);
        pis.sort();
        let mut locks = Vec::new();
        for pi in pis {
            let share = self.kin_locks.share(&(space.clone(), pi.clone()), Mutex::default);
            locks.push((Arc::clone(&share).lock_owned().await, share));
        }
        locks
    }

    async fn store_kin(
        &self,
        call: &Authorized,
        versions: Vec<Version>,
        kin: &mut Kin,
    ) -> Result<(), Failure> {
        let space = call.subject();
        let mut blobs = Vec::new();
        let mut relatives = Vec::new();
        for version in versions {
            let Packed { index, blobs: own } = self.prover.pack(&version)?;
            self.bar.check_index(&index).await?;
            for (blob, bytes) in &own {
                self.check_size(blob, bytes.len() as u64)?;
            }
            blobs.extend(own);
            kin.entities.push(version.manifest().pi.clone());
            relatives.push(Change::Publish(Arc::new(Relative {
                space: space.clone(),
                claim: self.claim_for(&index)?,
                index,
                history: History::new(version),
                publisher: Arc::clone(self.identity.publisher()),
                now: self.clock.now(),
            })));
        }
        let Some((first, _)) = blobs.first() else { return Ok(()) };
        let size = blobs.iter().map(|(_, bytes)| bytes.len() as u64).sum();
        let quota = self.gate.quota(space);
        kin._reservation = Some(self.reservations.take(space, quota, first, size).await?);
        let kept = Vec::from_iter(blobs.into_iter().map(|(blob, it)| self.keep(call, blob, it)));
        let kept: Vec<_> = stream::iter(kept).buffered(STORED_AT_ONCE).try_collect().await?;
        (kin.changes, kin.arrivals) = kept.into_iter().unzip();
        kin.changes.extend(relatives);
        Ok(())
    }
}

impl Kin {
    /// Ends it, once its changes are committed.
    pub(super) fn recorded(self) {
        self.arrivals.into_iter().for_each(Arrival::recorded);
    }

    /// Ends it after a commit that failed. `Ok` means that another write got to a relative first,
    /// and that it is worth preparing again.
    pub(super) fn failed(self, error: StoreError) -> Result<(), Failure> {
        match &error {
            StoreError::Entity(pi, conflict) if self.entities.contains(pi) => match **conflict {
                Conflict::Cycle(_) if self.parent.as_ref() == Some(pi) => {
                    let message =
                        format!("is {pi}, which is below the entity and would make a cycle");
                    Err(Refusal::from(Invalid::at("parent_pi", message)).into())
                }
                Conflict::StaleTip { .. } | Conflict::Absent => Ok(()),
                _ => Err(error.into()),
            },
            _ => Err(error.into()),
        }
    }
}

impl Tally {
    pub(super) fn add_to(self, mut success: Success) -> Success {
        if let Ipld::Map(fields) = &mut success.value {
            for (name, count) in [("relinked", self.agreeing), ("notRelinked", self.failed)] {
                if count > 0 {
                    fields.insert(name.to_owned(), count.into());
                }
            }
        }
        success
    }
}

fn no_parent(parent: &Pi) -> Refusal {
    let cure = if *parent == Pi::root() { "POST /arke/init makes it" } else { "create it first" };
    let message = format!("the parent {parent} is not an entity here; {cure}");
    Refusal::new(RefusalName::EntityNotFound, message).with("pi", parent.as_str())
}

fn full_parent(parent: &Pi, invalid: &Invalid) -> Refusal {
    let message = format!("is {parent}, which has no room for a child ({invalid}); choose another");
    Invalid::at("parent_pi", message).into()
}
