//! The blocks that came in one message, and the tokens among them.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, OnceLock, PoisonError},
};

use cid::Cid;
use waymark_block::{
    Block,
    cbor::{self, ScanError},
    codec,
};

use crate::{
    Invocation, Limits, MessageError, TokenError,
    budget::{Budget, Spent},
    v1, v09,
};

/// The hash-checked blocks of one message. Each token among them is decoded at most once.
#[derive(Debug, Default)]
pub struct Bundle {
    entries: BTreeMap<Cid, Entry>,
    values: usize,
    bytes: usize,
    spent: Mutex<Spent>,
    /// By the delegation that they attest.
    attestations: OnceLock<BTreeMap<Cid, Vec<Arc<v09::Token>>>>,
}

#[derive(Debug)]
struct Entry {
    block: Block,
    as_v09: OnceLock<Result<Arc<v09::Token>, TokenError>>,
    as_v1: OnceLock<Result<Arc<v1::Token>, TokenError>>,
}

impl Bundle {
    /// Adds `block`, unless decoding it could take the bundle past `limits`.
    pub fn insert(&mut self, block: Block, limits: &Limits) -> Result<(), MessageError> {
        self.values += weigh(&block, limits)?;
        if self.values > limits.values {
            return Err(MessageError::too_many_values(limits));
        }
        self.bytes += block.bytes().len();
        self.attestations.take();
        self.entries
            .insert(*block.cid(), Entry { block, as_v09: OnceLock::new(), as_v1: OnceLock::new() });
        Ok(())
    }

    /// The bytes of all the blocks that were added.
    pub fn size(&self) -> usize {
        self.bytes
    }

    /// The block named `cid`.
    pub fn block(&self, cid: &Cid) -> Option<&Block> {
        self.entries.get(cid).map(|entry| &entry.block)
    }

    /// Every block, in CID order.
    pub fn blocks(&self) -> impl Iterator<Item = &Block> {
        self.entries.values().map(|entry| &entry.block)
    }

    /// The UCAN 0.9.1 named `cid`.
    pub fn v09_token(&self, cid: &Cid) -> Result<Arc<v09::Token>, TokenError> {
        let entry = self.entry(cid)?;
        entry.as_v09.get_or_init(|| v09::Token::decode(&entry.block).map(Arc::new)).clone()
    }

    /// The UCAN 1.0 named `cid`.
    pub fn v1_token(&self, cid: &Cid) -> Result<Arc<v1::Token>, TokenError> {
        let entry = self.entry(cid)?;
        entry.as_v1.get_or_init(|| v1::Token::decode(&entry.block).map(Arc::new)).clone()
    }

    /// The tokens of either dialect that invoke or claim `ability`, whoever they are addressed to.
    pub fn invocations_of<'a>(
        self: &'a Arc<Self>,
        ability: &'a str,
    ) -> impl Iterator<Item = Invocation> + 'a {
        let read = |cid: &Cid| {
            Invocation::from_v09(*cid, self).or_else(|_| Invocation::from_v1(*cid, self)).ok()
        };
        self.entries
            .keys()
            .filter_map(read)
            .filter(move |invocation| invocation.ability() == ability)
    }

    /// The tokens that claim to attest `proof`.
    pub(crate) fn attestations_of(&self, proof: &Cid) -> &[Arc<v09::Token>] {
        let all = self.attestations.get_or_init(|| {
            let mut all: BTreeMap<Cid, Vec<_>> = BTreeMap::new();
            for token in self.entries.keys().filter_map(|cid| self.v09_token(cid).ok()) {
                if let Some(attested) = token.attested() {
                    all.entry(attested).or_default().push(token);
                }
            }
            all
        });
        all.get(proof).map_or(&[], Vec::as_slice)
    }

    /// Charges the message for `count` signatures that a task is about to have checked.
    pub fn spend_on_signatures(&self, count: usize, limits: &Limits) -> Result<(), MessageError> {
        let spend = |budget: &mut Budget| (0..count).try_for_each(|_| budget.spend_on_signature());
        self.on_budget(*limits, spend)
            .map_err(|over| MessageError::OverLimit { limit: over.limit, maximum: over.maximum })
    }

    /// Runs `work` on what is left of the message's budget.
    pub(crate) fn on_budget<T>(&self, limits: Limits, work: impl FnOnce(&mut Budget) -> T) -> T {
        let mut spent = self.spent.lock().unwrap_or_else(PoisonError::into_inner);
        let mut budget = Budget::new(limits, *spent);
        let outcome = work(&mut budget);
        *spent = budget.spent();
        outcome
    }

    fn entry(&self, cid: &Cid) -> Result<&Entry, TokenError> {
        self.entries
            .get(cid)
            .ok_or_else(|| TokenError("its block is not in the message".to_owned()))
    }
}

/// How many values decoding `block` could build.
pub(crate) fn weigh(block: &Block, limits: &Limits) -> Result<usize, MessageError> {
    if block.cid().codec() != codec::DAG_CBOR {
        // It may be a JWT, where a value takes at least two bytes.
        return Ok(1 + block.bytes().len() / 2);
    }
    let mut values = 1;
    match cbor::scan(block.bytes(), limits.nesting, |_| values += 1) {
        Err(ScanError::TooDeep(maximum)) => {
            Err(MessageError::OverLimit { limit: "max-nesting", maximum })
        }
        // A malformed block fails only the invocations that need it.
        _ => Ok(values),
    }
}
