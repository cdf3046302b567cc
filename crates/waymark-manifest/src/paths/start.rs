//! Tells a path manifest by its first bytes, for a server that must name its type before it has
//! read the rest.

use std::fmt;

use serde::{
    Deserialize, Deserializer,
    de::{DeserializeSeed, Error, IgnoredAny, MapAccess, Visitor},
};

use super::is_id;
use crate::text;

/// Whether `start` is the first part, or all, of an Arweave path manifest.
///
/// It is if it says so, or if it breaks off among paths with ids before it could.
pub fn starts_manifest(start: &[u8]) -> bool {
    let text = text::decode_start(start);
    let mut signs = Signs::default();
    let outcome = serde_json::Deserializer::from_str(&text).deserialize_map(&mut signs);
    match signs.name {
        Some(name) => name == "arweave/paths",
        None => signs.has_ids && outcome.is_err_and(|error| error.is_eof()),
    }
}

/// What the top level has shown so far. It outlasts the error at the place where the text is cut.
#[derive(Default)]
struct Signs {
    name: Option<String>,
    has_ids: bool,
}

/// Reads `paths`, and notes whether its first entry has an id.
struct FirstId<'a>(&'a mut bool);

#[derive(Deserialize)]
struct Entry {
    id: String,
}

impl<'de> Visitor<'de> for &mut Signs {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a path manifest")
    }

    fn visit_map<M: MapAccess<'de>>(self, mut map: M) -> Result<(), M::Error> {
        while let Some(key) = map.next_key::<String>()? {
            match key.as_str() {
                "manifest" => {
                    self.name = Some(map.next_value()?);
                    return Err(M::Error::custom("the rest does not matter"));
                }
                "paths" => map.next_value_seed(FirstId(&mut self.has_ids))?,
                _ => _ = map.next_value::<IgnoredAny>()?,
            }
        }
        Ok(())
    }
}

impl<'de> DeserializeSeed<'de> for FirstId<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, paths: D) -> Result<(), D::Error> {
        paths.deserialize_map(self)
    }
}

impl<'de> Visitor<'de> for FirstId<'_> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("ids by path")
    }

    fn visit_map<M: MapAccess<'de>>(self, mut map: M) -> Result<(), M::Error> {
        let first = map.next_entry::<IgnoredAny, Entry>()?;
        *self.0 = first.is_some_and(|(_, entry)| is_id(&entry.id));
        while map.next_entry::<IgnoredAny, IgnoredAny>()?.is_some() {}
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_top_level_counts_in_any_order() {
        let entry = format!(r#""a": {{"id": "{}"}}"#, "A".repeat(43));
        for (start, expected) in [
            ("\u{feff} {\"version\": \"0.1.0\", \"manifest\": \"arweave\\/paths\", \"pa", true),
            (&format!(r#"{{"paths": {{{entry}}}, "manifest": "arweave/paths"}}"#), true),
            (r#"{"paths": {}, "manifest": "arweave/paths"}"#, true),
            (&format!(r#"{{"paths": {{{entry}, "b": {{"i"#), true),
            (&format!(r#"{{"paths": {{{entry}}}}}"#), false),
            (&format!(r#"{{"manifest": "irys/paths", "paths": {{{entry}"#), false),
            (r#"{"paths": {"/pets": {"get": {}}, "/"#, false),
            (r#"{"example": {"manifest": "arweave/paths"}}"#, false),
            (r#"["manifest", "arweave/paths"]"#, false),
        ] {
            assert_eq!(starts_manifest(start.as_bytes()), expected, "{start}");
        }
    }
}
