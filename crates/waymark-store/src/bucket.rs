//! Blobs as objects in an S3 bucket, for any number of nodes. An object appears only when it is whole.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{StreamExt, stream::BoxStream};
use object_store::{
    Certificate, ClientOptions, ObjectStore, ObjectStoreExt, PutPayload, RetryConfig,
    WriteMultipart, aws::AmazonS3Builder, path::Path,
};
use url::Url;
use waymark_block::Digest;

use crate::{
    BlobReader, BlobStore, BlobWriter, Result, StoreError,
    blobs::{Sealed, blob_named},
    format,
    notes::{Notes, Topic},
};

/// A blob up to this size is one request. It allows blobs of 78 GiB, at S3's 10,000 parts.
const PART_BYTES: usize = 8 << 20;
const PARTS_IN_FLIGHT: usize = 2;

/// A blob store under a prefix of a bucket.
#[derive(Debug)]
pub struct BucketBlobs {
    store: Arc<dyn ObjectStore>,
    prefix: Path,
}

impl BucketBlobs {
    /// Opens `s3://BUCKET[/PREFIX]`, with the endpoint, region and credentials of the `AWS_*` variables.
    pub async fn open(url: &Url) -> Result<Self> {
        waymark_fetch::install_tls();
        // Callers get a 503 and try again, so there is no use in holding them for long.
        let retry = RetryConfig {
            max_retries: 3,
            retry_timeout: Duration::from_secs(30),
            ..RetryConfig::default()
        };
        let store = builder_from_env()?
            .with_bucket_name(url.host_str().unwrap_or_default())
            .with_retry(retry)
            .build()?;
        let bucket = Self {
            store: Arc::new(store),
            prefix: Path::from_url_path(url.path()).map_err(StoreError::unavailable)?,
        };
        match bucket.text("FORMAT").await? {
            Some(found) => {
                format::check(url.as_str().as_ref(), "blobs", format::FIRST, &found)?;
            }
            None => {
                let label = format::label("blobs", format::FIRST);
                bucket.store.put(&bucket.path("FORMAT"), label.into()).await?;
            }
        }
        Ok(bucket)
    }

    fn path(&self, name: &str) -> Path {
        self.prefix.clone().join(name)
    }

    fn place(&self, blob: &Digest) -> Path {
        self.path(&hex::encode(blob.as_bytes()))
    }

    async fn text(&self, name: &str) -> Result<Option<String>> {
        match if_present(self.store.get(&self.path(name)).await)? {
            Some(object) => Ok(Some(String::from_utf8_lossy(&object.bytes().await?).into_owned())),
            None => Ok(None),
        }
    }
}

/// As the library's own `from_env`, which leaves no way to add roots.
fn builder_from_env() -> Result<AmazonS3Builder> {
    let mut options = ClientOptions::new();
    for root in waymark_fetch::displaced_roots() {
        options = options.with_root_certificate(Certificate::from_der(root)?);
    }
    let mut builder = AmazonS3Builder::new().with_client_options(options);
    for (name, value) in std::env::vars_os() {
        if let (Some(name), Some(value)) = (name.to_str(), value.to_str())
            && name.starts_with("AWS_")
            && let Ok(setting) = name.to_ascii_lowercase().parse()
        {
            builder = builder.with_config(setting, value);
        }
    }
    Ok(builder)
}

impl Sealed for BucketBlobs {}

#[async_trait]
impl BlobStore for BucketBlobs {
    async fn create(&self, blob: &Digest) -> Result<Box<dyn BlobWriter>> {
        Ok(Box::new(Upload {
            object: Object { store: Arc::clone(&self.store), path: self.place(blob) },
            start: Vec::new(),
            parts: None,
        }))
    }

    async fn delete(&self, blob: &Digest) -> Result<()> {
        if_present(self.store.delete(&self.place(blob)).await).map(drop)
    }

    async fn size(&self, blob: &Digest) -> Result<Option<u64>> {
        Ok(if_present(self.store.head(&self.place(blob)).await)?.map(|object| object.size))
    }

    fn list(&self) -> BoxStream<'_, Result<(Digest, i64)>> {
        let as_blob = |object: object_store::ObjectMeta| {
            let blob = blob_named(object.location.filename()?)?;
            // A longer prefix may be another service's.
            (self.place(&blob) == object.location).then(|| (blob, object.last_modified.timestamp()))
        };
        let listed = self.store.list(Some(&self.prefix));
        listed
            .filter_map(move |object| {
                std::future::ready(object.map(as_blob).map_err(Into::into).transpose())
            })
            .boxed()
    }

    async fn catalog_id(&self) -> Result<Option<String>> {
        self.text("CATALOG").await
    }

    async fn set_catalog_id(&self, id: &str) -> Result<()> {
        Ok(self.store.put(&self.path("CATALOG"), id.to_owned().into()).await.map(drop)?)
    }

    async fn open(&self, blob: &Digest) -> Result<Arc<dyn BlobReader>> {
        Ok(Arc::new(Object { store: Arc::clone(&self.store), path: self.place(blob) }))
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

struct Object {
    store: Arc<dyn ObjectStore>,
    path: Path,
}

impl Sealed for Object {}

#[async_trait]
impl BlobReader for Object {
    async fn read(&self, offset: u64, length: u64) -> Result<Bytes> {
        let bytes = if length == 0 {
            Bytes::new()
        } else {
            self.store.get_range(&self.path, offset..offset + length).await?
        };
        Some(bytes).filter(|bytes| bytes.len() as u64 == length).ok_or_else(|| {
            StoreError::Unavailable(format!("the object {} is too short", self.path))
        })
    }
}

struct Upload {
    object: Object,
    /// What has come, until it is enough for a part.
    start: Vec<Bytes>,
    parts: Option<WriteMultipart>,
}

impl Sealed for Upload {}

#[async_trait]
impl BlobWriter for Upload {
    async fn append(&mut self, bytes: Bytes) -> Result<()> {
        self.start.push(bytes);
        if self.parts.is_none() && self.start.iter().map(Bytes::len).sum::<usize>() > PART_BYTES {
            self.parts = Some(WriteMultipart::new_with_chunk_size(
                self.object.store.put_multipart(&self.object.path).await?,
                PART_BYTES,
            ));
        }
        if let Some(parts) = &mut self.parts {
            parts.wait_for_capacity(PARTS_IN_FLIGHT).await?;
            self.start.drain(..).for_each(|bytes| parts.put(bytes));
        }
        Ok(())
    }

    async fn commit(mut self: Box<Self>) -> Result<()> {
        match self.parts.take() {
            Some(parts) => parts.finish().await?,
            None => {
                self.object
                    .store
                    .put(&self.object.path, self.start.drain(..).collect::<PutPayload>())
                    .await?
            }
        };
        Ok(())
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        if let Some((parts, runtime)) =
            self.parts.take().zip(tokio::runtime::Handle::try_current().ok())
        {
            runtime.spawn(parts.abort());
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
