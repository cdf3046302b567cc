//! The traits through which blobs' bytes are stored and read.

use std::{fs::File, sync::Arc};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::stream::BoxStream;
use waymark_block::Digest;

pub(crate) use self::sealed::Sealed;
use crate::{Catalog, Epoch, Result, notes::Notes};

mod sealed {
    pub trait Sealed {}
}

/// Immutable bytes, by digest. It does not know who holds them, and checks no hashes.
/// Only this crate implements it, so that it can gain methods.
#[async_trait]
pub trait BlobStore: Notes + Sealed + Send + Sync {
    /// Starts storing a blob. Nothing can be read until the writer commits.
    async fn create(&self, blob: &Digest) -> Result<Box<dyn BlobWriter>>;

    /// Deletes the bytes of `blob`, if there are any.
    async fn delete(&self, blob: &Digest) -> Result<()>;

    /// Whether it keeps the copies of different epochs apart. If so, an upload need not wait for a
    /// deletion, and a deletion that takes effect late cannot take a later copy.
    fn has_generations(&self) -> bool {
        false
    }

    /// Lets it ask `catalog` which generation of a blob to read, rather than search for it.
    fn follow(&self, _catalog: &Arc<dyn Catalog>) {}

    /// As [`BlobStore::create`], for an upload that is to be recorded in `epoch`.
    async fn create_in(&self, blob: &Digest, _epoch: Epoch) -> Result<Box<dyn BlobWriter>> {
        self.create(blob).await
    }

    /// As [`BlobStore::delete`], for the deletion that began `epoch`. Later generations stay.
    async fn delete_in(&self, blob: &Digest, _epoch: Epoch) -> Result<()> {
        self.delete(blob).await
    }

    /// The size of what is stored under `blob`, if anything is.
    async fn size(&self, blob: &Digest) -> Result<Option<u64>>;

    /// Every blob, with the Unix second at which it was written.
    fn list(&self) -> BoxStream<'_, Result<(Digest, i64)>>;

    /// Sets a blob apart, as one that nothing is known to need. It can still be read.
    async fn quarantine(&self, blob: &Digest) -> Result<()>;

    /// Every blob in quarantine, with the Unix second since which it is there.
    async fn quarantined(&self) -> Result<Vec<(Digest, i64)>>;

    /// Takes a blob out of quarantine.
    async fn release(&self, blob: &Digest) -> Result<()>;

    /// The room on the disk that it writes to, if it has one.
    fn disk_space(&self) -> Result<Option<DiskSpace>> {
        Ok(None)
    }

    /// The blob as a file, in a store that keeps files, for a caller that may block.
    fn open_file(&self, _blob: &Digest) -> Result<Option<File>> {
        Ok(None)
    }

    /// The ID of the catalog that this store belongs to, once it is set.
    async fn catalog_id(&self) -> Result<Option<String>>;

    /// Ties this store to a catalog.
    async fn set_catalog_id(&self, id: &str) -> Result<()>;

    /// Opens a blob that the catalog names. A missing one is a fault, here or at its first read:
    /// opening asks nothing of a bucket, and each read is one request.
    async fn open(&self, blob: &Digest) -> Result<Arc<dyn BlobReader>>;

    /// Exactly `length` bytes of `blob` from `offset`, or an error. It is one request to a bucket.
    async fn read(&self, blob: &Digest, offset: u64, length: u64) -> Result<Bytes> {
        self.open(blob).await?.read(offset, length).await
    }
}

/// The size of a file system, in bytes.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct DiskSpace {
    /// All of it.
    pub total: u64,
    /// What an ordinary user may still write.
    pub free: u64,
}

/// The blob that a file or object called `name` would be.
pub(crate) fn blob_named(name: &str) -> Option<Digest> {
    Digest::new(hex::decode(name).ok()?).ok().filter(Digest::is_sha256)
}

/// A blob on its way in. Dropping it discards what was written.
#[async_trait]
pub trait BlobWriter: Sealed + Send {
    /// Adds the next bytes.
    async fn append(&mut self, bytes: Bytes) -> Result<()>;

    /// Makes the blob durable and readable, replacing any earlier copy.
    async fn commit(self: Box<Self>) -> Result<()>;
}

/// An open blob.
#[async_trait]
pub trait BlobReader: Sealed + Send + Sync {
    /// Exactly `length` bytes from `offset`, or an error.
    async fn read(&self, offset: u64, length: u64) -> Result<Bytes>;
}
