//! Walks the DAG under an index's content, and requires every block to be had.
//!
//! The walk goes through blocks that the space published earlier too: an index may list blocks
//! outside its own DAG, so being published does not mean that a block's children are.

use std::collections::HashSet;

use bytes::Bytes;
use rayon::prelude::*;
use waymark_block::{Digest, Hasher, Link};

use super::{Holdings, IndexError, Policy, VerifiedIndex, directory::warm};
use crate::{
    Location,
    links::{LinksError, can_link, links},
};

/// Linking blocks are small and lie near each other, so reads are widened to this and kept.
const WINDOW_BYTES: u64 = 64 << 10;
/// From this many links, a node's leaves are looked up on every core.
const MIN_SHARED_LINKS: usize = 512;

pub(super) fn check(
    index: &VerifiedIndex,
    holdings: &impl Holdings,
    policy: &Policy,
) -> Result<(), IndexError> {
    let limits = &policy.limits;
    let mut is_exempt = policy.is_exempt_root;
    let mut walk = Walk {
        index,
        holdings,
        seen: HashSet::new(),
        unread: Vec::new(),
        unread_inline: Vec::new(),
        window: None,
    };
    walk.require(Link::from(&index.content), None)?;
    // Inline blocks first, since each keeps the bytes of the node around it in memory.
    while let Some((node, source)) = walk.unread_inline.pop().or_else(|| walk.unread.pop()) {
        if walk.seen.len() > limits.slices {
            return Err(IndexError::over(index.digest(), "max-slices", limits.slices as u64));
        }
        let bytes = match source {
            Source::Inline(bytes) => bytes,
            Source::Stored(location) if location.length > limits.node_bytes => {
                return Err(IndexError::over(&node.digest, "max-node-size", limits.node_bytes));
            }
            Source::Stored(location) => walk.read(&node.digest, &location)?,
        };
        if is_exempt.take().is_some_and(|is_exempt| is_exempt(node.codec, &bytes)) {
            break;
        }
        let children = links(node.codec, &bytes, limits.nesting).map_err(|error| match error {
            LinksError::TooDeep => {
                IndexError::over(&node.digest, "max-nesting", limits.nesting as u64)
            }
            LinksError::Malformed(reason) => {
                IndexError::InvalidBlock { block: node.clone(), reason }
            }
        })?;
        let is_unsettled = |child: &Link| {
            can_link(child.codec) || index.directory.find(&index.slices, &child.digest).is_none()
        };
        let unsettled = |batch: &[Link]| {
            let near = |child: &Link| index.directory.near(&index.slices, &child.digest);
            let ranges: Vec<_> = batch.iter().filter_map(near).collect();
            warm(ranges.iter().flat_map(|range| range.iter().take(4)).map(|(slice, _)| slice));
            Vec::from_iter(batch.iter().filter(|child| is_unsettled(child)).cloned())
        };
        let children: Vec<Link> = if children.len() < MIN_SHARED_LINKS {
            children
        } else {
            children.par_chunks(MIN_SHARED_LINKS / 2).flat_map_iter(unsettled).collect()
        };
        for child in children {
            walk.require(child, Some(&node))?;
        }
    }
    Ok(())
}

enum Source {
    Inline(Bytes),
    Stored(Location),
}

struct Walk<'a, H> {
    index: &'a VerifiedIndex,
    holdings: &'a H,
    seen: HashSet<Link>,
    unread: Vec<(Link, Source)>,
    unread_inline: Vec<(Link, Source)>,
    window: Option<(Location, Bytes)>,
}

impl<H: Holdings> Walk<'_, H> {
    fn require(&mut self, link: Link, parent: Option<&Link>) -> Result<(), IndexError> {
        if let Some(bytes) = link.digest.inline_content() {
            // No need to remember it: its parent is read once, and it is smaller than its parent.
            self.unread_inline
                .extend(can_link(link.codec).then_some((link, Source::Inline(bytes))));
            return Ok(());
        }
        let indexed = self.index.locate(&link.digest);
        if (indexed.is_some() && !can_link(link.codec)) || self.seen.contains(&link) {
            return Ok(());
        }
        let location = match indexed {
            Some(location) => Some(location),
            None => self.holdings.published(&link.digest)?,
        };
        let Some(location) = location else {
            return Err(IndexError::Incomplete { missing: link, parent: parent.cloned() });
        };
        // A copy, so that remembering a link does not keep its parent's bytes in memory.
        let link = link.detached();
        self.seen.insert(link.clone());
        self.unread.extend(can_link(link.codec).then_some((link, Source::Stored(location))));
        Ok(())
    }

    fn read(&mut self, digest: &Digest, block: &Location) -> Result<Bytes, IndexError> {
        let block_end = block.offset + block.length;
        let holds_block = |window: &Location| {
            window.blob == block.blob
                && window.offset <= block.offset
                && block_end <= window.offset + window.length
        };
        let (window, bytes) = match self.window.take() {
            Some((window, bytes)) if holds_block(&window) => (window, bytes),
            _ => {
                let size = self.holdings.size(&block.blob)?.unwrap_or(0);
                let offset = block.offset - block.offset % WINDOW_BYTES;
                let length = (offset + WINDOW_BYTES).min(size).max(block_end) - offset;
                let bytes = self.holdings.read(&block.blob, offset, length)?;
                (Location { blob: block.blob.clone(), offset, length }, bytes)
            }
        };
        let found = bytes
            .slice((block.offset - window.offset) as usize..(block_end - window.offset) as usize);
        self.window = Some((window, bytes));
        if Hasher::check(digest, &found).unwrap_or(false) {
            Ok(found)
        } else {
            Err(IndexError::Changed { blob: block.blob.clone(), block: digest.clone() })
        }
    }
}
