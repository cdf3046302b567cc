//! Names: resolving a path, and listing a folder.

use bytes::Bytes;
use ipld_core::ipld::Ipld;
use waymark_block::{Link, codec};

use super::{
    BlockSource, Child, DirectoryEntry, Node, Plan, ReadError, Scope, fetch, node::DirectoryNode,
    plan::foresee,
};
use crate::unixfs::name_hash;

/// A path through DAG-CBOR or DAG-JSON decodes the block, at up to 100 times its size.
const MAX_DECODED_BYTES: usize = 1 << 20;

/// Where a path leads.
#[derive(Debug)]
pub struct Resolved {
    /// The blocks that prove the path, from the root on, without the target.
    pub trail: Vec<(Link, Bytes)>,
    /// The block at its end, or the one inside which it ends.
    pub target: Link,
}

/// How a path got to where it leads.
#[derive(Debug)]
#[non_exhaustive]
pub struct Route {
    /// The root, and then each block that a segment links. The inner nodes of a sharded folder are left out.
    pub roots: Vec<Link>,
    /// Whether it ends at a value inside the last of those.
    pub ends_inside: bool,
}

/// Follows `segments` from `root`, through folders and through DAG-CBOR and DAG-JSON values.
pub async fn resolve<S: BlockSource>(
    source: &S,
    root: Link,
    segments: &[String],
) -> Result<Resolved, ReadError<S::Error>> {
    Ok(resolve_route(source, root, segments).await?.0)
}

/// As [`resolve`], and tells the way that it took.
pub async fn resolve_route<S: BlockSource>(
    source: &S,
    root: Link,
    mut segments: &[String],
) -> Result<(Resolved, Route), ReadError<S::Error>> {
    let mut route = Route { roots: vec![root.clone()], ends_inside: false };
    let mut trail = Vec::new();
    let mut target = root;
    while let [name, rest @ ..] = segments {
        let bytes = fetch(source, &target).await?;
        let no_such =
            |name: &str| ReadError::NoSuchPath { parent: target.clone(), name: name.to_owned() };
        let node = Node::decode(&target, &bytes)?;
        trail.push((target.clone(), bytes.clone()));
        if let Node::Directory(folder) = node {
            target =
                look_up(source, folder, name, &mut trail).await?.ok_or_else(|| no_such(name))?;
            segments = rest;
            route.roots.push(target.clone());
            continue;
        }
        let mut value = decode_value(&target, &bytes)?.ok_or_else(|| no_such(name))?;
        while let [name, rest @ ..] = segments
            && !matches!(value, Ipld::Link(_))
        {
            value = value.take(name.as_str()).ok().flatten().ok_or_else(|| no_such(name))?;
            segments = rest;
        }
        if let Ipld::Link(cid) = value {
            target = Link::from(&cid);
            route.roots.push(target.clone());
        } else {
            trail.pop();
            route.ends_inside = true;
        }
    }
    Ok((Resolved { trail, target }, route))
}

/// What `name` is in `folder`.
pub async fn child<S: BlockSource>(
    source: &S,
    folder: &DirectoryNode,
    name: &str,
) -> Result<Option<Link>, ReadError<S::Error>> {
    look_up(source, folder.clone(), name, &mut Vec::new()).await
}

/// The entries of `folder` by name. It stops after `limit` links, and then says that there are more.
pub async fn list<S: BlockSource>(
    source: &S,
    folder: &DirectoryNode,
    limit: usize,
) -> Result<(Vec<DirectoryEntry>, bool), ReadError<S::Error>> {
    let mut entries = Vec::new();
    let mut unread = Subshards(Vec::new());
    let mut links_seen = 0;
    let mut node = Some(folder.clone());
    while let Some(current) = node.take() {
        // The last first, so that subshards are read in the order in which a CAR has them.
        for child in current.children().take(limit - links_seen).rev() {
            match child {
                Child::Subshard(entry) => unread.0.push(entry.link),
                Child::Entry(entry) => entries.push(entry),
            }
        }
        links_seen += current.links.len();
        if links_seen <= limit
            && let Some(link) = unread.0.pop()
        {
            source.read_ahead(&link, &unread).await;
            node = Some(subshard(source, &link).await?.0);
        }
    }
    // A sharded folder has its entries in the order of their hashes.
    entries.sort_by(|a, b| a.name.cmp(&b.name));
    Ok((entries, links_seen > limit))
}

/// The nodes of a sharded folder that are still to be listed, the next one last.
struct Subshards(Vec<Link>);

impl Plan for Subshards {
    fn upcoming(&self, limit: usize, known: &mut dyn FnMut(&Link) -> Option<Bytes>) -> Vec<Link> {
        let steps = self.0.iter().rev().map(|link| (link.clone(), Scope::Entity(0..0)));
        foresee(steps, limit, known, |_| false)
    }
}

async fn look_up<S: BlockSource>(
    source: &S,
    mut folder: DirectoryNode,
    name: &str,
    trail: &mut Vec<(Link, Bytes)>,
) -> Result<Option<Link>, ReadError<S::Error>> {
    let hash = name_hash(name);
    let mut bits_used = 0;
    while let Some(bits) = folder.bucket_bits.filter(|bits| bits_used + bits <= u64::BITS) {
        let bucket =
            format!("{:01$X}", hash << bits_used >> (u64::BITS - bits), folder.prefix_length());
        let Some(entry) = folder.links.iter().find(|entry| entry.name.starts_with(&bucket)) else {
            return Ok(None);
        };
        if !folder.is_subshard(entry) {
            return Ok((entry.name[bucket.len()..] == *name).then(|| entry.link.clone()));
        }
        let (next, bytes) = subshard(source, &entry.link).await?;
        trail.push((entry.link.clone(), bytes));
        folder = next;
        bits_used += bits;
    }
    Ok(folder
        .links
        .into_iter()
        .find(|entry| folder.bucket_bits.is_none() && entry.name == name)
        .map(|entry| entry.link))
}

async fn subshard<S: BlockSource>(
    source: &S,
    link: &Link,
) -> Result<(DirectoryNode, Bytes), ReadError<S::Error>> {
    let bytes = fetch(source, link).await?;
    Ok((DirectoryNode::decode_subshard(link, &bytes)?, bytes))
}

fn decode_value<E>(link: &Link, bytes: &[u8]) -> Result<Option<Ipld>, ReadError<E>> {
    let value = match link.codec {
        codec::DAG_CBOR | codec::DAG_JSON if bytes.len() > MAX_DECODED_BYTES => None,
        codec::DAG_CBOR => serde_ipld_dagcbor::from_slice(bytes).ok(),
        // Finding its links first bounds their length, which decoding would not.
        codec::DAG_JSON => crate::links::links(link.codec, &Bytes::copy_from_slice(bytes), 128)
            .ok()
            .and_then(|_| serde_ipld_dagjson::from_slice(bytes).ok()),
        _ => return Ok(None),
    };
    value.map(Some).ok_or_else(|| {
        ReadError::Invalid(
            link.clone(),
            "a path cannot be followed into a block that is malformed or over 1 MiB",
        )
    })
}
