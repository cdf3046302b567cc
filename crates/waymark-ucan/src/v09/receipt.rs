use cid::Cid;
use ipld_core::{ipld, ipld::Ipld};
use serde::Deserialize;
use waymark_block::{Block, EncodeError};

use super::{
    Bundle,
    signature::{self, Signature},
};
use crate::{PublicKey, Signer};

/// A signed result of one task, with the blocks of the tasks that it starts.
#[derive(Debug, Clone)]
pub struct Receipt {
    root: Block,
    attached: Vec<Block>,
    task: Cid,
    result: Result<Ipld, Ipld>,
    forks: Vec<Cid>,
}

/// A block is not a receipt.
#[derive(Debug, thiserror::Error)]
#[error("{cid} is not a receipt: {reason}")]
pub struct ReceiptError {
    cid: Cid,
    reason: &'static str,
}

#[derive(Deserialize)]
struct Signed<T> {
    ocm: T,
    #[serde(with = "serde_bytes")]
    sig: Vec<u8>,
}

#[derive(Deserialize)]
struct Outcome {
    ran: Cid,
    out: Out,
    fx: Effects,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Out {
    Ok(Ipld),
    Error(Ipld),
}

#[derive(Deserialize)]
struct Effects {
    fork: Vec<Cid>,
}

impl Receipt {
    /// Signs the `result` of `task`. `attached` holds the blocks of `forks`, and of any links.
    pub fn issue(
        issuer: &Signer,
        task: Cid,
        result: Result<Ipld, Ipld>,
        forks: Vec<Cid>,
        attached: Vec<Block>,
    ) -> Result<Self, EncodeError> {
        let outcome = ipld!({
            "ran": task,
            "out": match result.clone() {
                Ok(value) => ipld!({"ok": value}),
                Err(error) => ipld!({"error": error}),
            },
            "fx": {"fork": Ipld::List(forks.iter().map(Ipld::from).collect())},
            "meta": {},
            "iss": issuer.did().as_str(),
            "prf": [],
        });
        let signed_bytes = serde_ipld_dagcbor::to_vec(&outcome).map_err(EncodeError::new)?;
        let signature = Ipld::Bytes(signature::sign(issuer, &signed_bytes));
        let root = Block::dag_cbor(&ipld!({"ocm": outcome, "sig": signature}))?;
        Ok(Self { root, attached, task, result, forks })
    }

    /// Reads a receipt from its own block and those that travel with it.
    pub fn decode(root: Block, attached: Vec<Block>) -> Result<Self, ReceiptError> {
        let (cid, reason) = (*root.cid(), "expected {ocm: {ran, out, fx}, sig}");
        let signed: Signed<Outcome> = serde_ipld_dagcbor::from_slice(root.bytes())
            .map_err(|_| ReceiptError { cid, reason })?;
        let Outcome { ran: task, out, fx } = signed.ocm;
        let result = match out {
            Out::Ok(value) => Ok(value),
            Out::Error(error) => Err(error),
        };
        Ok(Self { root, attached, task, result, forks: fx.fork })
    }

    /// Reads the receipt named `cid`, leaving other blocks in `bundle`.
    pub fn from_bundle(cid: &Cid, bundle: &Bundle) -> Result<Self, ReceiptError> {
        let reason = "its block is not in the message";
        let root = bundle.block(cid).ok_or(ReceiptError { cid: *cid, reason })?;
        Self::decode(root.clone(), Vec::new())
    }

    /// Whether `key` signed this receipt.
    pub fn is_signed_by(&self, key: &PublicKey) -> bool {
        let check = || {
            let signed: Signed<Ipld> = serde_ipld_dagcbor::from_slice(self.root.bytes()).ok()?;
            let message = serde_ipld_dagcbor::to_vec(&signed.ocm).ok()?;
            Some(Signature::decode(&signed.sig)?.is_by(key, &message))
        };
        check().unwrap_or(false)
    }

    /// The receipt's own CID.
    pub fn cid(&self) -> Cid {
        *self.root.cid()
    }

    /// The task that ran.
    pub fn task(&self) -> Cid {
        self.task
    }

    /// The task's value, or its error.
    pub fn result(&self) -> Result<&Ipld, &Ipld> {
        self.result.as_ref()
    }

    /// The tasks that this one starts.
    pub fn forks(&self) -> &[Cid] {
        &self.forks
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
