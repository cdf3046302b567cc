//! The forms in which a delegation is handed over with its proofs.

use std::{collections::BTreeMap, sync::Arc};

use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD};
use cid::Cid;
use waymark_block::{Block, EncodeError, Link, codec, put_varint};

use super::{Token, car};
use crate::{Limits, MessageError};

/// A delegation with the blocks of its proofs, as people pass it to each other.
#[derive(Debug, Clone)]
pub struct Delegation {
    token: Arc<Token>,
    proofs: Vec<Block>,
}

impl Delegation {
    /// Joins a token and the blocks of its proofs.
    pub fn new(token: Token, proofs: Vec<Block>) -> Self {
        Self::of(Arc::new(token), proofs)
    }

    pub(super) fn of(token: Arc<Token>, proofs: Vec<Block>) -> Self {
        Self { token, proofs }
    }

    /// Reads the CAR that `storacha delegation create` or `w3 delegation create` writes.
    pub fn from_archive(archive: &[u8], limits: &Limits) -> Result<Self, MessageError> {
        let (root, bundle) = car::read_archive(archive, limits)?;
        let labelled: Option<BTreeMap<String, Cid>> =
            serde_ipld_dagcbor::from_slice(root.bytes()).ok();
        // Older clients make the token itself the root.
        let cid = labelled.and_then(|labels| labels.into_values().next()).unwrap_or(*root.cid());
        let token = bundle.v09_token(&cid).map_err(MessageError::malformed)?;
        let proofs = bundle
            .blocks()
            .filter(|block| **block != root && *block.cid() != cid)
            .cloned()
            .collect();
        Ok(Self { token, proofs })
    }

    /// Reads what `storacha delegation create --base64` writes: the archive inside a CID.
    pub fn from_text(text: &str, limits: &Limits) -> Result<Self, MessageError> {
        let inline = || {
            let bytes =
                STANDARD_NO_PAD.decode(text.strip_prefix('m')?.trim_end_matches('=')).ok()?;
            Link::from_bytes(&bytes.into()).ok()?.digest.inline_content()
        };
        let archive = inline()
            .ok_or_else(|| MessageError::malformed("it is not a whole delegation in base64"))?;
        Self::from_archive(&archive, limits)
    }

    /// The archive.
    pub fn to_archive(&self) -> Result<Vec<u8>, EncodeError> {
        car::write(
            &Block::dag_cbor(&BTreeMap::from([("ucan@0.9.1", self.token.cid())]))?,
            self.blocks(),
        )
    }

    /// A CAR whose root is the token itself, as `access/claim` gives it.
    pub fn to_car(&self) -> Result<Vec<u8>, EncodeError> {
        car::write(self.token.block(), &self.proofs)
    }

    /// The archive as text.
    pub fn to_text(&self) -> Result<String, EncodeError> {
        let archive = self.to_archive()?;
        let mut cid = Vec::new();
        for field in [1, codec::CAR, 0, archive.len() as u64] {
            put_varint(&mut cid, field);
        }
        Ok(format!("m{}", STANDARD_NO_PAD.encode([cid, archive].concat())))
    }

    /// The delegation itself.
    pub fn token(&self) -> &Token {
        &self.token
    }

    /// The proofs' blocks, and last its own.
    pub fn blocks(&self) -> impl Iterator<Item = &Block> {
        self.proofs.iter().chain([self.token.block()])
    }
}
