//! A UnixFS tree as a TAR stream. Its names are strangers', and are kept inside the tree's root.

use std::{
    collections::HashSet,
    hash::{BuildHasher, RandomState},
    io,
    sync::Arc,
    time::UNIX_EPOCH,
};

use axum::{body::Body, http::header};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tar::{Builder, EntryType, Header};
use waymark_block::Link;
use waymark_dag::{
    read::{
        self, BlockSource, Child, DirectoryEntry, DirectoryNode, FileReader, Node, Plan, ReadError,
    },
    unixfs::Attributes,
};

use super::{Form, Visit};
use crate::{
    api::TAR,
    batches::batched,
    reply::{Problem, Reply},
};

const RECORD_BYTES: u64 = 512;
/// Two empty records end an archive.
const END: &[u8] = &[0; 2 * RECORD_BYTES as usize];
/// No file system takes a longer path.
const MAX_PATH_BYTES: usize = 4096;
/// These two bound the memory that a deep and wide tree takes.
const MAX_UNREAD_BYTES: usize = 128 << 20;
const MAX_SYMLINKS: usize = 1_000_000;
/// Each level of a sharded folder takes at least one bit of a 64-bit hash.
const MAX_SHARD_DEPTH: usize = 64;

pub(super) async fn serve(visit: &Visit) -> Reply {
    let target = visit.target();
    let node = Node::decode::<Problem>(target, &read::fetch(&visit.source, target).await?)?;
    if !matches!(node, Node::File(_) | Node::Directory(_)) {
        return Err(visit.not_acceptable(Form::Tar));
    }
    let name = match visit.segments.last() {
        Some(name) if join("", name).as_ref() == Some(name) => name.clone(),
        _ => target.to_string(),
    };
    let mut archive = Archive::default();
    let first = archive.enter::<Problem>(name, target, node)?;

    let service = visit.source.service.reader();
    let rest = stream::try_unfold((archive, service), async |(mut archive, service)| {
        archive.next(&service).await.map(|next| next.map(|bytes| (bytes, (archive, service))))
    });
    // An error ends the connection, before the records that would end the archive.
    let bytes = stream::iter([Ok(first)]).chain(rest).chain(stream::iter([Ok(END.into())]));
    let headers = [(header::CONTENT_TYPE, TAR), (header::ACCEPT_RANGES, "none")];
    let answer =
        (headers, visit.attachment(&format!("{target}.tar")), Body::from_stream(batched(bytes)));
    Ok(visit.finish_as(Form::Tar, format!("W/{}", visit.etag(".x-tar")), answer))
}

/// Gives an archive's bytes in order, depth first.
#[derive(Default)]
struct Archive {
    /// The next one is last.
    unread: Vec<Unread>,
    unread_bytes: usize,
    /// The file being given, and how many zeros follow it.
    file: Option<(FileReader, usize)>,
    symlinks: Symlinks,
}

struct Unread {
    folder: Arc<str>,
    child: Child,
    shard_depth: usize,
}

/// The paths that are symbolic links, through which no later entry may lead.
#[derive(Default)]
struct Symlinks {
    /// Of their lower case, since some file systems do not tell cases apart.
    hashes: HashSet<u64>,
    hasher: RandomState,
    count: usize,
}

impl Archive {
    async fn next<S: BlockSource>(
        &mut self,
        source: &S,
    ) -> Result<Option<Bytes>, ReadError<S::Error>> {
        if let Some((mut reader, padding)) = self.file.take() {
            let Some(bytes) = reader.next(source).await? else {
                return Ok(Some(Bytes::from_static(&END[..padding])));
            };
            self.file = Some((reader, padding));
            return Ok(Some(bytes));
        }
        while let Some(next) = self.unread.last() {
            let bytes = read::fetch_planned(source, &next.entry().link, self).await?;
            let Some(next) = self.unread.pop() else { break };
            self.unread_bytes -= next.size();
            match next.child {
                Child::Subshard(entry) => {
                    let shard = DirectoryNode::decode_subshard(&entry.link, &bytes)?;
                    // Either would let a few blocks keep us reading without end, and giving nothing.
                    if shard.children().len() == 0 || next.shard_depth >= MAX_SHARD_DEPTH {
                        return Err(ReadError::Invalid(
                            entry.link,
                            "the folder is sharded wrongly",
                        ));
                    }
                    self.queue(next.folder, &entry.link, &shard, next.shard_depth + 1)?;
                }
                Child::Entry(entry) => {
                    let path =
                        join(&next.folder, &entry.name).filter(|path| !self.symlinks.lead_to(path));
                    let path = path.ok_or_else(|| outside(&entry.link))?;
                    let node = Node::decode(&entry.link, &bytes)?;
                    return self.enter(path, &entry.link, node).map(Some);
                }
            }
        }
        Ok(None)
    }

    /// Starts on `node`, and returns its header.
    fn enter<E>(&mut self, path: String, link: &Link, node: Node) -> Result<Bytes, ReadError<E>> {
        let invalid = |reason| ReadError::Invalid(link.clone(), reason);
        let header = match node {
            Node::File(file) => {
                let padding = file.size().wrapping_neg() % RECORD_BYTES;
                self.file = Some((FileReader::new(&file, 0..file.size()), padding as usize));
                header_of(&path, Entry::File(file.size(), file.attributes()))
            }
            Node::Directory(folder) => {
                self.queue(path.as_str().into(), link, &folder, 0)?;
                header_of(&format!("{path}/"), Entry::Folder(folder.attributes()))
            }
            Node::Symlink(destination) => {
                if self.symlinks.add(&path) > MAX_SYMLINKS {
                    return Err(invalid("the tree has too many symbolic links; use format=car"));
                }
                match str::from_utf8(&destination) {
                    Ok(to) if stays_inside(&path, to) => header_of(&path, Entry::Symlink(to)),
                    _ => Ok(Bytes::new()),
                }
            }
            Node::Other => return Err(invalid("it is not UnixFS; use format=car")),
        };
        header.map_err(|_| invalid("its name does not fit a TAR; use format=car"))
    }

    fn queue<E>(
        &mut self,
        folder: Arc<str>,
        link: &Link,
        node: &DirectoryNode,
        shard_depth: usize,
    ) -> Result<(), ReadError<E>> {
        for mut child in node.children().rev() {
            // Judged now too, so that a fault in the root's own names is a status and not a cut.
            if matches!(&child, Child::Entry(entry) if join(&folder, &entry.name).is_none()) {
                return Err(outside(link));
            }
            let (Child::Entry(entry) | Child::Subshard(entry)) = &mut child;
            entry.link = entry.link.clone().detached();
            let unread = Unread { folder: Arc::clone(&folder), child, shard_depth };
            self.unread_bytes += unread.size();
            self.unread.push(unread);
            if self.unread_bytes > MAX_UNREAD_BYTES {
                return Err(ReadError::Invalid(
                    link.clone(),
                    "the tree is too deep and wide to walk",
                ));
            }
        }
        Ok(())
    }
}

impl Plan for Archive {
    fn upcoming(&self, limit: usize, known: &mut dyn FnMut(&Link) -> Option<Bytes>) -> Vec<Link> {
        let unread = self.unread.iter().rev().map(|next| next.entry().link.clone());
        read::foresee_under(unread, limit, known)
    }
}

impl Unread {
    fn entry(&self) -> &DirectoryEntry {
        let (Child::Entry(entry) | Child::Subshard(entry)) = &self.child;
        entry
    }

    fn size(&self) -> usize {
        let entry = self.entry();
        size_of::<Self>() + entry.name.len() + entry.link.digest.as_bytes().len()
    }
}

impl Symlinks {
    /// Returns how many there have been.
    fn add(&mut self, path: &str) -> usize {
        self.hashes.insert(self.hasher.hash_one(path.to_lowercase().as_str()));
        self.count += 1;
        self.count
    }

    /// Whether a folder on the way to `path` is a link.
    fn lead_to(&self, path: &str) -> bool {
        let path = path.to_lowercase();
        let mut folders = path.match_indices('/').map(|(at, _)| &path[..at]);
        self.count > 0 && folders.any(|folder| self.hashes.contains(&self.hasher.hash_one(folder)))
    }
}

enum Entry<'a> {
    File(u64, Attributes),
    Folder(Attributes),
    Symlink(&'a str),
}

/// The records that come before an entry's bytes. A long name takes several.
fn header_of(path: &str, entry: Entry<'_>) -> io::Result<Bytes> {
    let (kind, usual_mode, size, attributes) = match entry {
        Entry::File(size, attributes) => (EntryType::Regular, 0o644, size, attributes),
        Entry::Folder(attributes) => (EntryType::Directory, 0o755, 0, attributes),
        Entry::Symlink(_) => (EntryType::Symlink, 0o777, 0, Attributes::default()),
    };
    let modified = attributes.modified.and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    let mut header = Header::new_gnu();
    header.set_entry_type(kind);
    // A stranger's file must not come out setuid.
    header.set_mode(attributes.mode.map_or(usual_mode, |mode| mode & 0o777));
    header.set_size(size);
    header.set_uid(0);
    header.set_gid(0);
    // Some tools take a time of zero for an error.
    header.set_mtime(modified.map_or(1, |time| time.as_secs()));

    let mut records = Builder::new(Vec::new());
    match entry {
        Entry::Symlink(destination) => records.append_link(&mut header, path, destination)?,
        Entry::File(..) | Entry::Folder(_) => {
            records.append_data(&mut header, path, io::empty())?
        }
    }
    Ok(std::mem::take(records.get_mut()).into())
}

fn outside<E>(link: &Link) -> ReadError<E> {
    ReadError::Invalid(
        link.clone(),
        "a name in the tree cannot be kept inside its root; use format=car",
    )
}

/// The path of `name` in `folder`, with no dots left, if it lies under the folder's first segment.
fn join(folder: &str, name: &str) -> Option<String> {
    let mut segments: Vec<&str> = folder.split_terminator('/').collect();
    let root_depth = segments.len().min(1);
    for segment in name.split('/') {
        match segment {
            "" | "." => {}
            ".." if segments.len() > root_depth => _ = segments.pop(),
            _ if is_plain(segment) => segments.push(segment),
            _ => return None,
        }
    }
    let path = segments.join("/");
    (segments.len() > root_depth && path.len() <= MAX_PATH_BYTES).then_some(path)
}

/// Windows also parts a path at backslashes, and a NUL would end it.
fn is_plain(segment: &str) -> bool {
    !segment.contains('\0')
        && !segment.starts_with('\\')
        && !segment.split('\\').any(|part| part == "..")
}

/// Whether a link at `path` to `destination` stays under the root, whatever other links there are.
/// So it may go up only at its start, where it passes real folders.
fn stays_inside(path: &str, destination: &str) -> bool {
    let segments = || destination.split('/').filter(|segment| !matches!(*segment, "" | "."));
    let ups = segments().take_while(|segment| *segment == "..").count();
    (1..=MAX_PATH_BYTES).contains(&destination.len())
        && !destination.starts_with('/')
        && ups < path.matches('/').count()
        && segments().skip(ups).all(is_plain)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_kept_only_under_the_root() {
        for (name, expected) in [
            ("b", Some("root/a/b")),
            ("../b", Some("root/b")),
            ("./x/../b/", Some("root/a/b")),
            ("/etc/passwd", Some("root/a/etc/passwd")),
            ("..b", Some("root/a/..b")),
            ("..", None),
            ("../../b", None),
            ("../../root/b", None),
            ("x/../../../b", None),
            ("..\\..\\b", None),
            ("b\0c", None),
            (&"b".repeat(MAX_PATH_BYTES), None),
        ] {
            assert_eq!(join("root/a", name).as_deref(), expected, "{name}");
        }
    }

    #[test]
    fn a_link_is_kept_only_if_it_ends_under_the_root() {
        for destination in ["b", "./b/c", "..", "../b"] {
            assert!(stays_inside("root/a/link", destination), "{destination}");
        }
        for destination in ["", "/etc", "../..", "../../root/b", "b/..", "..\\..\\b", "b\0"] {
            assert!(!stays_inside("root/a/link", destination), "{destination}");
        }
    }
}
