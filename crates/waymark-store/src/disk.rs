//! Blobs as files. One is written under `incoming/`, synced, and renamed into place.

use std::{
    fs::{self, File},
    io::{self, BufRead, BufReader, Write},
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
    sync::Arc,
    time::SystemTime,
};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use rustix::fs::FallocateFlags;
use tempfile::{NamedTempFile, TempPath};
use waymark_block::{Digest, Hasher};

use crate::{
    BlobReader, BlobStore, BlobWriter, DiskSpace, Result, StoreError,
    blobs::{Sealed, blob_named},
    error::blocking,
    fault,
    format::{FIRST, Format, sync_folder, write_durably},
    notes::{Notes, Topic},
};

const KIND: &str = "blobs";
const CATALOG_FILE: &str = "CATALOG";
const QUARANTINE: &str = "quarantine";
const NOTE_DRAFT: &str = ".note-";
/// A shorter write saves less than the call costs.
const MIN_ALLOCATED_BYTES: u64 = 1 << 20;

/// A blob store in a folder, for one process at a time.
#[derive(Debug)]
pub struct DiskBlobs {
    root: PathBuf,
    _lock: File,
}

impl DiskBlobs {
    /// Opens or creates the store at `root`, and drops uploads that a crash cut short.
    pub fn open(root: &Path) -> Result<Self> {
        Format::claim(root, KIND, FIRST)?;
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
            fs::create_dir_all(shelf(root, last_byte))?;
        }
        sync_folder(root)?;
        Ok(store)
    }

    /// Replaces a lost or damaged `FORMAT` file, if a service has used `root`. Returns whether it did.
    pub fn mend_format(root: &Path) -> Result<bool> {
        Ok(root.join(CATALOG_FILE).is_file() && Format::mend(root, KIND)?)
    }

    /// The file of `blob` in the store at `root`.
    pub fn file_of(root: &Path, blob: &Digest) -> PathBuf {
        Place::of(root, blob).file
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

    fn quarantine_folder(&self) -> PathBuf {
        self.root.join(QUARANTINE)
    }

    fn place(&self, blob: &Digest) -> Place {
        Place::of(&self.root, blob)
    }
}

fn shelf(root: &Path, last_byte: u8) -> PathBuf {
    root.join(format!("{last_byte:02x}"))
}

/// Where one blob may be.
struct Place {
    blob: Digest,
    shelf: PathBuf,
    file: PathBuf,
    quarantined: PathBuf,
}

impl Place {
    fn of(root: &Path, blob: &Digest) -> Self {
        let shelf = shelf(root, blob.as_bytes().last().copied().unwrap_or_default());
        let name = hex::encode(blob.as_bytes());
        Self {
            blob: blob.clone(),
            file: shelf.join(&name),
            quarantined: root.join(QUARANTINE).join(name),
            shelf,
        }
    }

    /// Gives `look` the blob's file. The shelf is tried again last, in case it was moving back there.
    fn find<T>(&self, look: impl Fn(&Path) -> io::Result<T>) -> io::Result<T> {
        for path in [&self.file, &self.quarantined] {
            match look(path) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                found => return found,
            }
        }
        look(&self.file)
    }

    fn open(&self) -> Result<File> {
        self.find(|path| File::open(path)).map_err(|error| unreadable(&self.blob, &error))
    }

    /// Whether the shelf has the blob's true bytes.
    fn is_sound(&self) -> Result<bool> {
        let mut file = BufReader::with_capacity(1 << 20, File::open(&self.file)?);
        let mut hasher = Hasher::new(&self.blob).map_err(StoreError::unavailable)?;
        while let bytes @ [_, ..] = file.fill_buf()? {
            hasher.update(bytes);
            let length = bytes.len();
            file.consume(length);
        }
        Ok(hasher.matches())
    }
}

impl Sealed for DiskBlobs {}

#[async_trait]
impl BlobStore for DiskBlobs {
    async fn create(&self, blob: &Digest) -> Result<Box<dyn BlobWriter>> {
        let incoming = self.incoming();
        let (file, draft) =
            blocking(move || Ok(NamedTempFile::new_in(incoming)?.into_parts())).await?;
        Ok(Box::new(FileWriter {
            file: Arc::new(file),
            written: 0,
            draft,
            place: self.place(blob),
        }))
    }

    async fn size(&self, blob: &Digest) -> Result<Option<u64>> {
        let place = self.place(blob);
        blocking(move || if_present(place.find(|path| Ok(path.metadata()?.len())))).await
    }

    async fn delete(&self, blob: &Digest) -> Result<()> {
        let place = self.place(blob);
        blocking(move || {
            fault::step("before deleting a blob")?;
            if_present(fs::remove_file(&place.quarantined))?;
            if_present(fs::remove_file(&place.file))?;
            Ok(sync_folder(&place.shelf)?)
        })
        .await
    }

    fn list(&self) -> BoxStream<'_, Result<(Digest, i64)>> {
        let shelves = stream::iter(0..=u8::MAX).map(|last_byte| shelf(&self.root, last_byte));
        let listed = shelves.then(|shelf| blocking(move || Ok(blobs_in(&shelf)?)));
        listed.map_ok(|blobs| stream::iter(blobs).map(Ok)).try_flatten().boxed()
    }

    async fn quarantine(&self, blob: &Digest) -> Result<()> {
        let place = self.place(blob);
        let folder = self.quarantine_folder();
        blocking(move || {
            fs::create_dir_all(folder)?;
            // First, so that it is never in quarantine under an old date.
            let file = File::open(&place.file)?;
            file.set_modified(SystemTime::now())?;
            file.sync_all()?;
            Ok(fs::rename(&place.file, &place.quarantined)?)
        })
        .await
    }

    async fn quarantined(&self) -> Result<Vec<(Digest, i64)>> {
        let folder = self.quarantine_folder();
        blocking(move || Ok(if_present(blobs_in(&folder))?.unwrap_or_default())).await
    }

    async fn release(&self, blob: &Digest) -> Result<()> {
        let place = self.place(blob);
        blocking(move || {
            // A copy that was sent meanwhile is the one whose hash was checked last.
            if place.file.try_exists()? {
                if_present(fs::remove_file(&place.quarantined))?;
            } else {
                if_present(fs::rename(&place.quarantined, &place.file))?;
            }
            Ok(sync_folder(&place.shelf)?)
        })
        .await
    }

    fn disk_space(&self) -> Result<Option<DiskSpace>> {
        let disk = rustix::fs::statvfs(&self.root).map_err(io::Error::from)?;
        let total = disk.f_blocks.saturating_mul(disk.f_frsize);
        let free = disk.f_bavail.saturating_mul(disk.f_frsize);
        // A file system with no fixed size says 0.
        Ok((total > 0).then_some(DiskSpace { total, free }))
    }

    fn open_file(&self, blob: &Digest) -> Result<Option<File>> {
        self.place(blob).open().map(Some)
    }

    async fn catalog_id(&self) -> Result<Option<String>> {
        if_present(tokio::fs::read_to_string(self.root.join(CATALOG_FILE)).await)
    }

    async fn set_catalog_id(&self, id: &str) -> Result<()> {
        let (root, id) = (self.root.clone(), id.to_owned());
        blocking(move || Ok(write_durably(&root, CATALOG_FILE, &id)?)).await
    }

    async fn open(&self, blob: &Digest) -> Result<Arc<dyn BlobReader>> {
        let place = self.place(blob);
        Ok(Arc::new(FileReader(Arc::new(blocking(move || place.open()).await?))))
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

/// The blobs in `folder`, each with the time of its file.
fn blobs_in(folder: &Path) -> io::Result<Vec<(Digest, i64)>> {
    let mut blobs = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let Some(blob) = entry.file_name().to_str().and_then(blob_named) else { continue };
        match entry.metadata() {
            Ok(file) => blobs.push((blob, file.mtime())),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => return Err(error),
        }
    }
    Ok(blobs)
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
    written: u64,
    draft: TempPath,
    place: Place,
}

impl Sealed for FileWriter {}

#[async_trait]
impl BlobWriter for FileWriter {
    async fn append(&mut self, bytes: Bytes) -> Result<()> {
        let mut file = Arc::clone(&self.file);
        let offset = self.written;
        self.written += bytes.len() as u64;
        blocking(move || {
            allocate(&file, offset, bytes.len() as u64);
            Ok(file.write_all(&bytes)?)
        })
        .await
    }

    async fn commit(self: Box<Self>) -> Result<()> {
        blocking(move || {
            fault::step("before syncing a blob")?;
            self.file.sync_all()?;
            // A file that could not be deleted cannot be replaced either, but it may do as it is.
            if let Err(error) = self.draft.persist(&self.place.file)
                && !self.place.is_sound().unwrap_or(false)
            {
                return Err(unreadable(&self.place.blob, &error.error));
            }
            fault::step("after renaming a blob")?;
            Ok(sync_folder(&self.place.shelf)?)
        })
        .await
    }
}

/// Has the disk's blocks chosen at once. Otherwise ext4 books each 4 KiB alone, which takes most of a
/// large write's time. A failure is left for the write to find.
fn allocate(file: &File, offset: u64, length: u64) {
    if cfg!(target_os = "linux") && length >= MIN_ALLOCATED_BYTES {
        _ = rustix::fs::fallocate(file, FallocateFlags::empty(), offset, length);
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
