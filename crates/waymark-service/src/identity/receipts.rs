//! Signing receipts, and reading back those that were kept.

use ipld_core::ipld::Ipld;
use waymark_block::{Block, Cid};
use waymark_store::{Allocation, StoredReceipt};
use waymark_ucan::{Dialect, Invocation, Receipt, SignedTask};

use super::Identity;
use crate::Fault;

/// A task's value, and the tasks that it starts.
pub(crate) struct Success {
    pub(crate) value: Ipld,
    pub(crate) forks: Vec<Cid>,
    pub(crate) attached: Vec<Block>,
}

impl Success {
    pub(crate) fn fork(&mut self, task: SignedTask) {
        self.forks.push(*task.block.cid());
        self.attached.push(task.block);
    }
}

impl From<Ipld> for Success {
    fn from(value: Ipld) -> Self {
        Self { value, forks: Vec::new(), attached: Vec::new() }
    }
}

/// What a receipt answers, and in which dialect.
#[derive(Clone, Copy)]
pub(crate) struct Ticket {
    dialect: Dialect,
    task: Cid,
    expires: Option<i64>,
}

impl Ticket {
    pub(crate) fn of(call: &Invocation) -> Self {
        // A 1.0 task does not cover its expiry, so a token for it that lasts longer may exist.
        let expires = if call.dialect() == Dialect::V09 { call.expires() } else { None };
        Self { dialect: call.dialect(), task: call.task(), expires }
    }

    /// For one of the tasks of an upload, which all end with its allocation.
    pub(crate) fn within(allocation: &Allocation, task: Cid) -> Self {
        Self { dialect: allocation.dialect, task, expires: Some(allocation.expires) }
    }
}

impl Identity {
    /// Signs the receipt of a task that succeeded.
    pub(crate) fn sign(
        &self,
        Ticket { dialect, task, expires }: Ticket,
        success: Success,
    ) -> Result<StoredReceipt, Fault> {
        let Success { value, forks, attached } = success;
        let receipt =
            Receipt::issue_with_forks(dialect, &self.signer, task, Ok(value), forks, attached)?;
        Ok(to_stored(receipt, expires))
    }

    /// A replay can have another CID than its original, and its sender looks for that one.
    pub(crate) fn readdress(&self, receipt: Receipt, task: Cid) -> Result<Receipt, Fault> {
        if receipt.task() == task {
            return Ok(receipt);
        }
        let dialect = receipt.dialect();
        let forks = receipt.forks().to_vec();
        let result = receipt.result().cloned().map_err(Ipld::clone);
        let (_, attached) = receipt.into_blocks();
        Ok(Receipt::issue_with_forks(dialect, &self.signer, task, result, forks, attached)?)
    }
}

pub(crate) fn to_stored(receipt: Receipt, expires: Option<i64>) -> StoredReceipt {
    let task = receipt.task();
    let (root, attached) = receipt.into_blocks();
    StoredReceipt { task, root, attached, expires }
}

pub(crate) fn from_stored(stored: StoredReceipt) -> Result<Receipt, Fault> {
    Receipt::decode(stored.root, stored.attached).map_err(Fault::new)
}
