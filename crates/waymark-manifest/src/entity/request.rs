//! The request bodies that ask for versions.

use ipld_core::ipld::Ipld;
use waymark_block::Block;

use super::{
    Edit, Invalid, MAX_RELINKED, Pi, Properties, Relationships,
    fields::{self, Fields},
};

/// A request for an entity.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Create {
    /// Its PI, unless it is to get a new one.
    pub pi: Option<Pi>,
    /// What its first version says.
    pub edit: Edit,
    /// Its relationships.
    pub relationships: Option<Relationships>,
    /// Components of one block each, to be published with the version.
    pub blocks: Vec<Block>,
    /// The names of the fields that mean nothing here.
    pub ignored: Vec<String>,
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
    /// The relationships that replace the entity's.
    pub relationships: Option<Relationships>,
    /// Whether children take the later schema, so as to name their parent.
    pub upgrades_children: bool,
    /// The names of the fields that mean nothing here.
    pub ignored: Vec<String>,
}

impl Create {
    /// Reads the body of `POST /entities`.
    pub fn from_request(json: &[u8]) -> Result<Self, Invalid> {
        let mut fields = body(json)?;
        fields.require(&["components"]);
        let pi = fields.take("pi", fields::pi);
        let id = fields.given("id", fields::pi);
        if let (Some(pi), Some(id)) = (&pi, &id)
            && pi != id
        {
            fields.refuse("id", &id.as_str().into(), "must be left out, or the same as `pi`");
        }
        let mut edit = described(&mut fields);
        edit.parent_pi = fields.given("parent_pi", fields::pi);
        edit.source_pi = fields.given("source_pi", fields::pi);
        let relationships = Relationships::take(&mut fields).filter(|list| !list.is_empty());
        let needs_component = !edit.needs_eidos() && relationships.is_none();
        edit.components = fields.components(needs_component, fields::cid_text);
        // The first is Arke's. The others can mean nothing else, and a tree would lose its links.
        for name in ["children_pi", "children_pi_add", "children"] {
            edit.children_add.extend(fields.set(name, fields::pi).unwrap_or_default());
        }
        edit.note = fields.take("note", fields::prose);
        let ignored = fields.rest();
        fields.finish(Some(Self { pi: pi.or(id), edit, relationships, ignored, ..Self::default() }))
    }
}

impl Edit {
    /// Reads the PI and the edit in the body of `POST /entities`. [`Create`] has all of it.
    pub fn to_create(json: &[u8]) -> Result<(Option<Pi>, Self), Invalid> {
        Create::from_request(json).map(|request| (request.pi, request.edit))
    }
}

impl Append {
    /// Reads the body of `POST /entities/{pi}/versions`.
    pub fn from_version_request(json: &[u8]) -> Result<Self, Invalid> {
        let mut fields = body(json)?;
        let mut edit = described(&mut fields);
        edit.components = fields.components(false, fields::cid_text);
        edit.components_remove = fields.set("components_remove", fields::text).unwrap_or_default();
        let relationships = Relationships::take(&mut fields);
        let append = Self::read(&mut fields, edit, "children_pi_add", "children_pi_remove");
        fields.finish(append.map(|append| Self { relationships, ..append }))
    }

    /// Reads the body of `POST /relations`.
    pub fn from_relations_request(json: &[u8]) -> Result<(Pi, Self), Invalid> {
        let mut fields = body(json)?;
        fields.require(&["parent_pi"]);
        let parent = fields.take("parent_pi", fields::pi);
        let append = Self::read(&mut fields, Edit::default(), "add_children", "remove_children");
        fields.finish(parent.zip(append))
    }

    /// Reads the body of `POST /hierarchy`.
    pub fn from_hierarchy_request(json: &[u8]) -> Result<(Pi, Self), Invalid> {
        let (parent, append) = Self::from_relations_request(json)?;
        let Edit { children_add, children_remove, .. } = &append.edit;
        for (name, list) in [("add_children", children_add), ("remove_children", children_remove)] {
            let count = list.len();
            if count > MAX_RELINKED {
                let message =
                    format!("has {count} PIs, but may have {MAX_RELINKED}; send several requests");
                return Err(Invalid::at(name, message));
            }
        }
        Ok((parent, Self { upgrades_children: true, ..append }))
    }

    /// Takes the last of the fields.
    fn read(fields: &mut Fields, mut edit: Edit, add: &'static str, remove: &str) -> Option<Self> {
        fields.require(&["expect_tip"]);
        edit.children_add = fields.set(add, fields::pi).unwrap_or_default();
        edit.children_remove = fields.set(remove, fields::pi).unwrap_or_default();
        edit.note = fields.take("note", fields::prose);
        Some(Self {
            expect_tip: fields.take("expect_tip", fields::some_text)?,
            edit,
            children_field: add,
            relationships: None,
            upgrades_children: false,
            ignored: fields.rest(),
        })
    }
}

/// The later fields that any version may set.
fn described(fields: &mut Fields) -> Edit {
    Edit {
        entity_type: fields.given("type", fields::entity_type),
        label: fields.given("label", fields::prose),
        description: fields.given("description", fields::prose),
        properties: fields.given("properties", Properties::read),
        ..Edit::default()
    }
}

fn body(json: &[u8]) -> Result<Fields, Invalid> {
    let value = serde_json::from_slice::<Ipld>(json.strip_prefix(b"\xef\xbb\xbf").unwrap_or(json));
    Fields::of(
        value.map_err(|error| Invalid::at("", format_args!("the body is not JSON: {error}")))?,
    )
}
