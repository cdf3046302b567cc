//! The specification's validation rules, shared by manifests and requests.

use std::collections::{BTreeMap, HashSet};

use ipld_core::ipld::Ipld;
use waymark_block::Cid;

use super::{FieldError, Invalid, Pi};

const MAX_ERRORS: usize = 100;
/// A page of history has a thousand notes.
const MAX_NOTE_BYTES: usize = 64 << 10;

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
            _ => Err(Invalid::at("", "expected an object")),
        }
    }

    pub(super) fn refuse(&mut self, path: &str, message: &str) {
        if self.errors.len() < MAX_ERRORS {
            self.errors
                .push(FieldError { path: format!("{path:.200}"), message: message.to_owned() });
        }
    }

    pub(super) fn require(&mut self, names: &[&str]) {
        for name in names {
            if !self.map.contains_key(*name) {
                self.refuse(name, "is required");
            }
        }
    }

    pub(super) fn take<T>(&mut self, name: &str, rule: impl FnOnce(Ipld) -> Rule<T>) -> Option<T> {
        let outcome = rule(self.map.remove(name)?);
        self.keep(name, outcome)
    }

    /// A list in which nothing repeats.
    pub(super) fn set<T: Clone + Eq + std::hash::Hash>(
        &mut self,
        name: &str,
        rule: fn(Ipld) -> Rule<T>,
    ) -> Option<Vec<T>> {
        let items = self.take(name, |value| {
            if let Ipld::List(items) = value { Ok(items) } else { Err("must be a list") }
        })?;
        let mut seen = HashSet::new();
        let mut once =
            |item: T| if seen.insert(item.clone()) { Ok(item) } else { Err("is listed twice") };
        Some(
            items
                .into_iter()
                .enumerate()
                .filter_map(|(position, item)| {
                    self.keep(&format!("{name}.{position}"), rule(item).and_then(&mut once))
                })
                .collect(),
        )
    }

    pub(super) fn components(
        &mut self,
        at_least_one: bool,
        rule: fn(Ipld) -> Rule<Cid>,
    ) -> BTreeMap<String, Cid> {
        let map = self.take("components", |value| match value {
            Ipld::Map(map) if map.is_empty() && at_least_one => Err("must have at least one entry"),
            Ipld::Map(map) => Ok(map),
            _ => Err("must be an object of labels and CIDs"),
        });
        let mut read = |(name, value): (String, Ipld)| {
            self.keep(
                &format!("components.{name}"),
                label(name).and_then(|label| Ok((label, rule(value)?))),
            )
        };
        map.into_iter().flatten().filter_map(&mut read).collect()
    }

    /// `value` is `None` only if a fault was met in making it.
    pub(super) fn finish<T>(self, value: Option<T>) -> Result<T, Invalid> {
        value.filter(|_| self.errors.is_empty()).ok_or(Invalid(self.errors))
    }

    fn keep<T>(&mut self, path: &str, outcome: Rule<T>) -> Option<T> {
        outcome.map_err(|message| self.refuse(path, message)).ok()
    }
}

pub(super) fn text(value: Ipld) -> Rule<String> {
    if let Ipld::String(text) = value { Ok(text) } else { Err("must be text") }
}

pub(super) fn pi(value: Ipld) -> Rule<Pi> {
    text(value)?.parse()
}

pub(super) fn note(value: Ipld) -> Rule<String> {
    Some(text(value)?).filter(|note| note.len() <= MAX_NOTE_BYTES).ok_or("must be at most 64 KiB")
}

fn label(label: String) -> Rule<String> {
    if label.is_empty() || label.contains(['/', '\\', '.']) {
        Err("must have a label that is not empty and has no / \\ or .")
    } else {
        Ok(label)
    }
}

pub(super) fn cid_text(value: Ipld) -> Rule<Cid> {
    let text = Some(text(value)?).filter(|text| text.starts_with('b') && text.len() < 200);
    let cid = text.and_then(|text| text.parse::<Cid>().ok().filter(|cid| cid.to_string() == text));
    cid.ok_or("must be a CIDv1 in base32")
}

/// A real link, or the `{"/": text}` map that the reference implementation stored.
pub(super) fn link(value: Ipld) -> Rule<Cid> {
    match value {
        Ipld::Link(cid) if u64::from(cid.version()) == 1 => Ok(cid),
        Ipld::Map(mut map) if map.len() == 1 => {
            map.remove("/").map_or(Err("must be a link"), cid_text)
        }
        _ => Err("must be a link to a CIDv1"),
    }
}
