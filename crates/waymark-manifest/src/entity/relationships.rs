//! An entity's statements about other entities, which Arke keeps in a component of their own.

use std::collections::BTreeMap;

use ipld_core::ipld::Ipld;
use waymark_block::Block;

use super::{
    Edit, Invalid, MAX_MANIFEST_BYTES, Manifest, Properties,
    fields::{self, Fields},
    version::timestamp,
};

const SCHEMA: &str = "arke/relationships@v1";
/// Of the request's field, and of the component.
const NAME: &str = "relationships";

/// The `relationships` of a request, which replace any that the entity has.
#[derive(Debug, Clone)]
pub struct Relationships(Vec<Ipld>);

impl Relationships {
    pub(super) fn take(fields: &mut Fields) -> Option<Self> {
        let check = |fields: &mut Fields| {
            fields.require(&["predicate", "target_type", "target_id", "target_label"]);
            fields.take("predicate", fields::some_text);
            fields.take("target_type", |value| match fields::text(value)?.as_str() {
                "pi" | "entity" => Ok(()),
                _ => Err("must be pi or entity"),
            });
            fields.take("target_id", fields::pi);
            fields.take("target_label", fields::some_text);
            fields.given("target_entity_type", fields::text);
            fields.given("properties", Properties::read);
        };
        fields.objects(NAME, check).map(Self)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Has `edit` of `tip` set or drop their component. Returns its block, which must be published.
    pub fn add_to(
        self,
        edit: &mut Edit,
        tip: Option<&Manifest>,
        milliseconds: i64,
    ) -> Result<Option<Block>, Invalid> {
        let is_removed = edit.components_remove.iter().any(|label| label == NAME);
        if self.is_empty() {
            if !is_removed && tip.is_some_and(|tip| tip.components.contains_key(NAME)) {
                edit.components_remove.push(NAME.to_owned());
            }
            return Ok(None);
        }
        if edit.components.contains_key(NAME) {
            return Err(Invalid::at(NAME, "is also a label in `components`; send only one"));
        }
        edit.components_remove.retain(|label| label != NAME);
        let mut value = BTreeMap::from([
            ("schema", Ipld::from(SCHEMA)),
            (NAME, Ipld::List(self.0)),
            ("timestamp", timestamp(milliseconds).into()),
        ]);
        value.extend(edit.note.clone().map(|note| ("note", note.into())));
        let block = Block::dag_cbor(&value).map_err(|error| Invalid::at(NAME, error))?;
        let size = block.bytes().len();
        if size > MAX_MANIFEST_BYTES {
            let message = format!("takes {size} bytes, but must be at most 2 MiB");
            return Err(Invalid::at(NAME, message));
        }
        edit.components.insert(NAME.to_owned(), *block.cid());
        Ok(Some(block))
    }
}
