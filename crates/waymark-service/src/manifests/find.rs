//! Finds the manifests that are a root file, or lie in a root folder.

use futures_util::TryStreamExt;
use waymark_block::{Link, codec};
use waymark_dag::read::{self, BlockSource, DirectoryNode, FileNode, FileReader, Node, ReadError};
use waymark_manifest::{Kind, could_start_manifest, recognize};
use waymark_store::Placement;

use super::{Manifests, allowance::Allowance};
use crate::{Fault, reading::ReadAhead, tasks};

pub(super) const USUAL_NAME: &str = "manifest.json";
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

/// What a search of one root gave.
#[derive(Default)]
pub(super) struct Finds {
    pub(super) manifests: Vec<Found>,
    /// The root, if it is a folder.
    pub(super) folder: Option<Link>,
    /// Whether it read all that it may before it had looked at every file.
    pub(super) is_cut_short: bool,
}

struct Candidate {
    name: Option<String>,
    link: Link,
    is_small: bool,
}

impl Manifests {
    pub(super) async fn find(&self, root: &Link) -> Read<Finds> {
        let allowance = Allowance::new(self.kept_bytes());
        let mut finds = Finds::default();
        match self.search(root, &allowance, &mut finds).await {
            Err(ReadError::Source(_)) if allowance.is_spent() => finds.is_cut_short = true,
            outcome => outcome?,
        }
        Ok(finds)
    }

    /// All that one search finds stays in memory together.
    pub(super) fn kept_bytes(&self) -> u64 {
        self.options.max_bytes.saturating_mul(2)
    }

    async fn search(&self, root: &Link, allowance: &Allowance, finds: &mut Finds) -> Read<()> {
        let reading = allowance.on(&*self.reading);
        let candidates = match as_folder(&reading, root).await? {
            Some(node) => {
                finds.folder = Some(root.clone());
                candidates_in(&reading, &node).await?
            }
            None => vec![Candidate { name: None, link: root.clone(), is_small: false }],
        };
        let small = candidates.iter().filter(|candidate| candidate.is_small);
        let small = Vec::from_iter(small.map(|candidate| candidate.link.clone()));
        let mut later = &small[..];
        let options = self.options;
        let mut room = self.kept_bytes();
        let ahead = ReadAhead::new(&self.reading);
        for Candidate { name, link, is_small } in candidates {
            if is_small {
                later = &later[1..];
                ahead.read_ahead(&link, &later).await;
            }
            let most = options.max_bytes.min(room);
            let bytes = match self.read_if_likely(allowance, &ahead, &link, most).await {
                Err(ReadError::Source(fault)) if fault.is_taken_down() => continue,
                Err(ReadError::Source(fault)) => return Err(ReadError::Source(fault)),
                Ok(Some(bytes)) => bytes,
                _ => continue,
            };
            room -= bytes.len() as u64;
            let examine = move || {
                let kind = recognize(&bytes, options).filter(|kind| *kind != Kind::Entity)?;
                let is_index = kind == Kind::Archives
                    && waymark_manifest::text::decode(&bytes)?.lines().any(|line| {
                        line.split('#').next().is_some_and(|code| code.contains("webarchive_index"))
                    });
                Some(Found { name, link, kind, is_index, bytes })
            };
            finds.manifests.extend(tasks::blocking(examine).await.map_err(ours)?);
        }
        Ok(())
    }

    async fn read_if_likely(
        &self,
        allowance: &Allowance,
        ahead: &ReadAhead,
        link: &Link,
        max_bytes: u64,
    ) -> Read<Option<Vec<u8>>> {
        let reading = allowance.on(&*self.reading);
        let start = if ahead.has(link).await {
            self.peek(&allowance.on(ahead), link).await?
        } else if let Some(peeked) = self.peek_raw(link).await.map_err(ReadError::Source)? {
            Some(peeked)
        } else {
            self.peek(&reading, link).await?
        };
        if !start.is_some_and(|(start, size)| {
            (1..=max_bytes).contains(&size) && could_start_manifest(&start)
        }) {
            return Ok(None);
        }
        Ok(read_start(&reading, link, max_bytes).await?.map(|(bytes, _)| bytes))
    }

    /// The start of the file `link`, and its size. A first part that is raw is not read whole.
    async fn peek(
        &self,
        source: &impl BlockSource<Error = Fault>,
        link: &Link,
    ) -> Read<Option<(Vec<u8>, u64)>> {
        let Some(file) = as_file(source, link).await? else { return Ok(None) };
        if let Some(part) = file.first_part()
            && let Some((start, _)) = self.peek_raw(part).await.map_err(ReadError::Source)?
            && start.len() as u64 == PEEK_BYTES
        {
            return Ok(Some((start, file.size())));
        }
        Ok(Some((start_of(source, &file, PEEK_BYTES).await?, file.size())))
    }

    /// As [`read_start`] for a raw block on this machine, without reading and hashing all of it.
    async fn peek_raw(&self, link: &Link) -> Result<Option<(Vec<u8>, u64)>, Fault> {
        if link.codec != codec::RAW {
            return Ok(None);
        }
        let Some(Placement { location: place, .. }) = self.reading.best_place(&link.digest).await?
        else {
            return Ok(None);
        };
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

/// `manifest.json` comes first.
async fn candidates_in(
    reading: &impl BlockSource<Error = Fault>,
    folder: &DirectoryNode,
) -> Read<Vec<Candidate>> {
    let mut candidates = Vec::new();
    if let Some(link) = read::child(reading, folder, USUAL_NAME).await? {
        candidates.push(Candidate { name: Some(USUAL_NAME.to_owned()), link, is_small: false });
    }
    let (entries, _) = read::list(reading, folder, MAX_CANDIDATES).await?;
    for entry in entries {
        if entry.name != USUAL_NAME && entry.name.len() <= 255 {
            let is_small = entry.dag_size <= SMALL_FILE_BYTES;
            let link = entry.link.detached();
            candidates.push(Candidate { name: Some(entry.name), link, is_small });
        }
    }
    Ok(candidates)
}

pub(super) async fn as_folder(
    reading: &impl BlockSource<Error = Fault>,
    link: &Link,
) -> Read<Option<DirectoryNode>> {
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
    let Some(file) = as_file(reading, link).await? else { return Ok(None) };
    Ok(Some((start_of(reading, &file, max_bytes).await?, file.size())))
}

async fn as_file(reading: &impl BlockSource<Error = Fault>, link: &Link) -> Read<Option<FileNode>> {
    if ![codec::RAW, codec::DAG_PB].contains(&link.codec) {
        return Ok(None);
    }
    match Node::decode(link, &read::fetch(reading, link).await?)? {
        Node::File(file) => Ok(Some(file)),
        _ => Ok(None),
    }
}

async fn start_of(
    reading: &impl BlockSource<Error = Fault>,
    file: &FileNode,
    max_bytes: u64,
) -> Read<Vec<u8>> {
    let mut reader = FileReader::new(file, 0..max_bytes);
    let mut bytes = Vec::with_capacity(file.size().min(max_bytes) as usize);
    while let Some(chunk) = reader.next(reading).await? {
        bytes.extend_from_slice(&chunk);
    }
    Ok(bytes)
}

/// A failure that is the service's, and not the content's.
pub(super) fn ours(fault: impl Into<Fault>) -> ReadError<Fault> {
    ReadError::Source(fault.into())
}
