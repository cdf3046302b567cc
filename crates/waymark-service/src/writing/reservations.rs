//! Room for uploads in flight, which neither a space's usage nor the disk's free space shows yet.
//! It is taken before the first byte is written. Each node counts its own uploads, so a commit
//! checks the quota again.

use std::{
    mem,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use waymark_block::Digest;
use waymark_store::{BlobStore, Catalog, DiskSpace, Quota, StoreError, Usage};
use waymark_ucan::Did;

use crate::{
    Failure, Fault, Refusal, RefusalName,
    basis::Basis,
    in_use::{InUse, Share, lock},
};

/// The default reserve is a tenth of the disk, up to this.
const LARGEST_DEFAULT_RESERVE: u64 = 1 << 30;
/// Whatever the setting, this much is left for the commits of removals.
const SMALLEST_RESERVE: u64 = 1 << 20;
/// A space's uploads of one blob are charged once, though each writes a copy. Two may run, so that
/// a retry need not wait for a first try that hangs.
const COPIES_AT_ONCE: usize = 2;
const MAX_REREADS: usize = 8;

pub(super) struct Reservations {
    reserve: Option<u64>,
    /// What the uploads in flight have still to write to the disk.
    unwritten: Arc<Mutex<u64>>,
    /// Whether the last upload was refused for lack of it, so that the log says so once.
    is_disk_full: AtomicBool,
    spaces: InUse<Did, SpaceUploads>,
    catalog: Arc<dyn Catalog>,
    blobs: Arc<dyn BlobStore>,
}

#[derive(Default)]
struct SpaceUploads {
    /// They are let in one at a time, so that each sees those before it.
    door: tokio::sync::Mutex<()>,
    /// The turns of each blob's copies. Its size is only claimed, so that is part of the key.
    blobs: InUse<(Digest, u64), Semaphore>,
}

/// One upload's room, until it is dropped.
pub(super) struct Reservation {
    disk: DiskShare,
    _quota: Option<QuotaShare>,
}

struct DiskShare {
    unwritten: u64,
    total: Arc<Mutex<u64>>,
}

struct QuotaShare {
    _turn: OwnedSemaphorePermit,
    _blob: Share<(Digest, u64), Semaphore>,
    _space: Share<Did, SpaceUploads>,
}

impl Reservations {
    pub(super) fn new(basis: &Basis) -> Self {
        Self {
            reserve: basis.config.limits.free_space,
            unwritten: Arc::default(),
            is_disk_full: AtomicBool::new(false),
            spaces: InUse::default(),
            catalog: Arc::clone(&basis.catalog),
            blobs: Arc::clone(&basis.blobs),
        }
    }

    /// Refuses an upload for which there is no room now. It takes none.
    pub(super) async fn check(
        &self,
        space: &Did,
        quota: Quota,
        blob: &Digest,
        size: u64,
    ) -> Result<(), Failure> {
        if quota.bytes.is_some() {
            let uploads = self.spaces.share(space, SpaceUploads::default);
            self.check_quota(space, quota, &uploads, blob, size).await?;
        }
        self.check_disk(*lock(&self.unwritten), blob, size)
    }

    /// Takes room for an upload, or refuses it.
    pub(super) async fn take(
        &self,
        space: &Did,
        quota: Quota,
        blob: &Digest,
        size: u64,
    ) -> Result<Reservation, Failure> {
        let quota_share = match quota.bytes {
            Some(_) => Some(self.take_quota(space, quota, blob, size).await?),
            None => None,
        };
        let mut unwritten = lock(&self.unwritten);
        self.check_disk(*unwritten, blob, size)?;
        *unwritten = unwritten.saturating_add(size);
        let disk = DiskShare { unwritten: size, total: Arc::clone(&self.unwritten) };
        Ok(Reservation { disk, _quota: quota_share })
    }

    /// What uploads may still take, if blobs are on a disk.
    pub(super) fn disk_room(&self) -> Result<Option<u64>, Fault> {
        let unwritten = *lock(&self.unwritten);
        Ok(self.blobs.disk_space()?.map(|disk| self.room_on(disk, unwritten)))
    }

    async fn take_quota(
        &self,
        space: &Did,
        quota: Quota,
        blob: &Digest,
        size: u64,
    ) -> Result<QuotaShare, Failure> {
        let uploads = self.spaces.share(space, SpaceUploads::default);
        let door = uploads.door.lock().await;
        self.check_quota(space, quota, &uploads, blob, size).await?;
        let copies = uploads.blobs.share(&(blob.clone(), size), || Semaphore::new(COPIES_AT_ONCE));
        drop(door);
        let turn = Arc::clone(&copies).acquire_owned().await?;
        Ok(QuotaShare { _turn: turn, _blob: copies, _space: uploads })
    }

    async fn check_quota(
        &self,
        space: &Did,
        quota: Quota,
        uploads: &SpaceUploads,
        blob: &Digest,
        size: u64,
    ) -> Result<(), Failure> {
        let own = (blob.clone(), size);
        let mut others = uploads.blobs.keys();
        others.retain(|other| *other != own);
        let in_flight = |others: &[(Digest, u64)]| {
            others.iter().fold(0, |sum: u64, (_, size)| sum.saturating_add(*size))
        };
        let charge = |used: Usage, in_flight: u64| {
            quota.charge(used, Usage { bytes: in_flight.saturating_add(size), ..Usage::default() })
        };
        let used = self.catalog.usage(space).await?;
        if charge(used, in_flight(&others)).is_ok() {
            return Ok(());
        }
        // The usage already has those that were held before, or that are committed by now.
        let blobs = others.iter().map(|(other, _)| other).chain([blob]).cloned().collect();
        let (used, held) = self.usage_with_holdings(space, used, blobs).await?;
        if held.contains(&own) {
            return Ok(());
        }
        others.retain(|other| !held.contains(other));
        let in_flight = in_flight(&others);
        match charge(used, in_flight) {
            Ok(_) => Ok(()),
            Err(ref error @ StoreError::OverQuota { limit, maximum }) => {
                let message = format!(
                    "{error}: it uses {} bytes, {in_flight} are on their way in, and {blob} has {size}; \
                     remove something, or ask the operator for more",
                    used.bytes
                );
                let refusal = Refusal::new(RefusalName::QuotaExceeded, message);
                Err(refusal.about(blob).over(limit, maximum).into())
            }
            Err(error) => Err(error.into()),
        }
    }

    /// The usage, and the sizes of those of `blobs` that it covers. They are two reads, so they are
    /// repeated while commits come between them. If that goes on, a blob may be counted twice.
    async fn usage_with_holdings(
        &self,
        space: &Did,
        mut used: Usage,
        blobs: Vec<Digest>,
    ) -> Result<(Usage, Vec<(Digest, u64)>), StoreError> {
        let mut held = Vec::new();
        for _ in 0..MAX_REREADS {
            held = self.catalog.holdings_among(space, blobs.clone()).await?;
            let before = mem::replace(&mut used, self.catalog.usage(space).await?);
            if used == before {
                break;
            }
        }
        Ok((used, held.into_iter().map(|holding| (holding.digest, holding.size)).collect()))
    }

    fn check_disk(&self, unwritten: u64, blob: &Digest, size: u64) -> Result<(), Failure> {
        let Some(disk) = self.blobs.disk_space()? else { return Ok(()) };
        let room = self.room_on(disk, unwritten);
        // An empty blob takes room too, in its folder and in the catalog.
        let is_full = size >= room;
        let was_full = self.is_disk_full.swap(is_full, Relaxed);
        if !is_full {
            return Ok(());
        }
        let reserve = self.reserve_on(disk);
        if !was_full {
            tracing::warn!(
                free = disk.free,
                unwritten,
                reserve,
                "uploads are refused at min-free-space"
            );
        }
        let message = format!(
            "the {size} bytes of {blob} would leave the service's disk with less than min-free-space of \
             {reserve}; try again once content is removed, or the operator has made room"
        );
        let refusal = Refusal::new(RefusalName::InsufficientStorage, message);
        Err(refusal.about(blob).with("limit", "min-free-space").with("minimum", reserve).into())
    }

    fn room_on(&self, disk: DiskSpace, unwritten: u64) -> u64 {
        disk.free.saturating_sub(unwritten).saturating_sub(self.reserve_on(disk))
    }

    fn reserve_on(&self, disk: DiskSpace) -> u64 {
        let default = LARGEST_DEFAULT_RESERVE.min(disk.total / 10);
        self.reserve.unwrap_or(default).max(SMALLEST_RESERVE)
    }
}

impl Reservation {
    /// Notes that `bytes` more are on the disk, whose free space now shows them.
    pub(super) fn note_written(&mut self, bytes: u64) {
        self.disk.give_back(bytes);
    }
}

impl DiskShare {
    fn give_back(&mut self, bytes: u64) {
        let bytes = bytes.min(self.unwritten);
        self.unwritten -= bytes;
        let mut total = lock(&self.total);
        *total = total.saturating_sub(bytes);
    }
}

impl Drop for DiskShare {
    fn drop(&mut self) {
        self.give_back(self.unwritten);
    }
}
