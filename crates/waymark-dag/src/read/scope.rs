//! Which of a block's links a walk follows. Reading ahead follows the same ones.

use std::ops::Range;

use bytes::Bytes;
use waymark_block::Link;

use super::{Node, ReadError};
use crate::links::links;

/// Finding the links in DAG-JSON recurses once for each level.
const MAX_NESTING: usize = 128;

/// How much of a DAG to walk, as a trustless gateway's `dag-scope`.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Scope {
    /// The block alone.
    Block,
    /// What it takes to read these bytes of a file, or to list a folder.
    Entity(Range<u64>),
    /// Everything under it.
    All,
}

pub(super) fn children<E>(
    link: &Link,
    bytes: &Bytes,
    scope: Scope,
) -> Result<Vec<(Link, Scope)>, ReadError<E>> {
    Ok(match scope {
        Scope::Block => Vec::new(),
        Scope::All => {
            let found = links(link.codec, bytes, MAX_NESTING)
                .map_err(|_| ReadError::Invalid(link.clone(), "its links do not decode"))?;
            found.into_iter().map(|child| (child, Scope::All)).collect()
        }
        Scope::Entity(range) => match Node::decode(link, bytes)? {
            Node::File(file) => file
                .parts_in(&range)
                .into_iter()
                .map(|(part, _, within)| (part, Scope::Entity(within)))
                .collect(),
            Node::Directory(folder) => {
                let subshards = folder.links.iter().filter(|entry| folder.is_subshard(entry));
                subshards.map(|entry| (entry.link.clone(), Scope::Entity(0..0))).collect()
            }
            Node::Symlink(_) | Node::Other => Vec::new(),
        },
    })
}
