//! Keeps both ends of a link in step: a parent's `children_pi`, and its child's `parent_pi`.

use std::collections::BTreeSet;

use ipld_core::{ipld, ipld::Ipld};

use super::{Edit, Manifest, Pi};

/// The most children that one write may add and relink, and the most that it may drop and relink.
/// Each gets a version of its own, all in one commit. Arke has the same bound.
pub const MAX_RELINKED: usize = 100;

/// Which other entities are to agree with a new version. It is the argument `relink` of
/// `space/index/add`.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Relink {
    /// Whether the parent that the version names is to list it.
    pub parent: bool,
    /// These are to name it as their parent if it lists them, and otherwise not to.
    pub children: BTreeSet<Pi>,
    /// Whether a child takes the later schema for that. If not, one without it is left alone.
    pub upgrade: bool,
}

impl Relink {
    /// For the first version of an entity. As in Arke, the children that it lists are left alone.
    pub fn of_first(edit: &Edit) -> Self {
        Self { parent: edit.parent_pi.is_some(), ..Self::default() }
    }

    /// For a later version. Children are left alone if there are too many.
    pub fn of_next(edit: &Edit) -> Self {
        let mut relink = Self::of_first(edit);
        let lists = [&edit.children_add, &edit.children_remove];
        if lists.iter().all(|list| list.len() <= MAX_RELINKED) {
            relink.children = lists.into_iter().flatten().cloned().collect();
        }
        relink
    }

    /// Whether it asks for nothing.
    pub fn is_empty(&self) -> bool {
        !self.parent && self.children.is_empty()
    }

    /// Reads the argument. It has one spelling only, so that a delegation's policy can bind it.
    pub fn from_argument(value: &Ipld) -> Option<Self> {
        let field = |name: &str| value.get(name).ok().flatten();
        let (Ipld::Bool(parent), Ipld::List(children), Ipld::Bool(upgrade)) =
            (field("parent")?, field("children")?, field("upgrade")?)
        else {
            return None;
        };
        if children.len() > 2 * MAX_RELINKED {
            return None;
        }
        let read = |child: &Ipld| match child {
            Ipld::String(text) => text.parse().ok().filter(|pi: &Pi| pi.as_str() == text),
            _ => None,
        };
        let children = children.iter().map(read).collect::<Option<_>>()?;
        Some(Self { parent: *parent, children, upgrade: *upgrade })
    }

    /// The argument.
    pub fn to_argument(&self) -> Ipld {
        let children = Ipld::List(self.children.iter().map(|pi| pi.as_str().into()).collect());
        ipld!({"parent": self.parent, "children": children, "upgrade": self.upgrade})
    }

    /// What `parent` needs to list `child`, unless it does.
    pub fn edit_of_parent(parent: &Manifest, child: &Pi) -> Option<Edit> {
        if parent.children().contains(child) {
            return None;
        }
        let note = Some(format!("Gained the child {child}"));
        Some(Edit { children_add: vec![child.clone()], note, ..Edit::default() })
    }

    /// Whether `child` is one that it may change.
    pub fn reaches(&self, child: &Manifest) -> bool {
        self.upgrade || child.is_eidos() || child.parent_pi.is_some()
    }

    /// What `child` needs to agree with `parent`, unless it does.
    pub fn edit_of_child(child: &Manifest, parent: &Manifest) -> Option<Edit> {
        let pi = &parent.pi;
        let is_listed = parent.children().contains(&child.pi);
        if is_listed == (child.parent_pi.as_ref() == Some(pi)) {
            return None;
        }
        Some(if is_listed {
            let note = Some(format!("Joined the parent {pi}"));
            Edit { parent_pi: Some(pi.clone()), note, ..Edit::default() }
        } else {
            let note = Some(format!("Left the parent {pi}"));
            Edit { parent_remove: true, note, ..Edit::default() }
        })
    }
}
