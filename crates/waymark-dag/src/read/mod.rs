//! Reads DAGs from any [`BlockSource`]: paths, files, folders and walks. The gateway and the
//! downloading client share it, so a hostile DAG meets the same bounds in both.

mod address;
mod file;
mod node;
mod path;
mod plan;
mod scope;
mod walk;

use std::ops::Range;

pub use address::{Address, MAX_LABEL_LENGTH, dns_label};
use bytes::Bytes;
pub use file::FileReader;
pub use node::{Child, DirectoryNode, FileNode, Node};
pub use path::{Resolved, Route, child, list, resolve, resolve_route};
pub use plan::{Plan, foresee_under};
pub use scope::Scope;
pub use walk::Walk;
use waymark_block::Link;

pub use crate::links::DirectoryEntry;

/// Files and sharded folders are shallow, and a deep one could cost much for each byte it gives.
const MAX_DEPTH: usize = 64;

/// Gives blocks whose bytes are known to match their links.
pub trait BlockSource: Sync {
    /// Why the source failed.
    type Error: Send;

    /// The block, or `None` if the source lacks it. It is never asked for an inline block.
    fn get(&self, link: &Link) -> impl Future<Output = Result<Option<Bytes>, Self::Error>> + Send;

    /// A reader calls this before it asks for `next`, with what it will want after that.
    fn read_ahead(&self, _next: &Link, _later: &dyn Plan) -> impl Future<Output = ()> + Send {
        async {}
    }
}

/// Why a DAG could not be read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ReadError<E> {
    /// The source lacks a block.
    #[error("block {0} is not available")]
    Missing(Link),
    /// A path leads nowhere.
    #[error("there is no {name:?} in {parent}")]
    NoSuchPath {
        /// The last block reached.
        parent: Link,
        /// The segment that it lacks.
        name: String,
    },
    /// A block is not what its place calls for.
    #[error("block {0} cannot be read: {1}")]
    Invalid(Link, &'static str),
    /// The source failed.
    #[error(transparent)]
    Source(E),
}

/// What `range` takes of the `size` bytes from `start`, counted from there. It may be empty.
pub fn overlap(range: &Range<u64>, start: u64, size: u64) -> Range<u64> {
    range.start.saturating_sub(start).min(size)..range.end.saturating_sub(start).min(size)
}

/// A block from the source, or from its own link.
pub async fn fetch<S: BlockSource>(source: &S, link: &Link) -> Result<Bytes, ReadError<S::Error>> {
    match link.digest.inline_content() {
        Some(bytes) => Ok(bytes),
        None => source
            .get(link)
            .await
            .map_err(ReadError::Source)?
            .ok_or_else(|| ReadError::Missing(link.clone())),
    }
}

/// As [`fetch`], for a reader that can say what it will want `later`.
pub async fn fetch_planned<S: BlockSource>(
    source: &S,
    link: &Link,
    later: &dyn Plan,
) -> Result<Bytes, ReadError<S::Error>> {
    if link.digest.inline_content().is_none() {
        source.read_ahead(link, later).await;
    }
    fetch(source, link).await
}
