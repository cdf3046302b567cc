//! Finds the manifests that are a root file, or lie in a root folder.

use futures_util::TryStreamExt;
use waymark_block::{Link, codec};
use waymark_dag::read::{self, DirectoryNode, FileReader, Node, ReadError};
use waymark_manifest::{Kind, could_start_manifest, recognize};

use crate::{Fault, Service, tasks};

/// Of a larger folder, only these and `manifest.json` are looked at.
const MAX_CANDIDATES: usize = 1000;
const PEEK_BYTES: u64 = 4096;

type Read<T> = Result<T, ReadError<Fault>>;

pub(super) struct Found {
    pub(super) name: Option<String>,
    pub(super) link: Link,
    pub(super) kind: Kind,
    pub(super) is_index: bool,
    pub(super) bytes: Vec<u8>,
}

impl Service {
    /// The manifests, and `root` if it is a folder.
    pub(super) async fn find_manifests(&self, root: &Link) -> Read<(Vec<Found>, Option<Link>)> {
        let (mut candidates, mut folder) = (vec![(None, root.clone())], None);
        if let Some(node) = self.as_folder(root).await? {
            let usual = read::child(self, &node, "manifest.json")
                .await?
                .map(|link| ("manifest.json".to_owned(), link));
            let others = read::list(self, &node, MAX_CANDIDATES)
                .await?
                .0
                .into_iter()
                .filter(|entry| entry.name != "manifest.json" && entry.name.len() <= 255);
            candidates = usual
                .into_iter()
                .chain(others.map(|entry| (entry.name, entry.link.detached())))
                .map(|(name, link)| (Some(name), link))
                .collect();
            folder = Some(root.clone());
        }
        let (options, mut found) = (self.manifest_options(), Vec::new());
        let mut allowance = options.max_bytes.saturating_mul(2);
        for (name, link) in candidates {
            let bytes = match self.read_if_likely(&link, options.max_bytes.min(allowance)).await {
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
            found.extend(
                tasks::blocking(examine).await.map_err(|error| ReadError::Source(error.into()))?,
            );
        }
        Ok((found, folder))
    }

    pub(super) async fn as_folder(&self, link: &Link) -> Read<Option<DirectoryNode>> {
        if link.codec != codec::DAG_PB {
            return Ok(None);
        }
        Ok(if let Node::Directory(folder) = Node::decode(link, &read::fetch(self, link).await?)? {
            Some(folder)
        } else {
            None
        })
    }

    /// Up to `max_bytes` from the start of the file `link`, and its size. `None` if it is no file.
    pub(super) async fn read_start(
        &self,
        link: &Link,
        max_bytes: u64,
    ) -> Read<Option<(Vec<u8>, u64)>> {
        if ![codec::RAW, codec::DAG_PB].contains(&link.codec) {
            return Ok(None);
        }
        let Node::File(file) = Node::decode(link, &read::fetch(self, link).await?)? else {
            return Ok(None);
        };
        let mut reader = FileReader::new(&file, 0..max_bytes);
        let mut bytes = Vec::with_capacity(file.size().min(max_bytes) as usize);
        while let Some(chunk) = reader.next(self).await? {
            bytes.extend_from_slice(&chunk);
        }
        Ok(Some((bytes, file.size())))
    }

    async fn read_if_likely(&self, link: &Link, max_bytes: u64) -> Read<Option<Vec<u8>>> {
        let start = match self.peek_raw(link).await.map_err(ReadError::Source)? {
            None => self.read_start(link, PEEK_BYTES).await?,
            peeked => peeked,
        };
        if !start.is_some_and(|(start, size)| {
            (1..=max_bytes).contains(&size) && could_start_manifest(&start)
        }) {
            return Ok(None);
        }
        Ok(self.read_start(link, max_bytes).await?.map(|(bytes, _)| bytes))
    }

    /// As [`Service::read_start`] for a raw block on this machine, without reading and hashing all of it.
    async fn peek_raw(&self, link: &Link) -> Result<Option<(Vec<u8>, u64)>, Fault> {
        let Some(place) = self
            .0
            .catalog
            .locate(&link.digest, None, 1)
            .await?
            .pop()
            .filter(|_| link.codec == codec::RAW)
            .map(|place| place.location)
        else {
            return Ok(None);
        };
        if self.blob_size(&place.blob).await?.is_none() {
            return Ok((place.length > self.0.config.limits.index.node_bytes)
                .then(|| (Vec::new(), u64::MAX)));
        }
        let start = self
            .read_blob(&place.blob, place.offset..place.offset + place.length.min(PEEK_BYTES))
            .await?
            .try_next()
            .await?;
        Ok(Some((start.unwrap_or_default().to_vec(), place.length)))
    }
}
