//! What a reader will ask for next, so that its source can read ahead.

use std::collections::HashSet;

use bytes::Bytes;
use waymark_block::Link;

use super::{Scope, scope::children};

/// The blocks that a reader still wants.
pub trait Plan: Sync {
    /// The next of them in order, each once, from among at most `limit` links. It looks inside the
    /// blocks that `known` gives. It is a forecast: a block that turns out bad ends the reading sooner.
    fn upcoming(&self, limit: usize, known: &mut dyn FnMut(&Link) -> Option<Bytes>) -> Vec<Link>;
}

/// These blocks, and nothing under them.
impl Plan for &[Link] {
    fn upcoming(&self, limit: usize, known: &mut dyn FnMut(&Link) -> Option<Bytes>) -> Vec<Link> {
        foresee(self.iter().map(|link| (link.clone(), Scope::Block)), limit, known, |_| false)
    }
}

/// [`Plan::upcoming`] for a reader of all that is under `unread`, the next one first.
pub fn foresee_under(
    unread: impl Iterator<Item = Link>,
    limit: usize,
    known: &mut dyn FnMut(&Link) -> Option<Bytes>,
) -> Vec<Link> {
    foresee(unread.map(|link| (link, Scope::All)), limit, known, |_| false)
}

/// [`Plan::upcoming`] for a reader that goes depth first through `unread`, the next one first.
pub(super) fn foresee(
    mut unread: impl Iterator<Item = (Link, Scope)>,
    limit: usize,
    known: &mut dyn FnMut(&Link) -> Option<Bytes>,
    is_passed_over: impl Fn(&(Link, Scope)) -> bool,
) -> Vec<Link> {
    let mut upcoming = Vec::new();
    let mut listed = HashSet::new();
    let mut revealed = Vec::new();
    for _ in 0..limit {
        let Some(step) = revealed.pop().or_else(|| unread.next()) else { break };
        if is_passed_over(&step) || !listed.insert(step.0.clone()) {
            continue;
        }
        let (link, scope) = step;
        let inline = link.digest.inline_content();
        if inline.is_none() {
            upcoming.push(link.clone());
        }
        if crate::links::can_link(link.codec)
            && let Some(bytes) = inline.or_else(|| known(&link))
            && let Ok(children) = children::<()>(&link, &bytes, scope)
        {
            // `revealed` is a stack, so the first child goes on last.
            revealed.extend(children.into_iter().take(limit).rev());
        }
    }
    upcoming
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, HashMap};

    use waymark_block::Block;

    use super::*;
    use crate::{
        read::Walk,
        unixfs::{write_directory, write_file},
    };

    #[test]
    fn a_forecast_goes_depth_first_as_far_as_blocks_are_known() {
        let mut blocks: Vec<Block> = Vec::new();
        let [a, b, c] =
            ["a", "b", "c"].map(|text| write_file(text.as_bytes(), &mut blocks).unwrap());
        let mut folder = |entries: &[(&str, _)]| {
            let entries = entries.iter().map(|(name, entry)| ((*name).to_owned(), *entry));
            write_directory(BTreeMap::from_iter(entries), &mut blocks).unwrap()
        };
        let inner = folder(&[("a", a), ("b", b), ("b again", b)]);
        let root = folder(&[("1", inner), ("2", c)]);
        let by_link: HashMap<Link, Bytes> =
            blocks.iter().map(|block| (block.cid().into(), block.bytes().clone())).collect();
        let [a, b, c, inner, root] = [a, b, c, inner, root].map(|entry| Link::from(&entry.cid));

        let walk = Walk::new(root.clone(), Scope::All, true);
        let upcoming = |limit, known: &[&Link]| {
            walk.upcoming(limit, &mut |link| known.contains(&link).then(|| by_link[link].clone()))
        };
        assert_eq!(upcoming(9, &[]), std::slice::from_ref(&root));
        assert_eq!(upcoming(9, &[&root]), [root.clone(), inner.clone(), c.clone()]);
        let all = [root.clone(), inner.clone(), a, b, c];
        assert_eq!(upcoming(9, &[&root, &inner]), all);
        assert_eq!(upcoming(3, &[&root, &inner]), all[..3]);
    }
}
