//! Blobs as objects in an S3 bucket, for any number of nodes. An object appears only when it is whole.

mod objects;
mod transport;
mod upload;

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, future::ready, stream::BoxStream};
use object_store::{ObjectStore, ObjectStoreExt, path::Path};
use url::Url;
use waymark_block::Digest;

use self::{
    objects::Objects,
    upload::{Budget, Upload},
};
use crate::{
    BlobReader, BlobStore, BlobWriter, Catalog, Epoch, Result, StoreError,
    blobs::{Sealed, blob_named},
    format,
    notes::{Notes, Topic},
};

const QUARANTINE: &str = "quarantine";

/// A blob store under a prefix of a bucket.
#[derive(Debug)]
pub struct BucketBlobs {
    store: Arc<dyn ObjectStore>,
    prefix: Path,
    objects: Arc<Objects>,
    budget: Budget,
}

impl BucketBlobs {
    /// Opens `s3://BUCKET[/PREFIX]`, with the endpoint, region and credentials of the `AWS_*` variables.
    pub async fn open(url: &Url) -> Result<Self> {
        let store = transport::connect(url.host_str().unwrap_or_default())?;
        let prefix = Path::from_url_path(url.path()).map_err(StoreError::unavailable)?;
        let bucket = Self {
            store: Arc::new(store.clone()),
            prefix: prefix.clone(),
            objects: Arc::new(Objects::new(store, prefix)),
            budget: Budget::default(),
        };
        match bucket.text("FORMAT").await? {
            Some(found) => {
                let version =
                    format::check(url.as_str().as_ref(), "blobs", objects::FORMAT, &found)?;
                if version == objects::FORMAT {
                    bucket.objects.expect_generations();
                }
            }
            None => bucket.objects.label(format::FIRST).await?,
        }
        Ok(bucket)
    }

    fn path(&self, name: &str) -> Path {
        self.prefix.clone().join(name)
    }

    /// An empty object, whose date says since when the blob is in quarantine. The blob stays where it is.
    fn quarantine_mark(&self, blob: &Digest) -> Path {
        self.path(QUARANTINE).join(hex::encode(blob.as_bytes()))
    }

    async fn text(&self, name: &str) -> Result<Option<String>> {
        match if_present(self.store.get(&self.path(name)).await)? {
            Some(object) => Ok(Some(String::from_utf8_lossy(&object.bytes().await?).into_owned())),
            None => Ok(None),
        }
    }
}

impl Sealed for BucketBlobs {}

#[async_trait]
impl BlobStore for BucketBlobs {
    async fn create(&self, blob: &Digest) -> Result<Box<dyn BlobWriter>> {
        self.create_in(blob, self.objects.epoch(blob).await?).await
    }

    async fn delete(&self, blob: &Digest) -> Result<()> {
        self.objects.delete_through(blob, u64::MAX).await
    }

    fn has_generations(&self) -> bool {
        true
    }

    fn follow(&self, catalog: &Arc<dyn Catalog>) {
        self.objects.follow(catalog);
    }

    async fn create_in(&self, blob: &Digest, epoch: Epoch) -> Result<Box<dyn BlobWriter>> {
        let generation = epoch.generation();
        self.objects.prepare_for(generation).await?;
        let objects = Arc::clone(&self.objects);
        Ok(Box::new(Upload::new(objects, blob.clone(), generation, self.budget.clone())))
    }

    async fn delete_in(&self, blob: &Digest, epoch: Epoch) -> Result<()> {
        self.objects.delete_through(blob, epoch.generation()).await
    }

    async fn size(&self, blob: &Digest) -> Result<Option<u64>> {
        let head = |path: Path| async move { self.store.head(&path).await };
        Ok(self.objects.ask(blob, head).await?.map(|object| object.size))
    }

    fn list(&self) -> BoxStream<'_, Result<(Digest, i64)>> {
        let as_blob = |object: object_store::ObjectMeta| {
            let found = self.objects.named(&object.location);
            ready(Ok(found.map(|(blob, _)| (blob, object.last_modified.timestamp()))))
        };
        self.store.list(Some(&self.prefix)).err_into().try_filter_map(as_blob).boxed()
    }

    async fn quarantine(&self, blob: &Digest) -> Result<()> {
        self.store.put(&self.quarantine_mark(blob), Bytes::new().into()).await?;
        Ok(())
    }

    async fn quarantined(&self) -> Result<Vec<(Digest, i64)>> {
        let mut marks = self.store.list(Some(&self.path(QUARANTINE)));
        let mut blobs = Vec::new();
        while let Some(mark) = marks.try_next().await? {
            if let Some(blob) = mark.location.filename().and_then(blob_named)
                && self.quarantine_mark(&blob) == mark.location
            {
                blobs.push((blob, mark.last_modified.timestamp()));
            }
        }
        Ok(blobs)
    }

    async fn release(&self, blob: &Digest) -> Result<()> {
        if_present(self.store.delete(&self.quarantine_mark(blob)).await)?;
        Ok(())
    }

    async fn catalog_id(&self) -> Result<Option<String>> {
        self.text("CATALOG").await
    }

    async fn set_catalog_id(&self, id: &str) -> Result<()> {
        self.store.put(&self.path("CATALOG"), id.to_owned().into()).await?;
        Ok(())
    }

    async fn open(&self, blob: &Digest) -> Result<Arc<dyn BlobReader>> {
        Ok(Arc::new(Reader { objects: Arc::clone(&self.objects), blob: blob.clone() }))
    }
}

#[async_trait]
impl Notes for BucketBlobs {
    async fn note_names(&self, topic: Topic) -> Result<Vec<String>> {
        let listed = self.store.list_with_delimiter(Some(&self.path(topic.name()))).await?;
        let names = listed.objects.iter().filter_map(|note| note.location.filename());
        Ok(names.map(str::to_owned).collect())
    }

    async fn read_note(&self, topic: Topic, name: &str) -> Result<Option<Bytes>> {
        match if_present(self.store.get(&self.path(topic.name()).join(name)).await)? {
            Some(note) => Ok(Some(note.bytes().await?)),
            None => Ok(None),
        }
    }

    async fn write_note(&self, topic: Topic, name: &str, bytes: Bytes) -> Result<()> {
        self.store.put(&self.path(topic.name()).join(name), bytes.into()).await?;
        Ok(())
    }

    async fn delete_note(&self, topic: Topic, name: &str) -> Result<()> {
        if_present(self.store.delete(&self.path(topic.name()).join(name)).await)?;
        Ok(())
    }
}

struct Reader {
    objects: Arc<Objects>,
    blob: Digest,
}

impl Sealed for Reader {}

#[async_trait]
impl BlobReader for Reader {
    async fn read(&self, offset: u64, length: u64) -> Result<Bytes> {
        let Self { objects, blob } = self;
        if length == 0 {
            return Ok(Bytes::new());
        }
        let end = offset.saturating_add(length);
        let get = |path: Path| async move { objects.store.get_range(&path, offset..end).await };
        match objects.ask(blob, get).await? {
            Some(bytes) if bytes.len() as u64 == length => Ok(bytes),
            Some(_) => Err(StoreError::Unavailable(format!("blob {blob} is too short"))),
            None => Err(StoreError::Unavailable(format!("blob {blob} is not in the bucket"))),
        }
    }
}

fn if_present<T>(outcome: object_store::Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        other => Ok(Some(other?)),
    }
}

impl From<object_store::Error> for StoreError {
    fn from(error: object_store::Error) -> Self {
        Self::unavailable(error)
    }
}
