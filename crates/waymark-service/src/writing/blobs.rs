//! Makes room for a blob, and takes its bytes: streamed to the store, hashed on the way, and
//! kept only if they match.

use std::{fmt::Display, pin::pin, time::Duration};

use bytes::{Bytes, BytesMut};
use futures_util::{
    Stream, StreamExt,
    future::{Either, ready},
};
use waymark_block::{Cid, Digest, Hasher};
use waymark_store::{Allocation, Change, DiskSpace, Holding, Write};
use waymark_ucan::Did;

use super::{Writing, reservations::Reservation};
use crate::{
    Failure, Fault, Refusal, RefusalName, config::ALLOCATION_SECONDS, health::Extent, tasks, trail,
    upkeep::Arrival,
};

/// Bytes are gathered to this before each hop to a blocking thread.
const WRITE_BYTES: usize = 1 << 20;
/// Room for those, and for the piece of the body that completes them.
const BUFFER_BYTES: u64 = 3 << 19;
/// A stalled upload holds a file and a buffer.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);

/// Leave for a space to upload one blob.
pub(crate) struct Room {
    /// When the leave ends.
    pub(crate) expires: i64,
    /// Whether the space has the bytes here already, and need not send them.
    pub(crate) is_filled: bool,
}

impl Writing {
    /// Checks that `space` may upload `blob`. Nothing is reserved until the upload starts.
    pub(crate) async fn find_room(
        &self,
        space: &Did,
        blob: &Digest,
        size: u64,
    ) -> Result<Room, Failure> {
        self.check_size(blob, size)?;
        // Only this space's own holding counts: knowing a digest is not having the bytes.
        let is_filled = match self.catalog.holding(space, blob).await? {
            Some(held) if held.size != size => {
                let message = format!("blob {blob} has {} bytes, not {size}", held.size);
                return Err(Refusal::new(RefusalName::BlobSizeMismatch, message)
                    .about(blob)
                    .into());
            }
            // If the store has lost a blob or damaged it, its holder can send it again.
            Some(_) => !self.reading.health().is_damaged(blob, Extent::Size).await?,
            None => false,
        };
        if !is_filled {
            self.reservations.check(space, self.gate.quota(space), blob, size).await?;
        }
        Ok(Room { expires: self.clock.now() + ALLOCATION_SECONDS, is_filled })
    }

    pub(super) fn check_size(&self, blob: &Digest, size: u64) -> Result<(), Failure> {
        let maximum = self.blob_bytes;
        if size > maximum {
            let message = format!(
                "the blob's {size} bytes exceed the limit max-blob-size of {maximum}; split it"
            );
            let refusal = Refusal::new(RefusalName::BlobSizeOutsideOfSupportedRange, message);
            return Err(refusal.about(blob).over("max-blob-size", maximum).into());
        }
        Ok(())
    }

    /// Stores `body` under the allocation named by the task `put`, and records that its space holds it.
    pub(crate) async fn put_blob<E: Display>(
        &self,
        blob: &Digest,
        put: Option<Cid>,
        declared_size: Option<u64>,
        body: impl Stream<Item = Result<Bytes, E>>,
    ) -> Result<(), Failure> {
        let allocation = self.open_allocation(blob, put).await?;
        let mut outcome = self.fill(&allocation, declared_size, body).await;
        trail::uploaded(&allocation, &mut outcome);
        outcome
    }

    async fn fill<E: Display>(
        &self,
        allocation: &Allocation,
        declared_size: Option<u64>,
        body: impl Stream<Item = Result<Bytes, E>>,
    ) -> Result<(), Failure> {
        let Allocation { ref space, digest: ref blob, size, cause, accept, .. } = *allocation;
        self.gate.admit_space(space).await?;
        self.bar.check(blob)?;
        if let Some(declared) = declared_size
            && declared != size
        {
            return Err(wrong_size(allocation, declared).into());
        }
        let was_held = self.catalog.holding(space, blob).await?.is_some();
        if !was_held {
            self.check_unused(allocation).await?;
        }
        let quota = self.gate.quota(space);
        let mut reservation = self.reservations.take(space, quota, blob, size).await?;
        tracing::debug!(%space, %blob, size, "receiving a blob");
        let mut arrival = self.upkeep.expect(blob).await?;
        self.store(allocation, body, &mut reservation, &mut arrival).await?;
        tracing::debug!("blob stored");
        // It may have been aborted while the bytes came.
        if !was_held {
            self.check_unused(allocation).await?;
        }

        let holding = Holding { digest: blob.clone(), size, cause, inserted: self.clock.now() };
        let receipt = self.identity.acceptance(allocation)?;
        let mut changes = vec![Change::Hold(space.clone(), holding, arrival.epoch)];
        changes.extend(self.identity.legacy_acceptance(allocation, &receipt)?.map(Change::Receipt));
        let write = Write { replay_key: Digest::of(&accept), quota, receipt, changes };
        self.catalog.commit(write).await?;
        arrival.recorded();
        tracing::debug!("committed");
        // At an address that was used before, the commit is a replay, and leaves any mark of damage.
        if was_held {
            self.reading.health().note_mended(blob).await?;
        }
        Ok(())
    }

    /// What uploads may still take, if blobs are on a disk.
    pub(crate) fn upload_room(&self) -> Result<Option<u64>, Fault> {
        self.reservations.disk_room()
    }

    pub(crate) fn disk_space(&self) -> Result<Option<DiskSpace>, Fault> {
        Ok(self.blobs.disk_space()?)
    }

    async fn open_allocation(
        &self,
        blob: &Digest,
        put: Option<Cid>,
    ) -> Result<Allocation, Failure> {
        if let Some(put) = put
            && let Some(allocation) = self.catalog.allocation(put).await?
            && allocation.digest == *blob
            && self.clock.now() < allocation.expires
        {
            return Ok(allocation);
        }
        let message = format!(
            "there is no open allocation for {blob} here; invoke space/blob/add and PUT to the address it gives"
        );
        Err(Refusal::new(RefusalName::AllocationNotFound, message).about(blob).into())
    }

    /// Without this, anyone who saw the address could undo a removal.
    async fn check_unused(&self, allocation: &Allocation) -> Result<(), Failure> {
        let Allocation { space, digest: blob, accept, .. } = allocation;
        // The holding is read after the receipt, since a twin PUT may have just committed both.
        if self.catalog.receipt(*accept).await?.is_none()
            || self.catalog.holding(space, blob).await?.is_some()
        {
            return Ok(());
        }
        let message = format!(
            "this allocation was aborted, or was used and {blob} then removed; invoke space/blob/add with a new nonce"
        );
        Err(Refusal::new(RefusalName::AllocationNotFound, message).about(blob).into())
    }

    async fn store<E: Display>(
        &self,
        allocation: &Allocation,
        body: impl Stream<Item = Result<Bytes, E>>,
        reservation: &mut Reservation,
        arrival: &mut Arrival,
    ) -> Result<(), Failure> {
        let blob = &allocation.digest;
        let cut_short = |cause: &dyn Display| {
            Refusal::new(RefusalName::UploadInterrupted, format!("the body ended early: {cause}"))
        };
        let mut writer = arrival.create().await?;
        let hasher = Hasher::new(blob).map_err(Fault::new)?;
        let mut hashing = Either::Left(ready(Ok(hasher)));
        let mut body = pin!(body);
        let mut gathered = BytesMut::new();
        let mut received = 0;
        loop {
            let next = tokio::time::timeout(IDLE_TIMEOUT, body.next())
                .await
                .map_err(|stalled| cut_short(&stalled))?;
            let next = next.transpose().map_err(|error| cut_short(&error))?;
            if let Some(bytes) = &next {
                received += bytes.len() as u64;
                if received > allocation.size {
                    return Err(wrong_size(allocation, received).into());
                }
                gathered.extend_from_slice(bytes);
            }
            if gathered.len() >= WRITE_BYTES || next.is_none() {
                let chunk = gathered.split().freeze();
                let to_hash = chunk.clone();
                // The chunk is hashed while it is written, and while the next one arrives.
                let mut hasher = hashing.await?;
                hashing = Either::Right(tasks::blocking(move || {
                    hasher.update(&to_hash);
                    hasher
                }));
                let length = chunk.len() as u64;
                writer.append(chunk).await?;
                reservation.note_written(length);
                // A buffer that grew bit by bit would be copied at each step.
                gathered.reserve((allocation.size - received).min(BUFFER_BYTES) as usize);
            }
            if next.is_none() {
                break;
            }
        }
        if received != allocation.size {
            return Err(wrong_size(allocation, received).into());
        }
        if !hashing.await?.matches() {
            return Err(Refusal::new(
                RefusalName::DigestMismatch,
                format!("the bytes sent do not hash to {blob}"),
            )
            .about(blob)
            .into());
        }
        // The operator may have ruled while the bytes came.
        self.gate.check_unbanned(&allocation.space)?;
        self.bar.check(blob)?;
        Ok(arrival.put_in_place(writer).await?)
    }
}

fn wrong_size(allocation: &Allocation, size: u64) -> Refusal {
    let Allocation { digest, size: allocated, .. } = allocation;
    if size > *allocated {
        Refusal::new(
            RefusalName::BlobTooLarge,
            format!("the body is larger than the {allocated} bytes allocated for {digest}"),
        )
    } else {
        Refusal::new(
            RefusalName::BlobSizeMismatch,
            format!("the body has {size} bytes, but {allocated} are allocated for {digest}"),
        )
    }
    .about(digest)
}
