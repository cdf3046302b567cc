//! The specification's validation rules, shared by manifests and requests.

use std::collections::{BTreeMap, HashSet};

use ipld_core::ipld::Ipld;
use jiff::Timestamp;
use waymark_block::Cid;

use super::{FieldError, Invalid, Pi};

const MAX_ERRORS: usize = 100;
/// A page of history has a thousand notes, and a page of entities as many labels.
const MAX_PROSE_BYTES: usize = 64 << 10;
const MAX_TYPE_BYTES: usize = 256;
const MAX_QUOTED_CHARS: usize = 100;

/// Its error completes "the field is …, but".
pub(super) type Rule<T> = Result<T, &'static str>;

/// Reads the fields of one map, and gathers every fault.
pub(super) struct Fields {
    map: BTreeMap<String, Ipld>,
    errors: Vec<FieldError>,
}

impl Fields {
    pub(super) fn of(value: Ipld) -> Result<Self, Invalid> {
        match value {
            Ipld::Map(map) => Ok(Self { map, errors: Vec::new() }),
            other => {
                Err(Invalid::at("", format_args!("expected an object, not {}", quote(&other))))
            }
        }
    }

    /// Notes that `value` breaks a rule.
    pub(super) fn refuse(&mut self, path: &str, value: &Ipld, rule: &str) {
        self.note(path, || format!("is {}, but {rule}", quote(value)));
    }

    pub(super) fn require(&mut self, names: &[&str]) {
        for name in names {
            if !self.map.contains_key(*name) {
                self.note(name, || "is required".to_owned());
            }
        }
    }

    pub(super) fn take<T>(&mut self, name: &str, rule: impl FnOnce(&Ipld) -> Rule<T>) -> Option<T> {
        let value = self.map.remove(name)?;
        rule(&value).map_err(|rule| self.refuse(name, &value, rule)).ok()
    }

    /// As [`Fields::take`], with null for a field that is left out.
    pub(super) fn given<T>(&mut self, name: &str, rule: fn(&Ipld) -> Rule<T>) -> Option<T> {
        self.take(name, |value| match value {
            Ipld::Null => Ok(None),
            value => rule(value).map(Some),
        })?
    }

    /// A list in which nothing repeats.
    pub(super) fn set<T: Clone + Eq + std::hash::Hash>(
        &mut self,
        name: &str,
        rule: fn(&Ipld) -> Rule<T>,
    ) -> Option<Vec<T>> {
        let items = match self.map.remove(name)? {
            Ipld::List(items) => items,
            other => {
                self.refuse(name, &other, "must be a list");
                return None;
            }
        };
        let mut seen = HashSet::new();
        let mut set = Vec::new();
        for (position, value) in items.iter().enumerate() {
            let path = || format!("{name}.{position}");
            match rule(value) {
                Ok(item) if seen.insert(item.clone()) => set.push(item),
                Ok(_) => self.refuse(&path(), value, "must not be listed twice"),
                Err(rule) => self.refuse(&path(), value, rule),
            }
        }
        Some(set)
    }

    /// A list of objects, each of which `check` must find no fault in.
    pub(super) fn objects(&mut self, name: &str, check: fn(&mut Self)) -> Option<Vec<Ipld>> {
        let items = self.given(name, |value| match value {
            Ipld::List(items) => Ok(items.clone()),
            _ => Err("must be a list"),
        })?;
        for (position, item) in items.iter().enumerate() {
            let Ok(mut fields) = Self::of(item.clone()) else {
                self.refuse(&format!("{name}.{position}"), item, "must be an object");
                continue;
            };
            check(&mut fields);
            for FieldError { path, message } in fields.errors {
                self.note(&format!("{name}.{position}.{path}"), || message);
            }
        }
        Some(items)
    }

    pub(super) fn components(
        &mut self,
        at_least_one: bool,
        rule: fn(&Ipld) -> Rule<Cid>,
    ) -> BTreeMap<String, Cid> {
        let mut components = BTreeMap::new();
        let map = match self.map.remove("components") {
            Some(Ipld::Map(map)) if !map.is_empty() || !at_least_one => map,
            Some(empty @ Ipld::Map(_)) => {
                let rule = "must have at least one entry, unless the entity has a `type`";
                self.refuse("components", &empty, rule);
                return components;
            }
            Some(other) => {
                self.refuse("components", &other, "must be an object of labels and CIDs");
                return components;
            }
            None => return components,
        };
        for (label, value) in map {
            let path = || format!("components.{label}");
            match rule(&value) {
                _ if !is_label(&label) => self.note(&path(), || {
                    let label = quote(&label.as_str().into());
                    format!("has the label {label}, but a label is not empty, . or .., and has no / or \\")
                }),
                Ok(cid) => _ = components.insert(label, cid),
                Err(rule) => self.refuse(&path(), &value, rule),
            }
        }
        components
    }

    /// The names of the fields that nothing has taken.
    pub(super) fn rest(&self) -> Vec<String> {
        self.map.keys().take(MAX_ERRORS).map(|name| format!("{name:.200}")).collect()
    }

    /// `value` is `None` only if a fault was met in making it.
    pub(super) fn finish<T>(self, value: Option<T>) -> Result<T, Invalid> {
        match value {
            Some(value) if self.errors.is_empty() => Ok(value),
            _ => Err(Invalid(self.errors)),
        }
    }

    fn note(&mut self, path: &str, message: impl FnOnce() -> String) {
        if self.errors.len() < MAX_ERRORS {
            self.errors.push(FieldError { path: format!("{path:.200}"), message: message() });
        }
    }
}

/// The start of `value`, as DAG-JSON.
pub(super) fn quote(value: &Ipld) -> String {
    let json = serde_ipld_dagjson::to_vec(value).unwrap_or_else(|_| b"a value".into());
    let json = String::from_utf8_lossy(&json);
    match json.char_indices().nth(MAX_QUOTED_CHARS) {
        Some((end, _)) => format!("{}…", &json[..end]),
        None => json.into_owned(),
    }
}

pub(super) fn text(value: &Ipld) -> Rule<String> {
    if let Ipld::String(text) = value { Ok(text.clone()) } else { Err("must be text") }
}

pub(super) fn some_text(value: &Ipld) -> Rule<String> {
    let text = text(value)?;
    if text.is_empty() { Err("must not be empty") } else { Ok(text) }
}

pub(super) fn pi(value: &Ipld) -> Rule<Pi> {
    text(value)?.parse()
}

/// A note, a label or a description.
pub(super) fn prose(value: &Ipld) -> Rule<String> {
    let text = text(value)?;
    if text.len() > MAX_PROSE_BYTES { Err("must be at most 64 KiB") } else { Ok(text) }
}

pub(super) fn entity_type(value: &Ipld) -> Rule<String> {
    let text = some_text(value)?;
    if text.len() > MAX_TYPE_BYTES { Err("must be at most 256 bytes") } else { Ok(text) }
}

pub(super) fn time(value: &Ipld) -> Rule<String> {
    Some(text(value)?)
        .filter(|time| time.len() <= 40 && time.parse::<Timestamp>().is_ok())
        .ok_or("must be an ISO 8601 time with a zone")
}

/// Arke's tools save a component under its label, so a label is one name and never a path.
fn is_label(label: &str) -> bool {
    !["", ".", ".."].contains(&label) && !label.contains(['/', '\\'])
}

pub(super) fn cid_text(value: &Ipld) -> Rule<Cid> {
    let text = Some(text(value)?).filter(|text| text.starts_with('b') && text.len() < 200);
    let cid = text.and_then(|text| text.parse::<Cid>().ok().filter(|cid| cid.to_string() == text));
    cid.ok_or("must be a CIDv1 in base32")
}

/// A real link, or the `{"/": text}` map that the reference implementation stored.
pub(super) fn link(value: &Ipld) -> Rule<Cid> {
    match value {
        Ipld::Link(cid) if u64::from(cid.version()) == 1 => Ok(*cid),
        Ipld::Map(map) if map.len() == 1 => cid_text(map.get("/").ok_or("must be a link")?),
        _ => Err("must be a link to a CIDv1"),
    }
}
