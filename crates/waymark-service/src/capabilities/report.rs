//! `usage/report`: a space's bytes over a period, in the form that Storacha's clients read.

use ipld_core::{ipld, ipld::Ipld};
use waymark_store::{Catalog, Holding, Page};
use waymark_ucan::{Authorized, Invocation};

use super::Outcome;
use crate::{
    Failure, Refusal,
    arguments::{invalid, required},
    identity::Identity,
    timestamp,
};

/// Bounds the read and the answer. A space's other blobs count as if they had always been there.
const MAX_DATED_BLOBS: usize = 10_000;
/// In the year 9999, which RFC 3339 cannot pass.
const LAST_SECOND: i64 = 253_400_000_000;

/// No history is kept, so a blob that has been removed counts at no time.
pub(super) async fn usage(
    identity: &Identity,
    catalog: &dyn Catalog,
    call: &Authorized,
) -> Result<Outcome, Failure> {
    let from = time(call, "period.from")?;
    let to = time(call, "period.to")?;
    if to < from {
        return Err(invalid("period.to", "no earlier than `period.from`").into());
    }
    let space = call.subject();
    let mut holdings = catalog.holdings(space, Page::first(MAX_DATED_BLOBS)).await?;
    holdings.sort_by_key(|holding| holding.inserted);
    let held_now = catalog.usage(space).await?.bytes;
    let since = &holdings[holdings.partition_point(|holding| holding.inserted < from)..];
    let (during, later) = since.split_at(since.partition_point(|holding| holding.inserted <= to));
    let without = |holdings: &[Holding]| {
        held_now.saturating_sub(holdings.iter().map(|holding| holding.size).sum())
    };
    let event = |Holding { size, cause, inserted, .. }: &Holding| {
        ipld!({
            "cause": *cause,
            "delta": *size,
            "receiptAt": timestamp(*inserted),
        })
    };
    let provider = identity.did().as_str();
    let report = ipld!({
        "provider": provider,
        "space": space.as_str(),
        "period": {"from": timestamp(from), "to": timestamp(to)},
        "size": {"initial": without(since), "final": without(later)},
        "events": Ipld::List(during.iter().map(event).collect()),
    });
    Ok(Outcome::Read(ipld!({(provider): report})))
}

fn time(call: &Invocation, path: &str) -> Result<i64, Refusal> {
    match i64::try_from(required::<u64>(call, path)?) {
        Ok(seconds @ ..=LAST_SECOND) => Ok(seconds),
        _ => Err(invalid(path, "a time in Unix seconds")),
    }
}
