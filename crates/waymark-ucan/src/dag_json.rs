//! DAG-JSON from and for strangers.
//!
//! Writing follows JavaScript exactly, because a 0.9.1 signature covers that text: a general
//! encoder sorts keys and prints floats differently. Reading is bounded in time and memory.

use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD};
use ipld_core::ipld::Ipld;
use serde_json::Value;

use crate::{Limits, MessageError};

/// Some bases take quadratic time to decode.
const MAX_LINK_LENGTH: usize = 256;

/// Reads one value.
pub fn decode(json: &[u8], limits: &Limits) -> Result<Ipld, MessageError> {
    // Every value but the first follows one of these.
    if json.iter().filter(|byte| b"[,:".contains(byte)).count() > limits.values {
        return Err(MessageError::too_many_values(limits));
    }
    let value = serde_json::from_slice(json).map_err(MessageError::malformed)?;
    to_ipld(value).ok_or_else(|| MessageError::malformed("a link or bytes value does not decode"))
}

fn to_ipld(value: Value) -> Option<Ipld> {
    let reserved = value.as_object().filter(|map| map.len() == 1).and_then(|map| map.get("/"));
    if let Some(link) = reserved.and_then(Value::as_str) {
        return Some(link)
            .filter(|link| link.len() <= MAX_LINK_LENGTH)?
            .parse()
            .ok()
            .map(Ipld::Link);
    }
    if let Some(bytes) = reserved.and_then(|inner| inner.get("bytes")?.as_str()) {
        return STANDARD_NO_PAD.decode(bytes.trim_end_matches('=')).ok().map(Ipld::Bytes);
    }
    Some(match value {
        Value::Null => Ipld::Null,
        Value::Bool(flag) => flag.into(),
        Value::Number(number) => {
            number.as_i128().map(Ipld::Integer).or(number.as_f64().map(Ipld::Float))?
        }
        Value::String(text) => text.into(),
        Value::Array(items) => Ipld::List(items.into_iter().map(to_ipld).collect::<Option<_>>()?),
        Value::Object(map) => Ipld::Map(
            map.into_iter()
                .map(|(key, item)| Some((key, to_ipld(item)?)))
                .collect::<Option<_>>()?,
        ),
    })
}

/// Writes one value.
pub fn encode(value: &Ipld) -> String {
    let mut out = String::new();
    write(value, &mut out);
    out
}

fn write(value: &Ipld, out: &mut String) {
    match value {
        Ipld::Null => out.push_str("null"),
        Ipld::Bool(value) => out.push_str(&value.to_string()),
        Ipld::Integer(value) => out.push_str(&value.to_string()),
        Ipld::Float(value) => {
            let mut buffer = ryu_js::Buffer::new();
            let text = buffer.format(*value);
            out.push_str(text);
            if !text.contains(['.', 'e']) {
                out.push_str(".0");
            }
        }
        Ipld::String(text) => write_string(text, out),
        Ipld::Bytes(bytes) => {
            out.push_str(&format!(r#"{{"/":{{"bytes":"{}"}}}}"#, STANDARD_NO_PAD.encode(bytes)));
        }
        Ipld::Link(cid) => out.push_str(&format!(r#"{{"/":"{cid}"}}"#)),
        Ipld::List(items) => {
            out.push('[');
            for (position, item) in items.iter().enumerate() {
                out.push_str(if position == 0 { "" } else { "," });
                write(item, out);
            }
            out.push(']');
        }
        Ipld::Map(map) => {
            let mut entries: Vec<(&String, &Ipld)> = map.iter().collect();
            entries.sort_by(|a, b| a.0.encode_utf16().cmp(b.0.encode_utf16()));
            out.push('{');
            for (position, (key, item)) in entries.into_iter().enumerate() {
                out.push_str(if position == 0 { "" } else { "," });
                write_string(key, out);
                out.push(':');
                write(item, out);
            }
            out.push('}');
        }
    }
}

fn write_string(text: &str, out: &mut String) {
    out.push_str(&serde_json::Value::from(text).to_string());
}

#[cfg(test)]
mod tests {
    use ipld_core::ipld;

    use super::*;

    #[test]
    fn writes_numbers_and_keys_as_javascript_does() {
        let value = ipld!({"\u{ff5e}": [1e21, 1.5e-7, 1e16], "😀": "a\n\u{1}\u{7f}"});
        assert_eq!(
            encode(&value),
            "{\"😀\":\"a\\n\\u0001\u{7f}\",\"\u{ff5e}\":[1e+21,1.5e-7,10000000000000000.0]}"
        );
    }
}
