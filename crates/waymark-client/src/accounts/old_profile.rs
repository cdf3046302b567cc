//! The file in which a Storacha or web3.storage client keeps its delegations.
//!
//! It also has the device's secret key, which is never read, sent or quoted.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

use serde::{Deserialize, de::IgnoredAny};
use waymark_block::{Block, Cid};
use waymark_manifest::text;
use waymark_ucan::{
    Account, Did,
    v09::{Delegation, Token},
};

use crate::{Error, Proof, Result};

/// What a profile, or the file of one delegation, has for accounts.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct OldProfile {
    /// The delegations to accounts, each with its proofs. None has been checked.
    pub delegations: Vec<Delegation>,
    /// The spaces that it has only for the device itself.
    pub device_spaces: Vec<Did>,
    /// How many of its blocks do not match their CIDs.
    pub damaged: usize,
}

#[derive(Deserialize)]
struct Stored {
    delegations: StoredMap,
}

#[derive(Deserialize)]
struct StoredMap {
    #[serde(rename = "$map")]
    entries: Vec<(IgnoredAny, StoredDelegation)>,
}

#[derive(Deserialize)]
struct StoredDelegation {
    delegation: Vec<StoredBlock>,
}

#[derive(Deserialize)]
struct StoredBlock {
    cid: String,
    bytes: StoredBytes,
}

#[derive(Deserialize)]
struct StoredBytes {
    #[serde(rename = "$bytes")]
    bytes: Vec<u8>,
}

impl OldProfile {
    /// Reads a client's JSON profile, or what `storacha delegation create` writes.
    pub fn read(path: &Path) -> Result<Self> {
        let bytes = fs::read(path).map_err(|error| Error::file(path, error))?;
        if let Ok(Proof::V09(delegation)) = Proof::decode(&bytes) {
            return Ok(Self::of(delegation.blocks().cloned(), 0));
        }
        let text = text::decode(&bytes).unwrap_or_default();
        let stored: Stored = serde_json::from_str(&text).map_err(|error| {
            // The error's own text may quote a value.
            let reason = format!(
                "it is no delegation, and no whole profile (line {}, column {}); the storacha \
                 command keeps its profile in w3access/storacha-cli.json, in the user's \
                 configuration folder",
                error.line(),
                error.column()
            );
            Error::file(path, reason)
        })?;
        let mut blocks = Vec::new();
        let mut damaged = 0;
        for (_, entry) in stored.delegations.entries {
            for stored in entry.delegation {
                match stored.check() {
                    Some(block) => blocks.push(block),
                    None => damaged += 1,
                }
            }
        }
        Ok(Self::of(blocks, damaged))
    }

    fn of(blocks: impl IntoIterator<Item = Block>, damaged: usize) -> Self {
        let tokens = blocks.into_iter().filter_map(|block| Token::decode(&block).ok());
        let tokens: BTreeMap<Cid, Token> = tokens.map(|token| (token.cid(), token)).collect();
        let (to_accounts, others): (Vec<&Token>, Vec<&Token>) = tokens
            .values()
            .partition(|token| Account::try_from(token.content().audience.clone()).is_ok());
        let device_spaces = &spaces_of(&others) - &spaces_of(&to_accounts);
        Self {
            delegations: to_accounts
                .iter()
                .filter_map(|token| with_proofs(token, &tokens))
                .collect(),
            device_spaces: Vec::from_iter(device_spaces),
            damaged,
        }
    }
}

impl StoredBlock {
    fn check(self) -> Option<Block> {
        Block::checked(self.cid.parse().ok()?, self.bytes.bytes).ok()
    }
}

fn spaces_of(tokens: &[&Token]) -> BTreeSet<Did> {
    let grants = tokens.iter().flat_map(|token| &token.content().capabilities);
    grants.filter_map(|grant| grant.resource.parse().ok()).filter(Did::is_key).collect()
}

fn with_proofs(token: &Token, tokens: &BTreeMap<Cid, Token>) -> Option<Delegation> {
    let mut proofs = BTreeMap::new();
    let mut unread = token.content().proofs.clone();
    while let Some(cid) = unread.pop() {
        if let Some(proof) = tokens.get(&cid)
            && proofs.insert(cid, proof.block().clone()).is_none()
        {
            unread.extend(&proof.content().proofs);
        }
    }
    Some(Delegation::new(Token::decode(token.block()).ok()?, proofs.into_values().collect()))
}
