//! Finds the links in a block without building its value.

use std::fmt;

use bytes::Bytes;
use prost::Message;
use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};
use waymark_block::{
    Link, LinkError,
    cbor::{self, Item, ScanError},
    codec,
};

/// One name in a folder.
#[derive(Debug, Clone)]
pub struct DirectoryEntry {
    /// The name. It comes from the content, so it may be any text at all.
    pub name: String,
    /// What it names.
    pub link: Link,
    /// The size that the folder gives for everything under it.
    pub dag_size: u64,
}

pub(crate) enum LinksError {
    TooDeep,
    Malformed(String),
}

/// Whether blocks of this codec can link. Any other codec is a leaf.
pub fn can_link(codec: u64) -> bool {
    matches!(codec, codec::DAG_PB | codec::DAG_CBOR | codec::DAG_JSON)
}

/// The links in `block`, or `None` if it is not valid in `codec`, or nests past the default limit.
pub fn links_of(codec: u64, block: &Bytes) -> Option<Vec<Link>> {
    links(codec, block, crate::Limits::default().nesting).ok()
}

pub(crate) fn links(
    codec: u64,
    block: &Bytes,
    max_nesting: usize,
) -> Result<Vec<Link>, LinksError> {
    match codec {
        codec::DAG_PB => {
            Ok(dag_pb_node(block)?.links.into_iter().map(|entry| entry.link).collect())
        }
        codec::DAG_CBOR => dag_cbor(block, max_nesting),
        codec::DAG_JSON => dag_json(block, max_nesting),
        _ => Ok(Vec::new()),
    }
}

fn malformed(cause: impl fmt::Display) -> LinksError {
    LinksError::Malformed(cause.to_string())
}

pub(crate) struct PbNode {
    pub(crate) data: Option<Bytes>,
    pub(crate) links: Vec<DirectoryEntry>,
}

#[derive(Message)]
struct PbLink {
    #[prost(bytes = "bytes", tag = "1")]
    hash: Bytes,
    #[prost(bytes = "bytes", tag = "2")]
    name: Bytes,
    #[prost(uint64, tag = "3")]
    size: u64,
}

pub(crate) fn dag_pb_node(block: &Bytes) -> Result<PbNode, LinksError> {
    const DATA_KEY: u8 = 0x0a;
    const LINK_KEY: u8 = 0x12;
    let mut node = PbNode { data: None, links: Vec::new() };
    let mut rest = &block[..];
    // Field by field, because a protobuf decoder would pass over fields that dag-pb forbids.
    while let [key, after_key @ ..] = rest {
        rest = after_key;
        let length = prost::decode_length_delimiter(&mut rest).map_err(malformed)?;
        let (field, after) =
            rest.split_at_checked(length).ok_or_else(|| malformed("a field is cut short"))?;
        match *key {
            DATA_KEY => node.data = Some(block.slice_ref(field)),
            LINK_KEY => {
                let PbLink { hash, name, size } =
                    PbLink::decode(block.slice_ref(field)).map_err(malformed)?;
                let name = String::from_utf8_lossy(&name).into_owned();
                let link = Link::from_bytes(&hash).map_err(malformed)?;
                node.links.push(DirectoryEntry { name, link, dag_size: size });
            }
            _ => return Err(malformed("it has a field other than Data and Links")),
        }
        rest = after;
    }
    Ok(node)
}

fn dag_cbor(block: &Bytes, max_nesting: usize) -> Result<Vec<Link>, LinksError> {
    let mut links: Vec<Result<Link, LinkError>> = Vec::new();
    let scanned = cbor::scan(block, max_nesting, |item| {
        if let Item::Link(cid) = item {
            links.push(Link::from_bytes(&block.slice_ref(cid)));
        }
    });
    match scanned {
        Ok(()) => links.into_iter().collect::<Result<_, _>>().map_err(malformed),
        Err(ScanError::TooDeep(_)) => Err(LinksError::TooDeep),
        Err(error) => Err(malformed(error)),
    }
}

fn dag_json(block: &[u8], max_nesting: usize) -> Result<Vec<Link>, LinksError> {
    let mut found = Found::default();
    let mut json = serde_json::Deserializer::from_slice(block);
    // Our own limit applies instead, and is reported by name.
    json.disable_recursion_limit();
    let scan = JsonScan { found: &mut found, levels_left: max_nesting, keep_text: false };
    match scan.deserialize(&mut json).and_then(|_| json.end()) {
        Ok(()) => Ok(found.links),
        Err(_) if found.too_deep => Err(LinksError::TooDeep),
        Err(error) => Err(malformed(error)),
    }
}

#[derive(Default)]
struct Found {
    links: Vec<Link>,
    too_deep: bool,
}

/// Visits one JSON value, and yields its text if it is a string and `keep_text` is set.
struct JsonScan<'a> {
    found: &'a mut Found,
    levels_left: usize,
    keep_text: bool,
}

impl JsonScan<'_> {
    fn member<E: de::Error>(&mut self, keep_text: bool) -> Result<JsonScan<'_>, E> {
        self.found.too_deep = self.levels_left == 0;
        let levels_left = self.levels_left.checked_sub(1).ok_or_else(|| E::custom("too deep"))?;
        Ok(JsonScan { found: self.found, levels_left, keep_text })
    }
}

impl<'de> DeserializeSeed<'de> for JsonScan<'_> {
    type Value = Option<String>;

    fn deserialize<D: de::Deserializer<'de>>(self, json: D) -> Result<Self::Value, D::Error> {
        json.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for JsonScan<'_> {
    type Value = Option<String>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut keys = 0;
        let mut target = None;
        while let Some(key) = map.next_key::<String>()? {
            keys += 1;
            target = map.next_value_seed(self.member(key == "/")?)?;
        }
        // Only a map with the one key "/" is a link.
        if keys == 1
            && let Some(target) = target
        {
            self.found.links.push(target.parse().map_err(de::Error::custom)?);
        }
        Ok(None)
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut list: A) -> Result<Self::Value, A::Error> {
        while list.next_element_seed(self.member(false)?)?.is_some() {}
        Ok(None)
    }

    fn visit_str<E>(self, text: &str) -> Result<Self::Value, E> {
        Ok(self.keep_text.then(|| text.to_owned()))
    }

    fn visit_bool<E>(self, _: bool) -> Result<Self::Value, E> {
        Ok(None)
    }

    fn visit_i64<E>(self, _: i64) -> Result<Self::Value, E> {
        Ok(None)
    }

    fn visit_u64<E>(self, _: u64) -> Result<Self::Value, E> {
        Ok(None)
    }

    fn visit_f64<E>(self, _: f64) -> Result<Self::Value, E> {
        Ok(None)
    }

    fn visit_unit<E>(self) -> Result<Self::Value, E> {
        Ok(None)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn json_links(text: String) -> Result<Vec<String>, LinksError> {
        let links = links(codec::DAG_JSON, &text.into(), 128)?;
        Ok(links.iter().map(Link::to_string).collect())
    }

    #[test]
    fn json_links_are_maps_whose_only_key_is_a_slash() {
        let text = r#"{"a":[{"/":"bafkqaaa"},1,-1,0.5,null,true],"b":{"/":{"bytes":"AA"}},"c":{"!":1,"/":"x"}}"#;
        assert_eq!(json_links(text.to_owned()).ok().unwrap(), ["bafkqaaa"]);
        assert!(matches!(json_links(r#"{"/":"x"}"#.to_owned()), Err(LinksError::Malformed(_))));
    }

    #[test]
    fn json_depth_limit_is_exact() {
        let nested = |depth| format!("{}{}", "[".repeat(depth), "]".repeat(depth));
        assert!(json_links(nested(128)).is_ok());
        assert!(matches!(json_links(nested(129)), Err(LinksError::TooDeep)));
        assert!(matches!(json_links("{\"a\":".repeat(1 << 20)), Err(LinksError::TooDeep)));
    }

    #[test]
    fn dag_pb_refuses_foreign_and_cut_fields() {
        for block in [&b"\x1a\x00"[..], b"\x0a\x05ab", b"\x12\x00", b"plain text"] {
            assert!(links(codec::DAG_PB, &Bytes::from_static(block), 128).is_err());
        }
    }
}
