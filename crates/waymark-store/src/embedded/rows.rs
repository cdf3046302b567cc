//! Keys and values as bytes.

use std::ops::Bound;

use serde::{Serialize, de::DeserializeOwned};
use waymark_block::{Cid, Digest};
use waymark_dag::piece::Commitment;
use waymark_manifest::entity::Pi;
use waymark_ucan::Did;

use super::kv::{Get, Kv, Table, under};
use crate::{Page, Result, StoreError};

/// Something that a key can be made of. No part's bytes are a prefix of another's.
pub(super) trait KeyPart {
    fn to_key(&self) -> Vec<u8>;
}

impl KeyPart for Did {
    fn to_key(&self) -> Vec<u8> {
        [&(self.as_bytes().len() as u16).to_be_bytes(), self.as_bytes()].concat()
    }
}

impl KeyPart for Digest {
    fn to_key(&self) -> Vec<u8> {
        // Keys have a size limit. Only inline digests get this long, and none is ever stored.
        self.as_bytes().iter().copied().take(128).collect()
    }
}

impl KeyPart for Cid {
    fn to_key(&self) -> Vec<u8> {
        self.to_bytes()
    }
}

impl KeyPart for Pi {
    fn to_key(&self) -> Vec<u8> {
        self.as_str().into()
    }
}

impl KeyPart for Commitment {
    fn to_key(&self) -> Vec<u8> {
        self.0.to_vec()
    }
}

impl KeyPart for u64 {
    fn to_key(&self) -> Vec<u8> {
        self.to_be_bytes().to_vec()
    }
}

impl KeyPart for u32 {
    fn to_key(&self) -> Vec<u8> {
        self.to_be_bytes().to_vec()
    }
}

pub(super) fn key(parts: &[&dyn KeyPart]) -> Vec<u8> {
    parts.iter().flat_map(|part| part.to_key()).collect()
}

/// The index number that ends `key`.
pub(super) fn trailing_number(key: &[u8]) -> Result<u64> {
    let number = key.last_chunk().ok_or_else(|| StoreError::corrupt("a key is too short"))?;
    Ok(u64::from_be_bytes(*number))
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

/// One page of the records whose keys start with `prefix`.
pub(super) fn page<T: DeserializeOwned>(
    kv: &dyn Kv,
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
