//! Walks the blocks under a root, depth first.

use std::collections::HashSet;

use bytes::Bytes;
use waymark_block::Link;

use super::{BlockSource, Plan, ReadError, Scope, fetch_planned, plan::foresee, scope::children};

/// Bounds the memory of a walk through deep and wide nodes.
const MAX_UNREAD: usize = 4_000_000;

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
            // `unread` is a stack, so the first child goes on last.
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
