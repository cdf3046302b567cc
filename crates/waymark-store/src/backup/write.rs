//! Writes a backup while the store stays in use.

use std::{mem, sync::Arc};

use bytes::Bytes;
use futures_util::{Stream, stream};
use sha2::{Digest as _, Sha256};
use tokio::sync::mpsc;
use waymark_block::Digest;

use super::{COPY_BYTES, Entry, FACTS_IN_FLIGHT, MAGIC};
use crate::{
    BlobStore, Catalog, Result, StoreError,
    fact::{Fact, Facts, Plain, abandoned},
    witness,
};

/// The bytes of a backup, as of about the moment of this call. Writes go on meanwhile, and
/// deletions wait. [`Backup::open`](super::Backup::open) tells whether all of it arrived.
pub fn back_up(
    catalog: Arc<dyn Catalog>,
    blobs: Arc<dyn BlobStore>,
) -> impl Stream<Item = Result<Bytes>> + Send {
    let (sender, mut receiver) = mpsc::channel(2);
    tokio::spawn(async move {
        let mut out = Output { sender, hasher: Sha256::new(), gathered: MAGIC.to_vec() };
        let written = match out.write_store(&*catalog, &*blobs).await {
            Err(StoreError::Corrupt(damage)) => out.give_up(damage).await,
            Err(behind @ StoreError::Behind(_)) => out.give_up(behind.to_string()).await,
            other => other,
        };
        if let Err(error) = written {
            _ = out.sender.send(Err(error)).await;
        }
    });
    stream::poll_fn(move |context| receiver.poll_recv(context))
}

struct Output {
    sender: mpsc::Sender<Result<Bytes>>,
    hasher: Sha256,
    gathered: Vec<u8>,
}

impl Output {
    async fn write_store(&mut self, catalog: &dyn Catalog, blobs: &dyn BlobStore) -> Result<()> {
        witness::check(catalog, blobs).await?;
        self.write_entry(&Entry::Fact(Box::new(Fact::Taken(witness::now())))).await?;
        let (facts, exported) = mpsc::channel(FACTS_IN_FLIGHT);
        let (_reprieve, held) =
            tokio::try_join!(catalog.export(Facts(facts)), self.write_facts(exported))?;
        for blob in held {
            self.write_blob(blobs, blob).await?;
        }
        self.write_entry(&Entry::End).await?;
        self.flush().await?;
        self.gathered = self.hasher.clone().finalize().to_vec();
        self.flush().await
    }

    /// An answer that is merely cut off would tell its reader to try again.
    async fn give_up(&mut self, damage: String) -> Result<()> {
        tracing::error!(damage, "the backup failed, since the store is damaged");
        self.write_entry(&Entry::Damaged(damage)).await?;
        self.flush().await
    }

    /// Returns the blobs that they name.
    async fn write_facts(&mut self, mut facts: mpsc::Receiver<Fact>) -> Result<Vec<Digest>> {
        let mut held = Vec::new();
        while let Some(fact) = facts.recv().await {
            if let Fact::Plain(Plain::Holding(_, holding)) = &fact
                && held.last() != Some(&holding.digest)
            {
                held.push(holding.digest.clone());
            }
            self.write_entry(&Entry::Fact(Box::new(fact))).await?;
        }
        Ok(held)
    }

    /// A damaged blob is copied as it is, so that it does not cost the backup of all the others.
    async fn write_blob(&mut self, blobs: &dyn BlobStore, blob: Digest) -> Result<()> {
        let size = blobs.size(&blob).await?.unwrap_or(0);
        self.write_entry(&Entry::Blob(blob.clone(), size)).await?;
        if size > 0 {
            let reader = blobs.open(&blob).await?;
            for offset in (0..size).step_by(COPY_BYTES as usize) {
                self.write(&reader.read(offset, COPY_BYTES.min(size - offset)).await?).await?;
            }
        }
        Ok(())
    }

    async fn write_entry(&mut self, entry: &Entry) -> Result<()> {
        let bytes = serde_ipld_dagcbor::to_vec(entry).map_err(StoreError::unavailable)?;
        let length = u32::try_from(bytes.len()).map_err(StoreError::unavailable)?;
        self.gathered.extend(length.to_be_bytes());
        self.write(&bytes).await
    }

    async fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.gathered.extend_from_slice(bytes);
        if self.gathered.len() as u64 >= COPY_BYTES { self.flush().await } else { Ok(()) }
    }

    async fn flush(&mut self) -> Result<()> {
        self.hasher.update(&self.gathered);
        self.sender.send(Ok(mem::take(&mut self.gathered).into())).await.map_err(abandoned)
    }
}
