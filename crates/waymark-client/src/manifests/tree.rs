//! Reads the UnixFS tree of a piece, from a CAR on disk or from a service.

use std::collections::BTreeMap;

use waymark_block::{Cid, Link};
use waymark_dag::read::{self, BlockSource, FileReader, Node};
use waymark_manifest::{Options, Report, archives::NoFiles, quote};

use super::MANIFEST;
use crate::{Error, Result};

const MAX_ENTRIES: usize = 10_000_000;
/// Folders can be linked many times, so a small piece can have paths that would fill any memory.
const MAX_PATH_BYTES: usize = 1 << 30;

/// A file or a folder.
pub(super) struct Entry {
    pub(super) link: Link,
    /// Its size, unless it is a folder.
    pub(super) size: Option<u64>,
}

/// All that is under the folder `root` by its path, but for the sub-manifest.
pub(super) async fn list(
    blocks: &impl BlockSource<Error = Error>,
    root: Cid,
) -> Result<BTreeMap<String, Entry>> {
    let mut listed = BTreeMap::new();
    let mut unread = vec![(String::new(), Link::from(&root))];
    let mut path_bytes = 0;
    while let Some((path, link)) = unread.pop() {
        let size = match node(blocks, &link).await? {
            Node::File(file) => Some(file.size()),
            Node::Directory(folder) => {
                let most = MAX_ENTRIES.saturating_sub(listed.len() + unread.len());
                let (entries, has_more) = read::list(blocks, &folder, most).await?;
                path_bytes +=
                    entries.iter().map(|entry| path.len() + entry.name.len()).sum::<usize>();
                if has_more || path_bytes > MAX_PATH_BYTES {
                    return Err(Error::Content(format!(
                        "it has over {MAX_ENTRIES} entries, or over 1 GiB of paths"
                    )));
                }
                let slash = if path.is_empty() { "" } else { "/" };
                for entry in entries {
                    unread.push((format!("{path}{slash}{}", entry.name), entry.link.detached()));
                }
                None
            }
            Node::Symlink(_) | Node::Other => {
                let path = quote(&path);
                return Err(Error::Content(format!("{path} is neither a file nor a folder")));
            }
        };
        if listed.insert(path.clone(), Entry { link, size }).is_some() {
            return Err(Error::Content(format!("it has two entries named {}", quote(&path))));
        }
    }
    listed.remove("");
    listed.remove(MANIFEST);
    Ok(listed)
}

/// The sub-manifest in the folder `root`, checked under `name`.
pub(super) async fn read_sub_manifest(
    blocks: &impl BlockSource<Error = Error>,
    root: Cid,
    name: &str,
    options: Options,
) -> Result<Report> {
    let link = match node(blocks, &Link::from(&root)).await? {
        Node::Directory(folder) => read::child(blocks, &folder, MANIFEST).await?,
        _ => None,
    };
    let absent = || Error::Content(format!("its root {root} has no sub-manifest at {MANIFEST}"));
    read_manifest(blocks, &link.ok_or_else(absent)?, name, options).await
}

/// The manifest that is the file `link`, checked under `name`.
pub(super) async fn read_manifest(
    blocks: &impl BlockSource<Error = Error>,
    link: &Link,
    name: &str,
    options: Options,
) -> Result<Report> {
    let Node::File(file) = node(blocks, link).await? else {
        return Err(Error::Content(format!("{link} is not a file, and so no manifest")));
    };
    if file.size() > options.max_bytes {
        return Err(Error::Content(format!(
            "{link} has {} bytes, which exceed the limit max-manifest-size of {}",
            file.size(),
            options.max_bytes
        )));
    }
    let mut bytes = Vec::new();
    let mut reader = FileReader::new(&file, 0..file.size());
    while let Some(chunk) = reader.next(blocks).await? {
        bytes.extend_from_slice(&chunk);
    }
    Ok(waymark_manifest::check(name, &bytes, &NoFiles, options))
}

/// Gives `take` the bytes of the file `link`, which must have `size` of them.
pub(super) async fn read_file(
    blocks: &impl BlockSource<Error = Error>,
    link: &Link,
    size: u64,
    mut take: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let file = match node(blocks, link).await? {
        Node::File(file) if file.size() == size => file,
        _ => return Err(Error::Content(format!("{link} is not a file of {size} bytes"))),
    };
    let mut reader = FileReader::new(&file, 0..size);
    while let Some(chunk) = reader.next(blocks).await? {
        take(&chunk)?;
    }
    Ok(())
}

pub(super) async fn node(blocks: &impl BlockSource<Error = Error>, link: &Link) -> Result<Node> {
    Ok(Node::decode::<Error>(link, &read::fetch(blocks, link).await?)?)
}
