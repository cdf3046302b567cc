use std::collections::BTreeMap;

use ipld_core::ipld::Ipld;
use jiff::Timestamp;
use minicbor::Decoder;
use serde::Serialize;
use waymark_block::{Block, Cid, codec};

use super::{
    Edit, Invalid, Pi,
    fields::{self, Fields},
};

/// The `schema` of a manifest.
pub(crate) const SCHEMA: &str = "arke/manifest@v1";
/// A manifest is decoded whole, and must travel as one block.
pub const MAX_MANIFEST_BYTES: usize = 2 << 20;
/// Of the manifests in one index, which are all held in memory and written in one commit.
pub const MAX_HISTORY_BYTES: usize = 64 << 20;

/// What one version says.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Manifest {
    schema: &'static str,
    /// The entity.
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
    #[serde(skip_serializing_if = "Option::is_none")]
    pub children_pi: Option<Vec<Pi>>,
    /// What changed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
}

/// A block that is a valid manifest.
#[derive(Debug, Clone)]
pub struct Version {
    block: Block,
    manifest: Manifest,
}

/// One or more consecutive versions of one entity.
#[derive(Debug, Clone)]
pub struct History {
    newest: Version,
    /// Newest first.
    earlier: Vec<Version>,
}

impl Manifest {
    /// Validates a decoded manifest, with links in either encoding.
    pub fn from_value(value: Ipld) -> Result<Self, Invalid> {
        let mut fields = Fields::of(value)?;
        fields.require(&["schema", "pi", "ver", "ts", "prev", "components"]);
        fields.take("schema", |value| {
            if value == Ipld::from(SCHEMA) { Ok(()) } else { Err("must be arke/manifest@v1") }
        });
        let pi = fields.take("pi", fields::pi);
        let ver = fields.take("ver", |value| {
            i64::try_from(value).ok().filter(|ver| *ver >= 1).ok_or("must be a whole number from 1")
        });
        let ts = fields.take("ts", |value| {
            Some(fields::text(value)?)
                .filter(|ts| ts.len() <= 40 && ts.parse::<Timestamp>().is_ok())
                .ok_or("must be an ISO 8601 time with a zone")
        });
        let prev = fields.take("prev", |value| match (value, ver) {
            (Ipld::Null, None | Some(1)) => Ok(None),
            (Ipld::Null, _) => Err("must be a link after version 1"),
            (_, Some(1)) => Err("must be null in version 1"),
            (value, _) => fields::link(value).map(Some),
        });
        let components = fields.components(true, fields::link);
        let (children_pi, note) =
            (fields.set("children_pi", fields::pi), fields.take("note", fields::note));
        if let Some(position) =
            children_pi.iter().flatten().position(|child| Some(child) == pi.as_ref())
        {
            fields.refuse(&format!("children_pi.{position}"), "must not be the entity itself");
        }
        let whole = || {
            Some(Self {
                schema: SCHEMA,
                pi: pi?,
                ver: ver? as u64,
                ts: ts?,
                prev: prev?,
                components,
                children_pi,
                note,
            })
        };
        fields.finish(whole())
    }

    /// Its children, if it has any.
    pub fn children(&self) -> &[Pi] {
        self.children_pi.as_deref().unwrap_or_default()
    }
}

impl Version {
    /// Whether a block says that it is a manifest, valid or not. It builds no values.
    pub fn is_claimed_by(codec: u64, bytes: &[u8]) -> bool {
        let has_schema = || {
            let mut decoder = Decoder::new(bytes);
            for _ in 0..decoder.map().ok()?? {
                if decoder.str().ok()? == "schema" {
                    return Some(decoder.str().ok()? == SCHEMA);
                }
                decoder.skip().ok()?;
            }
            None
        };
        codec == codec::DAG_CBOR && has_schema().unwrap_or(false)
    }

    /// Validates `block`.
    pub fn decode(block: Block) -> Result<Self, Invalid> {
        if block.bytes().len() > MAX_MANIFEST_BYTES || block.cid().codec() != codec::DAG_CBOR {
            return Err(Invalid::at("", "a manifest must be DAG-CBOR of at most 2 MiB"));
        }
        let malformed = |cause: &dyn std::fmt::Display| {
            Invalid::at("", format_args!("it is not DAG-CBOR: {cause}"))
        };
        waymark_block::cbor::scan(block.bytes(), 128, drop).map_err(|error| malformed(&error))?;
        let value =
            serde_ipld_dagcbor::from_slice(block.bytes()).map_err(|error| malformed(&error))?;
        Ok(Self { manifest: Manifest::from_value(value)?, block })
    }

    /// Encodes `manifest` with real links.
    pub fn encode(manifest: &Manifest) -> Result<Self, Invalid> {
        Self::decode(Block::dag_cbor(manifest).map_err(|error| Invalid::at("", error))?)
    }

    /// Version 1 of `pi`, made at a Unix time in milliseconds.
    pub fn first(pi: Pi, edit: Edit, milliseconds: i64) -> Result<Self, Invalid> {
        let nothing = Manifest {
            schema: SCHEMA,
            pi,
            ver: 0,
            ts: String::new(),
            prev: None,
            components: BTreeMap::new(),
            children_pi: None,
            note: None,
        };
        Self::after(nothing, None, edit, milliseconds)
    }

    /// The version after this one.
    pub fn next(&self, edit: Edit, milliseconds: i64) -> Result<Self, Invalid> {
        Self::after(self.manifest.clone(), Some(self.cid()), edit, milliseconds)
    }

    fn after(
        mut manifest: Manifest,
        prev: Option<Cid>,
        edit: Edit,
        milliseconds: i64,
    ) -> Result<Self, Invalid> {
        edit.apply(&mut manifest)?;
        let ts = format!("{:.3}", Timestamp::from_millisecond(milliseconds).unwrap_or_default());
        Self::encode(&Manifest { ver: manifest.ver + 1, ts, prev, ..manifest })
    }

    /// Its CID.
    pub fn cid(&self) -> Cid {
        *self.block.cid()
    }

    /// Its bytes.
    pub fn block(&self) -> &Block {
        &self.block
    }

    /// What it says.
    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }
}

impl History {
    /// The history of `newest` alone.
    pub fn new(newest: Version) -> Self {
        Self { newest, earlier: Vec::new() }
    }

    /// Adds the version before its oldest.
    pub fn extend_back(&mut self, earlier: Version) -> Result<(), Invalid> {
        let later = self.oldest().manifest();
        if later.prev != Some(earlier.cid()) || later.pi != earlier.manifest.pi {
            return Err(Invalid::at("prev", "must be a version of the same entity"));
        }
        if later.ver != earlier.manifest.ver + 1 {
            return Err(Invalid::at(
                "ver",
                format_args!("must be {}, one more than that of `prev`", earlier.manifest.ver + 1),
            ));
        }
        self.earlier.push(earlier);
        Ok(())
    }

    /// Its last version.
    pub fn newest(&self) -> &Version {
        &self.newest
    }

    /// Its first version.
    pub fn oldest(&self) -> &Version {
        self.earlier.last().unwrap_or(&self.newest)
    }

    /// Its versions, newest first.
    pub fn versions(&self) -> impl Iterator<Item = &Version> {
        [&self.newest].into_iter().chain(&self.earlier)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const PI: &str = "01K75HQQXNTDG7BBP7PS9AWYAN";

    #[test]
    fn each_broken_rule_is_named_by_its_path() {
        let (link, other) = (json!({"/": "bafkqaaa"}), "0".repeat(26));
        let valid = json!({"schema": SCHEMA, "pi": PI, "ver": 2, "ts": "2025-10-09T22:33:45Z", "prev": link, "components": {"a": link}, "more": 1});
        let paths = |value| {
            Manifest::from_value(serde_json::from_value(value).unwrap())
                .err()
                .map(|invalid| invalid.0.into_iter().map(|error| error.path).collect::<Vec<_>>())
        };
        assert_eq!(paths(valid.clone()), None);
        for (field, value, path) in [
            ("pi", json!("x"), "pi"),
            ("ver", json!(0), "ver"),
            ("ver", json!(2.5), "ver"),
            ("ver", json!(1), "prev"),
            ("prev", json!(null), "prev"),
            ("prev", json!("bafkqaaa"), "prev"),
            ("ts", json!("2025-10-09T22:33:45"), "ts"),
            ("ts", json!("2025-02-30T00:00:00Z"), "ts"),
            ("components", json!({}), "components"),
            ("components", json!({"": link}), "components."),
            ("components", json!({"a.md": link}), "components.a.md"),
            ("components", json!({"a\\b": link}), "components.a\\b"),
            (
                "components",
                json!({"a": {"/": "QmUNLLsPACCz1vLxQVkXqqLX5R1X345qqfHbsf67hvA3Nn"}}),
                "components.a",
            ),
            ("children_pi", json!([other, other]), "children_pi.1"),
            ("children_pi", json!([other, PI.to_lowercase()]), "children_pi.1"),
            ("note", json!(null), "note"),
        ] {
            let mut broken = valid.clone();
            broken[field] = value;
            assert_eq!(paths(broken).unwrap(), [path]);
        }
        assert_eq!(paths(json!({})).unwrap().len(), 6);
    }
}
