//! A receipt of either dialect.

use cid::Cid;
use ipld_core::{ipld, ipld::Ipld};
use waymark_block::{Block, EncodeError};

use crate::{Bundle, Dialect, PublicKey, Signer, v1, v09};

/// A signed result of one task, with the blocks of the tasks that it starts.
#[derive(Debug, Clone)]
pub struct Receipt {
    dialect: Dialect,
    root: Block,
    attached: Vec<Block>,
    outcome: Outcome,
}

/// What a receipt says, in either dialect.
#[derive(Debug, Clone)]
pub(crate) struct Outcome {
    pub(crate) task: Cid,
    pub(crate) result: Result<Ipld, Ipld>,
    pub(crate) forks: Vec<Cid>,
}

/// A block is not a receipt.
#[derive(Debug, thiserror::Error)]
#[error("{cid} {reason}")]
pub struct ReceiptError {
    cid: Cid,
    reason: &'static str,
}

impl Outcome {
    /// The `ran`, `out` and `fork` fields, as both dialects write them.
    pub(crate) fn to_fields(&self) -> (Ipld, Ipld, Ipld) {
        let out = match self.result.clone() {
            Ok(value) => ipld!({"ok": value}),
            Err(error) => ipld!({"error": error}),
        };
        (self.task.into(), out, Ipld::List(self.forks.iter().map(Ipld::from).collect()))
    }

    pub(crate) fn from_fields(ran: &Ipld, out: &Ipld, fork: Option<&Ipld>) -> Option<Self> {
        let result = match (out.get("ok").ok()?, out.get("error").ok()?) {
            (Some(value), None) => Ok(value.clone()),
            (None, Some(error)) => Err(error.clone()),
            _ => return None,
        };
        let as_link = |link: Ipld| link.try_into().ok();
        let forks =
            fork.map_or(Some(Vec::new()), |forks| crate::fields::as_list(forks.clone(), as_link))?;
        Some(Self { task: as_link(ran.clone())?, result, forks })
    }
}

impl Receipt {
    /// Signs the `result` of `task`, which starts no other.
    pub fn issue(
        dialect: Dialect,
        issuer: &Signer,
        task: Cid,
        result: Result<Ipld, Ipld>,
    ) -> Result<Self, EncodeError> {
        Self::issue_with_forks(dialect, issuer, task, result, Vec::new(), Vec::new())
    }

    /// Signs the `result` of `task`. `attached` holds the blocks of `forks`, and of any links.
    pub fn issue_with_forks(
        dialect: Dialect,
        issuer: &Signer,
        task: Cid,
        result: Result<Ipld, Ipld>,
        forks: Vec<Cid>,
        attached: Vec<Block>,
    ) -> Result<Self, EncodeError> {
        let outcome = Outcome { task, result, forks };
        let root = match dialect {
            Dialect::V09 => v09::receipt::sign(&outcome, issuer)?,
            Dialect::V1 => v1::receipt::sign(&outcome, issuer)?,
        };
        Ok(Self { dialect, root, attached, outcome })
    }

    /// Reads a receipt of either dialect from its own block and those that travel with it.
    pub fn decode(root: Block, attached: Vec<Block>) -> Result<Self, ReceiptError> {
        let as_v1 = || Some((Dialect::V1, v1::receipt::read(&root)?));
        let read = v09::receipt::read(&root).map(|outcome| (Dialect::V09, outcome)).or_else(as_v1);
        let (dialect, outcome) =
            read.ok_or(ReceiptError { cid: *root.cid(), reason: "is not a receipt" })?;
        Ok(Self { dialect, root, attached, outcome })
    }

    /// Reads the receipt named `cid`, leaving other blocks in `bundle`.
    pub fn from_bundle(cid: &Cid, bundle: &Bundle) -> Result<Self, ReceiptError> {
        let root =
            bundle.block(cid).ok_or(ReceiptError { cid: *cid, reason: "is not in the message" })?;
        Self::decode(root.clone(), Vec::new())
    }

    /// Whether `key` signed this receipt.
    pub fn is_signed_by(&self, key: &PublicKey) -> bool {
        match self.dialect {
            Dialect::V09 => v09::receipt::is_signed_by(&self.root, key),
            Dialect::V1 => v1::Token::decode(&self.root).is_ok_and(|token| token.is_signed_by(key)),
        }
    }

    /// How it is written.
    pub fn dialect(&self) -> Dialect {
        self.dialect
    }

    /// The receipt's own block.
    pub fn block(&self) -> &Block {
        &self.root
    }

    /// The task that ran.
    pub fn task(&self) -> Cid {
        self.outcome.task
    }

    /// The task's value, or its error.
    pub fn result(&self) -> Result<&Ipld, &Ipld> {
        self.outcome.result.as_ref()
    }

    /// The tokens of the tasks that this one starts.
    pub fn forks(&self) -> &[Cid] {
        &self.outcome.forks
    }

    /// The receipt's own block, and the attached ones.
    pub fn into_blocks(self) -> (Block, Vec<Block>) {
        (self.root, self.attached)
    }

    /// The attached blocks, and last the receipt's own.
    pub fn blocks(&self) -> impl Iterator<Item = &Block> {
        self.attached.iter().chain([&self.root])
    }
}
