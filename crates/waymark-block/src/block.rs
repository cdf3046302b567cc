//! Blocks, which cannot be made with bytes that do not hash to their CID.

use bytes::Bytes;
use cid::{Cid, multihash::Multihash};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use sha2::{Digest as _, Sha256};

use crate::{Digest, Hasher, UnsupportedHash, codec, digest::SHA2_256};

/// Bytes that are known to hash to their CID.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Block {
    cid: Cid,
    bytes: Bytes,
}

/// Bytes could not be shown to match the CID that they came with.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BlockError {
    /// They hash to something else.
    #[error("the bytes of block {0} do not hash to its CID")]
    Mismatch(Cid),
    /// The CID uses a hash that we cannot compute.
    #[error("block {0}: {1}")]
    Unsupported(Cid, UnsupportedHash),
}

/// A value has no form in the codec, such as a NaN.
#[derive(Debug, thiserror::Error)]
#[error("cannot encode block: {0}")]
pub struct EncodeError(String);

impl EncodeError {
    /// Wraps a codec's own error.
    pub fn new(cause: impl std::fmt::Display) -> Self {
        Self(cause.to_string())
    }
}

impl Block {
    /// Names `bytes` with a version 1, sha2-256 CID.
    pub fn new(codec: u64, bytes: impl Into<Bytes>) -> Self {
        let bytes = bytes.into();
        // Wrapping fails only for hashes over 64 bytes.
        let hash = Multihash::wrap(SHA2_256, &Sha256::digest(&bytes)).unwrap_or_default();
        let cid = Cid::new_v1(codec, hash);
        Self { cid, bytes }
    }

    /// Encodes `value` as DAG-CBOR.
    pub fn dag_cbor(value: &impl Serialize) -> Result<Self, EncodeError> {
        let bytes = serde_ipld_dagcbor::to_vec(value).map_err(EncodeError::new)?;
        Ok(Self::new(codec::DAG_CBOR, bytes))
    }

    /// Accepts `bytes` only if they hash to `cid`.
    pub fn checked(cid: Cid, bytes: impl Into<Bytes>) -> Result<Self, BlockError> {
        let bytes = bytes.into();
        match Hasher::check(&Digest::of(&cid), &bytes) {
            Ok(true) => Ok(Self { cid, bytes }),
            Ok(false) => Err(BlockError::Mismatch(cid)),
            Err(unsupported) => Err(BlockError::Unsupported(cid, unsupported)),
        }
    }

    /// The same block under a version 0 CID. Only a dag-pb block with a sha2-256 hash has one, and
    /// any other is returned as it is.
    #[must_use]
    pub fn into_v0(self) -> Self {
        match Cid::new_v0(*self.cid.hash()) {
            Ok(cid) if self.cid.codec() == codec::DAG_PB => Self { cid, ..self },
            _ => self,
        }
    }

    /// The block's name.
    pub fn cid(&self) -> &Cid {
        &self.cid
    }

    /// The block's content.
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }
}

impl Serialize for Block {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (self.cid, serde_bytes::Bytes::new(&self.bytes)).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Block {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (cid, bytes) = <(Cid, serde_bytes::ByteBuf)>::deserialize(deserializer)?;
        Self::checked(cid, bytes.into_vec()).map_err(de::Error::custom)
    }
}
