//! Finds the manifests that are a root file, or lie in a root folder.

use futures_util::TryStreamExt;
use waymark_block::{Link, codec};
use waymark_dag::read::{self, BlockSource, DirectoryNode, FileReader, Node, ReadError};
use waymark_manifest::{Kind, could_start_manifest, recognize};

use super::Manifests;
use crate::{
    Fault,
    reading::{ReadAhead, Reading},
    tasks,
};

/// Of a larger folder, only these and `manifest.json` are looked at.
const MAX_CANDIDATES: usize = 1000;
/// Enough of a file's start to tell that it is no manifest.
const PEEK_BYTES: u64 = 4096;
/// Files up to this size are read many at a time, which costs a bucket less than their starts would.
const SMALL_FILE_BYTES: u64 = 64 << 10;

pub(super) type Read<T> = Result<T, ReadError<Fault>>;

pub(super) struct Found {
    pub(super) name: Option<String>,
    pub(super) link: Link,
    pub(super) kind: Kind,
    pub(super) is_index: bool,
    pub(super) bytes: Vec<u8>,
}

impl Manifests {
    /// The manifests, and `root` if it is a folder.
    pub(super) async fn find(&self, root: &Link) -> Read<(Vec<Found>, Option<Link>)> {
        let reading = &*self.reading;
        let mut candidates = Vec::new();
        let mut small = Vec::new();
        let mut folder = None;
        if let Some(node) = as_folder(reading, root).await? {
            if let Some(usual) = read::child(reading, &node, "manifest.json").await? {
                candidates.push((Some("manifest.json".to_owned()), usual));
            }
            let (entries, _) = read::list(reading, &node, MAX_CANDIDATES).await?;
            for entry in entries {
                if entry.name != "manifest.json" && entry.name.len() <= 255 {
                    let link = entry.link.detached();
                    if entry.dag_size <= SMALL_FILE_BYTES {
                        small.push(link.clone());
                    }
                    candidates.push((Some(entry.name), link));
                }
            }
            folder = Some(root.clone());
        } else {
            candidates.push((None, root.clone()));
        }
        let options = self.options;
        let mut found = Vec::new();
        // All that is found stays in memory together.
        let mut allowance = options.max_bytes.saturating_mul(2);
        let ahead = ReadAhead::new(&self.reading);
        let mut small = &small[..];
        for (name, link) in candidates {
            if let [next, later @ ..] = small
                && *next == link
            {
                small = later;
                ahead.read_ahead(&link, &small).await;
            }
            let most = options.max_bytes.min(allowance);
            let bytes = match self.read_if_likely(&ahead, &link, most).await {
                Err(ReadError::Source(fault)) if fault.is_taken_down() => continue,
                Err(ReadError::Source(fault)) => return Err(ReadError::Source(fault)),
                Ok(Some(bytes)) => bytes,
                _ => continue,
            };
            allowance -= bytes.len() as u64;
            let examine = move || {
                let kind = recognize(&bytes, options).filter(|kind| *kind != Kind::Entity)?;
                let is_index = kind == Kind::Archives
                    && waymark_manifest::text::decode(&bytes)?.lines().any(|line| {
                        line.split('#').next().is_some_and(|code| code.contains("webarchive_index"))
                    });
                Some(Found { name, link, kind, is_index, bytes })
            };
            found.extend(tasks::blocking(examine).await.map_err(ours)?);
        }
        Ok((found, folder))
    }

    async fn read_if_likely(
        &self,
        ahead: &ReadAhead,
        link: &Link,
        max_bytes: u64,
    ) -> Read<Option<Vec<u8>>> {
        let start = if ahead.has(link).await {
            read_start(ahead, link, PEEK_BYTES).await?
        } else if let Some(peeked) = self.peek_raw(link).await.map_err(ReadError::Source)? {
            Some(peeked)
        } else {
            read_start(&*self.reading, link, PEEK_BYTES).await?
        };
        if !start.is_some_and(|(start, size)| {
            (1..=max_bytes).contains(&size) && could_start_manifest(&start)
        }) {
            return Ok(None);
        }
        Ok(read_start(&*self.reading, link, max_bytes).await?.map(|(bytes, _)| bytes))
    }

    /// As [`read_start`] for a raw block on this machine, without reading and hashing all of it.
    async fn peek_raw(&self, link: &Link) -> Result<Option<(Vec<u8>, u64)>, Fault> {
        if link.codec != codec::RAW {
            return Ok(None);
        }
        let Some(place) = self.reading.oldest_place(&link.digest).await? else { return Ok(None) };
        if !self.reading.is_held(&place.blob).await? {
            // One that is too large to gather is told as too large to be a manifest.
            let is_too_large = place.length > self.index_limits.node_bytes;
            return Ok(is_too_large.then(|| (Vec::new(), u64::MAX)));
        }
        let range = place.offset..place.offset + place.length.min(PEEK_BYTES);
        let start = self.reading.read_blob(&place.blob, range).await?.try_next().await?;
        Ok(Some((start.unwrap_or_default().to_vec(), place.length)))
    }
}

pub(super) async fn as_folder(reading: &Reading, link: &Link) -> Read<Option<DirectoryNode>> {
    if link.codec != codec::DAG_PB {
        return Ok(None);
    }
    match Node::decode(link, &read::fetch(reading, link).await?)? {
        Node::Directory(folder) => Ok(Some(folder)),
        _ => Ok(None),
    }
}

/// Up to `max_bytes` from the start of the file `link`, and its size. `None` if it is no file.
pub(super) async fn read_start(
    reading: &impl BlockSource<Error = Fault>,
    link: &Link,
    max_bytes: u64,
) -> Read<Option<(Vec<u8>, u64)>> {
    if ![codec::RAW, codec::DAG_PB].contains(&link.codec) {
        return Ok(None);
    }
    let Node::File(file) = Node::decode(link, &read::fetch(reading, link).await?)? else {
        return Ok(None);
    };
    let mut reader = FileReader::new(&file, 0..max_bytes);
    let mut bytes = Vec::with_capacity(file.size().min(max_bytes) as usize);
    while let Some(chunk) = reader.next(reading).await? {
        bytes.extend_from_slice(&chunk);
    }
    Ok(Some((bytes, file.size())))
}

/// A failure that is the service's, and not the content's.
pub(super) fn ours(fault: impl Into<Fault>) -> ReadError<Fault> {
    ReadError::Source(fault.into())
}
