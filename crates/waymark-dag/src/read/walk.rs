use std::{collections::HashSet, ops::Range};

use bytes::Bytes;
use waymark_block::Link;

use super::{BlockSource, Node, Plan, ReadError, fetch_planned, plan::foresee};
use crate::links::links;

const MAX_NESTING: usize = 128;
/// Bounds the memory of a walk through deep and wide nodes.
const MAX_UNREAD: usize = 4_000_000;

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

/// Gives blocks depth first. Inline blocks are walked through but not given: their links hold them.
#[derive(Debug)]
pub struct Walk {
    unread: Vec<(Link, Scope)>,
    /// `None` if repeats are wanted.
    seen: Option<Seen>,
}

#[derive(Debug, Default)]
struct Seen {
    given: HashSet<Link>,
    /// One block may be wanted for two ranges, which need different children.
    walked: HashSet<(Link, Scope)>,
}

impl Walk {
    /// Walks `scope` under `root`, giving a block each time it is linked if `with_repeats`.
    pub fn new(root: Link, scope: Scope, with_repeats: bool) -> Self {
        Self { unread: vec![(root, scope)], seen: (!with_repeats).then(Seen::default) }
    }

    /// The next block, or `None` at the end.
    pub async fn next<S: BlockSource>(
        &mut self,
        source: &S,
    ) -> Result<Option<(Link, Bytes)>, ReadError<S::Error>> {
        while let Some((link, scope)) = self.unread.pop() {
            let is_inline = link.digest.inline_content().is_some();
            let remembered = || link.clone().detached();
            if !is_inline
                && let Some(seen) = &mut self.seen
                && !seen.walked.insert((remembered(), scope.clone()))
            {
                continue;
            }
            let bytes = fetch_planned(source, &link, self).await?;
            self.unread.extend(
                children(&link, &bytes, scope)?
                    .into_iter()
                    .rev()
                    .map(|(child, scope)| (child.detached(), scope)),
            );
            if self.unread.len() > MAX_UNREAD {
                return Err(ReadError::Invalid(link, "the DAG is too deep and wide to walk"));
            }
            if !is_inline && self.seen.as_mut().is_none_or(|seen| seen.given.insert(remembered())) {
                return Ok(Some((link, bytes)));
            }
        }
        Ok(None)
    }
}

impl Plan for Walk {
    fn upcoming(&self, limit: usize, known: &mut dyn FnMut(&Link) -> Option<Bytes>) -> Vec<Link> {
        let is_walked =
            |step: &_| self.seen.as_ref().is_some_and(|seen| seen.walked.contains(step));
        foresee(self.unread.iter().rev().cloned(), limit, known, is_walked)
    }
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
