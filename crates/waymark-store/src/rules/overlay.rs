use std::collections::BTreeSet;

use super::tables::{Changes, List, Read, Set, Stored, Table};
use crate::Result;

/// How many of a set's members are read to learn whether it has any. A blob may have any number of
/// holders, and a group seldom takes away this many.
pub(crate) const FEW: usize = 16;

/// The rows as one write sees them: its own changes, over those of the earlier writes in its
/// group, over what is stored.
pub(crate) struct Overlay<'a> {
    stored: &'a (dyn Stored + 'a),
    earlier: &'a Changes,
    own: Changes,
}

impl<'a> Overlay<'a> {
    pub(crate) fn new(stored: &'a dyn Stored, earlier: &'a Changes) -> Self {
        Self { stored, earlier, own: Changes::default() }
    }

    pub(crate) fn into_changes(self) -> Changes {
        self.own
    }

    pub(super) fn get<T: Table>(&self, key: &T::Key) -> Result<Option<T::Value>>
    where
        dyn Stored + 'a: Read<T>,
    {
        match T::edits(&self.own).get(key).or_else(|| T::edits(self.earlier).get(key)) {
            Some(edited) => Ok(edited.clone()),
            None => self.stored.read(key),
        }
    }

    pub(super) fn put<T: Table>(&mut self, key: T::Key, value: T::Value) {
        T::edits_mut(&mut self.own).insert(key, Some(value));
    }

    pub(super) fn delete<T: Table>(&mut self, key: T::Key) {
        T::edits_mut(&mut self.own).insert(key, None);
    }

    pub(super) fn members<S: Set>(&self, key: &S::Key) -> Result<BTreeSet<S::Member>>
    where
        dyn Stored + 'a: List<S>,
    {
        Ok(self.edited::<S>(key, self.stored.list(key, usize::MAX)?))
    }

    pub(super) fn is_empty<S: Set>(&self, key: &S::Key) -> Result<bool>
    where
        dyn Stored + 'a: List<S>,
    {
        let some = self.stored.list(key, FEW)?;
        let may_have_more = some.len() == FEW;
        if !self.edited::<S>(key, some).is_empty() {
            return Ok(false);
        }
        Ok(!may_have_more || self.members::<S>(key)?.is_empty())
    }

    pub(super) fn insert<S: Set>(&mut self, key: S::Key, member: S::Member) {
        S::edits_mut(&mut self.own).entry(key).or_default().insert(member, true);
    }

    pub(super) fn remove<S: Set>(&mut self, key: S::Key, member: S::Member) {
        S::edits_mut(&mut self.own).entry(key).or_default().insert(member, false);
    }

    pub(super) fn new_index_number(&self) -> Result<u64> {
        self.stored.new_index_number()
    }

    fn edited<S: Set>(&self, key: &S::Key, stored: Vec<S::Member>) -> BTreeSet<S::Member> {
        let mut members = BTreeSet::from_iter(stored);
        for changes in [self.earlier, &self.own] {
            for (member, is_in) in S::edits(changes).get(key).into_iter().flatten() {
                if *is_in {
                    members.insert(member.clone());
                } else {
                    members.remove(member);
                }
            }
        }
        members
    }
}
