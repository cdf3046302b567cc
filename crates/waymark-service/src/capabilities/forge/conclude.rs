//! `/ucan/conclude` with `receipts`, which ends many uploads at once.

use waymark_block::Cid;
use waymark_store::{Catalog, StoredReceipt};
use waymark_ucan::{Authorized, Dialect, Invocation, Limits, Receipt};

use super::unit;
use crate::{
    Failure, Refusal, RefusalName,
    arguments::{invalid, optional, required},
    capabilities::{
        Outcome,
        blob::blocks,
        conclusion::{check_conclusion, concluded_receipt},
    },
};

const FIELD: &str = "receipts";
/// As many as Forge's clients send.
const MAX_RECEIPTS: usize = 1000;

/// With `receipt` too, it is the conclusion of that one alone.
pub(in crate::capabilities) fn is_batch(call: &Invocation) -> bool {
    call.dialect() == Dialect::V1
        && call.ability() == "ucan/conclude"
        && call.arguments().contains_key(FIELD)
        && !matches!(optional::<Cid>(call, "receipt"), Ok(Some(_)))
}

/// Concludes every put, or none.
pub(in crate::capabilities) async fn all(
    catalog: &dyn Catalog,
    limits: &Limits,
    call: &Authorized,
) -> Result<Outcome, Failure> {
    let mut changes = Vec::new();
    for receipt in paid_receipts(call, limits)? {
        tokio::task::consume_budget().await;
        changes.extend(check_conclusion(catalog, receipt).await?);
    }
    Ok(if changes.is_empty() {
        Outcome::Read(unit().value)
    } else {
        Outcome::Write(unit(), changes)
    })
}

/// The receipts that `call` lists. Anyone can conclude, and many tasks of one message can list the
/// same receipts, so each is charged to the message.
pub(in crate::capabilities) fn paid_receipts(
    call: &Invocation,
    limits: &Limits,
) -> Result<Vec<Receipt>, Refusal> {
    let links = links(call)?;
    call.bundle().spend_on_signatures(links.len(), limits).map_err(|error| {
        let message = format!("{error}; conclude fewer receipts in each message");
        Refusal::new(RefusalName::LimitExceeded, message)
            .over("max-message-signatures", limits.signatures as u64)
    })?;
    links.iter().map(|link| concluded_receipt(call, FIELD, link)).collect()
}

/// Adds the receipts of the accept tasks to the `answer` of a batch, so that the client need not poll.
/// They are not kept with it, since anyone could then fill the catalog with copies of them.
pub(crate) async fn with_acceptances(
    catalog: &dyn Catalog,
    call: &Invocation,
    mut answer: StoredReceipt,
) -> Result<StoredReceipt, Failure> {
    if !is_batch(call) {
        return Ok(answer);
    }
    for link in links(call)? {
        tokio::task::consume_budget().await;
        let put = concluded_receipt(call, FIELD, &link)?.task();
        // The receipt of an earlier acceptance would name a place that no longer has the blob.
        if let Some(allocation) = catalog.allocation(put).await?
            && allocation.dialect == Dialect::V1
            && catalog.holding(&allocation.space, &allocation.digest).await?.is_some()
            && let Some(accepted) = catalog.receipt(allocation.accept).await?
        {
            answer.attached.extend(blocks(&accepted).cloned());
        }
    }
    Ok(answer)
}

fn links(call: &Invocation) -> Result<Vec<Cid>, Refusal> {
    let mut links: Vec<Cid> = required(call, FIELD)?;
    if links.len() > MAX_RECEIPTS {
        let expected = format!("at most {MAX_RECEIPTS} links, and has {}", links.len());
        return Err(invalid(FIELD, &expected));
    }
    links.sort();
    links.dedup();
    Ok(links)
}
