//! The JWT text that a 0.9.1 signature covers.
//!
//! A CBOR token does not carry that text, so it is rebuilt here exactly as JavaScript writes
//! DAG-JSON. A general encoder will not do: it sorts keys and prints floats differently.

use base64::{
    Engine,
    engine::general_purpose::{STANDARD_NO_PAD, URL_SAFE_NO_PAD},
};
use ipld_core::{ipld, ipld::Ipld};

/// `header.payload`, each in base64url.
pub(super) fn signing_input(algorithm: &str, version: &str, payload: &Ipld) -> String {
    let header = ipld!({"alg": algorithm, "typ": "JWT", "ucv": version});
    let encode = |value: &Ipld| URL_SAFE_NO_PAD.encode(to_json(value));
    format!("{}.{}", encode(&header), encode(payload))
}

pub(super) fn to_json(value: &Ipld) -> String {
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
    use super::*;

    #[test]
    fn writes_numbers_and_keys_as_javascript_does() {
        let value = ipld!({"\u{ff5e}": [1e21, 1.5e-7, 1e16], "😀": "a\n\u{1}\u{7f}"});
        assert_eq!(
            to_json(&value),
            "{\"😀\":\"a\\n\\u0001\u{7f}\",\"\u{ff5e}\":[1e+21,1.5e-7,10000000000000000.0]}"
        );
    }
}
