//! The `index/sharded/dag@0.1` format.
//!
//! Two forms share that label. Storacha's names its root as `content`, and gives each slice an offset
//! and a length. Forge's is *rootless*: it has no `content`, and gives each slice its first and last
//! byte. Nothing else tells them apart.
//!
//! Decoding borrows every digest from the block that holds it, since one block may list millions.

use std::collections::BTreeMap;

use bytes::Bytes;
use ipld_core::ipld;
use minicbor::{Decoder, data::Type, decode::Error};
use waymark_block::{Block, Cid, Digest, EncodeError, Hasher, cbor};

use crate::{Oversized, Slice, car};

pub(crate) const FORMAT: &str = "index/sharded/dag@0.1";

/// Writes an index CAR, byte for byte as the stock client would.
#[derive(Debug, Default, Clone)]
pub struct IndexBuilder {
    shards: BTreeMap<Digest, Vec<Slice>>,
}

impl IndexBuilder {
    /// Records that the blob `shard` holds `slices`.
    pub fn add(&mut self, shard: Digest, slices: impl IntoIterator<Item = Slice>) {
        self.shards.entry(shard).or_default().extend(slices);
    }

    /// The shards so far, each with its slices.
    pub fn shards(&self) -> &BTreeMap<Digest, Vec<Slice>> {
        &self.shards
    }

    /// The blocks so far that IPFS clients will not take, if there are any.
    pub fn oversized(&self) -> Option<Oversized> {
        Oversized::in_shards(&self.shards)
    }

    /// The archive for the DAG under `content`.
    pub fn encode(self, content: Cid) -> Result<Vec<u8>, EncodeError> {
        let mut blocks = Vec::new();
        for (shard, mut slices) in self.shards {
            slices.sort();
            // Deployed decoders know only the nested form.
            let slices: Vec<_> =
                slices.iter().map(|slice| (&slice.digest, (slice.offset, slice.length))).collect();
            blocks.push(Block::dag_cbor(&(shard, slices))?);
        }
        let shards: Vec<ipld::Ipld> = blocks.iter().map(|block| block.cid().into()).collect();
        let root = Block::dag_cbor(&ipld!({FORMAT: {"content": content, "shards": shards}}))?;
        car::encode(&[*root.cid()], [&root].into_iter().chain(&blocks))
    }
}

pub(crate) struct Root {
    pub(crate) content: Option<Cid>,
    pub(crate) shard_lists: Vec<Cid>,
}

/// How the two numbers of a slice are meant.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Form {
    OffsetAndLength,
    FirstAndLast,
}

impl Root {
    pub(crate) fn form(&self) -> Form {
        if self.content.is_some() { Form::OffsetAndLength } else { Form::FirstAndLast }
    }
}

pub(crate) enum DecodeError {
    /// The root is of another kind or version.
    UnknownFormat,
    /// A list is longer than the caller allows.
    TooMany,
    Malformed(Error),
}

impl From<Error> for DecodeError {
    fn from(error: Error) -> Self {
        Self::Malformed(error)
    }
}

pub(crate) fn decode_root(bytes: &[u8], max_shards: usize) -> Result<Root, DecodeError> {
    let mut decoder = Decoder::new(bytes);
    if decoder.map().ok() != Some(Some(1)) || decoder.str().ok() != Some(FORMAT) {
        return Err(DecodeError::UnknownFormat);
    }
    let mut content = None;
    let mut shard_lists = None;
    for _ in 0..definite(decoder.map()?)? {
        match decoder.str()? {
            "content" if content.is_none() => content = Some(link(&mut decoder)?),
            "shards" if shard_lists.is_none() => {
                let count = list_length(&mut decoder, max_shards)?;
                shard_lists =
                    Some((0..count).map(|_| link(&mut decoder)).collect::<Result<_, _>>()?);
            }
            "content" | "shards" => return Err(Error::message("a key is repeated").into()),
            _ => decoder.skip()?,
        }
    }
    cbor::finish(&decoder)?;
    Ok(Root {
        content,
        shard_lists: shard_lists.ok_or_else(|| Error::message("`shards` is missing"))?,
    })
}

/// Reads `[blob digest, [slice, …]]`, and tells whether every slice has the clients' form.
pub(crate) fn decode_shard_list(
    bytes: &Bytes,
    form: Form,
    max_slices: usize,
) -> Result<(Digest, Vec<Slice>, bool), DecodeError> {
    let mut decoder = Decoder::new(bytes);
    if decoder.array()? != Some(2) {
        return Err(Error::message("expected [blob digest, slices]").into());
    }
    let blob = digest(&mut decoder, bytes)?;
    let count = list_length(&mut decoder, max_slices)?;
    let mut slices = Vec::with_capacity(count);
    let mut is_all_nested = true;
    for position in 0..count {
        let in_slice =
            |error: Error| Error::message(format!("slice {position} of shard {blob}: {error}"));
        let (slice, is_nested) = match form {
            Form::OffsetAndLength => slice(&mut decoder, bytes).map_err(in_slice)?,
            Form::FirstAndLast => (inclusive_slice(&mut decoder, bytes).map_err(in_slice)?, true),
        };
        is_all_nested &= is_nested;
        slices.push(slice);
    }
    cbor::finish(&decoder)?;
    Ok((blob, slices, is_all_nested))
}

/// Reads the specification's `[digest, offset, length]` or the clients' `[digest, [offset, length]]`.
fn slice(decoder: &mut Decoder<'_>, source: &Bytes) -> Result<(Slice, bool), Error> {
    let members = decoder.array()?;
    let digest = digest(decoder, source)?;
    let nested =
        members == Some(2) && decoder.datatype()? == Type::Array && decoder.array()? == Some(2);
    if !nested && members != Some(3) {
        return Err(Error::message(format!("{digest} must be followed by an offset and a length")));
    }
    let mut number = |name: &str| {
        let not_natural = |_| {
            Error::message(format!("the {name} of {digest} must be a whole number, zero or more"))
        };
        decoder.u64().map_err(not_natural)
    };
    Ok((Slice { offset: number("offset")?, length: number("length")?, digest }, nested))
}

/// Reads Forge's `[digest, [first byte, last byte]]`.
fn inclusive_slice(decoder: &mut Decoder<'_>, source: &Bytes) -> Result<Slice, Error> {
    let members = decoder.array()?;
    let digest = digest(decoder, source)?;
    let wrong = |fault: &str| {
        Error::message(format!(
            "{digest} {fault}; an index with no `content` gives each slice as \
             [digest, [first byte, last byte]], so add `content` if these are offsets and lengths"
        ))
    };
    if members != Some(2) || decoder.datatype()? != Type::Array || decoder.array()? != Some(2) {
        return Err(wrong("is not followed by one range"));
    }
    let offset = decoder.u64().map_err(|_| wrong("must start at a whole number, zero or more"))?;
    let last = i128::from(decoder.int().map_err(|_| wrong("must end at a whole number"))?);
    let length = last + 1 - i128::from(offset);
    // An empty block has no last byte, and Forge gives the one before its first.
    let is_empty_block = length == 0 && Hasher::check(&digest, &[]).unwrap_or(false);
    if length <= 0 && !is_empty_block {
        return Err(wrong(&format!("ends at {last}, before its start at {offset}")));
    }
    let length = u64::try_from(length).map_err(|_| wrong("is longer than any blob"))?;
    Ok(Slice { digest, offset, length })
}

fn digest(decoder: &mut Decoder<'_>, source: &Bytes) -> Result<Digest, Error> {
    Digest::new(source.slice_ref(decoder.bytes()?)).map_err(Error::message)
}

fn link(decoder: &mut Decoder<'_>) -> Result<Cid, Error> {
    let bytes = cbor::link(decoder)?;
    let cid = Cid::try_from(bytes).ok().filter(|cid| cid.encoded_len() == bytes.len());
    cid.ok_or_else(|| Error::message("a link is not a CID with at most 64 bytes of hash"))
}

fn list_length(decoder: &mut Decoder<'_>, maximum: usize) -> Result<usize, DecodeError> {
    let length = definite(decoder.array()?)?;
    if length > (decoder.input().len() - decoder.position()) as u64 {
        return Err(Error::end_of_input().into());
    }
    Some(length as usize).filter(|&length| length <= maximum).ok_or(DecodeError::TooMany)
}

fn definite(length: Option<u64>) -> Result<u64, Error> {
    length.ok_or_else(|| Error::message("indefinite lengths are not allowed"))
}
