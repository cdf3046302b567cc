//! Blobs as files. One is written under `incoming/`, synced, and renamed into place.

use std::{
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
    sync::Arc,
};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use tempfile::{NamedTempFile, TempPath};
use waymark_block::Digest;

use crate::{
    BlobReader, BlobStore, BlobWriter, Result, StoreError,
    blobs::{Sealed, blob_named},
    error::blocking,
    fault,
    format::{FIRST, Format, sync_folder, write_durably},
    notes::{Notes, Topic},
};

const CATALOG_FILE: &str = "CATALOG";
const NOTE_DRAFT: &str = ".note-";

/// A blob store in a folder, for one process at a time.
#[derive(Debug)]
pub struct DiskBlobs {
    root: PathBuf,
    _lock: File,
}

impl DiskBlobs {
    /// Opens or creates the store at `root`, and drops uploads that a crash cut short.
    pub fn open(root: &Path) -> Result<Self> {
        Format::claim(root, "blobs", FIRST)?;
        let lock = File::open(root)?;
        lock.try_lock().map_err(|error| match error {
            fs::TryLockError::WouldBlock => StoreError::Locked(root.to_owned()),
            fs::TryLockError::Error(error) => error.into(),
        })?;
        let store = Self { root: root.to_owned(), _lock: lock };
        if store.incoming().exists() {
            fs::remove_dir_all(store.incoming())?;
        }
        fs::create_dir(store.incoming())?;
        for entry in fs::read_dir(root)?.flatten() {
            if entry.file_name().to_string_lossy().starts_with(NOTE_DRAFT) {
                fs::remove_file(entry.path())?;
            }
        }
        // Made once, so that storing a blob has one folder to sync.
        for last_byte in 0..=u8::MAX {
            fs::create_dir_all(store.shelf(last_byte))?;
        }
        sync_folder(root)?;
        Ok(store)
    }

    fn incoming(&self) -> PathBuf {
        self.root.join("incoming")
    }

    /// Only the ledger may have many notes.
    fn notes(&self, topic: Topic) -> PathBuf {
        if topic == Topic::Ledger { self.root.join(topic.name()) } else { self.root.clone() }
    }

    fn note(&self, topic: Topic, name: &str) -> PathBuf {
        self.notes(topic).join(format!("{}.{name}", topic.name()))
    }

    fn shelf(&self, last_byte: u8) -> PathBuf {
        self.root.join(format!("{last_byte:02x}"))
    }

    fn place(&self, blob: &Digest) -> (PathBuf, String) {
        let last_byte = blob.as_bytes().last().copied().unwrap_or_default();
        (self.shelf(last_byte), hex::encode(blob.as_bytes()))
    }
}

impl Sealed for DiskBlobs {}

#[async_trait]
impl BlobStore for DiskBlobs {
    async fn create(&self, blob: &Digest) -> Result<Box<dyn BlobWriter>> {
        let (incoming, (shelf, name)) = (self.incoming(), self.place(blob));
        let (file, draft) =
            blocking(move || Ok(NamedTempFile::new_in(incoming)?.into_parts())).await?;
        Ok(Box::new(FileWriter { file: Arc::new(file), draft, shelf, name }))
    }

    async fn size(&self, blob: &Digest) -> Result<Option<u64>> {
        let (shelf, name) = self.place(blob);
        Ok(if_present(tokio::fs::metadata(shelf.join(name)).await)?.map(|file| file.len()))
    }

    async fn delete(&self, blob: &Digest) -> Result<()> {
        let (shelf, name) = self.place(blob);
        blocking(move || {
            fault::step("before deleting a blob")?;
            if_present(fs::remove_file(shelf.join(name))).and_then(|_| Ok(sync_folder(&shelf)?))
        })
        .await
    }

    fn list(&self) -> BoxStream<'_, Result<(Digest, i64)>> {
        let list_shelf = |shelf: PathBuf| {
            let mut blobs = Vec::new();
            for entry in fs::read_dir(shelf)? {
                let entry = entry?;
                let blob = entry.file_name().to_str().and_then(blob_named);
                blobs.extend(
                    blob.zip(if_present(entry.metadata())?.map(|file| file.mtime())).map(Ok),
                );
            }
            Ok(stream::iter(blobs))
        };
        let shelves = stream::iter(0..=u8::MAX).map(|last_byte| self.shelf(last_byte));
        shelves.then(move |shelf| blocking(move || list_shelf(shelf))).try_flatten().boxed()
    }

    fn open_file(&self, blob: &Digest) -> Result<Option<File>> {
        let (shelf, name) = self.place(blob);
        File::open(shelf.join(name)).map(Some).map_err(|error| unreadable(blob, &error))
    }

    async fn catalog_id(&self) -> Result<Option<String>> {
        if_present(tokio::fs::read_to_string(self.root.join(CATALOG_FILE)).await)
    }

    async fn set_catalog_id(&self, id: &str) -> Result<()> {
        let (root, id) = (self.root.clone(), id.to_owned());
        blocking(move || Ok(write_durably(&root, CATALOG_FILE, &id)?)).await
    }

    async fn open(&self, blob: &Digest) -> Result<Arc<dyn BlobReader>> {
        let (shelf, name) = self.place(blob);
        let file = tokio::fs::File::open(shelf.join(name)).await;
        let file = file.map_err(|error| unreadable(blob, &error))?;
        Ok(Arc::new(FileReader(Arc::new(file.into_std().await))))
    }
}

#[async_trait]
impl Notes for DiskBlobs {
    async fn note_names(&self, topic: Topic) -> Result<Vec<String>> {
        let folder = self.notes(topic);
        blocking(move || {
            let mut names = Vec::new();
            for entry in if_present(fs::read_dir(folder))?.into_iter().flatten() {
                let file = entry?.file_name();
                if let Some((prefix, name)) = file.to_str().and_then(|file| file.split_once('.'))
                    && prefix == topic.name()
                {
                    names.push(name.to_owned());
                }
            }
            Ok(names)
        })
        .await
    }

    async fn read_note(&self, topic: Topic, name: &str) -> Result<Option<Bytes>> {
        Ok(if_present(tokio::fs::read(self.note(topic, name)).await)?.map(Bytes::from))
    }

    async fn write_note(&self, topic: Topic, name: &str, bytes: Bytes) -> Result<()> {
        let root = self.root.clone();
        let folder = self.notes(topic);
        let path = self.note(topic, name);
        blocking(move || {
            let mut draft = NamedTempFile::with_prefix_in(NOTE_DRAFT, &root)?;
            if !folder.exists() {
                fs::create_dir_all(&folder)?;
                sync_folder(&root)?;
            }
            draft.write_all(&bytes)?;
            draft.as_file().sync_all()?;
            draft.persist(path).map_err(StoreError::unavailable)?;
            Ok(sync_folder(&folder)?)
        })
        .await
    }

    async fn delete_note(&self, topic: Topic, name: &str) -> Result<()> {
        if_present(tokio::fs::remove_file(self.note(topic, name)).await)?;
        Ok(())
    }
}

fn unreadable(blob: &Digest, error: &io::Error) -> StoreError {
    StoreError::Unavailable(format!("blob {blob}: {error}"))
}

fn if_present<T>(outcome: io::Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => Ok(Some(other?)),
    }
}

struct FileWriter {
    file: Arc<File>,
    draft: TempPath,
    shelf: PathBuf,
    name: String,
}

impl Sealed for FileWriter {}

#[async_trait]
impl BlobWriter for FileWriter {
    async fn append(&mut self, bytes: Bytes) -> Result<()> {
        let mut file = Arc::clone(&self.file);
        blocking(move || Ok(file.write_all(&bytes)?)).await
    }

    async fn commit(self: Box<Self>) -> Result<()> {
        blocking(move || {
            fault::step("before syncing a blob")?;
            self.file.sync_all()?;
            self.draft.persist(self.shelf.join(&self.name)).map_err(StoreError::unavailable)?;
            fault::step("after renaming a blob")?;
            Ok(sync_folder(&self.shelf)?)
        })
        .await
    }
}

struct FileReader(Arc<File>);

impl Sealed for FileReader {}

#[async_trait]
impl BlobReader for FileReader {
    async fn read(&self, offset: u64, length: u64) -> Result<Bytes> {
        let file = Arc::clone(&self.0);
        blocking(move || {
            let mut bytes = vec![0; length as usize];
            file.read_exact_at(&mut bytes, offset)?;
            Ok(bytes.into())
        })
        .await
    }
}
