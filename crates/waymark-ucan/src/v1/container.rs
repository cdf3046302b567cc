//! Containers: a set of tokens as `{"ctn-v1": [bytes, …]}`, perhaps compressed and base-encoded.

use std::{
    collections::BTreeSet,
    io::{Read, Write},
};

use base64::{
    Engine,
    engine::general_purpose::{GeneralPurpose, STANDARD, URL_SAFE_NO_PAD},
};
use flate2::{Compression, read::GzDecoder, write::GzEncoder};
use serde::{Deserialize, Serialize};
use serde_bytes::Bytes;
use waymark_block::{Block, EncodeError, cbor, codec};

use crate::{Bundle, Limits, MessageError};

/// How a container is turned into bytes. All but the first start with the byte that names them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
#[allow(missing_docs, reason = "the names are the descriptions")]
pub enum Serialization {
    /// The CBOR alone, as an HTTP body. It starts as any map of one key does.
    Bare = 0xa1,
    Bytes = b'@',
    Base64 = b'B',
    Base64Url = b'C',
    Gzip = b'M',
    GzipBase64 = b'O',
    GzipBase64Url = b'P',
}

impl Serialization {
    /// Every serialisation.
    pub const ALL: [Self; 7] = [
        Self::Bare,
        Self::Bytes,
        Self::Base64,
        Self::Base64Url,
        Self::Gzip,
        Self::GzipBase64,
        Self::GzipBase64Url,
    ];

    fn of(body: &[u8]) -> Option<Self> {
        match *body.first()? {
            // Forge's library has letters of its own for the compressed forms.
            b'D' => Some(Self::Gzip),
            b'E' => Some(Self::GzipBase64),
            b'F' => Some(Self::GzipBase64Url),
            first => Self::ALL.into_iter().find(|&known| known as u8 == first),
        }
    }

    fn base(self) -> Option<&'static GeneralPurpose> {
        match self {
            Self::Base64 | Self::GzipBase64 => Some(&STANDARD),
            Self::Base64Url | Self::GzipBase64Url => Some(&URL_SAFE_NO_PAD),
            Self::Bare | Self::Bytes | Self::Gzip => None,
        }
    }

    fn is_compressed(self) -> bool {
        matches!(self, Self::Gzip | Self::GzipBase64 | Self::GzipBase64Url)
    }
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Container<'a> {
    #[serde(rename = "ctn-v1", borrow)]
    tokens: Vec<&'a Bytes>,
}

/// Writes `tokens` once each, in byte order.
pub fn encode_container<'a>(
    tokens: impl IntoIterator<Item = &'a Block>,
    serialization: Serialization,
) -> Result<Vec<u8>, EncodeError> {
    let sorted: BTreeSet<&[u8]> = tokens.into_iter().map(|token| &token.bytes()[..]).collect();
    let container = Container { tokens: sorted.into_iter().map(Bytes::new).collect() };
    let mut bytes = serde_ipld_dagcbor::to_vec(&container).map_err(EncodeError::new)?;
    if serialization.is_compressed() {
        bytes = gzip(&bytes)?;
    }
    if let Some(base) = serialization.base() {
        bytes = base.encode(bytes).into_bytes();
    }
    if serialization != Serialization::Bare {
        bytes.insert(0, serialization as u8);
    }
    Ok(bytes)
}

/// Whether the container `body` may be far larger once it is read.
pub fn is_compressed(body: &[u8]) -> bool {
    Serialization::of(body).is_some_and(Serialization::is_compressed)
}

/// Reads a container in any serialisation, and says which it was.
pub fn decode_container(
    body: &[u8],
    limits: &Limits,
) -> Result<(Bundle, Serialization), MessageError> {
    let mut bundle = Bundle::default();
    let insert = |token: &[u8]| bundle.insert(Block::new(codec::DAG_CBOR, token.to_vec()), limits);
    let serialization = read_tokens(body, limits, insert)?;
    Ok((bundle, serialization))
}

/// Shows `visit` each token of a container.
pub(crate) fn read_tokens(
    body: &[u8],
    limits: &Limits,
    mut visit: impl FnMut(&[u8]) -> Result<(), MessageError>,
) -> Result<Serialization, MessageError> {
    let not_container = || MessageError::malformed("it is not a ctn-v1 container");
    let serialization = Serialization::of(body).ok_or_else(not_container)?;
    let body = if serialization == Serialization::Bare { body } else { &body[1..] };
    let mut bytes = match serialization.base() {
        Some(base) => base.decode(body.trim_ascii_end()).map_err(MessageError::malformed)?,
        None => body.to_vec(),
    };
    if serialization.is_compressed() {
        let mut expanded = Vec::new();
        GzDecoder::new(&bytes[..])
            .take(limits.bytes.saturating_add(1))
            .read_to_end(&mut expanded)
            .map_err(MessageError::malformed)?;
        bytes = expanded;
    }
    if bytes.len() as u64 > limits.bytes {
        return Err(MessageError::too_large(limits));
    }
    let mut values = 0;
    cbor::scan(&bytes, 2, |_| values += 1).map_err(|_| not_container())?;
    if values > limits.values {
        return Err(MessageError::too_many_values(limits));
    }
    let container: Container<'_> =
        serde_ipld_dagcbor::from_slice(&bytes).map_err(|_| not_container())?;
    for token in container.tokens {
        visit(token)?;
    }
    Ok(serialization)
}

pub(crate) fn gzip(bytes: &[u8]) -> Result<Vec<u8>, EncodeError> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(bytes).and_then(|()| encoder.finish()).map_err(EncodeError::new)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn forges_letters_name_the_compressed_forms() {
        let token = Block::new(codec::DAG_CBOR, vec![0]);
        for (letter, form) in [
            (b'D', Serialization::Gzip),
            (b'E', Serialization::GzipBase64),
            (b'F', Serialization::GzipBase64Url),
        ] {
            let mut body = encode_container([&token], form).unwrap();
            body[0] = letter;
            let (bundle, read) = decode_container(&body, &Limits::default()).unwrap();
            assert_eq!((bundle.block(token.cid()), read), (Some(&token), form));
            assert!(is_compressed(&body));
        }
    }

    #[test]
    fn a_small_body_that_expands_past_the_limit_is_refused() {
        let bomb =
            encode_container([&Block::new(codec::DAG_CBOR, vec![0; 9 << 20])], Serialization::Gzip)
                .unwrap();
        assert!(bomb.len() < 20_000);
        let refusal = decode_container(&bomb, &Limits::default()).unwrap_err();
        assert!(matches!(refusal, MessageError::OverLimit { limit: "max-message-size", .. }));
    }
}
