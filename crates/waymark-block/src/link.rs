//! Links to blocks, including the inline ones that are too long for a CID.

use std::{fmt, hash::Hash, str::FromStr};

use bytes::Bytes;
use cid::{Cid, Version, multibase};

use crate::{Digest, codec, put_varint, take_varint};

/// Some bases take quadratic time to decode.
const MAX_TEXT_LENGTH: usize = 4096;

/// A CID of any length. Two are equal if they have the same codec and digest, whatever their versions.
///
/// [`Cid`] stops at 64 bytes of hash, which inline blocks often pass.
#[derive(Debug, Clone, Eq)]
pub struct Link {
    /// How to read the block.
    pub codec: u64,
    /// The block's multihash.
    pub digest: Digest,
    is_v0: bool,
}

/// The bytes or text are not a CID.
#[derive(Debug, thiserror::Error)]
#[error("not a CID")]
pub struct LinkError;

impl Link {
    /// A version 1 link.
    pub fn new(codec: u64, digest: Digest) -> Self {
        Self { codec, digest, is_v0: false }
    }

    /// A copy that shares no buffer with the block that it was read from.
    #[must_use]
    pub fn detached(self) -> Self {
        Self { digest: self.digest.detached(), ..self }
    }

    /// The binary CID, in the version that it was read in.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        if !self.is_v0 {
            bytes.push(1);
            put_varint(&mut bytes, self.codec);
        }
        bytes.extend_from_slice(self.digest.as_bytes());
        bytes
    }

    /// The same as a [`Cid`], in the version that it was read in. It fails if the hash is over 64 bytes.
    pub fn to_cid(&self) -> Result<Cid, LinkError> {
        Cid::try_from(self.to_bytes()).map_err(|_| LinkError)
    }

    /// Reads exactly one binary CID.
    pub fn from_bytes(bytes: &Bytes) -> Result<Self, LinkError> {
        match Self::split(bytes)? {
            (link, length) if length == bytes.len() => Ok(link),
            _ => Err(LinkError),
        }
    }

    /// Reads the binary CID at the front of `bytes`, and tells how long it is.
    pub fn split(bytes: &Bytes) -> Result<(Self, usize), LinkError> {
        let (codec, multihash) = match &bytes[..] {
            [0x12, 0x20, ..] => (codec::DAG_PB, &bytes[..]),
            [0x01, rest @ ..] => take_varint(rest).ok_or(LinkError)?,
            _ => return Err(LinkError),
        };
        let (_, rest) = take_varint(multihash).ok_or(LinkError)?;
        let (length, rest) = take_varint(rest).ok_or(LinkError)?;
        if length > rest.len() as u64 {
            return Err(LinkError);
        }
        let end = bytes.len() - rest.len() + length as usize;
        let digest = bytes.slice(bytes.len() - multihash.len()..end);
        let digest = Digest::new(digest).map_err(|_| LinkError)?;
        Ok((Self { codec, digest, is_v0: bytes[0] != 1 }, end))
    }
}

impl From<&Cid> for Link {
    fn from(cid: &Cid) -> Self {
        Self { codec: cid.codec(), digest: Digest::of(cid), is_v0: cid.version() == Version::V0 }
    }
}

impl PartialEq for Link {
    fn eq(&self, other: &Self) -> bool {
        (self.codec, &self.digest) == (other.codec, &other.digest)
    }
}

impl Hash for Link {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        (self.codec, &self.digest).hash(state);
    }
}

impl FromStr for Link {
    type Err = LinkError;

    fn from_str(text: &str) -> Result<Self, LinkError> {
        let bytes = if text.len() > MAX_TEXT_LENGTH {
            return Err(LinkError);
        } else if text.len() == 46 && text.starts_with("Qm") {
            bs58::decode(text).into_vec().map_err(|_| LinkError)?
        } else {
            multibase::decode(text).map_err(|_| LinkError)?.1
        };
        Self::from_bytes(&bytes.into())
    }
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.digest.as_bytes().len() > MAX_TEXT_LENGTH / 2 {
            return self.digest.fmt(f);
        }
        if self.is_v0 {
            return f.write_str(&bs58::encode(self.to_bytes()).into_string());
        }
        f.write_str(&multibase::encode(multibase::Base::Base32Lower, self.to_bytes()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_cid_versions_name_the_same_link() {
        let v1 = "bafybeiczsscdsbs7ffqz55asqdf3smv6klcw3gofszvwlyarci47bgf354";
        let v0: Link = "QmUNLLsPACCz1vLxQVkXqqLX5R1X345qqfHbsf67hvA3Nn".parse().unwrap();
        assert_eq!(v0, v1.parse().unwrap());
        assert!(v0.to_string().starts_with("QmUNLL"));
        assert_eq!(Link::new(v0.codec, v0.digest).to_string(), v1);
    }

    #[test]
    fn reads_inline_blocks_past_64_bytes() {
        let bytes = [&[1, 0x55, 0, 100][..], &[7; 100]].concat();
        let link = Link::from_bytes(&bytes.into()).unwrap();
        assert_eq!(link.digest.inline_content().unwrap(), vec![7; 100]);
    }

    #[test]
    fn refuses_cut_and_padded_cids() {
        for bytes in [&[][..], &[1], &[1, 0x55, 0, 2, 9], &[1, 0x55, 0, 0, 9], &[2, 0x55, 0, 0]] {
            assert!(Link::from_bytes(&Bytes::copy_from_slice(bytes)).is_err());
        }
    }
}
