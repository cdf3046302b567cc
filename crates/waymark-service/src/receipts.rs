//! Signing receipts, and reading back those that were kept.

use ipld_core::ipld::Ipld;
use waymark_block::{Block, Cid};
use waymark_store::{Allocation, StoredReceipt};
use waymark_ucan::{Dialect, Invocation, Receipt};

use crate::{Fault, Service};

/// A task's value, and the tasks that it starts.
pub(crate) struct Success {
    pub(crate) value: Ipld,
    pub(crate) forks: Vec<Cid>,
    pub(crate) attached: Vec<Block>,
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
        let expires = call.expires().filter(|_| call.dialect() == Dialect::V09);
        Self { dialect: call.dialect(), task: call.task(), expires }
    }

    /// For one of the tasks of an upload, which all end with its allocation.
    pub(crate) fn within(allocation: &Allocation, task: Cid) -> Self {
        Self { dialect: allocation.dialect, task, expires: Some(allocation.expires) }
    }
}

impl Service {
    /// A message with the receipt of `task`, in its own dialect, if it was a successful write.
    pub async fn receipt(&self, task: Cid) -> Result<Option<(Dialect, Vec<u8>)>, Fault> {
        let Some(stored) = self.0.catalog.receipt(task).await? else { return Ok(None) };
        let receipt = from_stored(stored)?;
        Ok(Some((receipt.dialect(), receipt.dialect().encode_receipt(receipt)?)))
    }

    /// Signs the receipt of a task that succeeded.
    pub(crate) fn sign(
        &self,
        Ticket { dialect, task, expires }: Ticket,
        success: Success,
    ) -> Result<StoredReceipt, Fault> {
        let Success { value, forks, attached } = success;
        let receipt =
            Receipt::issue_with_forks(dialect, &self.0.signer, task, Ok(value), forks, attached)?;
        Ok(to_stored(receipt, expires))
    }

    /// A replay can have another CID than its original, and its sender looks for that one.
    pub(crate) fn readdress(&self, receipt: Receipt, task: Cid) -> Result<Receipt, Fault> {
        if receipt.task() == task {
            return Ok(receipt);
        }
        let (dialect, forks) = (receipt.dialect(), receipt.forks().to_vec());
        let result = receipt.result().cloned().map_err(Ipld::clone);
        Ok(Receipt::issue_with_forks(
            dialect,
            &self.0.signer,
            task,
            result,
            forks,
            receipt.into_blocks().1,
        )?)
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
