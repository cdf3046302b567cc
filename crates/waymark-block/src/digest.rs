//! Multihashes, as bytes and as text.

use std::{fmt, str::FromStr};

use bytes::Bytes;
use cid::{Cid, multihash::Multihash};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use sha2::{Digest as _, Sha256};

use crate::take_varint;

pub(crate) const IDENTITY: u64 = 0x00;
pub(crate) const SHA2_256: u64 = 0x12;

/// Base58 takes quadratic time, so longer digests are neither parsed nor printed whole.
const MAX_TEXT_BYTES: usize = 256;

/// A well-formed multihash of any hash function, ordered by its bytes.
///
/// It shares the buffer that it was read from, so millions of them cost no allocations.
/// As text it is multibase base58btc (`z…`).
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Digest(Bytes);

/// The bytes or text are not a multihash.
#[derive(Debug, thiserror::Error)]
#[error("not a multihash: expected a hash code, a length, and that many bytes")]
pub struct DigestError;

impl Digest {
    /// Checks that `bytes` hold exactly one multihash.
    pub fn new(bytes: impl Into<Bytes>) -> Result<Self, DigestError> {
        let bytes = bytes.into();
        split(&bytes).ok_or(DigestError)?;
        Ok(Self(bytes))
    }

    /// The sha2-256 multihash of `data`.
    pub fn sha256(data: &[u8]) -> Self {
        Self::from_sha256(Sha256::digest(data).into())
    }

    /// Wraps the output of a sha2-256 computed elsewhere.
    pub fn from_sha256(hash: [u8; 32]) -> Self {
        Self([&[SHA2_256 as u8, 32][..], &hash].concat().into())
    }

    /// The multihash inside `cid`.
    pub fn of(cid: &Cid) -> Self {
        Self(cid.hash().to_bytes().into())
    }

    /// A version 1 CID for this digest. Fails for hashes longer than 64 bytes.
    pub fn to_cid(&self, codec: u64) -> Result<Cid, DigestError> {
        let hash = Multihash::from_bytes(&self.0).map_err(|_| DigestError)?;
        Ok(Cid::new_v1(codec, hash))
    }

    /// The multicodec number of the hash function.
    pub fn code(&self) -> u64 {
        split(&self.0).unwrap_or_default().0
    }

    /// The hash function's output, without the prefix.
    pub fn hash(&self) -> &[u8] {
        split(&self.0).unwrap_or_default().1
    }

    /// Whether this is a full-length sha2-256, the only kind that names a blob.
    pub fn is_sha256(&self) -> bool {
        self.code() == SHA2_256 && self.hash().len() == 32
    }

    /// The content itself, when the hash function is the identity.
    pub fn inline_content(&self) -> Option<Bytes> {
        (self.code() == IDENTITY).then(|| self.0.slice(self.0.len() - self.hash().len()..))
    }

    /// A copy that shares no buffer, to keep for longer than what it was read from.
    #[must_use]
    pub fn detached(&self) -> Self {
        Self(Bytes::copy_from_slice(&self.0))
    }

    /// The whole multihash.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

fn split(bytes: &[u8]) -> Option<(u64, &[u8])> {
    let (code, rest) = take_varint(bytes)?;
    let (length, hash) = take_varint(rest)?;
    (hash.len() as u64 == length).then_some((code, hash))
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.len() > MAX_TEXT_BYTES {
            return write!(f, "(a multihash of {} bytes)", self.0.len());
        }
        write!(f, "z{}", bs58::encode(&self.0).into_string())
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Digest {
    type Err = DigestError;

    fn from_str(text: &str) -> Result<Self, DigestError> {
        if text.len() > 2 * MAX_TEXT_BYTES {
            return Err(DigestError);
        }
        let base58 = text.strip_prefix('z').ok_or(DigestError)?;
        Self::new(bs58::decode(base58).into_vec().map_err(|_| DigestError)?)
    }
}

impl Serialize for Digest {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.0)
    }
}

impl<'de> Deserialize<'de> for Digest {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes = serde_bytes::ByteBuf::deserialize(deserializer)?;
        Self::new(bytes.into_vec()).map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_form_is_multibase_base58() {
        let text = "zQmdfTbBqBPQ7VNxZEYEj14VmRuZBkqFbiwReogJgS1zR1n";
        assert_eq!(Digest::sha256(b"").to_string(), text);
        assert_eq!(text.parse::<Digest>().unwrap(), Digest::sha256(b""));
    }

    #[test]
    fn refuses_all_but_one_exact_multihash() {
        let overflowing_code = [&[0x92][..], &[0x80; 8], &[0x02, 0]].concat();
        let cases: [&[u8]; 6] =
            [&[], &[0x12], &[0x12, 2, 0], &[0x12, 1, 0, 0], &[0x92, 0x00, 1, 0], &overflowing_code];
        for bytes in cases {
            assert!(Digest::new(bytes.to_vec()).is_err(), "{bytes:?}");
        }
    }
}
