//! Checks a backup's file, and restores from it.

use std::{
    collections::BTreeSet,
    fs::File,
    io::{BufRead, BufReader, Read},
    path::{Path, PathBuf},
    sync::Arc,
};

use bytes::Bytes;
use sha2::{Digest as _, Sha256};
use tokio::{runtime::Handle, sync::mpsc};
use waymark_block::{Digest, Hasher};

use super::{COPY_BYTES, Entry, FACTS_IN_FLIGHT, FIRST_MAGIC, MAGIC};
use crate::{
    BlobStore, Catalog, Result, StoreError,
    error::blocking,
    fact::{Fact, Plain, abandoned},
    witness,
};

/// A backup's file, known to be whole.
#[derive(Debug)]
pub struct Backup {
    path: PathBuf,
    contents: Contents,
}

/// What a backup holds.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Contents {
    /// The peer ID whose chain it is, unless no service ever used the store.
    pub publisher: Option<String>,
    /// The Unix second at which it was made. Release 91dc730 did not record that.
    pub taken: Option<i64>,
    /// The time of its newest blob or advertisement.
    pub last_write: Option<i64>,
    /// The length of the chain.
    pub advertisements: u64,
    /// How many entities there are.
    pub entities: u64,
    /// How many blobs there are.
    pub blobs: u64,
    /// Their bytes.
    pub bytes: u64,
    /// Those that the store had lost or changed. They are not restored.
    pub damaged: BTreeSet<Digest>,
}

/// What a restore found in its blob store.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Restored {
    /// What came of the ledger.
    pub ledger: witness::Reinstated,
    /// The blobs that the backup does not hold. No sweep takes them.
    pub spared: BTreeSet<Digest>,
}

impl Backup {
    /// Reads all of the file at `path`, and checks it.
    pub async fn open(path: &Path) -> Result<Self> {
        let path = path.to_owned();
        blocking(move || Ok(Self { contents: Input::open(&path)?.survey()?, path })).await
    }

    /// What it holds.
    pub fn contents(&self) -> &Contents {
        &self.contents
    }

    /// Fills stores that no service has used. They are tied together last, so a service refuses
    /// to start on a restore that was cut short.
    pub async fn restore(&self, catalog: &dyn Catalog, blobs: Arc<dyn BlobStore>) -> Result<()> {
        if blobs.catalog_id().await?.is_some() {
            return Err(StoreError::NotEmpty);
        }
        self.restore_over(catalog, blobs).await?;
        Ok(())
    }

    /// As [`Backup::restore`], but `blobs` may also be those of the backup's own service, which must
    /// be stopped. What their ledger says then stays in force.
    pub async fn restore_over(
        &self,
        catalog: &dyn Catalog,
        blobs: Arc<dyn BlobStore>,
    ) -> Result<Restored> {
        let publisher = self.contents.publisher.as_deref();
        let witnessed = witness::latest(&*blobs).await?.and_then(|sighting| sighting.publisher);
        let is_own = witnessed.is_some() && witnessed.as_deref() == publisher;
        if catalog.has_content().await? || (blobs.catalog_id().await?.is_some() && !is_own) {
            return Err(StoreError::NotEmpty);
        }
        let (facts, to_import) = mpsc::channel(FACTS_IN_FLIGHT);
        let path = self.path.clone();
        let send_facts = blocking(move || {
            let mut input = Input::open(&path)?;
            while let Entry::Fact(fact) = input.entry()? {
                let is_last = matches!(*fact, Fact::Service { .. });
                facts.blocking_send(*fact).map_err(abandoned)?;
                if is_last {
                    break;
                }
            }
            Ok(input)
        });
        let (imported, input) = tokio::join!(catalog.import(to_import), send_facts);
        let input = imported.and(input)?;
        let target = Arc::clone(&blobs);
        let damaged = self.contents.damaged.clone();
        blocking(move || input.restore_blobs(&*target, &damaged)).await?;
        let restored = Restored {
            ledger: witness::reinstate(catalog, &*blobs).await?,
            spared: witness::spare_unheld(catalog, &*blobs).await?,
        };
        witness::start_afresh(catalog, &*blobs, publisher.unwrap_or_default()).await?;
        blobs.set_catalog_id(catalog.id()).await?;
        Ok(restored)
    }
}

impl Contents {
    fn count(&mut self, fact: Fact) {
        match fact {
            Fact::Taken(time) => self.taken = Some(time),
            Fact::Plain(Plain::Holding(_, holding)) => {
                self.last_write = self.last_write.max(Some(holding.inserted));
            }
            Fact::Service { publisher, head, entities } => {
                self.publisher = publisher;
                self.entities = entities;
                if let Some(head) = head {
                    self.advertisements = head.length.saturating_sub(head.start);
                    self.last_write = self.last_write.max(Some(head.time));
                }
            }
            _ => {}
        }
    }
}

struct Input {
    path: PathBuf,
    file: BufReader<File>,
    hasher: Sha256,
}

impl Input {
    fn open(path: &Path) -> Result<Self> {
        let file = BufReader::new(File::open(path).map_err(|error| refusal(path, error))?);
        let mut input = Self { path: path.to_owned(), file, hasher: Sha256::new() };
        let start = input.take(MAGIC.len() as u64).unwrap_or_default();
        if start == MAGIC || start == FIRST_MAGIC {
            Ok(input)
        } else {
            Err(refusal(path, "it is no backup, or is of a later release"))
        }
    }

    fn survey(mut self) -> Result<Contents> {
        let mut contents = Contents::default();
        loop {
            match self.entry()? {
                Entry::Fact(fact) => contents.count(*fact),
                Entry::Damaged(damage) => return Err(StoreError::Corrupt(damage)),
                Entry::Blob(blob, size) => {
                    let mut hasher =
                        Hasher::new(&blob).map_err(|error| refusal(&self.path, error))?;
                    self.copy(size, |bytes| {
                        hasher.update(&bytes);
                        Ok(())
                    })?;
                    contents.damaged.extend((!hasher.matches()).then_some(blob));
                    contents.blobs += 1;
                    contents.bytes += size;
                }
                Entry::End => return self.finish().map(|()| contents),
            }
        }
    }

    fn restore_blobs(mut self, blobs: &dyn BlobStore, damaged: &BTreeSet<Digest>) -> Result<()> {
        let runtime = Handle::current();
        while let Entry::Blob(blob, size) = self.entry()? {
            let mut writer = runtime.block_on(blobs.create(&blob))?;
            self.copy(size, |bytes| runtime.block_on(writer.append(bytes)))?;
            if !damaged.contains(&blob) {
                runtime.block_on(writer.commit())?;
            }
        }
        self.finish()
    }

    fn entry(&mut self) -> Result<Entry> {
        let length = self.take(4)?.iter().fold(0, |length, byte| length << 8 | u64::from(*byte));
        let bytes = self.take(length)?;
        serde_ipld_dagcbor::from_slice(&bytes).map_err(|_| refusal(&self.path, "it is damaged"))
    }

    fn copy(&mut self, size: u64, mut write: impl FnMut(Bytes) -> Result<()>) -> Result<()> {
        (0..size)
            .step_by(COPY_BYTES as usize)
            .try_for_each(|offset| write(self.take(COPY_BYTES.min(size - offset))?.into()))
    }

    fn finish(mut self) -> Result<()> {
        let expected = self.hasher.clone().finalize();
        if self.take(32)? == expected[..] && self.file.fill_buf()?.is_empty() {
            Ok(())
        } else {
            Err(refusal(&self.path, "it is damaged"))
        }
    }

    fn take(&mut self, length: u64) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(length.min(COPY_BYTES) as usize);
        if (&mut self.file).take(length).read_to_end(&mut bytes)? as u64 != length {
            return Err(refusal(&self.path, "it is cut short, or damaged"));
        }
        self.hasher.update(&bytes);
        Ok(bytes)
    }
}

fn refusal(path: &Path, reason: impl ToString) -> StoreError {
    StoreError::Format { path: path.to_owned(), reason: reason.to_string() }
}
