//! Takes a blob's bytes: streamed to the store, hashed on the way, and kept only if they match.

use std::{fmt::Display, pin::pin, time::Duration};

use bytes::{Bytes, BytesMut};
use futures_util::{Stream, StreamExt};
use waymark_block::{Cid, Digest, Hasher};
use waymark_store::{Allocation, BlobWriter, Change, Epoch, Holding, Write};

use crate::{Failure, Fault, Refusal, RefusalName, Service, now, tasks};

/// Bytes are gathered to this before each hop to a blocking thread.
const WRITE_BYTES: usize = 1 << 20;
/// A stalled upload holds a file and a buffer.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);

impl Service {
    /// Stores `body` under the allocation named by the task `put`. When this returns, the space
    /// holds the blob durably. `declared_size` lets a wrong length be refused before any is read.
    pub async fn put_blob<E: Display>(
        &self,
        blob: &Digest,
        put: Option<Cid>,
        declared_size: Option<u64>,
        body: impl Stream<Item = Result<Bytes, E>>,
    ) -> Result<(), Failure> {
        let allocation = match put {
            Some(put) => self.0.catalog.allocation(put).await?,
            None => None,
        };
        let Some(allocation) = allocation
            .filter(|allocation| allocation.digest == *blob && now() < allocation.expires)
        else {
            let message = format!(
                "there is no open allocation for {blob} here; invoke space/blob/add and PUT to the address it gives"
            );
            return Err(Refusal::new(RefusalName::AllocationNotFound, message).about(blob).into());
        };
        self.0.gate.admit_space(&allocation.space).await?;
        if let Some(size) = declared_size.filter(|&size| size != allocation.size) {
            return Err(wrong_size(&allocation, size).into());
        }
        if self.0.catalog.holding(&allocation.space, blob).await?.is_none() {
            // Otherwise anyone who saw the address could undo a removal.
            if self.0.catalog.receipt(allocation.accept).await?.is_some()
                && self.0.catalog.holding(&allocation.space, blob).await?.is_none()
            {
                let message = format!(
                    "this allocation was used, and {blob} then removed; invoke space/blob/add with a new nonce"
                );
                return Err(Refusal::new(RefusalName::AllocationNotFound, message)
                    .about(blob)
                    .into());
            }
            self.0.gate.check_room(&allocation.space, allocation.size).await?;
        }
        let epoch = self.store(&allocation, body).await?;

        let holding = Holding {
            digest: blob.clone(),
            size: allocation.size,
            cause: allocation.cause,
            inserted: now(),
        };
        let write = Write {
            replay_key: Digest::of(&allocation.accept),
            quota: self.0.gate.quota(&allocation.space),
            receipt: self.0.identity.acceptance(&allocation)?,
            changes: vec![Change::Hold(allocation.space, holding, epoch)],
        };
        self.0.catalog.commit(write).await?;
        Ok(())
    }

    async fn store<E: Display>(
        &self,
        allocation: &Allocation,
        body: impl Stream<Item = Result<Bytes, E>>,
    ) -> Result<Epoch, Failure> {
        let blob = &allocation.digest;
        let cut_short = |cause: &dyn Display| {
            Refusal::new(RefusalName::UploadInterrupted, format!("the body ended early: {cause}"))
        };
        let mut writer = self.0.blobs.create(blob).await?;
        let mut hasher = Hasher::new(blob).map_err(Fault::new)?;
        let (mut body, mut gathered, mut received) = (pin!(body), BytesMut::new(), 0);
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
                let hashing = tasks::blocking(move || {
                    hasher.update(&to_hash);
                    hasher
                });
                writer.append(chunk).await?;
                hasher = hashing.await?;
            }
            if next.is_none() {
                break;
            }
        }
        if received != allocation.size {
            return Err(wrong_size(allocation, received).into());
        }
        if !hasher.matches() {
            return Err(Refusal::new(
                RefusalName::DigestMismatch,
                format!("the bytes sent do not hash to {blob}"),
            )
            .about(blob)
            .into());
        }
        Ok(self.put_in_place(blob, writer).await?)
    }

    /// Commits `writer`, and returns the epoch under which the blob may then be recorded as held.
    pub(crate) async fn put_in_place(
        &self,
        blob: &Digest,
        writer: Box<dyn BlobWriter>,
    ) -> Result<Epoch, Fault> {
        let mut epoch = self.0.catalog.epoch(blob).await?;
        if epoch.is_reclaiming() {
            self.0.upkeep.reclaim().await;
            epoch = self.0.catalog.epoch(blob).await?;
        }
        writer.commit().await?;
        Ok(epoch)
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
