//! Decentralised identifiers (DIDs), which name issuers, audiences and spaces.

use std::{fmt, str::FromStr, sync::Arc};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use waymark_block::{put_varint, take_varint};

const KEY_PREFIX: &str = "did:key:z";
/// The multicodec that wraps every DID method other than `key`.
const DID_CORE: u64 = 0x0d1d;
/// Room for an 8192-bit RSA key. Base58 takes quadratic time, so there must be a bound.
const MAX_BYTES: usize = 1100;

/// A decentralised identifier. It serialises as its text.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Did {
    text: Arc<str>,
    bytes: Arc<[u8]>,
}

/// The text or bytes are not a DID.
#[derive(Debug, thiserror::Error)]
#[error("not a DID: expected did:key:z… or did:<method>:<name>")]
pub struct DidError;

impl Did {
    /// Reads the binary form that UCAN 0.9.1 blocks use.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, DidError> {
        if bytes.len() > MAX_BYTES {
            return Err(DidError);
        }
        match take_varint(bytes).ok_or(DidError)? {
            (_, []) => Err(DidError),
            (DID_CORE, rest) => {
                let rest = str::from_utf8(rest).map_err(|_| DidError)?;
                let (method, name) = rest.split_once(':').ok_or(DidError)?;
                let is_method_byte = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit();
                // A key spelled as text would be a second binary form of the same DID.
                let well_formed = !matches!(method, "" | "key")
                    && method.bytes().all(is_method_byte)
                    && !name.is_empty()
                    && name.bytes().all(|byte| byte.is_ascii_graphic());
                let did = Self { text: format!("did:{rest}").into(), bytes: bytes.into() };
                well_formed.then_some(did).ok_or(DidError)
            }
            _ => Ok(Self::from_key(bytes)),
        }
    }

    pub(crate) fn from_key(tagged_key: &[u8]) -> Self {
        Self {
            text: format!("{KEY_PREFIX}{}", bs58::encode(tagged_key).into_string()).into(),
            bytes: tagged_key.into(),
        }
    }

    /// The binary form: a multicodec number, then the key or the text after `did:`.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The text form.
    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// Whether the DID holds its own public key.
    pub fn is_key(&self) -> bool {
        self.text.starts_with(KEY_PREFIX)
    }
}

impl FromStr for Did {
    type Err = DidError;

    fn from_str(text: &str) -> Result<Self, DidError> {
        let bytes = if text.len() > 2 * MAX_BYTES {
            return Err(DidError);
        } else if let Some(key) = text.strip_prefix(KEY_PREFIX) {
            bs58::decode(key).into_vec().map_err(|_| DidError)?
        } else {
            let mut bytes = Vec::new();
            put_varint(&mut bytes, DID_CORE);
            bytes.extend(text.strip_prefix("did:").ok_or(DidError)?.bytes());
            bytes
        };
        let did = Self::from_bytes(&bytes)?;
        (did.as_str() == text).then_some(did).ok_or(DidError)
    }
}

impl fmt::Display for Did {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl fmt::Debug for Did {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl Serialize for Did {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.text)
    }
}

impl<'de> Deserialize<'de> for Did {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn other_methods_keep_their_text_in_binary() {
        let did: Did = "did:web:example.com".parse().unwrap();
        assert_eq!(did.as_bytes(), b"\x9d\x1aweb:example.com");
        assert!(!did.is_key());
    }

    #[test]
    fn a_did_has_one_spelling() {
        let web_as_key = Did::from_key(b"\x9d\x1aweb:example.com");
        for text in [
            "",
            "did:",
            "did:web",
            "did:web:",
            "did:key:abc",
            "did:key:z0",
            "did:web:a b",
            web_as_key.as_str(),
        ] {
            assert!(text.parse::<Did>().is_err(), "{text}");
        }
        assert!(Did::from_bytes(b"\x9d\x1akey:z6Mk").is_err());
    }
}
