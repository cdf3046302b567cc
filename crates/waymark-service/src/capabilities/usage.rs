//! What spaces take and may take: a space's own view, the operator's list, and one space's quota.

use ipld_core::{ipld, ipld::Ipld};
use waymark_store::{Catalog, Order, Page, SpaceRecord};
use waymark_ucan::{Authorized, Did, Invocation};

use super::{Outcome, paging, space};
use crate::{
    Failure, Refusal,
    admission::Gate,
    arguments::{Argument, MAX_PAGE_SIZE, invalid, optional},
    enforcing::Enforcing,
    identity::Identity,
    rulings::Rulings,
    timestamp,
};

/// A limit as [`Order::Quota`] has it.
struct Limit(Option<u64>);

pub(super) async fn own(
    catalog: &dyn Catalog,
    gate: &Gate,
    call: &Authorized,
) -> Result<Outcome, Failure> {
    Ok(Outcome::Read(describe(gate, &catalog.space(call.subject()).await?)))
}

pub(super) async fn list(
    catalog: &dyn Catalog,
    gate: &Gate,
    call: &Authorized,
) -> Result<Outcome, Failure> {
    let page: Page<Did> = paging::requested(call, MAX_PAGE_SIZE)?;
    if page.backwards {
        return Err(invalid("pre", "left out, since spaces are listed only forwards").into());
    }
    let spaces = catalog.spaces(page.cursor.clone(), page.limit).await?;
    let rows = spaces.iter().map(|record| (record.space.clone(), describe(gate, record)));
    Ok(Outcome::Read(paging::answer(&page, rows.collect())))
}

pub(super) async fn quota(
    identity: &Identity,
    catalog: &dyn Catalog,
    gate: &Gate,
    rulings: &Rulings,
    enforcing: &Enforcing,
    call: &Authorized,
) -> Result<Outcome, Failure> {
    let space = space::other_than_own(identity, call)?;
    rulings.refresh().await?;
    if let Some(order) = change(rulings, call)? {
        enforcing.rule(order).await?;
    }
    Ok(Outcome::Write(describe(gate, &catalog.space(&space).await?).into(), Vec::new()))
}

/// The order that `call` comes to, unless the space has that quota already. A limit that is left
/// out stays as it is.
pub(super) fn change(rulings: &Rulings, call: &Invocation) -> Result<Option<Order>, Refusal> {
    let space = space::named(call)?;
    let before = rulings.own_quota(&space);
    let bytes = optional(call, "bytes")?.map_or(before.0, |Limit(bytes)| bytes);
    let slices = optional(call, "slices")?.map_or(before.1, |Limit(slices)| slices);
    Ok(((bytes, slices) != before).then_some(Order::Quota { space, bytes, slices }))
}

pub(super) fn describe(gate: &Gate, record: &SpaceRecord) -> Ipld {
    let SpaceRecord { space, is_allowed, usage, footprint, last_write, .. } = record;
    let quota = gate.quota(space);
    let limit = |limit: Option<u64>| limit.map_or(Ipld::Null, Ipld::from);
    ipld!({
        "space": space.as_str(),
        "admitted": gate.admits(space, *is_allowed),
        "banned": gate.is_banned(space),
        "partialDags": gate.allows_partial_dags(space),
        "bytes": usage.bytes,
        "slices": usage.slices,
        "rowBytes": *footprint,
        "lastWrite": last_write.map_or(Ipld::Null, |time| timestamp(time).into()),
        "quota": {"bytes": limit(quota.bytes), "slices": limit(quota.slices)},
    })
}

impl Argument for Limit {
    const EXPECTED: &str = "a whole number below 2^53, \"unlimited\" or \"default\"";

    fn read(value: &Ipld) -> Option<Self> {
        match value {
            Ipld::String(word) if word == "default" => Some(Self(None)),
            Ipld::String(word) if word == "unlimited" => Some(Self(Some(u64::MAX))),
            // JavaScript could not read a larger one back.
            Ipld::Integer(number @ 0..0x20_0000_0000_0000) => Some(Self(Some(*number as u64))),
            _ => None,
        }
    }
}
