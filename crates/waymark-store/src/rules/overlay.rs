//! Lets a write read changes that are not stored yet.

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

    /// How many this write has deleted.
    pub(crate) fn deleted_slices(&self) -> usize {
        self.own.slices.values().filter(|place| place.is_none()).count()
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

    /// For a row that is seldom there, since a deletion is a row to write and compact like any other.
    pub(super) fn delete_if_there<T: Table>(&mut self, key: T::Key) -> Result<()>
    where
        dyn Stored + 'a: Read<T>,
    {
        if self.get::<T>(&key)?.is_some() {
            self.delete::<T>(key);
        }
        Ok(())
    }

    pub(super) fn members<S: Set>(&self, key: &S::Key) -> Result<BTreeSet<S::Member>>
    where
        dyn Stored + 'a: List<S>,
    {
        Ok(self.edited::<S>(key, self.stored.list(key, usize::MAX)?))
    }

    /// At least one member, if there is any, and seldom more than a few.
    pub(super) fn some_members<S: Set>(&self, key: &S::Key) -> Result<BTreeSet<S::Member>>
    where
        dyn Stored + 'a: List<S>,
    {
        let stored = self.stored.list(key, FEW)?;
        let may_have_more = stored.len() == FEW;
        let some = self.edited::<S>(key, stored);
        if some.is_empty() && may_have_more { self.members::<S>(key) } else { Ok(some) }
    }

    pub(super) fn is_empty<S: Set>(&self, key: &S::Key) -> Result<bool>
    where
        dyn Stored + 'a: List<S>,
    {
        Ok(self.some_members::<S>(key)?.is_empty())
    }

    pub(super) fn insert<S: Set>(&mut self, key: S::Key, member: S::Member) {
        S::edits_mut(&mut self.own).entry(key).or_default().insert(member, true);
    }

    pub(super) fn remove<S: Set>(&mut self, key: S::Key, member: S::Member) {
        S::edits_mut(&mut self.own).entry(key).or_default().insert(member, false);
    }

    /// Whether this write gave out the number. Then no stored row has it, and none need be read.
    pub(super) fn is_new_index(&self, number: u64) -> bool {
        self.own.index_digests.contains_key(&number)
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
