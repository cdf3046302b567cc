//! What one version says, in either schema.

use std::collections::BTreeMap;

use ipld_core::ipld::Ipld;
use serde::{Serialize, Serializer};
use serde_json::{Map, Value, json};
use waymark_block::Cid;

use super::{
    Invalid, Pi, Properties,
    fields::{self, Fields},
};

/// Arke's first schema. An entity keeps it for as long as it can.
pub(super) const PLAIN: &str = "arke/manifest@v1";
/// The later one, with a type, a parent and words about the entity.
pub(super) const EIDOS: &str = "arke/eidos@v1";
const TOMBSTONES: [&str; 2] = ["arke/eidos-merged@v1", "arke/eidos-deleted@v1"];
const NOT_ITSELF: &str = "must not be the entity itself";

/// The type of an entity that names none.
pub const DEFAULT_TYPE: &str = "PI";

/// What one version says. It is an `arke/eidos@v1` if it has a type, and else an `arke/manifest@v1`.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Manifest {
    /// The entity. The later schema calls it `id`.
    pub pi: Pi,
    /// Its number, from 1.
    pub ver: u64,
    /// When it was made, as it was written.
    pub ts: String,
    /// The version before.
    pub prev: Option<Cid>,
    /// Content by label.
    pub components: BTreeMap<String, Cid>,
    /// Child entities, which need not exist.
    pub children_pi: Option<Vec<Pi>>,
    /// What changed.
    pub note: Option<String>,
    /// What kind of thing it is, such as `person`.
    pub entity_type: Option<String>,
    /// When version 1 was made.
    pub created_at: Option<String>,
    /// Its name, for people.
    pub label: Option<String>,
    /// What it is, for people.
    pub description: Option<String>,
    /// The entity that it names as its parent.
    pub parent_pi: Option<Pi>,
    /// The entity that it was extracted from.
    pub source_pi: Option<Pi>,
    /// Anything else about it.
    pub properties: Option<Properties>,
    /// The entities that another service merged into it.
    pub merged_entities: Option<Vec<Pi>>,
}

/// Whether `schema` is that of one of Arke's manifests, even one that is not supported.
pub(crate) fn is_arke_schema(schema: &str) -> bool {
    schema.starts_with("arke/manifest@") || schema.starts_with("arke/eidos")
}

impl Manifest {
    /// Validates a decoded manifest, with links in either encoding.
    pub fn from_value(value: Ipld) -> Result<Self, Invalid> {
        let schema = value.get("schema").ok().flatten().and_then(|it| fields::text(it).ok());
        let schema = schema.unwrap_or_default();
        if TOMBSTONES.contains(&schema.as_str()) {
            let message = format!("is {schema:?}, but merging and soft deletion are left out");
            return Err(Invalid::at("schema", message));
        }
        let is_eidos = schema.starts_with("arke/eidos");
        let identifier = if is_eidos { "id" } else { "pi" };
        let mut fields = Fields::of(value)?;
        fields.require(&["schema", identifier, "ver", "ts", "prev", "components"]);
        fields.take("schema", |_| match schema.as_str() {
            PLAIN | EIDOS => Ok(()),
            _ => Err("must be arke/manifest@v1 or arke/eidos@v1"),
        });
        let pi = fields.take(identifier, fields::pi);
        let other_pi = |value: &Ipld| match fields::pi(value)? {
            other if Some(&other) == pi.as_ref() => Err(NOT_ITSELF),
            other => Ok(other),
        };
        let ver = fields.take("ver", |value| match value {
            Ipld::Integer(ver @ 1..=0x7fff_ffff_ffff_ffff) => Ok(*ver as u64),
            _ => Err("must be a whole number from 1"),
        });
        let ts = fields.take("ts", fields::time);
        let prev = fields.take("prev", |value| match (value, ver) {
            (Ipld::Null, None | Some(1)) => Ok(None),
            (Ipld::Null, _) => Err("must be a link after version 1"),
            (_, Some(1)) => Err("must be null in version 1"),
            (value, _) => fields::link(value).map(Some),
        });
        // A bad PI gets a stand-in, so that the rest is checked too.
        let mut manifest = Self::before_first(pi.clone().unwrap_or_else(Pi::root));
        manifest.components = fields.components(!is_eidos, fields::link);
        manifest.children_pi = fields.set("children_pi", fields::pi);
        manifest.note = fields.take("note", fields::prose);
        if let Some(pi) = &pi
            && let Some(position) = manifest.children().iter().position(|child| child == pi)
        {
            fields.refuse(&format!("children_pi.{position}"), &pi.as_str().into(), NOT_ITSELF);
        }
        if is_eidos {
            fields.require(&["type", "created_at"]);
            manifest.entity_type = fields.take("type", fields::entity_type);
            manifest.created_at = fields.take("created_at", fields::time);
            manifest.label = fields.take("label", fields::prose);
            manifest.description = fields.take("description", fields::prose);
            manifest.parent_pi = fields.take("parent_pi", other_pi);
            manifest.source_pi = fields.take("source_pi", fields::pi);
            manifest.properties = fields.take("properties", Properties::read);
            manifest.merged_entities = fields.set("merged_entities", fields::pi);
        } else {
            // Arke wrote this here before it had the later schema. A bad one is no fault, since
            // stored manifests may have any value under a name that their schema lacks.
            manifest.parent_pi = fields.take("parent_pi", |it| Ok(other_pi(it).ok())).flatten();
        }
        let whole = || Some(Self { ver: ver?, ts: ts?, prev: prev?, ..manifest });
        fields.finish(whole())
    }

    /// What version 1 is an edit of.
    pub(super) fn before_first(pi: Pi) -> Self {
        Self {
            pi,
            ver: 0,
            ts: String::new(),
            prev: None,
            components: BTreeMap::new(),
            children_pi: None,
            note: None,
            entity_type: None,
            created_at: None,
            label: None,
            description: None,
            parent_pi: None,
            source_pi: None,
            properties: None,
            merged_entities: None,
        }
    }

    /// Its children, if it has any.
    pub fn children(&self) -> &[Pi] {
        self.children_pi.as_deref().unwrap_or_default()
    }

    /// Whether it has the later schema.
    pub fn is_eidos(&self) -> bool {
        self.entity_type.is_some()
    }

    /// The name of its schema.
    pub fn schema(&self) -> &'static str {
        if self.is_eidos() { EIDOS } else { PLAIN }
    }

    /// Those of the later schema's fields that it has, as JSON.
    pub fn later_fields(&self) -> Map<String, Value> {
        let fields = [
            ("type", json!(self.entity_type)),
            ("created_at", json!(self.created_at)),
            ("label", json!(self.label)),
            ("description", json!(self.description)),
            ("parent_pi", json!(self.parent_pi)),
            ("source_pi", json!(self.source_pi)),
            ("properties", self.properties.as_ref().map(Properties::to_json).into()),
            ("merged_entities", json!(self.merged_entities)),
        ];
        let given = fields.into_iter().filter(|(_, value)| !value.is_null());
        given.map(|(name, value)| (name.to_owned(), value)).collect()
    }
}

impl Serialize for Manifest {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        struct Written<'a> {
            schema: &'static str,
            #[serde(skip_serializing_if = "Option::is_none")]
            pi: Option<&'a Pi>,
            #[serde(skip_serializing_if = "Option::is_none")]
            id: Option<&'a Pi>,
            ver: u64,
            ts: &'a str,
            prev: Option<Cid>,
            components: &'a BTreeMap<String, Cid>,
            #[serde(skip_serializing_if = "Option::is_none")]
            children_pi: Option<&'a [Pi]>,
            #[serde(skip_serializing_if = "Option::is_none")]
            note: Option<&'a str>,
            #[serde(skip_serializing_if = "Option::is_none")]
            r#type: Option<&'a str>,
            #[serde(skip_serializing_if = "Option::is_none")]
            created_at: Option<&'a str>,
            #[serde(skip_serializing_if = "Option::is_none")]
            label: Option<&'a str>,
            #[serde(skip_serializing_if = "Option::is_none")]
            description: Option<&'a str>,
            #[serde(skip_serializing_if = "Option::is_none")]
            parent_pi: Option<&'a Pi>,
            #[serde(skip_serializing_if = "Option::is_none")]
            source_pi: Option<&'a Pi>,
            #[serde(skip_serializing_if = "Option::is_none")]
            properties: Option<&'a Properties>,
            #[serde(skip_serializing_if = "Option::is_none")]
            merged_entities: Option<&'a [Pi]>,
        }
        let written = Written {
            schema: self.schema(),
            pi: (!self.is_eidos()).then_some(&self.pi),
            id: self.is_eidos().then_some(&self.pi),
            ver: self.ver,
            ts: &self.ts,
            prev: self.prev,
            components: &self.components,
            children_pi: self.children_pi.as_deref(),
            note: self.note.as_deref(),
            r#type: self.entity_type.as_deref(),
            created_at: self.created_at.as_deref(),
            label: self.label.as_deref(),
            description: self.description.as_deref(),
            parent_pi: self.parent_pi.as_ref(),
            source_pi: self.source_pi.as_ref(),
            properties: self.properties.as_ref(),
            merged_entities: self.merged_entities.as_deref(),
        };
        written.serialize(serializer)
    }
}
