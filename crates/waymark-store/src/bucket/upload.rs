//! A blob on its way to a bucket, in parts. All uploads together take a bounded amount of memory.

use std::{
    fs::File,
    io::{Read, Seek, Write},
    mem,
    sync::Arc,
};

use async_trait::async_trait;
use bytes::Bytes;
use object_store::{
    MultipartId, ObjectStoreExt, PutPayload,
    multipart::{MultipartStore, PartId},
    path::Path,
};
use tokio::{
    runtime::Handle,
    sync::{OwnedSemaphorePermit, Semaphore},
    task::JoinHandle,
};
use waymark_block::Digest;

use super::{objects::Objects, transport::SMALL_BYTES};
use crate::{BlobWriter, Result, StoreError, blobs::Sealed, error::blocking};

/// A blob up to this size is one request. It allows blobs of 78 GiB, at S3's 10,000 parts.
const PART_BYTES: usize = 8 << 20;
/// For one upload, so that a few large ones cannot take every turn.
const PARTS_IN_FLIGHT: usize = 2;
/// More would only divide a slow link further.
const SENDING_BYTES: usize = 8 * PART_BYTES;
/// Past this, parts are gathered in temporary files. If they waited for memory instead, a few slow
/// clients could stop all others.
const GATHERING_BYTES: usize = 8 * PART_BYTES;

/// The memory that all uploads share, as one permit for each byte.
#[derive(Debug, Clone)]
pub(super) struct Budget {
    gathering: Arc<Semaphore>,
    sending: Arc<Semaphore>,
}

impl Default for Budget {
    fn default() -> Self {
        Self {
            gathering: Arc::new(Semaphore::new(GATHERING_BYTES)),
            sending: Arc::new(Semaphore::new(SENDING_BYTES)),
        }
    }
}

pub(super) struct Upload {
    objects: Arc<Objects>,
    blob: Digest,
    generation: u64,
    path: Path,
    budget: Budget,
    part: Part,
    /// Set from the first part until the last, which is while the bucket has something to abort.
    multipart: Option<MultipartId>,
    sent: Vec<PartId>,
    in_flight: Vec<JoinHandle<Result<PartId>>>,
}

impl Upload {
    pub(super) fn new(
        objects: Arc<Objects>,
        blob: Digest,
        generation: u64,
        budget: Budget,
    ) -> Self {
        Self {
            path: objects.path(&blob, generation),
            objects,
            blob,
            generation,
            budget,
            part: Part::default(),
            multipart: None,
            sent: Vec::new(),
            in_flight: Vec::new(),
        }
    }

    /// Starts sending what is gathered. Returns the ID of the multipart upload.
    async fn send_part(&mut self) -> Result<MultipartId> {
        let id = match self.multipart.clone() {
            Some(id) => id,
            None => self.objects.store.create_multipart(&self.path).await?,
        };
        self.multipart = Some(id.clone());
        self.wait_for_parts(PARTS_IN_FLIGHT - 1).await?;
        let number = self.sent.len() + self.in_flight.len();
        let loading = mem::take(&mut self.part).load(self.budget.clone());
        let store = self.objects.store.clone();
        let path = self.path.clone();
        let upload = id.clone();
        self.in_flight.push(tokio::spawn(async move {
            let (payload, _turn) = loading.await?;
            Ok(store.put_part(&path, &upload, number, payload).await?)
        }));
        Ok(id)
    }

    async fn wait_for_parts(&mut self, left_in_flight: usize) -> Result<()> {
        while self.in_flight.len() > left_in_flight {
            // It stays listed meanwhile, so that dropping the upload stops it.
            let outcome = (&mut self.in_flight[0]).await;
            self.in_flight.remove(0);
            self.sent.push(outcome.map_err(StoreError::unavailable)??);
        }
        Ok(())
    }
}

impl Sealed for Upload {}

#[async_trait]
impl BlobWriter for Upload {
    async fn append(&mut self, mut bytes: Bytes) -> Result<()> {
        while !bytes.is_empty() {
            if self.part.length == PART_BYTES {
                self.send_part().await?;
            }
            // Some providers want all parts but the last to be of one size.
            let fitting = bytes.split_to(bytes.len().min(PART_BYTES - self.part.length));
            self.part.push(fitting, &self.budget).await?;
        }
        Ok(())
    }

    async fn commit(mut self: Box<Self>) -> Result<()> {
        if self.multipart.is_some() {
            let id = self.send_part().await?;
            self.wait_for_parts(0).await?;
            let parts = mem::take(&mut self.sent);
            self.objects.store.complete_multipart(&self.path, &id, parts).await?;
            self.multipart = None;
        } else {
            let (payload, _turn) = mem::take(&mut self.part).load(self.budget.clone()).await?;
            self.objects.store.put(&self.path, payload).await?;
        }
        self.objects.note_stored(&self.blob, self.generation);
        Ok(())
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        self.in_flight.iter().for_each(JoinHandle::abort);
        if let Some(id) = self.multipart.take()
            && let Ok(runtime) = Handle::try_current()
        {
            let store = self.objects.store.clone();
            let path = self.path.clone();
            runtime.spawn(async move { store.abort_multipart(&path, &id).await });
        }
    }
}

/// Up to [`PART_BYTES`]: the first in memory, and the rest in a file once the budget has run out.
#[derive(Default)]
struct Part {
    length: usize,
    chunks: Vec<Bytes>,
    memory: Vec<OwnedSemaphorePermit>,
    rest: Option<Arc<File>>,
}

impl Part {
    async fn push(&mut self, bytes: Bytes, budget: &Budget) -> Result<()> {
        self.length += bytes.len();
        if self.rest.is_none()
            && let Ok(memory) =
                Arc::clone(&budget.gathering).try_acquire_many_owned(bytes.len() as u32)
        {
            self.chunks.push(bytes);
            self.memory.push(memory);
            return Ok(());
        }
        let rest = self.rest.take();
        let write = move || {
            let mut file = match rest {
                Some(file) => file,
                None => Arc::new(tempfile::tempfile()?),
            };
            file.write_all(&bytes)?;
            Ok(file)
        };
        self.rest = Some(blocking(write).await?);
        Ok(())
    }

    /// Waits for its turn to be sent, which lasts as long as the permit. A small blob needs none.
    async fn load(self, budget: Budget) -> Result<(PutPayload, Option<OwnedSemaphorePermit>)> {
        let Self { length, mut chunks, memory, rest } = self;
        let mut turn = None;
        if length > SMALL_BYTES {
            let permit = budget.sending.acquire_many_owned(length as u32).await;
            turn = Some(permit.map_err(StoreError::unavailable)?);
        }
        drop(memory);
        if let Some(mut file) = rest {
            let read = move || {
                let mut bytes = Vec::with_capacity(file.stream_position()? as usize);
                file.rewind()?;
                file.read_to_end(&mut bytes)?;
                Ok(bytes.into())
            };
            chunks.push(blocking(read).await?);
        }
        Ok((chunks.into_iter().collect(), turn))
    }
}
