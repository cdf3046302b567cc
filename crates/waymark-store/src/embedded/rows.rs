//! Keys and values as bytes.

use std::ops::Bound;

use serde::{Serialize, de::DeserializeOwned};
use waymark_block::{Cid, Digest, put_varint, take_varint};
use waymark_dag::piece::Commitment;
use waymark_manifest::entity::Pi;
use waymark_ucan::Did;

use super::kv::{Get, Scan, Table, under};
use crate::{Page, Result, StoreError, records::key_bytes};

/// Something that a key can be made of. No part's bytes are a prefix of another's.
pub(super) trait KeyPart {
    fn append_to(&self, key: &mut Vec<u8>);

    fn to_key(&self) -> Vec<u8>
    where
        Self: Sized,
    {
        key(&[self])
    }
}

impl KeyPart for Did {
    fn append_to(&self, key: &mut Vec<u8>) {
        key.extend((self.as_bytes().len() as u16).to_be_bytes());
        key.extend(self.as_bytes());
    }
}

impl KeyPart for Digest {
    fn append_to(&self, key: &mut Vec<u8>) {
        key.extend(key_bytes(self));
    }
}

impl KeyPart for Cid {
    fn append_to(&self, key: &mut Vec<u8>) {
        key.extend(self.to_bytes());
    }
}

impl KeyPart for Pi {
    fn append_to(&self, key: &mut Vec<u8>) {
        key.extend(self.as_str().bytes());
    }
}

impl KeyPart for Commitment {
    fn append_to(&self, key: &mut Vec<u8>) {
        key.extend(self.0);
    }
}

impl KeyPart for u64 {
    fn append_to(&self, key: &mut Vec<u8>) {
        key.extend(self.to_be_bytes());
    }
}

impl KeyPart for u32 {
    fn append_to(&self, key: &mut Vec<u8>) {
        key.extend(self.to_be_bytes());
    }
}

pub(super) fn key(parts: &[&dyn KeyPart]) -> Vec<u8> {
    let mut key = Vec::with_capacity(parts.len() * 40);
    parts.iter().for_each(|part| part.append_to(&mut key));
    key
}

/// A name may be of any length, so keys have its hash.
pub(super) fn name_key(name: &str) -> Digest {
    Digest::sha256(name.as_bytes())
}

/// Takes a key apart, from its start.
pub(super) struct KeyReader<'a>(pub(super) &'a [u8]);

impl KeyReader<'_> {
    pub(super) fn did(&mut self) -> Result<Did> {
        let length = self.take(2)?.iter().fold(0, |length, byte| length << 8 | usize::from(*byte));
        Did::from_bytes(self.take(length)?).map_err(StoreError::corrupt)
    }

    pub(super) fn digest(&mut self) -> Result<Digest> {
        let (length, hash) =
            take_varint(self.0).and_then(|(_, rest)| take_varint(rest)).ok_or_else(too_short)?;
        let length = (self.0.len() - hash.len()).saturating_add(length as usize);
        Digest::new(self.take(length)?.to_vec()).map_err(StoreError::corrupt)
    }

    pub(super) fn cid(&mut self) -> Result<Cid> {
        Cid::read_bytes(&mut self.0).map_err(StoreError::corrupt)
    }

    pub(super) fn pi(&mut self) -> Result<Pi> {
        String::from_utf8_lossy(self.take(26)?).parse().map_err(StoreError::corrupt)
    }

    pub(super) fn number(&mut self) -> Result<u64> {
        trailing_number(self.take(8)?)
    }

    fn take(&mut self, length: usize) -> Result<&[u8]> {
        self.0.split_off(..length).ok_or_else(too_short)
    }
}

fn too_short() -> StoreError {
    StoreError::corrupt("a row is too short")
}

/// The shard's position, the offset and the length.
pub(super) fn encode_slice(shard: u32, offset: u64, length: u64) -> Vec<u8> {
    let mut row = Vec::with_capacity(16);
    [shard.into(), offset, length].into_iter().for_each(|field| put_varint(&mut row, field));
    row
}

pub(super) fn decode_slice(row: &[u8]) -> Result<(u32, u64, u64)> {
    let (shard, rest) = take_varint(row).ok_or_else(too_short)?;
    let (offset, rest) = take_varint(rest).ok_or_else(too_short)?;
    Ok((shard as u32, offset, take_varint(rest).ok_or_else(too_short)?.0))
}

/// The index number that ends `key`.
pub(super) fn trailing_number(key: &[u8]) -> Result<u64> {
    Ok(u64::from_be_bytes(*key.last_chunk().ok_or_else(too_short)?))
}

pub(super) fn encode(value: &impl Serialize) -> Result<Vec<u8>> {
    serde_ipld_dagcbor::to_vec(value).map_err(StoreError::unavailable)
}

pub(super) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    serde_ipld_dagcbor::from_slice(bytes).map_err(StoreError::corrupt)
}

pub(super) fn record<T: DeserializeOwned>(
    rows: &(impl Get + ?Sized),
    table: Table,
    key: &[u8],
) -> Result<Option<T>> {
    rows.get(table, key)?.map(|bytes| decode(&bytes)).transpose()
}

/// The first `limit` of the records whose keys start with `prefix`.
pub(super) fn first<T: DeserializeOwned>(
    kv: &dyn Scan,
    table: Table,
    prefix: &[u8],
    limit: usize,
) -> Result<Vec<T>> {
    kv.scan(table, under(prefix)).take(limit).map(|row| decode(&row?.1)).collect()
}

/// One page of the records whose keys start with `prefix`.
pub(super) fn page<T: DeserializeOwned>(
    kv: &dyn Scan,
    table: Table,
    prefix: &[u8],
    page: &Page<impl KeyPart>,
) -> Result<Vec<T>> {
    let (mut start, mut end) = under(prefix);
    if let Some(cursor) = &page.cursor {
        let bound = if page.backwards { &mut end } else { &mut start };
        *bound = Bound::Excluded([prefix, &cursor.to_key()].concat());
    }
    let mut rows = kv.scan(table, (start, end));
    let next = || if page.backwards { rows.next_back() } else { rows.next() };
    std::iter::from_fn(next).take(page.limit).map(|row| decode(&row?.1)).collect()
}
