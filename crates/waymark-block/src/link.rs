use std::{fmt, str::FromStr};

use bytes::Bytes;
use cid::{Cid, multibase};

use crate::{Digest, codec, put_varint, take_varint};

/// Some bases take quadratic time to decode.
const MAX_TEXT_LENGTH: usize = 4096;

/// A CID of any length, reduced to what decides its content: the codec and the digest.
///
/// [`Cid`] stops at 64 bytes of hash, which inline blocks often pass.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Link {
    /// How to read the block.
    pub codec: u64,
    /// The block's multihash.
    pub digest: Digest,
}

/// The bytes or text are not a CID.
#[derive(Debug, thiserror::Error)]
#[error("not a CID")]
pub struct LinkError;

impl Link {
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
        Ok((Self { codec, digest }, end))
    }
}

impl From<&Cid> for Link {
    fn from(cid: &Cid) -> Self {
        let (codec, digest) = (cid.codec(), Digest::of(cid));
        Self { codec, digest }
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
        let mut bytes = vec![1];
        put_varint(&mut bytes, self.codec);
        bytes.extend_from_slice(self.digest.as_bytes());
        f.write_str(&multibase::encode(multibase::Base::Base32Lower, bytes))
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
        assert_eq!(v0.to_string(), v1);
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
