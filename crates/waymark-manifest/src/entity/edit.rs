//! Changes to an entity.

use std::collections::{BTreeMap, HashSet};

use waymark_block::Cid;

use super::{DEFAULT_TYPE, Invalid, Manifest, Pi, Properties, fields::quote};

/// How a version differs from the one before. What it leaves out stays as it was, but for the note.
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
    /// The entity's type.
    pub entity_type: Option<String>,
    /// Its label. An empty one drops it.
    pub label: Option<String>,
    /// Its description. An empty one drops it.
    pub description: Option<String>,
    /// All its properties. An empty object drops them.
    pub properties: Option<Properties>,
    /// The entity that it was extracted from.
    pub source_pi: Option<Pi>,
    /// Its parent.
    pub parent_pi: Option<Pi>,
    /// Whether it leaves the parent that it has.
    pub parent_remove: bool,
    /// The time of version 1, for when this edit brings in the later schema. Without it, the time
    /// of the edited version is taken.
    pub created_at: Option<String>,
}

impl Edit {
    /// Whether it says anything that only `arke/eidos@v1` can.
    pub(super) fn needs_eidos(&self) -> bool {
        self.entity_type.is_some()
            || self.parent_pi.is_some()
            || self.source_pi.is_some()
            || [&self.label, &self.description].into_iter().flatten().any(|text| !text.is_empty())
            || self.properties.as_ref().is_some_and(|properties| !properties.is_empty())
    }

    pub(super) fn apply(self, manifest: &mut Manifest) -> Result<(), Invalid> {
        self.remove_components(manifest)?;
        if self.needs_eidos() && !manifest.is_eidos() {
            manifest.entity_type = Some(DEFAULT_TYPE.to_owned());
            manifest.created_at = Some(self.created_at.unwrap_or_else(|| manifest.ts.clone()));
        }
        manifest.components.extend(self.components);
        let mut barred: HashSet<Pi> = self.children_remove.into_iter().collect();
        let children = manifest.children_pi.take().into_iter().flatten().chain(self.children_add);
        let children: Vec<Pi> = children.filter(|child| barred.insert(child.clone())).collect();
        manifest.children_pi = Some(children).filter(|children| !children.is_empty());
        manifest.note = self.note.filter(|note| !note.is_empty());

        replace(&mut manifest.label, self.label, String::is_empty);
        replace(&mut manifest.description, self.description, String::is_empty);
        replace(&mut manifest.properties, self.properties, Properties::is_empty);
        if self.parent_remove {
            manifest.parent_pi = None;
        }
        manifest.entity_type = self.entity_type.or(manifest.entity_type.take());
        manifest.source_pi = self.source_pi.or(manifest.source_pi.take());
        manifest.parent_pi = self.parent_pi.or(manifest.parent_pi.take());
        Ok(())
    }

    fn remove_components(&self, manifest: &mut Manifest) -> Result<(), Invalid> {
        for (position, label) in self.components_remove.iter().enumerate() {
            let refuse = |message: &str| {
                Err(Invalid::at(
                    &format!("components_remove.{position}"),
                    format_args!("is {}, which {message}", quote(&label.as_str().into())),
                ))
            };
            if self.components.contains_key(label) {
                return refuse("is also in `components`");
            }
            if manifest.components.remove(label).is_none() {
                return refuse("is not a component of the tip");
            }
        }
        Ok(())
    }
}

/// Puts any `new` value in `field`. An empty one leaves it with none.
fn replace<T>(field: &mut Option<T>, new: Option<T>, is_empty: fn(&T) -> bool) {
    if let Some(new) = new {
        *field = if is_empty(&new) { None } else { Some(new) };
    }
}
