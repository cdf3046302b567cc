//! Shows one space's blobs and blocks to verification, which runs on a blocking thread.

use std::{
    cell::RefCell,
    collections::{BTreeSet, HashMap},
    fs::File,
    io,
    os::unix::fs::FileExt,
    sync::Arc,
};

use bytes::Bytes;
use tokio::runtime::Handle;
use waymark_block::Digest;
use waymark_dag::{Holdings, Location, SharedBlob};
use waymark_store::{BlobReader, Holding, StoreError};
use waymark_ucan::Did;

use super::{Prover, elsewhere::Elsewhere};
use crate::{Failure, Fault, health::Extent};

pub(super) struct SpaceHoldings<'a> {
    prover: &'a Prover,
    space: Did,
    runtime: Handle,
    /// Blobs are read one after another, so one open one is enough.
    open: RefCell<Option<(Digest, Open)>>,
    /// What the catalog said of blobs that were looked up ahead: a size, or that the space lacks it.
    known: RefCell<HashMap<Digest, Option<u64>>>,
    /// The held blobs that were read as an index or a shard list.
    loaded: RefCell<Vec<Digest>>,
    last_opened: RefCell<Option<Digest>>,
    pub(super) elsewhere: RefCell<Elsewhere<'a>>,
    /// The space's indexes in which blocks were found that the candidate leaves out.
    pub(super) lenders: RefCell<BTreeSet<Digest>>,
}

#[derive(Clone)]
enum Open {
    File(Arc<BlobFile>),
    Reader(Arc<dyn BlobReader>),
}

struct BlobFile(File);

impl SharedBlob for BlobFile {
    fn fill(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.0.read_exact_at(buffer, offset)
    }
}

impl<'a> SpaceHoldings<'a> {
    pub(super) fn new(prover: &'a Prover, space: Did, elsewhere: Elsewhere<'a>) -> Self {
        Self {
            prover,
            space,
            runtime: Handle::current(),
            open: RefCell::default(),
            known: RefCell::default(),
            loaded: RefCell::default(),
            last_opened: RefCell::default(),
            elsewhere: RefCell::new(elsewhere),
            lenders: RefCell::default(),
        }
    }

    /// Takes the catalog's word, read earlier, on whether the space holds `blob`.
    pub(super) fn knowing(mut self, blob: &Digest, holding: Option<&Holding>) -> Self {
        self.known.get_mut().insert(blob.clone(), holding.map(|holding| holding.size));
        self
    }

    /// Carries a [`Failure`] through verification, which knows only IO errors.
    fn wait<T, E: Into<Failure>>(
        &self,
        operation: impl Future<Output = Result<T, E>>,
    ) -> io::Result<T> {
        self.runtime.block_on(operation).map_err(|error| io::Error::other(error.into()))
    }

    /// `failure`, unless damage to a blob that is held here may have caused it. Then that is named,
    /// so that the client sends the blob again, and does not look for a fault in its index.
    pub(super) fn blame(&self, failure: Failure, mismatched: Option<Digest>) -> Failure {
        let mut suspects = self.loaded.take();
        match failure {
            Failure::Refused(_) => suspects.extend(mismatched),
            Failure::Fault(_) => suspects.extend(mismatched.or(self.last_opened.take())),
        }
        suspects.retain(|blob| !self.is_elsewhere(blob));
        suspects.dedup();
        for blob in suspects {
            match self.runtime.block_on(self.prover.health.is_damaged(&blob, Extent::Whole)) {
                Ok(false) => {}
                Ok(true) => return StoreError::BlobDamaged(blob).into(),
                Err(fault) => return fault.into(),
            }
        }
        failure
    }

    pub(super) fn is_elsewhere(&self, blob: &Digest) -> bool {
        self.elsewhere.borrow().has(blob)
    }

    async fn open(&self, blob: &Digest) -> Result<Open, Fault> {
        let blobs = &self.prover.blobs;
        let open = match self.open.take().filter(|(open, _)| open == blob) {
            Some((_, open)) => open,
            None => {
                self.last_opened.replace(Some(blob.clone()));
                match blobs.open_file(blob)? {
                    Some(file) => Open::File(Arc::new(BlobFile(file))),
                    None => Open::Reader(blobs.open(blob).await?),
                }
            }
        };
        self.open.replace(Some((blob.clone(), open.clone())));
        Ok(open)
    }

    async fn local_size(&self, blob: &Digest) -> Result<Option<u64>, Fault> {
        let known = self.known.borrow().get(blob).copied();
        match known {
            Some(None) => return Ok(None),
            Some(Some(size)) if self.check_stored(blob, size).await.is_ok() => {
                return Ok(Some(size));
            }
            // Bytes that are gone may have been removed since the look-up, which is no fault of ours.
            Some(Some(_)) | None => {}
        }
        let Some(holding) = self.prover.catalog.holding(&self.space, blob).await? else {
            return Ok(None);
        };
        self.check_stored(blob, holding.size).await?;
        Ok(Some(holding.size))
    }

    async fn check_stored(&self, blob: &Digest, size: u64) -> Result<(), Fault> {
        let stored = match self.open(blob).await? {
            Open::File(file) => Some(file.0.metadata().map_err(Fault::new)?.len()),
            Open::Reader(_) => self.prover.blobs.size(blob).await?,
        };
        if stored != Some(size) {
            let message =
                format!("blob {blob} is missing from the blob store, or has another size");
            return Err(Fault::new(message));
        }
        Ok(())
    }
}

/// The [`Failure`] that verification carried as `error`.
pub(super) fn unwrap_failure(error: io::Error) -> Failure {
    match error.downcast::<Failure>() {
        Ok(failure) => failure,
        Err(other) => Fault::new(other).into(),
    }
}

impl Holdings for SpaceHoldings<'_> {
    fn prepare(&self, blobs: &mut dyn Iterator<Item = &Digest>) -> io::Result<()> {
        let mut known = self.known.borrow_mut();
        // Only sha2-256 names a held blob. Leaving out the rest also bounds the query, since an
        // inline digest can be of any length.
        let unknown = blobs.filter(|blob| blob.is_sha256() && !known.contains_key(blob));
        let unknown: Vec<Digest> = unknown.cloned().collect();
        if unknown.is_empty() {
            return Ok(());
        }
        let held = self.wait(self.prover.catalog.holdings_among(&self.space, unknown.clone()))?;
        tracing::debug!(asked = unknown.len(), held = held.len(), "blobs looked up");
        known.extend(unknown.into_iter().map(|blob| (blob, None)));
        known.extend(held.into_iter().map(|holding| (holding.digest, Some(holding.size))));
        Ok(())
    }

    fn size(&self, blob: &Digest) -> io::Result<Option<u64>> {
        match self.wait(self.local_size(blob))? {
            Some(size) if !self.is_elsewhere(blob) => Ok(Some(size)),
            _ => self.wait(self.elsewhere.borrow_mut().size(blob)),
        }
    }

    fn load(&self, blob: &Digest, max_bytes: u64) -> io::Result<Option<u64>> {
        match self.wait(self.local_size(blob))? {
            Some(size) => {
                if size <= max_bytes {
                    self.loaded.borrow_mut().push(blob.clone());
                }
                Ok(Some(size))
            }
            None => self.wait(self.elsewhere.borrow_mut().load(blob, max_bytes)),
        }
    }

    fn scan(&self, shard: &Digest, offset: u64, length: u64) -> io::Result<Bytes> {
        if self.is_elsewhere(shard) {
            self.wait(self.elsewhere.borrow_mut().scan(shard, offset, length))
        } else {
            self.read(shard, offset, length)
        }
    }

    fn end_scan(&self, shard: &Digest) -> io::Result<()> {
        if self.is_elsewhere(shard) {
            self.wait(self.elsewhere.borrow_mut().end_scan(shard))
        } else {
            Ok(())
        }
    }

    fn fail_over(&self, _: &Digest) -> bool {
        self.elsewhere.borrow_mut().drop_failed_source()
    }

    fn read(&self, blob: &Digest, offset: u64, length: u64) -> io::Result<Bytes> {
        if self.is_elsewhere(blob) {
            return self.wait(self.elsewhere.borrow_mut().read(blob, offset, length));
        }
        match self.wait(self.open(blob))? {
            Open::Reader(reader) => self.wait(reader.read(offset, length)),
            Open::File(file) => {
                let mut bytes = vec![0; length as usize];
                file.fill(&mut bytes, offset)?;
                Ok(bytes.into())
            }
        }
    }

    fn share(&self, shard: &Digest) -> io::Result<Option<Arc<dyn SharedBlob>>> {
        if self.is_elsewhere(shard) {
            return Ok(None);
        }
        Ok(match self.wait(self.open(shard))? {
            Open::File(file) => Some(file),
            Open::Reader(_) => None,
        })
    }

    fn published(&self, block: &Digest) -> io::Result<Option<Location>> {
        let mut places = self.wait(self.prover.catalog.locate(block, Some(&self.space), 1))?;
        let Some(place) = places.pop() else { return Ok(None) };
        self.lenders.borrow_mut().insert(place.index.digest);
        Ok(Some(place.location))
    }
}
