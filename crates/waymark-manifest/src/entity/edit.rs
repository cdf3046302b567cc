//! Changes to an entity, and the request bodies that ask for them.

use std::collections::{BTreeMap, HashSet};

use ipld_core::ipld::Ipld;
use waymark_block::Cid;

use super::{
    Invalid, Manifest, Pi,
    fields::{self, Fields},
};

/// How a version differs from the one before.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Edit {
    /// Components to add or replace.
    pub components: BTreeMap<String, Cid>,
    /// Labels to drop. Each must be there.
    pub components_remove: Vec<String>,
    /// Children to put at the end, unless they are there.
    pub children_add: Vec<Pi>,
    /// Children to drop, even if they are also added.
    pub children_remove: Vec<Pi>,
    /// The version's note. None is inherited.
    pub note: Option<String>,
}

/// A request for the next version.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Append {
    /// What the sender takes for the tip. Any other text is a stale tip, not a bad request.
    pub expect_tip: String,
    /// What changes.
    pub edit: Edit,
    /// What the request calls its list of new children.
    pub children_field: &'static str,
}

impl Edit {
    /// Reads the body of `POST /entities`.
    pub fn to_create(json: &[u8]) -> Result<(Option<Pi>, Self), Invalid> {
        let mut fields = body(json)?;
        fields.require(&["components"]);
        let pi = fields.take("pi", fields::pi);
        let edit = Self {
            components: fields.components(true, fields::cid_text),
            children_add: fields.set("children_pi", fields::pi).unwrap_or_default(),
            note: fields.take("note", fields::note),
            ..Self::default()
        };
        fields.finish(Some((pi, edit)))
    }

    pub(super) fn apply(self, manifest: &mut Manifest) -> Result<(), Invalid> {
        for (position, label) in self.components_remove.iter().enumerate() {
            let refuse = |message: &str| {
                Err(Invalid::at(
                    &format!("components_remove.{position}"),
                    format_args!("({label:.100}) {message}"),
                ))
            };
            if self.components.contains_key(label) {
                return refuse("is also in `components`");
            }
            if manifest.components.remove(label).is_none() {
                return refuse("is not a component of the tip");
            }
        }
        manifest.components.extend(self.components);
        let mut barred: HashSet<Pi> = self.children_remove.into_iter().collect();
        let children = manifest.children_pi.take().into_iter().flatten().chain(self.children_add);
        let children: Vec<Pi> = children.filter(|child| barred.insert(child.clone())).collect();
        manifest.children_pi = Some(children).filter(|children| !children.is_empty());
        manifest.note = self.note.filter(|note| !note.is_empty());
        Ok(())
    }
}

impl Append {
    /// Reads the body of `POST /entities/{pi}/versions`.
    pub fn from_version_request(json: &[u8]) -> Result<Self, Invalid> {
        let mut fields = body(json)?;
        let edit = Edit {
            components: fields.components(false, fields::cid_text),
            components_remove: fields.set("components_remove", fields::text).unwrap_or_default(),
            ..Edit::default()
        };
        let append = Self::read(&mut fields, edit, "children_pi_add", "children_pi_remove");
        fields.finish(append)
    }

    /// Reads the body of `POST /relations`.
    pub fn from_relations_request(json: &[u8]) -> Result<(Pi, Self), Invalid> {
        let mut fields = body(json)?;
        fields.require(&["parent_pi"]);
        let parent = fields.take("parent_pi", fields::pi);
        let append = Self::read(&mut fields, Edit::default(), "add_children", "remove_children");
        fields.finish(parent.zip(append))
    }

    fn read(fields: &mut Fields, mut edit: Edit, add: &'static str, remove: &str) -> Option<Self> {
        fields.require(&["expect_tip"]);
        edit.children_add = fields.set(add, fields::pi).unwrap_or_default();
        edit.children_remove = fields.set(remove, fields::pi).unwrap_or_default();
        edit.note = fields.take("note", fields::note);
        let expect_tip = fields.take("expect_tip", |value| {
            Some(fields::text(value)?).filter(|tip| !tip.is_empty()).ok_or("must not be empty")
        })?;
        Some(Self { expect_tip, edit, children_field: add })
    }
}

fn body(json: &[u8]) -> Result<Fields, Invalid> {
    let value = serde_json::from_slice::<Ipld>(json.strip_prefix(b"\xef\xbb\xbf").unwrap_or(json));
    Fields::of(
        value.map_err(|error| Invalid::at("", format_args!("the body is not JSON: {error}")))?,
    )
}
