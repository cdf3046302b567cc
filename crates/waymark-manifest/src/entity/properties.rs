//! The free-form object that an entity may carry in its manifest.

use std::str::FromStr;

use ipld_core::ipld::Ipld;
use serde::{Serialize, Serializer, ser::Error};
use serde_json::Value;
use waymark_block::cbor;

use super::{
    Invalid,
    fields::{Rule, quote},
};

/// Every reader of a manifest builds them all, at about a hundred bytes each.
const MAX_VALUES: usize = 50_000;
/// Well within what parsers of JSON take, with an answer's own levels around it.
const MAX_DEPTH: usize = 64;

/// An object of any values. It is kept encoded, which takes far less memory.
#[derive(Debug, Clone, PartialEq)]
pub struct Properties(Vec<u8>);

impl Properties {
    pub(super) fn read(value: &Ipld) -> Rule<Self> {
        if !matches!(value, Ipld::Map(_)) {
            return Err("must be an object");
        }
        let unfit = "must have only values that both JSON and DAG-CBOR can express";
        let bytes = serde_ipld_dagcbor::to_vec(value).map_err(|_| unfit)?;
        let mut values = 0;
        cbor::scan(&bytes, MAX_DEPTH, |_| values += 1).map_err(|_| "must be at most 64 deep")?;
        if values > MAX_VALUES {
            return Err("must have at most 50,000 keys and values; put more in a component");
        }
        json_of(value).ok_or(unfit)?;
        Ok(Self(bytes))
    }

    /// Whether it has no keys.
    pub fn is_empty(&self) -> bool {
        const EMPTY_MAP: u8 = 0xa0;
        self.0 == [EMPTY_MAP]
    }

    /// As JSON, with any links and bytes as DAG-JSON writes them.
    pub fn to_json(&self) -> Value {
        self.decode().as_ref().and_then(json_of).unwrap_or_default()
    }

    fn decode(&self) -> Option<Ipld> {
        serde_ipld_dagcbor::from_slice(&self.0).ok()
    }
}

impl FromStr for Properties {
    type Err = Invalid;

    /// Reads JSON.
    fn from_str(json: &str) -> Result<Self, Invalid> {
        let refuse = |value: &Ipld, rule: &str| {
            Invalid::at("properties", format_args!("is {}, but {rule}", quote(value)))
        };
        let value = serde_json::from_str(json)
            .map_err(|error| refuse(&json.into(), &format!("must be a JSON object: {error}")))?;
        Self::read(&value).map_err(|rule| refuse(&value, rule))
    }
}

impl Serialize for Properties {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let value = self.decode().ok_or_else(|| S::Error::custom("properties do not decode"))?;
        value.serialize(serializer)
    }
}

fn json_of(value: &Ipld) -> Option<Value> {
    value.serialize(serde_ipld_dagjson::Serializer::new(serde_json::value::Serializer)).ok()
}
