//! `ucan/conclude`, with which a client says that it has put a blob.
//!
//! A blob is accepted as soon as its bytes arrive, so a conclusion is recorded but nothing waits for it.

use ipld_core::ipld;
use waymark_block::{Cid, Digest};
use waymark_store::{Allocation, Catalog, Change};
use waymark_ucan::{Authorized, Invocation, Receipt};

use super::{
    Outcome,
    blob::is_accepted,
    putter::{self, put_key},
};
use crate::{
    Failure, Fault, Refusal, RefusalName, arguments::required, clock::Clock, identity::to_stored,
};

/// The receipt of a put holds nothing, and anyone can sign one, so a large one is not kept.
const MAX_PUT_RECEIPT_BYTES: usize = 4096;

/// What a receipt concludes.
pub(super) enum Put {
    Allocated(Box<Allocation>),
    /// Another service's task, for a blob that was added here too.
    Foreign(Digest),
}

pub(super) async fn conclude(
    catalog: &dyn Catalog,
    clock: &Clock,
    call: &Authorized,
) -> Result<Outcome, Failure> {
    let receipt = concluded_receipt(call, "receipt", &required(call, "receipt")?)?;
    let change = check_conclusion(catalog, receipt).await?;
    let concluded = ipld!({"time": clock.now() * 1000});
    Ok(match change {
        None => Outcome::Read(concluded),
        Some(change) => Outcome::Write(concluded.into(), vec![change]),
    })
}

/// The receipt that the argument `field` of `call` links.
pub(super) fn concluded_receipt(
    call: &Invocation,
    field: &str,
    link: &Cid,
) -> Result<Receipt, Refusal> {
    Receipt::from_bundle(link, call.bundle())
        .map_err(|error| Refusal::new(RefusalName::InvalidReceipt, error).with("field", field))
}

/// Checks the `receipt` of a put. Returns the change that records it, if it is ours and not recorded.
pub(super) async fn check_conclusion(
    catalog: &dyn Catalog,
    receipt: Receipt,
) -> Result<Option<Change>, Failure> {
    let Some(put) = Put::of(catalog, &receipt).await? else {
        let message = format!("{} is no http/put task of this service", receipt.task());
        return Err(Refusal::new(RefusalName::ReferencedInvocationNotFound, message)
            .with("task", receipt.task())
            .into());
    };
    let digest = put.digest();
    let is_signed = put_key(digest).is_some_and(|key| receipt.is_signed_by(&key.public_key()));
    let is_small = receipt.blocks().all(|block| block.bytes().len() <= MAX_PUT_RECEIPT_BYTES);
    if !is_signed || !is_small || receipt.result().is_err() {
        let message =
            "the receipt must be a plain success, signed with the key in the http/put task's facts";
        return Err(Refusal::new(RefusalName::InvalidReceipt, message).about(digest).into());
    }
    if !put.has_arrived(catalog).await? {
        let message = format!(
            "the bytes of {digest} have not arrived; PUT them to the allocated address first"
        );
        return Err(Refusal::new(RefusalName::AllocatedMemoryHadNotBeenWrittenTo, message)
            .about(digest)
            .into());
    }
    match put {
        Put::Allocated(allocation) if catalog.receipt(allocation.put).await?.is_none() => {
            Ok(Some(Change::Receipt(to_stored(receipt, Some(allocation.expires)))))
        }
        // Anyone could make up foreign tasks without end, so their receipts are not kept.
        Put::Allocated(_) | Put::Foreign(_) => Ok(None),
    }
}

impl Put {
    pub(super) async fn of(
        catalog: &dyn Catalog,
        receipt: &Receipt,
    ) -> Result<Option<Self>, Fault> {
        match catalog.allocation(receipt.task()).await? {
            Some(allocation) => Ok(Some(Self::Allocated(Box::new(allocation)))),
            None => Ok(putter::blob_of(catalog, receipt).await?.map(Self::Foreign)),
        }
    }

    pub(super) async fn is_held(&self, catalog: &dyn Catalog) -> Result<bool, Fault> {
        Ok(match self {
            Self::Allocated(made) => catalog.holding(&made.space, &made.digest).await?.is_some(),
            Self::Foreign(digest) => catalog.blob_size(digest).await?.is_some(),
        })
    }

    async fn has_arrived(&self, catalog: &dyn Catalog) -> Result<bool, Fault> {
        match self {
            Self::Allocated(allocation) => is_accepted(catalog, allocation).await,
            Self::Foreign(_) => self.is_held(catalog).await,
        }
    }

    fn digest(&self) -> &Digest {
        match self {
            Self::Allocated(allocation) => &allocation.digest,
            Self::Foreign(digest) => digest,
        }
    }
}
